//! Who may read through a route, and who may purge through it.

use std::path::PathBuf;

use http::{HeaderName, HeaderValue};
use ipnet::IpNet;

use super::headers::{header_name, header_value};
use crate::config::field::{Checked, Field};
use crate::config::serving;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Authorize {
    /// No check of our own: responses are shared as RFC 9111 allows.
    #[default]
    Anyone,
    /// The origin judges each request, and the body is shared.
    Origin,
    /// Clients sign with a key from this AWS credentials file.
    S3Keys(PathBuf),
}

/// What a PURGE request must show. At least one of the lists is not empty.
#[derive(Clone, Debug, PartialEq)]
pub struct PurgeAccess {
    /// The client's address is in one of these, unless there are none.
    pub from: Vec<IpNet>,
    /// The request has every one of these.
    pub headers: Vec<(HeaderName, HeaderValue)>,
}

pub fn authorize(field: &Field) -> Checked<Authorize> {
    if field.not_blank()?.is_map() {
        let [s3_keys] = field.keys(["s3_keys"])?;
        return Ok(Authorize::S3Keys(s3_keys.path()?));
    }
    let parse = |text: &str| match text.eq_ignore_ascii_case("origin") {
        true => Ok(Authorize::Origin),
        false => Err("is neither `origin` nor {s3_keys: FILE}".to_owned()),
    };
    Ok(field.optional(|field| field.parse(parse))?.unwrap_or_default())
}

pub fn purge(field: &Field) -> Checked<PurgeAccess> {
    let incomplete =
        || field.fault("say who may purge, like {from: [10.0.0.0/8]} or {header: {X-Key: secret}}");
    if !field.is_map() {
        return Err(incomplete());
    }
    let [from, header] = field.keys(["from", "header"])?;
    let networks = from.not_blank()?.each(serving::network)?;
    let mut headers = Vec::new();
    for (name, field) in header.not_blank()?.entries()? {
        let name = header_name(name).map_err(|complaint| field.fault(complaint))?;
        let mut value = header_value(&field)?;
        if value.is_empty() {
            return Err(field.fault("is empty, which anyone could send"));
        }
        value.set_sensitive(true);
        headers.push((name, value));
    }
    for (field, count) in [(&from, networks.len()), (&header, headers.len())] {
        if field.is_set() && count == 0 {
            return Err(field.fault("is empty; give it a value, or remove the key"));
        }
    }
    if networks.is_empty() && headers.is_empty() {
        return Err(incomplete());
    }
    Ok(PurgeAccess { from: networks, headers })
}
