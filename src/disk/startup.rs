//! The time between locking the devices and using them, while their old state can still be read.

use std::sync::Arc;

use bytesize::ByteSize;

use super::address::DeviceNumber;
use super::array::DeviceArray;
use super::checkpoint::CheckpointReader;
use super::device::CacheDevice;
use super::engine::EngineFactory;
use super::error::DiskError;
use super::format::{CacheIdentity, ChecksumSeed, DeviceJournal, DeviceLayout, Purge, Superblock};
use super::journal::{Journal, PurgeRows};
use super::probe::{self, DeviceCandidate, ProbedDevice, RESIZE_TIMEOUT_FACTOR};
use super::timeout::IoTimeouts;
use crate::config::Storage;
use crate::telemetry::Metrics;

/// Names one run of the program. An index that carries the devices' last token is theirs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RunToken(pub u128);

pub struct LockedDevices {
    storage: Storage,
    timeouts: IoTimeouts,
    set: CacheIdentity,
    probed_devices: Vec<ProbedDevice>,
    purges: PurgeRows,
    next_run: RunToken,
}

impl LockedDevices {
    /// Locks the devices and formats those that are new. Dead and missing ones are left out. Blocks.
    pub fn new(storage: &Storage, metrics: &Metrics) -> Result<Self, DiskError> {
        let candidates = storage.devices.iter().cloned();
        let candidates = candidates.map(|settings| DeviceCandidate { settings, medium: None });
        Self::of(storage, candidates.collect(), IoTimeouts::default(), metrics)
    }

    pub(super) fn of(
        storage: &Storage,
        candidates: Vec<DeviceCandidate>,
        timeouts: IoTimeouts,
        metrics: &Metrics,
    ) -> Result<Self, DiskError> {
        EngineFactory::check(storage.io)?;
        let next_run = RunToken(probe::random()?);
        let (set, mut probed_devices) = probe::probe_devices(candidates, timeouts, metrics)?;
        let used = probed_devices.iter().filter(|probed| probed.superblock.starts > 0);
        let mut purges = PurgeRows::recover(used.map(|probed| &probed.journal));
        for probed in &mut probed_devices {
            probed.checkpoint.inspect(|checkpoint| purges.advance_to(checkpoint.position()));
            settle_size(probed, purges.left_to_sweep());
        }
        Ok(Self { storage: storage.clone(), timeouts, set, probed_devices, purges, next_run })
    }

    /// The key for hashes, which lasts as long as any device of the set.
    pub fn secret(&self) -> [u8; 16] {
        self.set.secret
    }

    /// Names the set of devices, and is no secret.
    pub fn set_identity(&self) -> u128 {
        self.set.identity
    }

    /// The usable devices, with the layouts that they will have from [`Self::start`] on.
    pub fn devices(&self) -> impl ExactSizeIterator<Item = (DeviceNumber, DeviceLayout)> {
        self.probed_devices
            .iter()
            .enumerate()
            .map(|(n, probed)| (DeviceNumber(n as u8), probed.layout))
    }

    /// The last run, if it had exactly these devices and was the last on each.
    pub fn last_run(&self) -> Option<RunToken> {
        let (run, device_set) = (self.probed_devices.first()?.superblock.run, self.device_set());
        let unchanged = |ProbedDevice { superblock, .. }: &ProbedDevice| {
            (superblock.run, superblock.device_set) == (run, device_set)
        };
        self.probed_devices.iter().all(unchanged).then_some(RunToken(run))
    }

    /// The token that [`Self::start`] will write. An index that records both this and the last
    /// beforehand is recognised wherever a crash falls.
    pub fn next_run(&self) -> RunToken {
        self.next_run
    }

    /// A device's newest checkpoint, unless it predates a purge that has left the journal. After a
    /// resize it may name pages outside the data area.
    pub fn checkpoint(&self, device: DeviceNumber) -> Option<CheckpointReader<'_>> {
        let device = self.probed_devices.get(device.index())?;
        let oldest = self.purges.truncation().position;
        let checkpoint = device.checkpoint.filter(|checkpoint| checkpoint.position() >= oldest)?;
        Some(CheckpointReader { checkpoint, device, timeouts: self.timeouts })
    }

    /// The purges that reached the journal after a checkpoint began.
    pub fn purges_since(&self, reader: &CheckpointReader<'_>) -> Vec<Purge> {
        let entries = self.purges.snapshot().entries.into_iter();
        entries
            .filter(|entry| entry.position > reader.checkpoint.position())
            .map(|entry| entry.purge)
            .collect()
    }

    /// Gives every device its size, all purges and this run's token. What was read from a checkpoint
    /// must be rid of the immediate ones among [`Self::purges_since`] by now.
    pub fn start(self) -> Result<Arc<DeviceArray>, DiskError> {
        let device_set = self.device_set();
        let Self { storage, timeouts, set, probed_devices, mut purges, next_run } = self;
        let capacities = probed_devices.iter().map(|probed| DeviceJournal::capacity(probed.layout));
        purges.set_capacities(capacities);
        let snapshot = Arc::new(purges.snapshot());
        let seen = probed_devices.iter().map(|probed| probed.journal.generation()).max();
        let journal_generation = DeviceJournal::generation_after(seen.unwrap_or(0));
        let mut calls = Vec::new();
        for (number, probed) in probed_devices.into_iter().enumerate() {
            let ProbedDevice { medium, health, superblock, layout, .. } = probed;
            let (starts, run) = (superblock.starts.saturating_add(1), next_run.0);
            let next =
                Superblock { layout, starts, run, device_set, journal_generation, ..superblock };
            let number = DeviceNumber(number as u8);
            let device =
                Arc::new(CacheDevice::new(number, &next, medium, health, &storage, timeouts));
            let call = device.is_up().then(|| device.join_run(snapshot.clone()));
            calls.push((device, call));
        }

        let (mut devices, mut journals) = (Vec::new(), Vec::new());
        for (device, call) in calls {
            match call.map(|call| call.finish(timeouts.device * RESIZE_TIMEOUT_FACTOR).flatten()) {
                Some(Ok(journal)) => journals.push((device.clone(), journal)),
                Some(Err(cause)) => device.health.fail(&cause),
                None => {}
            }
            devices.push(device);
        }
        Ok(Arc::new(DeviceArray {
            engines: Arc::new(EngineFactory::new(
                &storage,
                &devices,
                ChecksumSeed::new(&set.secret),
            )?),
            journal: Journal::start(purges, journals).map_err(DiskError::System)?,
            has_all: devices.len() == storage.devices.len(),
            devices,
        }))
    }

    /// Identities are random, so two sets of them are as good as certain to differ in this.
    fn device_set(&self) -> u128 {
        self.probed_devices
            .iter()
            .fold(0, |device_set, probed| device_set ^ probed.superblock.identity)
    }
}

/// Logs a change of size. A device is not shrunk while its journal could then not hold the purges
/// that the sweeper has yet to apply.
fn settle_size(probed: &mut ProbedDevice, purges: usize) {
    let (device, former) = (probed.path.display(), probed.superblock.layout);
    let (from, to) = (ByteSize(former.size()), ByteSize(probed.layout.size()));
    if to > from {
        tracing::info!(%device, %from, %to, "growing the device; it keeps its content");
    } else if to < from
        && purges > DeviceJournal::capacity(probed.layout)
        && probed.medium.size().is_ok_and(|size| size >= former.size())
    {
        tracing::warn!(%device, %from, %to, purges, "not shrinking the device until the sweeper has applied these purges; restart later");
        probed.layout = former;
    } else if to < from {
        tracing::warn!(%device, %from, %to, "shrinking the device; the records past its new end are lost");
    }
}

#[cfg(test)]
mod tests;
