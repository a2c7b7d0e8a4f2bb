//! Keeps an origin's credentials current for all workers.
//!
//! They are renewed well before they expire, by one renewal at a time. Requests go on with the old
//! ones meanwhile, and also when the source fails, so a slow service delays nobody.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use aws_credential_types::Credentials;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::providers::CredentialsProvider;
use crate::origin::OriginError;
use crate::origin::metrics::OriginMetrics;

/// How soon a file is read again, and how soon a service that failed is asked again.
const RECHECK: Duration = Duration::from_secs(1);
/// Instance metadata offers the next credentials at least five minutes before the last expire.
const MARGIN: Duration = Duration::from_secs(4 * 60);
/// However often the origin rejects credentials, a service is asked early only this often.
const EARLY_INTERVAL: Duration = Duration::from_secs(10);
/// Bounds the wait for credentials that claim to last for ever.
const MAX_REFRESH_INTERVAL: Duration = Duration::from_secs(3600);

pub struct CredentialsCache {
    pub source: CredentialsProvider,
    metrics: Arc<OriginMetrics>,
    cached: Mutex<CachedCredentials>,
    /// Held during a renewal. It guards the time of the last early one.
    renewing: Arc<tokio::sync::Mutex<Option<Instant>>>,
}

struct CachedCredentials {
    keys: Option<Credentials>,
    /// When the last renewal ended.
    renewed: Option<Instant>,
    refresh_after: Duration,
}

impl CredentialsCache {
    /// Fails if the source is on this machine and is already unusable.
    pub fn new(
        source: CredentialsProvider,
        metrics: Arc<OriginMetrics>,
    ) -> Result<Arc<Self>, String> {
        let cached = Mutex::new(CachedCredentials {
            keys: source.at_start()?,
            renewed: None,
            refresh_after: RECHECK,
        });
        Ok(Arc::new(Self { source, metrics, cached, renewing: Arc::default() }))
    }

    pub async fn keys(self: &Arc<Self>) -> Result<Credentials, OriginError> {
        if self.unexpired().is_none() {
            let _turn = self.renewing.lock().await;
            self.renew_if_due().await;
        } else if self.is_due()
            && let Ok(turn) = self.renewing.clone().try_lock_owned()
        {
            let cache = self.clone();
            let renewal = tokio::task::spawn_local(async move {
                cache.renew_if_due().await;
                drop(turn);
            });
            // A file is quick to read, and its old keys may be long revoked.
            if !self.source.is_remote() {
                drop(renewal.await);
            }
        }
        self.unexpired().ok_or(OriginError::NoCredentials)
    }

    /// Credentials other than the `rejected` ones, if the source has any.
    pub async fn replace(&self, rejected: &Credentials) -> Option<Credentials> {
        let other = || self.unexpired().filter(|keys| !same(keys, rejected));
        let mut last_early = self.renewing.lock().await;
        let lately = last_early.is_some_and(|time| time.elapsed() < EARLY_INTERVAL);
        if other().is_none() && !(lately && self.source.is_remote()) {
            *last_early = Some(Instant::now());
            self.renew().await;
        }
        other()
    }

    fn is_due(&self) -> bool {
        // Keys can expire within their lease, if the machine slept or its clock was set.
        let usable = self.unexpired().is_some();
        let cached = self.cached.lock();
        cached.renewed.is_none_or(|time| {
            time.elapsed() >= if usable { cached.refresh_after } else { RECHECK }
        })
    }

    fn unexpired(&self) -> Option<Credentials> {
        let keys = self.cached.lock().keys.clone();
        keys.filter(|keys| keys.expiry().is_none_or(|expiry| expiry > SystemTime::now()))
    }

    async fn renew_if_due(&self) {
        if self.is_due() {
            self.renew().await;
        }
    }

    async fn renew(&self) {
        let loaded = self.source.load().await;
        let mut cached = self.cached.lock();
        (cached.renewed, cached.refresh_after) =
            (Some(Instant::now()), loaded.as_ref().map_or(RECHECK, refresh_after));
        match loaded {
            Ok(keys) => cached.keys = Some(keys),
            Err(cause) => {
                drop(cached);
                let detail = format_args!("{}: {cause}", self.source);
                self.metrics.failure(&OriginError::NoCredentials, detail);
            }
        }
    }
}

/// How long to go on with `keys` before asking for the next.
fn refresh_after(keys: &Credentials) -> Duration {
    let left = keys.expiry().and_then(|expiry| expiry.duration_since(SystemTime::now()).ok());
    let left = left.unwrap_or_default();
    left.saturating_sub(MARGIN).max(left / 2).clamp(RECHECK, MAX_REFRESH_INTERVAL)
}

fn same(a: &Credentials, b: &Credentials) -> bool {
    a.access_key_id() == b.access_key_id()
        && a.secret_access_key() == b.secret_access_key()
        && a.session_token() == b.session_token()
}
