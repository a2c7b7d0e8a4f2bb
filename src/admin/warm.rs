//! The body of `POST /warm`.

use http::{HeaderMap, HeaderName, HeaderValue};
use serde::{Deserialize, Serialize};

use super::response::AdminError;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WarmRequest {
    pub url: String,
    #[serde(default)]
    pub headers: Vec<(String, String)>,
}

impl WarmRequest {
    pub(super) fn header_map(&self) -> Result<HeaderMap, AdminError> {
        let header = |(name, value): &(String, String)| {
            let pair = HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value).ok());
            pair.ok_or_else(|| AdminError::bad(format!("the header {name:?} is not valid")))
        };
        self.headers.iter().map(header).collect()
    }
}
