//! The settings of a route that name headers.

use http::{HeaderName, HeaderValue};

use crate::config::field::{Checked, Field};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct HeaderEdits {
    pub set: Vec<(HeaderName, HeaderValue)>,
    pub remove: Vec<HeaderName>,
}

/// Each combination of classes that clients accept is a variant of its own.
const MOST_ACCEPT_CLASSES: usize = 8;
/// Headers that frame a message or select its bytes, and that keep loops from going unseen.
const MANAGED_HEADERS: [&str; 16] = [
    "cdn-loop",
    "connection",
    "content-length",
    "content-range",
    "if-match",
    "if-modified-since",
    "if-none-match",
    "if-range",
    "if-unmodified-since",
    "keep-alive",
    "proxy-connection",
    "range",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

pub fn media_types(field: &Field) -> Checked<Vec<String>> {
    let is_token = |text: &str| !text.contains('*') && HeaderName::try_from(text).is_ok();
    let types = field.each(|field| {
        field.parse(|text| match text.split_once('/') {
            Some((kind, subtype)) if is_token(kind) && is_token(subtype) => {
                Ok(text.to_ascii_lowercase())
            }
            _ => Err("is not one exact media type, like image/webp".to_owned()),
        })
    })?;
    if types.len() > MOST_ACCEPT_CLASSES {
        return Err(field.fault(format!("takes at most {MOST_ACCEPT_CLASSES} media types")));
    }
    Ok(types)
}

pub fn header_name(text: &str) -> Result<HeaderName, String> {
    let name = HeaderName::try_from(text).ok().filter(|_| !text.contains('*'));
    let name = name.ok_or("is not one header's name")?;
    if MANAGED_HEADERS.contains(&name.as_str()) {
        return Err("is a header that the proxy manages itself".to_owned());
    }
    Ok(name)
}

/// The value may be a secret, so an error does not quote it.
pub fn header_value(field: &Field) -> Checked<HeaderValue> {
    HeaderValue::from_str(field.expanded()?.trim())
        .map_err(|_| field.fault("the value holds a line break or a control character"))
}

pub fn header_edits(field: &Field) -> Checked<HeaderEdits> {
    let [set, remove] = field.keys(["set", "remove"])?;
    let remove = remove.each(|field| field.parse(header_name))?;
    let mut edits = HeaderEdits { set: Vec::new(), remove };
    for (name, field) in set.entries()? {
        let name = header_name(name).map_err(|complaint| field.fault(complaint))?;
        if edits.remove.contains(&name) || edits.set.iter().any(|(other, _)| *other == name) {
            return Err(field.fault("is already set or removed"));
        }
        edits.set.push((name, header_value(&field)?));
    }
    Ok(edits)
}

/// Keeps the values out of Debug output.
pub fn confidential(mut edits: HeaderEdits) -> HeaderEdits {
    edits.set.iter_mut().for_each(|(_, value)| value.set_sensitive(true));
    edits
}
