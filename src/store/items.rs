//! Entries of the index as a checkpoint's items.
//!
//! ```text
//! group  | partition 8 | count 2 | item | item | ...
//! item   | fingerprint 8 | location 8 | policy's state 2 (1 in format version 1) |
//! ```
//!
//! A scattered record's extra runs follow its first. A group for [`PartitionId::REMOVED`] lists
//! entries that are gone, wherever else the checkpoint has them.

#[cfg(any(test, fuzzing))]
pub mod fuzz;

use std::hash::Hasher;

use bytes::{Buf, BufMut};
use siphasher::sip::SipHasher13;

use super::slots::ShardData;
use crate::disk::DeviceNumber;
use crate::index::{DiskLocation, DiskLocations, Fingerprint, IndexEntry};

const GROUP_HEADER_SIZE: usize = 10;
const ITEM_SIZE: usize = 18;
const VERSION_1_ITEM_SIZE: usize = 17;

/// A group stays within a page of the change log, and this size wastes little at a page's end.
const GROUP_ITEMS: usize = 56;

/// Names a partition whatever its position in the settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PartitionId(u64);

impl PartitionId {
    pub const REMOVED: Self = Self(0);

    pub fn of(name: &str) -> Self {
        let mut hasher = SipHasher13::new();
        hasher.write(name.as_bytes());
        Self(hasher.finish())
    }
}

/// All that the index knows of a record on a device.
#[derive(Debug, PartialEq, Eq)]
pub struct SavedEntry {
    pub fingerprint: Fingerprint,
    /// Never empty.
    pub locations: DiskLocations,
    pub policy_state: u16,
}

impl SavedEntry {
    pub fn of(memory: &mut ShardData, slot: u32) -> Option<Self> {
        let entry = memory.slots.record(slot).filter(|entry| !entry.location.is_waiting())?;
        let locations = memory.slots.writer.table().locations(entry);
        Some(Self {
            fingerprint: entry.fingerprint,
            locations,
            policy_state: memory.unbounded_policy().export(slot),
        })
    }

    /// An entry with one run, of which the policy knows nothing.
    pub fn bare(entry: IndexEntry) -> Self {
        Self {
            fingerprint: entry.fingerprint,
            locations: DiskLocations::from_slice(&[entry.location]),
            policy_state: 0,
        }
    }

    pub fn first(&self) -> IndexEntry {
        IndexEntry { fingerprint: self.fingerprint, location: self.locations[0] }
    }
}

/// A group in the making.
#[derive(Default)]
pub struct ItemGroup(Vec<u8>);

impl ItemGroup {
    pub fn add(&mut self, saved: &SavedEntry) {
        for (run, location) in saved.locations.iter().enumerate() {
            self.0
                .put_u64_le(if run == 0 { saved.fingerprint } else { saved.fingerprint.extra() }.0);
            // The device's number may differ in the next run.
            self.0.put_u64_le(location.on_device(DeviceNumber(0)).0);
            self.0.put_u16_le(saved.policy_state);
        }
    }

    pub fn is_full(&self) -> bool {
        self.0.len() >= GROUP_ITEMS * ITEM_SIZE
    }

    /// Empties it, and gives its bytes unless there were none.
    pub fn finish(&mut self, partition: PartitionId) -> Option<Vec<u8>> {
        let count = (self.0.len() / ITEM_SIZE) as u16;
        let group = [&partition.0.to_le_bytes()[..], &count.to_le_bytes(), &self.0].concat();
        self.0.clear();
        (count > 0).then_some(group)
    }
}

/// Hands over each record in the `groups` from `device`, as far as they make sense.
pub fn decode(
    mut groups: &[u8],
    version: u32,
    device: DeviceNumber,
    mut each: impl FnMut(PartitionId, &SavedEntry),
) {
    let item_size = if version == 1 { VERSION_1_ITEM_SIZE } else { ITEM_SIZE };
    let entry = |mut item: &[u8]| IndexEntry {
        fingerprint: Fingerprint(item.get_u64_le()),
        location: DiskLocation(item.get_u64_le()).on_device(device),
    };
    while let Some(mut header) = groups.split_off(..GROUP_HEADER_SIZE)
        && let partition = PartitionId(header.get_u64_le())
        && let Some(items) = groups.split_off(..usize::from(header.get_u16_le()) * item_size)
    {
        let mut items = items.chunks_exact(item_size).peekable();
        while let Some(item) = items.next() {
            let mut saved = SavedEntry::bare(entry(item));
            saved.policy_state = u16::from_le_bytes([item[16], item.get(17).copied().unwrap_or(0)]);
            while let Some(extra) = items.next_if(|next| entry(next).fingerprint.is_extra()) {
                saved.locations.push(entry(extra).location);
            }
            each(partition, &saved);
        }
    }
}
