//! The body of `POST /purge`.

use serde::{Deserialize, Serialize};

use super::response::AdminError;
use crate::proxy::{PurgeRequest, PurgeTarget};

/// An unknown field is refused: a misspelt `soft` must not become a hard purge.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PurgeForm {
    pub url: Option<String>,
    pub prefix: Option<String>,
    pub tag: Option<String>,
    pub all: bool,
    pub soft: bool,
}

impl PurgeForm {
    /// A `*` may be part of a real URL or tag, so it is no error. `prefix_option` is how the caller
    /// asks for a prefix.
    pub fn warning(&self, prefix_option: &str) -> Option<String> {
        let text = self.url.as_ref().or(self.prefix.as_ref()).or(self.tag.as_ref())?;
        let (start, _) = text.split_once('*')?;
        let advice = match self.tag {
            Some(_) => "name each tag in full".to_owned(),
            None => format!("for everything that starts with {start}, use {prefix_option} {start}"),
        };
        Some(format!("* is not a wildcard, so {text} was taken literally; {advice}"))
    }

    pub(super) fn into_request(self) -> Result<PurgeRequest, AdminError> {
        let target = match (self.url, self.prefix, self.tag, self.all) {
            (Some(url), None, None, false) => PurgeTarget::Url(url),
            (None, Some(prefix), None, false) => PurgeTarget::Prefix(prefix),
            (None, None, Some(tag), false) => PurgeTarget::Tag(tag),
            (None, None, None, true) => PurgeTarget::All,
            _ => return Err(AdminError::bad("give exactly one of url, prefix, tag and all")),
        };
        Ok(PurgeRequest { target, soft: self.soft })
    }
}
