//! What this process keeps about a shard's entries, outside the shared memory.

use super::changes::ShardChanges;
use super::context::ScanId;
use super::space::DeviceSet;
use crate::index::{DiskLocation, Insertion};
use crate::policy::Occupancy;

pub struct ShardTracking {
    /// The devices that worked when the shard was last verified; none before the first time.
    pub devices: Option<DeviceSet>,
    /// The entries on the other devices. They stay, in case their device comes back.
    pub offline: Occupancy,
    pub changes: ShardChanges,
    /// Records that the next worker to hold the lock is to write.
    pub due: Vec<Insertion>,
    /// A bit for each slot that a pass over the index need not visit.
    pub marks: (ScanId, Vec<u64>),
}

impl ShardTracking {
    pub fn new(slots: u32) -> Self {
        Self {
            devices: None,
            offline: Occupancy::default(),
            changes: ShardChanges::new(slots),
            due: Vec::new(),
            marks: Default::default(),
        }
    }

    pub fn is_offline(&self, location: DiskLocation) -> bool {
        !location.is_waiting()
            && self.devices.is_some_and(|devices| !devices.has(location.device()))
    }
}
