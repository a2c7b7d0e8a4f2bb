//! Requests to a bucket: signed, renewed when credentials rotate, and slowed when it asks.

mod credentials;
mod providers;
mod signature;

use std::sync::Arc;
use std::time::Duration;

use http::header::{CACHE_CONTROL, RETRY_AFTER};
use http::{HeaderMap, HeaderValue, Method, StatusCode};

pub use signature::RequestSigner;

use super::OriginError;
use super::client::{OriginClient, OriginResult, OutgoingRequest};
use super::metrics::OriginMetrics;
use super::server::ServerFactory;
use crate::config::S3;
use credentials::CredentialsCache;
use providers::CredentialsProvider;

/// Doubled at each retry. S3 sheds load while it splits a hot prefix, mostly for under a second.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const MOST_PAUSES: u32 = 3;
/// A client is waiting: a longer Retry-After is passed on to it instead.
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// An error document is a few hundred bytes, and its code comes first.
const ERROR_DOCUMENT: usize = 16 << 10;

/// The error codes that blame our signature rather than the request, and what to check.
const REJECTIONS: [(&str, &str); 9] = [
    ("SignatureDoesNotMatch", "the secret key is wrong"),
    ("InvalidAccessKeyId", "the access key is unknown"),
    ("NotSignedUp", "the access key is unknown"),
    ("ExpiredToken", "the session token has expired"),
    ("TokenRefreshRequired", "the session token has expired"),
    ("InvalidToken", "the session token is wrong"),
    ("InvalidSecurity", "the credentials are not valid"),
    ("AuthorizationHeaderMalformed", "the region may be wrong"),
    ("RequestTimeTooSkewed", "the proxy's clock is wrong"),
];

pub struct BucketSigner {
    region: String,
    cache: Arc<CredentialsCache>,
}

impl BucketSigner {
    pub fn new(
        settings: &S3,
        factory: &ServerFactory,
        metrics: &Arc<OriginMetrics>,
    ) -> Result<Self, String> {
        let cache =
            CredentialsCache::new(CredentialsProvider::new(settings, factory)?, metrics.clone())?;
        Ok(Self { region: settings.region.clone(), cache })
    }
}

pub async fn deliver(
    signer: &BucketSigner,
    link: &OriginClient,
    outgoing: &mut OutgoingRequest<'_>,
) -> OriginResult {
    let metrics = &link.origin.metrics;
    let target = signature::canonical(&outgoing.request.uri)?;
    let mut keys = signer.cache.keys().await?;
    let (mut renewed, mut pauses) = (false, 0);
    loop {
        let request_signer = RequestSigner { region: &signer.region, keys: &keys, target: &target };
        let mut response = link.deliver(outgoing, Some(&request_signer)).await?;
        match response.status() {
            StatusCode::BAD_REQUEST | StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                let rejection = rejection(response.body_mut().preview(ERROR_DOCUMENT).await?);
                // The answer to a HEAD has no document to say what was wrong.
                let expire_early = rejection.is_some() || outgoing.request.method == Method::HEAD;
                if expire_early && !std::mem::replace(&mut renewed, true) {
                    let fresh = signer.cache.replace(&keys).await;
                    if let Some(fresh) = fresh.filter(|_| outgoing.repeatable) {
                        keys = fresh;
                        continue;
                    }
                }
                // The document goes no further: it quotes our request, session token included.
                if let Some(error) = rejection {
                    metrics.failure(&error, format_args!("they came from {}", signer.cache.source));
                    return Err(error);
                }
                response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
                return Ok(response);
            }
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
                let pause = pause(pauses, response.headers()).filter(|_| outgoing.repeatable);
                let Some(pause) = pause else { return Ok(response) };
                // Reading the document frees the connection for the retry.
                drop(response.into_body().preview(ERROR_DOCUMENT).await);
                tokio::time::sleep(pause).await;
                pauses += 1;
            }
            _ => return Ok(response),
        }
    }
}

fn rejection(document: &[u8]) -> Option<OriginError> {
    let document = String::from_utf8_lossy(document);
    let given = element(&document, "Code")?;
    let &(code, hint) = REJECTIONS.iter().find(|(code, _)| *code == given)?;
    Some(OriginError::Rejected { code, hint })
}

/// How long to wait after `pauses` earlier waits, or `None` to give up.
fn pause(pauses: u32, headers: &HeaderMap) -> Option<Duration> {
    let seconds = headers.get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
    let asked = Duration::from_secs(seconds.unwrap_or(0));
    // The random part keeps a throttled crowd from returning together.
    let own = || (FIRST_PAUSE * (1 << pauses)).mul_f64(0.5 + fastrand::f64());
    (pauses < MOST_PAUSES && asked <= LONGEST_PAUSE).then(|| asked + own())
}

/// The text of the first element of that name. The few that we read never hold markup or entities.
fn element<'a>(document: &'a str, name: &str) -> Option<&'a str> {
    let (_, rest) = document.split_once(&format!("<{name}>"))?;
    Some(rest.split_once('<')?.0.trim())
}
