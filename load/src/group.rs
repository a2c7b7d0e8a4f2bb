//! The proxies of one experiment, which run together and take turns under load.
//!
//! A shared machine's speed drifts from one minute to the next. Short turns expose every proxy
//! to the same drift, so the ratios within a round are steadier than the figures themselves.

use crate::harness::Harness;
use crate::proxies::{Proxy, ProxyKind, ProxySpec, Settings};
use crate::{Result, interrupt, parallel};

/// A speed is the median of this many turns.
pub const ROUNDS: u64 = 9;
/// Or of this many, where a turn takes seconds.
pub const LONG_ROUNDS: u64 = 5;

/// A proxy that fails is recorded in [`Harness::failures`] and stopped. The others continue.
pub struct ProxyGroup<'a> {
    harness: &'a Harness,
    proxies: Vec<Proxy>,
}

impl<'a> ProxyGroup<'a> {
    /// Starts those of `kinds` that are not skipped, all with the same settings.
    pub fn of(harness: &'a Harness, kinds: &[ProxyKind], settings: Settings) -> Result<Self> {
        Self::start(harness, harness.selected(kinds).map(|kind| ProxySpec::new(kind, settings)))
    }

    /// Starts tenure once for each of the named settings.
    pub fn of_tenure(
        harness: &'a Harness,
        variants: impl IntoIterator<Item = (impl AsRef<str>, Settings)>,
    ) -> Result<Self> {
        let specs = variants.into_iter().map(|(name, settings)| ProxySpec {
            name: format!("tenure, {}", name.as_ref()),
            kind: ProxyKind::Tenure,
            settings,
        });
        Self::start(harness, specs)
    }

    /// Starts those of `specs` that are not skipped.
    pub fn start(harness: &'a Harness, specs: impl IntoIterator<Item = ProxySpec>) -> Result<Self> {
        let specs = specs.into_iter().filter(|spec| !harness.is_skipped(&spec.kind));
        let mut proxies = Vec::new();
        for (position, spec) in specs.enumerate() {
            match harness.start_proxy(spec, position) {
                Ok(proxy) => proxies.push(proxy),
                Err(error) => harness.failures().push(error.to_string()),
            }
            interrupt::check()?;
        }
        Ok(Self { harness, proxies })
    }

    /// Gives each proxy one turn.
    pub fn for_each(&mut self, mut turn: impl FnMut(&Proxy) -> Result<()>) -> Result<()> {
        for proxy in std::mem::take(&mut self.proxies) {
            // One proxy's dirty pages must not slow the disk during the next one's turn.
            match turn(&proxy).and_then(|()| proxy.flush()) {
                Ok(()) => self.proxies.push(proxy),
                Err(error) => self.harness.failures().push(proxy.describe_failure(&error)),
            }
            interrupt::check()?;
        }
        Ok(())
    }

    /// Loads all proxies at once, for light traffic whose latency is the origin's. Returns the
    /// name and the result of each that succeeded.
    pub fn in_parallel<T: Send>(
        self,
        load: impl Fn(&Proxy) -> Result<T> + Sync,
    ) -> Result<Vec<(String, T)>> {
        let mut succeeded = Vec::new();
        for (proxy, result) in self.proxies.iter().zip(parallel::map(&self.proxies, load)) {
            match result {
                Ok(value) => succeeded.push((proxy.name.clone(), value)),
                Err(error) => self.harness.failures().push(proxy.describe_failure(&error)),
            }
        }
        interrupt::check().map(|()| succeeded)
    }

    /// Gives each proxy a turn in each round, and tells it the round's number.
    pub fn rounds(
        &mut self,
        rounds: u64,
        mut turn: impl FnMut(&Proxy, u64) -> Result<()>,
    ) -> Result<()> {
        (0..rounds).try_for_each(|round| self.for_each(|proxy| turn(proxy, round)))
    }
}
