//! What an index was made for, which also fixes where each of its arrays is.

use serde::{Deserialize, Serialize};

use super::mapping::footprint;
use super::table::MOST_SLOTS;
use super::writer::TableWriter;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Geometry {
    /// The kernel's name for this boot. An index on a real file system outlives a power cut, but
    /// with any mixture of old and new pages.
    pub boot: String,
    pub partitions: Vec<PartitionGeometry>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PartitionGeometry {
    pub name: String,
    pub shards: u32,
    /// In each shard.
    pub slots: u32,
    /// In each shard, beside a word for each slot.
    pub policy_words: u32,
}

impl Geometry {
    /// The bytes that all shards take.
    pub fn bytes(&self) -> u64 {
        let bytes = self.partitions.iter().map(|partition| {
            let slots = partition.slots as usize;
            let policy =
                footprint::<u64>(slots) + footprint::<u64>(partition.policy_words as usize);
            u64::from(partition.shards).saturating_mul((TableWriter::bytes(slots) + policy) as u64)
        });
        bytes.fold(0, u64::saturating_add)
    }

    pub(super) fn is_possible(&self) -> bool {
        let fits =
            |shape: &PartitionGeometry| shape.shards > 0 && (1..=MOST_SLOTS).contains(&shape.slots);
        self.partitions.iter().all(fits)
    }
}
