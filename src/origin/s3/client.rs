//! Sends a signed request, and repeats it when credentials rotate or the bucket is busy.

use std::sync::Arc;
use std::time::Duration;

use http::header::{CACHE_CONTROL, RETRY_AFTER};
use http::{HeaderMap, HeaderValue, Method};

use super::credentials::CredentialsCache;
use super::errors;
use super::providers::{CredentialsProvider, EnvironmentVariables};
use super::signature::{self, RequestSigner};
use crate::config::S3;
use crate::origin::attempt::{OriginResult, OutgoingRequest};
use crate::origin::balancer::Balancer;
use crate::origin::server::ServerFactory;

/// Doubled at each retry. S3 sheds load while it splits a hot prefix, mostly for under a second.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const MAX_RETRIES: u32 = 3;
/// A client is waiting: a longer Retry-After is passed on to it instead.
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

pub struct BucketClient {
    region: String,
    credentials: Arc<CredentialsCache>,
}

impl BucketClient {
    pub fn new(
        settings: &S3,
        factory: &ServerFactory,
        variable: EnvironmentVariables,
    ) -> Result<Self, String> {
        let provider = CredentialsProvider::new(settings, factory, variable)?;
        let credentials = CredentialsCache::new(provider, factory.metrics.clone())?;
        Ok(Self { region: settings.region.clone(), credentials })
    }

    pub async fn send(&self, balancer: &Balancer, request: &OutgoingRequest<'_>) -> OriginResult {
        let mut retries = 0;
        loop {
            let response = self.send_signed(balancer, request).await?;
            if !matches!(response.status().as_u16(), 429 | 500 | 502 | 503 | 504) {
                if retries > 0 {
                    balancer.set.budget.refund_retry();
                }
                return Ok(response);
            }
            let pause = pause(retries, response.headers())
                .filter(|_| request.is_repeatable && balancer.set.may_retry());
            let Some(pause) = pause else { return Ok(response) };
            response.into_body().discard().await;
            tokio::time::sleep(pause).await;
            retries += 1;
        }
    }

    /// Tries a second time if the credentials are rejected and their provider has newer ones.
    async fn send_signed(
        &self,
        balancer: &Balancer,
        request: &OutgoingRequest<'_>,
    ) -> OriginResult {
        let metrics = &balancer.set.metrics;
        let target = signature::canonical(&request.head.uri)?;
        let (mut keys, mut has_renewed) = (self.credentials.keys().await?, false);
        loop {
            let signer = RequestSigner { region: &self.region, keys: &keys, target: &target };
            let mut response = balancer.send(request, Some(&|sent| signer.sign(sent))).await?;
            if !matches!(response.status().as_u16(), 301 | 400 | 401 | 403) {
                return Ok(response);
            }
            let document = response.body_mut().preview().await?;
            let document = String::from_utf8_lossy(document).into_owned();
            if let Some(error) = errors::wrong_region(&response, &document, &self.region) {
                let (url, region) = (&response.body().pool().server.url, &self.region);
                metrics.failure(&error, format_args!("url is {url} and s3.region is {region}"));
                return Err(error);
            }
            if response.status().is_redirection() {
                return Ok(response);
            }
            let rejection = errors::rejection(&document);
            // The answer to a HEAD has no document to say what was wrong.
            let blames_keys = rejection.is_some() || request.head.method == Method::HEAD;
            if blames_keys && !std::mem::replace(&mut has_renewed, true) {
                let fresh = self.credentials.replace(&keys).await;
                if let Some(fresh) = fresh.filter(|_| request.is_repeatable) {
                    metrics.retries.inc();
                    keys = fresh;
                    continue;
                }
            }
            // The document goes no further: it quotes our request, session token included.
            if let Some(error) = rejection {
                let provider = &self.credentials.provider;
                metrics.failure(&error, format_args!("they came from {provider}"));
                return Err(error);
            }
            errors::hide_account(&mut response, &document, metrics);
            response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
            return Ok(response);
        }
    }
}

/// How long to wait after that many `retries`, or `None` to give up.
fn pause(retries: u32, headers: &HeaderMap) -> Option<Duration> {
    let seconds = headers.get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
    let asked = Duration::from_secs(seconds.unwrap_or(0));
    // The random part keeps throttled requests from returning together.
    let own = || (FIRST_PAUSE * (1 << retries)).mul_f64(0.5 + fastrand::f64());
    (retries < MAX_RETRIES && asked <= LONGEST_PAUSE).then(|| asked + own())
}
