//! Copies of the index on the devices, for a start without shared memory.
//!
//! ```text
//! group  | partition 8 | count 2 | item | item | ...
//! item   | fingerprint 8 | place 8 | standing 1 |
//! ```
//!
//! Each device gets the entries of its own records. Slots are read a few at a time while requests
//! go on, so a checkpoint is no snapshot: it has every record that was stored throughout, and none
//! that was removed before it began. That is enough, since each read is verified.

#[cfg(any(test, fuzzing))]
pub mod fuzz;

use std::hash::Hasher;

use siphasher::sip::SipHasher13;
use zerocopy::little_endian::{U16, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::Store;
use super::shard::StoreShard;
use super::slots::ShardData;
use crate::disk::{CheckpointWriter, DeviceNumber, JournalSequence};
use crate::index::{DiskLocation, DiskLocations, Fingerprint, IndexEntry};

/// Slots read under one taking of the lock: some tens of microseconds.
const STRIDE: u32 = 512;

/// A group stays within a chunk, and this size wastes little at a chunk's end.
const GROUP_ITEMS: usize = 64;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct GroupHeader {
    partition: U64,
    count: U16,
}

/// A scattered record's extra runs follow its first.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct CheckpointItem {
    fingerprint: U64,
    /// With the device's number left out, since that may differ in the next run.
    location: U64,
    standing: u8,
}

/// Names a partition whatever its position in the settings.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct PartitionId(u64);

impl PartitionId {
    pub fn of(name: &str) -> Self {
        let mut hasher = SipHasher13::new();
        hasher.write(name.as_bytes());
        Self(hasher.finish())
    }
}

/// All that the index knows of a record on a device.
pub struct SavedEntry {
    pub fingerprint: Fingerprint,
    /// Never empty.
    pub locations: DiskLocations,
    pub standing: u8,
}

impl SavedEntry {
    pub fn of(memory: &mut ShardData, slot: u32) -> Option<Self> {
        let entry = memory.slots.record(slot).filter(|entry| !entry.location.is_waiting())?;
        let locations = memory.slots.writer.table().locations(entry);
        Some(Self {
            fingerprint: entry.fingerprint,
            locations,
            standing: memory.unbounded_policy().export(slot) as u8,
        })
    }
}

/// Hands over each record of a chunk from `device`, as far as the chunk makes sense.
pub fn decode(
    mut chunk: &[u8],
    device: DeviceNumber,
    mut each: impl FnMut(PartitionId, SavedEntry),
) {
    let entry = |item: &CheckpointItem| IndexEntry {
        fingerprint: Fingerprint(item.fingerprint.get()),
        location: DiskLocation(item.location.get()).on_device(device),
    };
    while let Ok((header, rest)) = GroupHeader::ref_from_prefix(chunk)
        && let Ok((items, rest)) =
            <[CheckpointItem]>::ref_from_prefix_with_elems(rest, header.count.get().into())
    {
        for record in items.chunk_by(|_, next| entry(next).fingerprint.is_extra()) {
            let locations = record.iter().map(|item| entry(item).location).collect();
            let saved = SavedEntry {
                fingerprint: entry(&record[0]).fingerprint,
                locations,
                standing: record[0].standing,
            };
            each(PartitionId(header.partition.get()), saved);
        }
        chunk = rest;
    }
}

/// One device's checkpoint in the making.
struct DeviceCheckpoint<'a> {
    /// None once it has failed.
    writer: Option<CheckpointWriter<'a>>,
    items: Vec<CheckpointItem>,
}

impl DeviceCheckpoint<'_> {
    fn add(&mut self, partition: PartitionId, saved: &SavedEntry) {
        self.items.extend(saved.locations.iter().enumerate().map(|(run, location)| {
            CheckpointItem {
                fingerprint: if run == 0 { saved.fingerprint } else { saved.fingerprint.extra() }
                    .0
                    .into(),
                location: location.on_device(DeviceNumber(0)).0.into(),
                standing: saved.standing,
            }
        }));
        if self.items.len() >= GROUP_ITEMS {
            self.end_group(partition);
        }
    }

    fn end_group(&mut self, partition: PartitionId) {
        if let Some(writer) = self.writer.as_mut().filter(|_| !self.items.is_empty()) {
            let header = GroupHeader {
                partition: partition.0.into(),
                count: (self.items.len() as u16).into(),
            };
            if writer.push(&[header.as_bytes(), self.items.as_bytes()].concat()).is_err() {
                self.writer = None;
            }
        }
        self.items.clear();
    }
}

impl Store {
    /// Writes a checkpoint to every device that works, unless it is abandoned on the way. Gives
    /// the mark up to which they all cover the journal.
    pub(super) fn checkpoint(&self, is_abandoned: impl Fn() -> bool) -> Option<JournalSequence> {
        let _only_one = self.checkpointing.lock();
        let (devices, journal) = (self.space.array.devices(), self.space.array.journal());
        let (mark, tried) = (journal.mark(), self.space.working());
        let writers = devices.iter().map(|device| device.checkpoint(mark).ok());
        let mut outputs: Vec<_> =
            writers.map(|writer| DeviceCheckpoint { writer, items: Vec::new() }).collect();
        for partition in &self.partitions {
            let id = PartitionId::of(&partition.name);
            for shard in &self.shards[partition.shards.clone()] {
                if is_abandoned() {
                    return None;
                }
                self.save(shard, id, &mut outputs)?;
            }
            outputs.iter_mut().for_each(|output| output.end_group(id));
        }

        let mut is_everywhere = true;
        for (device, output) in devices.iter().zip(outputs) {
            if output.writer.is_some_and(|writer| writer.finish().is_ok()) {
                self.metrics.checkpoints_written.inc();
            } else if tried.has(device.number()) {
                self.metrics.checkpoints_failed.inc();
                is_everywhere &= !device.is_up();
            }
        }
        is_everywhere.then_some(mark)
    }

    fn save(
        &self,
        shard: &StoreShard,
        partition: PartitionId,
        outputs: &mut [DeviceCheckpoint<'_>],
    ) -> Option<()> {
        let extent = shard.lock(self)?.slots().writer.extent();
        let mut records = Vec::new();
        for first in (0..extent).step_by(STRIDE as usize) {
            let mut locked = shard.lock(self)?;
            let slots = first..extent.min(first + STRIDE);
            records.extend(slots.filter_map(|slot| SavedEntry::of(&mut locked.state.memory, slot)));
            drop(locked);
            for saved in records.drain(..) {
                if let Some(output) = outputs.get_mut(saved.locations[0].device().index()) {
                    output.add(partition, &saved);
                }
            }
        }
        Some(())
    }
}
