//! The word that the policy keeps in each entry.
//!
//! ```text
//! | metadata 18 | queue 2 | burst 4 | newer link 20 | older link 20 |
//! ```

use super::entries::SlotNumber;

const LINK_BITS: u32 = 20;
pub const BURST_BITS: u32 = 4;

pub const MAX_SLOTS: u32 = 1 << LINK_BITS;

/// The queue that an entry is in. Checkpoints hold these numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum QueueKind {
    Young = 0,
    /// The old generation of the classic policies.
    Old = 1,
    /// The old generation of `generational`, which has a ring for each level of score.
    Ranked = 2,
    /// Young, and part of a scan.
    Scan = 3,
}

impl QueueKind {
    pub fn is_young(self) -> bool {
        matches!(self, QueueKind::Young | QueueKind::Scan)
    }

    pub fn from_bits(bits: u64) -> QueueKind {
        match bits & 3 {
            0 => QueueKind::Young,
            1 => QueueKind::Old,
            2 => QueueKind::Ranked,
            _ => QueueKind::Scan,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Word(pub u64);

/// A field of the word: its lowest bit and its width.
type BitField = (u32, u32);

const OLDER: BitField = (0, LINK_BITS);
const NEWER: BitField = (LINK_BITS, LINK_BITS);
const BURST: BitField = (2 * LINK_BITS, BURST_BITS);
const QUEUE: BitField = (44, 2);
const METADATA: BitField = (46, 18);

impl Word {
    pub fn older(self) -> SlotNumber {
        self.get(OLDER)
    }

    pub fn newer(self) -> SlotNumber {
        self.get(NEWER)
    }

    /// The period in which the entry's last access was counted.
    pub fn burst(self) -> u32 {
        self.get(BURST)
    }

    pub fn queue(self) -> QueueKind {
        QueueKind::from_bits(self.get(QUEUE).into())
    }

    /// Each policy has its own use for these bits.
    pub fn metadata(self) -> u32 {
        self.get(METADATA)
    }

    pub fn with_older(self, slot: SlotNumber) -> Word {
        self.with(OLDER, slot)
    }

    pub fn with_newer(self, slot: SlotNumber) -> Word {
        self.with(NEWER, slot)
    }

    pub fn with_burst(self, period: u32) -> Word {
        self.with(BURST, period)
    }

    pub fn with_queue(self, queue: QueueKind) -> Word {
        self.with(QUEUE, queue as u32)
    }

    pub fn with_metadata(self, metadata: u32) -> Word {
        self.with(METADATA, metadata)
    }

    fn get(self, (at, width): BitField) -> u32 {
        (self.0 >> at) as u32 & ((1 << width) - 1)
    }

    fn with(self, (at, width): BitField, value: u32) -> Word {
        let mask = ((1 << width) - 1) << at;
        Word(self.0 & !mask | u64::from(value) << at & mask)
    }
}
