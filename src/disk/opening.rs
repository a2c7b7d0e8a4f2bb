//! The time between locking the devices and using them, while their old state can still be read.

use std::sync::Arc;

use super::checksum::Seed;
use super::deadline::{Call, Patience};
use super::engine::Drivers;
use super::journal::{Ledger, Log};
use super::superblock::{Set, Superblock};
use super::survey::{self, Candidate, Member, RESIZE_PATIENCE_FACTOR};
use super::{Array, CheckpointReader, Device, DeviceNumber, DiskError, Journal, Layout, Purge};
use crate::buffer::Pool;
use crate::config::Storage;
use crate::telemetry::Metrics;

/// Names one run of the program. An index that carries the devices' last token is theirs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RunToken(pub u128);

pub struct Opening {
    storage: Storage,
    patience: Patience,
    set: Set,
    members: Vec<Member>,
    ledger: Ledger,
    next_run: RunToken,
}

impl Opening {
    /// Locks the devices and formats those that are new. Dead and missing ones are left out. Blocks.
    pub fn new(storage: &Storage, metrics: &Metrics) -> Result<Self, DiskError> {
        let candidates = storage.devices.iter().cloned();
        let candidates = candidates.map(|settings| Candidate { settings, medium: None });
        Self::of(storage, candidates.collect(), Patience::default(), metrics)
    }

    pub(super) fn of(
        storage: &Storage,
        candidates: Vec<Candidate>,
        patience: Patience,
        metrics: &Metrics,
    ) -> Result<Self, DiskError> {
        Drivers::check(storage.io)?;
        let next_run = RunToken(survey::random()?);
        let (set, members) = survey::survey(candidates, patience, metrics)?;
        let used = members.iter().filter(|member| member.superblock.starts > 0);
        let capacity = members.iter().map(|member| Log::capacity(member.layout)).min();
        let ledger = Ledger::recover(used.map(|member| &member.journal), capacity);
        Ok(Self { storage: storage.clone(), patience, set, members, ledger, next_run })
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
    pub fn devices(&self) -> impl ExactSizeIterator<Item = (DeviceNumber, Layout)> {
        self.members.iter().enumerate().map(|(n, member)| (DeviceNumber(n as u8), member.layout))
    }

    /// The last run, if it had exactly these devices at these sizes and was the last on each.
    pub fn last_run(&self) -> Option<RunToken> {
        let (run, roster) = (self.members.first()?.superblock.run, self.roster());
        let unchanged = |Member { superblock, layout, .. }: &Member| {
            (superblock.run, superblock.roster, superblock.layout) == (run, roster, *layout)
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
        let member = self.members.get(device.index())?;
        CheckpointReader::newest(member, self.ledger.retired_through(), self.patience)
    }

    /// The standing purges that reached the journal after a checkpoint began.
    pub fn purges_since(&self, checkpoint: &CheckpointReader<'_>) -> Vec<Purge> {
        let entries = self.ledger.snapshot().entries.into_iter();
        entries.filter(|entry| entry.mark > checkpoint.mark()).map(|entry| entry.purge).collect()
    }

    /// Gives every device its size, all purges and this run's token. One that fails is retired.
    /// What was read from a checkpoint must be rid of [`Self::purges_since`] by now.
    pub fn start(self) -> Result<Arc<Array>, DiskError> {
        let roster = self.roster();
        let Self { storage, patience, set, members, mut ledger, next_run } = self;
        ledger.fit();
        let snapshot = Arc::new(ledger.snapshot());
        let seen = members.iter().map(|member| member.journal.generation()).max();
        let journal_generation = Log::generation_after(seen.unwrap_or(0));
        let mut calls = Vec::new();
        for (number, member) in members.into_iter().enumerate() {
            let Member { medium, health, superblock, trusted_copy, journal, layout } = member;
            let starts = superblock.starts.saturating_add(1);
            let run = next_run.0;
            let next = Superblock { layout, starts, run, roster, journal_generation, ..superblock };
            let number = DeviceNumber(number as u8);
            let device = Arc::new(Device::new(number, &next, medium, health, &storage, patience));
            let (medium, snapshot) = (device.medium.clone(), snapshot.clone());
            let usable = device.check_writable();
            // In this order a crash leaves either superblock with a whole journal under it.
            let call = Call::start(move || {
                usable?;
                medium.occupy(layout.size())?;
                let log = Log::begin(&*medium, &next, &journal, &snapshot)?;
                next.write(&*medium, trusted_copy).map(|()| log)
            });
            calls.push((device, call));
        }

        let (mut devices, mut logs) = (Vec::new(), Vec::new());
        for (device, call) in calls {
            match call.finish(patience.device * RESIZE_PATIENCE_FACTOR).flatten() {
                Ok(log) => logs.push((device.clone(), log)),
                Err(cause) => device.health.retire(&cause),
            }
            devices.push(device);
        }
        Ok(Arc::new(Array {
            drivers: Drivers::choose(storage.io, &devices)?,
            journal: Journal::start(ledger, logs).map_err(DiskError::System)?,
            devices,
            pool: Pool::new(storage.memory),
            seed: Seed::new(&set.secret),
        }))
    }

    /// Identities are random, so two sets of them are as good as certain to differ in this.
    fn roster(&self) -> u128 {
        self.members.iter().fold(0, |roster, member| roster ^ member.superblock.identity)
    }
}

#[cfg(test)]
mod tests;
