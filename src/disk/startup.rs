//! The time between locking the devices and using them, while their old state can still be read.

use std::sync::Arc;

use super::address::DeviceNumber;
use super::array::DeviceArray;
use super::checkpoint::CheckpointReader;
use super::device::CacheDevice;
use super::engine::EngineFactory;
use super::error::DiskError;
use super::format::{CacheIdentity, ChecksumSeed, DeviceJournal, DeviceLayout, Purge, Superblock};
use super::journal::{Journal, Ledger};
use super::probe::{self, DeviceCandidate, ProbedDevice, RESIZE_TIMEOUT_FACTOR};
use super::timeout::{BlockingCall, IoTimeouts};
use crate::config::Storage;
use crate::telemetry::Metrics;

/// Names one run of the program. An index that carries the devices' last token is theirs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RunToken(pub u128);

pub struct LockedDevices {
    storage: Storage,
    timeouts: IoTimeouts,
    set: CacheIdentity,
    members: Vec<ProbedDevice>,
    ledger: Ledger,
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
        let (set, members) = probe::probe_devices(candidates, timeouts, metrics)?;
        let used = members.iter().filter(|probed| probed.superblock.starts > 0);
        let capacity = members.iter().map(|probed| DeviceJournal::capacity(probed.layout)).min();
        let ledger = Ledger::recover(used.map(|probed| &probed.journal), capacity);
        Ok(Self { storage: storage.clone(), timeouts, set, members, ledger, next_run })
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
        self.members.iter().enumerate().map(|(n, probed)| (DeviceNumber(n as u8), probed.layout))
    }

    /// The last run, if it had exactly these devices at these sizes and was the last on each.
    pub fn last_run(&self) -> Option<RunToken> {
        let (run, device_set) = (self.members.first()?.superblock.run, self.device_set());
        let unchanged = |ProbedDevice { superblock, layout, .. }: &ProbedDevice| {
            (superblock.run, superblock.device_set, superblock.layout) == (run, device_set, *layout)
        };
        self.members.iter().all(unchanged).then_some(RunToken(run))
    }

    /// The token that [`Self::start`] will write. An index that records both this and the last
    /// beforehand is recognised wherever a crash falls.
    pub fn next_run(&self) -> RunToken {
        self.next_run
    }

    /// A device's newest checkpoint, unless it has none or predates a purge that is retired. After a
    /// resize it may name pages outside the data area, and it is gone once the run has started.
    pub fn checkpoint(&self, device: DeviceNumber) -> Option<CheckpointReader<'_>> {
        let probed = self.members.get(device.index())?;
        CheckpointReader::newest(probed, self.ledger.retired_through(), self.timeouts)
    }

    /// The standing purges that reached the journal after a checkpoint began.
    pub fn purges_since(&self, checkpoint: &CheckpointReader<'_>) -> Vec<Purge> {
        let entries = self.ledger.snapshot().entries.into_iter();
        entries.filter(|entry| entry.mark > checkpoint.mark()).map(|entry| entry.purge).collect()
    }

    /// Gives every device its size, all purges and this run's token. One that fails is retired.
    /// What was read from a checkpoint must be rid of [`Self::purges_since`] by now.
    pub fn start(self) -> Result<Arc<DeviceArray>, DiskError> {
        let device_set = self.device_set();
        let Self { storage, timeouts, set, members, mut ledger, next_run } = self;
        ledger.fit();
        let snapshot = Arc::new(ledger.snapshot());
        let seen = members.iter().map(|probed| probed.journal.generation()).max();
        let journal_generation = DeviceJournal::generation_after(seen.unwrap_or(0));
        let mut calls = Vec::new();
        for (number, probed) in members.into_iter().enumerate() {
            let ProbedDevice { medium, health, superblock, trusted_copy, journal, layout } = probed;
            let starts = superblock.starts.saturating_add(1);
            let run = next_run.0;
            let next =
                Superblock { layout, starts, run, device_set, journal_generation, ..superblock };
            let number = DeviceNumber(number as u8);
            let device =
                Arc::new(CacheDevice::new(number, &next, medium, health, &storage, timeouts));
            let (medium, snapshot) = (device.medium.clone(), snapshot.clone());
            let usable = device.check_writable();
            // In this order a crash leaves either superblock with a whole journal under it.
            let call = BlockingCall::start(move || {
                usable?;
                medium.resize(layout.size())?;
                let log = DeviceJournal::begin(&*medium, &next, &journal, &snapshot)?;
                next.write(&*medium, trusted_copy).map(|()| log)
            });
            calls.push((device, call));
        }

        let (mut devices, mut logs) = (Vec::new(), Vec::new());
        for (device, call) in calls {
            match call.finish(timeouts.device * RESIZE_TIMEOUT_FACTOR).flatten() {
                Ok(log) => logs.push((device.clone(), log)),
                Err(cause) => device.health.fail(&cause),
            }
            devices.push(device);
        }
        Ok(Arc::new(DeviceArray {
            engines: Arc::new(EngineFactory::new(
                &storage,
                &devices,
                ChecksumSeed::new(&set.secret),
            )?),
            journal: Journal::start(ledger, logs).map_err(DiskError::System)?,
            devices,
        }))
    }

    /// Identities are random, so two sets of them are as good as certain to differ in this.
    fn device_set(&self) -> u128 {
        self.members.iter().fold(0, |device_set, probed| device_set ^ probed.superblock.identity)
    }
}

#[cfg(test)]
mod tests;
