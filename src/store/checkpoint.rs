//! Copies of the index on the devices, for a start without shared memory.
//!
//! Each device gets the entries of its own records: usually only those that have come and gone
//! since its last checkpoint, and now and then all of them as a new base. Shards are read one after
//! another while requests go on, so a checkpoint is no snapshot. It has every record that was stored
//! throughout, and none that was removed before it began. That is enough, since reads are verified.

use std::time::Duration;

use super::items::{ItemGroup, PartitionId, SavedEntry};
use super::shard::StoreShard;
use super::state::Store;
use crate::disk::{Checkpoint, CheckpointWriter, FORMAT_VERSION, JournalSequence, Truncation};
use crate::index::IndexEntry;

/// Slots that a base reads under one taking of the lock: some tens of microseconds.
const STRIDE: u32 = 512;

/// Hits are not changes, so only a base saves the policy's counts. One is written after this long,
const OLDEST_BASE: Duration = Duration::from_secs(6 * 3600);
/// and at a stop if the index has at most this many entries: under 10 MB.
const QUICK_BASE_ENTRIES: u64 = 1 << 19;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    Routine,
    Stop,
    /// A successor is waiting, and nothing is being stored meanwhile.
    HandOver,
}

/// One device's checkpoint in the making.
struct DeviceCheckpoint<'a> {
    /// None if the device has failed.
    writer: Option<CheckpointWriter<'a>>,
    added: ItemGroup,
    removed: ItemGroup,
    digest: u64,
    is_out_of_room: bool,
}

impl<'a> DeviceCheckpoint<'a> {
    fn new(writer: Option<CheckpointWriter<'a>>, digest: u64) -> Self {
        Self {
            writer,
            added: ItemGroup::default(),
            removed: ItemGroup::default(),
            digest,
            is_out_of_room: false,
        }
    }

    fn add(&mut self, partition: PartitionId, saved: &SavedEntry) {
        self.digest = self.digest.wrapping_add(saved.first().identity());
        self.added.add(saved);
        if self.added.is_full() {
            self.end_group(partition);
        }
    }

    fn remove(&mut self, entry: IndexEntry) {
        self.digest = self.digest.wrapping_sub(entry.identity());
        self.removed.add(&SavedEntry::bare(entry));
        if self.removed.is_full() {
            self.end_group(PartitionId::REMOVED);
        }
    }

    fn end_group(&mut self, partition: PartitionId) {
        let group =
            if partition == PartitionId::REMOVED { &mut self.removed } else { &mut self.added };
        if let (Some(group), Some(writer)) = (group.finish(partition), &mut self.writer) {
            match writer.push(&group) {
                Ok(has_room) => self.is_out_of_room |= !has_room,
                Err(_) => self.writer = None,
            }
        }
    }
}

impl Store {
    /// Writes a checkpoint to every device that works, and says which purges they then reflect.
    /// None once the store has been released.
    pub(super) fn checkpoint(&self, occasion: Occasion) -> Option<Truncation> {
        let _only_one = self.checkpointing.lock();
        self.verify();
        let (devices, tried) = (self.space().array.devices(), self.space().working());
        let (swept, position) = (self.swept(), self.space().array.journal().next_position());
        self.context.set_changed(false);
        let outputs = self.save_changes(occasion, position).or_else(|| self.save_base(position))?;

        *self.context.digests.lock() = outputs.iter().map(|output| output.digest).collect();
        for (device, DeviceCheckpoint { writer, digest, .. }) in devices.iter().zip(outputs) {
            if writer.is_some_and(|writer| writer.finish(digest).is_ok()) {
                self.context.metrics.checkpoints_written.inc();
            } else if tried.has(device.number()) {
                self.context.metrics.checkpoints_failed.inc();
            }
        }
        // In this order, whoever finds a removal saved also finds the checkpoint that saved it.
        *self.checkpointed.lock() = Some(position);
        for shard in &self.shards {
            shard.lock()?.state.tracking.changes.commit();
        }
        Some(Truncation { position, swept })
    }

    /// None if a base is needed or wanted instead.
    fn save_changes(
        &self,
        occasion: Occasion,
        position: JournalSequence,
    ) -> Option<Vec<DeviceCheckpoint<'_>>> {
        let has_overflowed = |shard: &StoreShard| {
            shard.lock().is_none_or(|shard| shard.state.tracking.changes.has_overflowed())
        };
        if occasion == Occasion::Stop && self.entries() <= QUICK_BASE_ENTRIES
            || self.shards.iter().any(has_overflowed)
        {
            return None;
        }
        let can_continue = |last: &Checkpoint, digest| {
            let age = Duration::from_micros(position.0.saturating_sub(last.base_position().0));
            let is_worn = last.has_long_log() || age > OLDEST_BASE;
            (last.version(), last.digest()) == (FORMAT_VERSION, digest)
                && !(is_worn && occasion == Occasion::Routine)
        };
        let (digests, mut outputs) = (self.context.digests.lock().clone(), Vec::new());
        for (device, digest) in self.space().array.devices().iter().zip(digests) {
            let writer = match device.newest_checkpoint() {
                Ok(last) => Some(
                    device.write_changes(last.filter(|last| can_continue(last, digest))?, position),
                ),
                Err(_) => None,
            };
            outputs.push(DeviceCheckpoint::new(writer, digest));
        }

        self.save_shards(&mut outputs, |shard, partition, outputs| {
            let mut locked = shard.lock()?;
            let (added, removed) = locked.state.tracking.changes.take()?;
            let added: Vec<_> = added
                .into_iter()
                .filter_map(|slot| SavedEntry::of(&mut locked.state.memory, slot))
                .collect();
            drop(locked);
            for saved in added {
                outputs.get_mut(saved.locations[0].device().index())?.add(partition, &saved);
            }
            for entry in removed {
                outputs.get_mut(entry.location.device().index())?.remove(entry);
            }
            Some(())
        })?;
        outputs.iter_mut().for_each(|output| output.end_group(PartitionId::REMOVED));
        outputs.iter().all(|output| !output.is_out_of_room).then_some(outputs)
    }

    fn save_base(&self, position: JournalSequence) -> Option<Vec<DeviceCheckpoint<'_>>> {
        let writers =
            self.space().array.devices().iter().map(|device| device.write_base(position).ok());
        let mut outputs: Vec<_> = writers.map(|writer| DeviceCheckpoint::new(writer, 0)).collect();
        let mut records = Vec::new();
        self.save_shards(&mut outputs, |shard, partition, outputs| {
            shard.lock()?.state.tracking.changes.begin_base();
            let mut first = 0;
            while first != u32::MAX {
                let mut locked = shard.lock()?;
                let (end, extent) = (first + STRIDE, locked.slots().writer.extent());
                records.extend(
                    (first..end.min(extent))
                        .filter_map(|slot| SavedEntry::of(&mut locked.state.memory, slot)),
                );
                first = if end < extent { end } else { u32::MAX };
                locked.state.tracking.changes.track_below(first);
                drop(locked);
                for saved in records.drain(..) {
                    if let Some(output) = outputs.get_mut(saved.locations[0].device().index()) {
                        output.add(partition, &saved);
                    }
                }
            }
            Some(())
        })?;
        Some(outputs)
    }

    fn save_shards<'a>(
        &self,
        outputs: &mut [DeviceCheckpoint<'a>],
        mut save: impl FnMut(&StoreShard, PartitionId, &mut [DeviceCheckpoint<'a>]) -> Option<()>,
    ) -> Option<()> {
        for partition in &self.context.partitions {
            let id = PartitionId::of(&partition.name);
            for shard in &self.shards[partition.shards.clone()] {
                save(shard, id, outputs)?;
            }
            outputs.iter_mut().for_each(|output| output.end_group(id));
        }
        Some(())
    }
}
