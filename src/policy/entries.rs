//! What a policy and its caller tell each other.

/// An entry's number within its shard, below [`super::MAX_SLOTS`].
pub type SlotNumber = u32;

/// The entries of one shard. The policy asks only about slots below `slots()`, but on damaged
/// memory it may ask about one that is not live.
pub trait PolicyEntries {
    /// How many slots there are, live or not.
    fn slots(&self) -> u32;
    /// Whether the slot holds an entry that belongs in the queues.
    fn is_live(&self, slot: SlotNumber) -> bool;
    /// The word that only the policy uses.
    fn word(&self, slot: SlotNumber) -> u64;
    fn set_word(&mut self, slot: SlotNumber, word: u64);
    /// In pages. A change must be followed by [`super::Policy::update`].
    fn weight(&self, slot: SlotNumber) -> u64;
    /// The key under which accesses are counted. Only the low 44 bits are used.
    fn hash(&self, slot: SlotNumber) -> u64;
}

/// What a shard may hold. It may differ from one call to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Budget {
    pub weight: u64,
    pub entries: u32,
    /// The weight of young entries that can stay in RAM without being written.
    pub unwritten: u64,
}

impl Budget {
    /// For calls that evict nothing.
    pub const UNBOUNDED: Budget = Budget::new(u64::MAX, u32::MAX, u64::MAX);

    pub const fn new(weight: u64, entries: u32, unwritten: u64) -> Budget {
        Budget { weight, entries, unwritten }
    }
}

/// A decision, passed to the caller's sink along with the entries. An evicted slot has already left
/// the queues, so the sink may free it at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PolicyEvent {
    /// Joined the old generation, and is worth writing.
    Tenured(SlotNumber),
    Evicted(SlotNumber, EvictionCause),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EvictionCause {
    /// It was young, and was not admitted to the old generation.
    Refused,
    /// It was old, and made room for another entry.
    Displaced,
}

/// The size of a generation or a queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Occupancy {
    pub entries: u64,
    pub weight: u64,
}

impl Occupancy {
    pub(super) fn plus(self, other: Occupancy) -> Occupancy {
        Occupancy {
            entries: self.entries.saturating_add(other.entries),
            weight: self.weight.saturating_add(other.weight),
        }
    }
}
