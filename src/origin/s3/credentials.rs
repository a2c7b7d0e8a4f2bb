//! Keeps an origin's credentials current for all workers.
//!
//! They are renewed well before they expire, by one renewal at a time. Requests go on with the old
//! ones meanwhile, so a slow service delays nobody. While the service fails they are used even past
//! their expiry, because AWS extends the life of instance credentials during its own outages.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use aws_credential_types::Credentials;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::providers::CredentialsProvider;
use crate::origin::error::OriginError;
use crate::origin::metrics::OriginMetrics;

/// How soon a file is read again, and how soon a service that failed is asked again.
const RECHECK: Duration = Duration::from_secs(1);
/// Instance metadata offers the next credentials at least five minutes before the last expire.
const MARGIN: Duration = Duration::from_secs(4 * 60);
/// However often the origin rejects credentials, a service is asked early only this often.
const EARLY_INTERVAL: Duration = Duration::from_secs(10);
/// Bounds the wait for credentials that claim to last for ever.
const MAX_REFRESH_INTERVAL: Duration = Duration::from_secs(3600);
/// How long a request waits for new credentials before it tries expired ones.
const EXPIRED_WAIT: Duration = Duration::from_secs(2);

pub struct CredentialsCache {
    pub provider: CredentialsProvider,
    metrics: Arc<OriginMetrics>,
    cached: Mutex<CachedCredentials>,
    /// Held during a renewal. It guards the time of the last early one.
    renewing: Arc<tokio::sync::Mutex<Option<Instant>>>,
}

#[derive(Default)]
struct CachedCredentials {
    keys: Option<Credentials>,
    /// When the last renewal ended.
    renewed: Option<Instant>,
    refresh_after: Duration,
    /// Whether the last renewal brought no unexpired credentials.
    is_failing: bool,
}

impl CredentialsCache {
    /// Fails if the provider is on this machine and is already unusable.
    pub fn new(
        provider: CredentialsProvider,
        metrics: Arc<OriginMetrics>,
    ) -> Result<Arc<Self>, String> {
        let cached = CachedCredentials { keys: provider.at_start()?, ..Default::default() };
        Ok(Arc::new(Self { provider, metrics, cached: cached.into(), renewing: Arc::default() }))
    }

    pub async fn keys(self: &Arc<Self>) -> Result<Credentials, OriginError> {
        let has_started = self.start_renewal_if_due();
        let max_wait = match &*self.cached.lock() {
            CachedCredentials { keys: None, .. } => Duration::MAX,
            // A file is quick to read, and its old keys may be long revoked.
            _ if has_started && !self.provider.is_remote() => Duration::MAX,
            cached if cached.has_expired() && !cached.is_failing => EXPIRED_WAIT,
            CachedCredentials { keys: Some(keys), .. } => return Ok(keys.clone()),
        };
        drop(timeout(max_wait, self.renewing.lock()).await);
        self.cached.lock().keys.clone().ok_or(OriginError::NoCredentials)
    }

    /// Credentials other than the `rejected` ones, if the provider has any.
    pub async fn replace(&self, rejected: &Credentials) -> Option<Credentials> {
        let other = || self.cached.lock().keys.clone().filter(|keys| !same(keys, rejected));
        let mut last_early = self.renewing.lock().await;
        let lately = last_early.is_some_and(|time| time.elapsed() < EARLY_INTERVAL);
        if other().is_none() && !(lately && self.provider.is_remote()) {
            *last_early = Some(Instant::now());
            self.renew().await;
        }
        other()
    }

    fn start_renewal_if_due(self: &Arc<Self>) -> bool {
        let is_due = self.cached.lock().is_due();
        let Some(Ok(turn)) = is_due.then(|| self.renewing.clone().try_lock_owned()) else {
            return false;
        };
        let cache = self.clone();
        tokio::task::spawn_local(async move {
            // Another worker's renewal may have ended just before this one took its turn.
            if cache.cached.lock().is_due() {
                cache.renew().await;
            }
            drop(turn);
        });
        true
    }

    async fn renew(&self) {
        let loaded = self.provider.load().await;
        let mut cached = self.cached.lock();
        cached.renewed = Some(Instant::now());
        cached.refresh_after = loaded.as_ref().map_or(RECHECK, refresh_after);
        let failure = match loaded {
            Ok(keys) => {
                cached.keys = Some(keys);
                let cause = "they have already expired: is this machine's clock right?";
                cached.has_expired().then(|| cause.to_owned())
            }
            Err(cause) => Some(cause),
        };
        cached.is_failing = failure.is_some();
        drop(cached);
        if let Some(cause) = failure {
            let detail = format_args!("{}: {cause}", self.provider);
            self.metrics.failure(&OriginError::NoCredentials, detail);
        }
    }
}

impl CachedCredentials {
    fn has_expired(&self) -> bool {
        self.keys.as_ref().and_then(Credentials::expiry).is_some_and(|end| end <= SystemTime::now())
    }

    fn is_due(&self) -> bool {
        // Keys can expire before their refresh is due, if the machine slept or its clock was set.
        let interval = if self.has_expired() { RECHECK } else { self.refresh_after };
        self.renewed.is_none_or(|time| time.elapsed() >= interval)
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
