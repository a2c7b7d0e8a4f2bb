//! Asking a proxy for objects as its clients do, for `warm`.
//!
//! The origin client already pools, verifies certificates and times out, so the proxy is
//! made its origin.

use std::path::{Path, PathBuf};

use http::{HeaderMap, Request, StatusCode};
use http_body_util::BodyExt;

use crate::config::Config;
use crate::origin::{Client, Origins};
use crate::telemetry::Metrics;

#[derive(Clone)]
pub struct Fetcher(Client);

pub struct Fetched {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub bytes: u64,
}

impl Fetcher {
    /// `server` is a scheme and an authority. To be called on a runtime.
    pub fn new(server: &str, ca_file: Option<PathBuf>) -> Result<Self, String> {
        // Only the origin is read from these settings, so the cache's folder is never touched.
        let mut config = Config::for_origin(server, None, Some(Path::new("/")), None)
            .map_err(|_| format!("{server} is not an http or https server"))?;
        config.origins[0].ca_file = ca_file;
        let origins = Origins::new(&config, &Metrics::new()).map_err(|error| error.to_string())?;
        Ok(Self(origins.client()))
    }

    /// Reads the whole response, and keeps none of its body.
    pub async fn get(&self, target: &str, headers: HeaderMap) -> Result<Fetched, String> {
        let request = Request::get(target).body(()).map_err(|error| error.to_string())?;
        let mut request = request.into_parts().0;
        request.headers = headers;
        let response = self.0.fetch(0, &request).await;
        let (head, mut body) =
            response.map_err(|error| format!("no answer ({error})"))?.into_parts();
        let mut bytes = 0;
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|_| "the body was cut short")?;
            bytes += frame.data_ref().map_or(0, |data| data.len() as u64);
        }
        Ok(Fetched { status: head.status, headers: head.headers, bytes })
    }
}
