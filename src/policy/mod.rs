//! What stays and what goes. No I/O and no clock.
//!
//! A [`Policy`] is a short-lived view over memory that its caller owns: a [`PolicyState`], a slice of
//! words for the sketch and the ghosts, and one word in each of the caller's [`PolicyEntries`]. The proxy
//! keeps all three in shared memory, so a restart forgets nothing; the simulator keeps them on the
//! heap and runs the same code. After a crash that memory may hold anything. No operation panics or
//! spins on it, [`Policy::verify`] says whether it is sound, and [`Policy::rebuild`] makes it so.

mod admission;
mod classic;
mod estimator;
mod generational;
mod ghosts;
mod key_cache;
mod queue;
mod recovery;
mod share;
mod sketch;
mod window;

#[cfg(test)]
mod tests;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::config::{PolicyKind, PolicySettings};
pub use estimator::{CAPACITY_FACTORS, Estimator};
use ghosts::{Ghosts, Refusals};
pub use key_cache::KeyCache;
use queue::{QueueKind, Ring};
use share::Share;
use sketch::Sketch;
pub use {
    EvictionCause as Cause, Occupancy as Size, PolicyEntries as Entries, PolicyEvent as Event,
    PolicyState as State, SlotNumber as Slot,
};

/// An entry's number within its shard, below [`MAX_SLOTS`].
pub type SlotNumber = u32;

/// Two links and the policy's own marks share one word.
pub const MAX_SLOTS: u32 = 1 << queue::LINK_BITS;

/// The bits of a popularity hash that count: the index has room to keep no more.
pub const HASH_MASK: u64 = (1 << 44) - 1;

/// The entries of one shard. The policy asks only about slots below `slots()`, but on damaged
/// memory it may ask about one that is not live.
pub trait PolicyEntries {
    /// How many slots there are, live or not; at most [`MAX_SLOTS`].
    fn slots(&self) -> u32;
    /// Whether the slot holds an entry that belongs in the queues.
    fn is_live(&self, slot: SlotNumber) -> bool;
    /// The word that is wholly the policy's.
    fn word(&self, slot: SlotNumber) -> u64;
    fn set_word(&mut self, slot: SlotNumber, word: u64);
    /// In the unit of [`Budget::weight`]. A change must be followed by [`Policy::replace`].
    fn weight(&self, slot: SlotNumber) -> u64;
    /// Only the bits of [`HASH_MASK`] are used.
    fn hash(&self, slot: SlotNumber) -> u64;
}

/// What a shard may hold. It may differ from one call to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Budget {
    pub weight: u64,
    pub entries: u32,
    /// The weight of young entries that can wait in RAM without being written.
    pub waiting_room: u64,
}

impl Budget {
    /// For calls that evict nothing.
    pub const UNBOUNDED: Budget = Budget::new(u64::MAX, u32::MAX, u64::MAX);

    pub const fn new(weight: u64, entries: u32, unwritten: u64) -> Budget {
        Budget { weight, entries, waiting_room: unwritten }
    }
}

/// What an entry is a part of. The size that decides its worth is the object's, not its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ObjectPart {
    /// The length of the whole body, as far as it is known.
    pub object_bytes: u64,
    /// Whether other entries can be found only through this one.
    pub is_head_of_blocks: bool,
}

/// A decision, told to the caller's sink along with the entries. An evicted slot has already left
/// the queues, so the sink may free it at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PolicyEvent {
    /// Joined the old generation, and is worth writing.
    Tenured(SlotNumber),
    Evicted(SlotNumber, EvictionCause),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EvictionCause {
    /// It was young, and did not pass the gate.
    Refused,
    /// It was old, and gave way.
    Displaced,
}

/// The size of a generation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Occupancy {
    pub entries: u64,
    pub weight: u64,
}

/// All that a policy keeps beside its words. Zeroes are an empty `generational`.
#[derive(Clone, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct PolicyState {
    kind: u64,
    queues: [Ring; 4],
    /// Accesses counted since the sketch was last halved.
    counted: u64,
    refusals: Refusals,
    clocks: generational::Clocks,
    window: window::WindowSizer,
}

impl PolicyState {
    pub fn young(&self) -> Occupancy {
        self.queue(QueueKind::Young).size().plus(self.queue(QueueKind::Scan).size())
    }

    pub fn old(&self) -> Occupancy {
        self.queue(QueueKind::Probation).size().plus(self.queue(QueueKind::Protected).size())
    }

    pub fn total(&self) -> Occupancy {
        self.young().plus(self.old())
    }

    fn queue(&self, queue_kind: QueueKind) -> &Ring {
        &self.queues[queue_kind as usize]
    }
}

impl Occupancy {
    fn plus(self, other: Occupancy) -> Occupancy {
        Occupancy {
            entries: self.entries.saturating_add(other.entries),
            weight: self.weight.saturating_add(other.weight),
        }
    }
}

/// How many words a shard of `slots` needs for its sketch and ghosts: 11 bytes a slot.
pub fn words_for(slots: u32) -> usize {
    (slots as usize * 11 / 8).max(FEWEST_WORDS)
}

/// Enough for one block of the sketch and one bucket of ghosts, however small the shard.
const FEWEST_WORDS: usize = 16;

/// Whether the entry is still in the young generation.
pub fn is_young(entries: &impl PolicyEntries, slot: SlotNumber) -> bool {
    queue::Word(entries.word(slot)).queue_kind().is_young()
}

pub struct Policy<'a, E> {
    kind: PolicyKind,
    budget: Budget,
    state: &'a mut PolicyState,
    sketch: Sketch<'a>,
    ghosts: Ghosts<'a>,
    entries: &'a mut E,
}

impl<'a, E: PolicyEntries> Policy<'a, E> {
    /// Costs next to nothing: make one each time the shard is locked. Memory that is new, may be
    /// damaged or served another `kind` needs [`Policy::rebuild`] first.
    #[inline]
    pub fn new(
        settings: impl Into<PolicySettings>,
        budget: Budget,
        state: &'a mut PolicyState,
        words: &'a mut [u64],
        entries: &'a mut E,
    ) -> Self {
        let (ghosts, sketch) = words.split_at_mut(words.len() * 3 / 11);
        Policy {
            kind: settings.into().kind,
            budget,
            state,
            sketch: Sketch::new(sketch),
            ghosts: Ghosts::new(ghosts),
            entries,
        }
    }

    /// Takes in a live slot, counts one access, and evicts until the budget holds. The newcomer
    /// itself goes only if it alone is over the budget.
    pub fn insert(&mut self, slot: SlotNumber, sink: &mut impl FnMut(&mut E, PolicyEvent)) {
        let capacity = self.capacity();
        let queue_kind = match self.kind {
            PolicyKind::Generational => self.generational_arrival(slot, capacity),
            _ => self.classic_arrival(slot),
        };
        if !queue_kind.is_young() {
            sink(self.entries, PolicyEvent::Tenured(slot));
        }
        self.enforce_budget(slot, capacity, sink);
    }

    /// As [`Policy::insert`], for a part of an object.
    pub fn add(
        &mut self,
        slot: SlotNumber,
        _: ObjectPart,
        sink: &mut impl FnMut(&mut E, PolicyEvent),
    ) {
        self.insert(slot, sink);
    }

    /// As [`Policy::replace`], for a part of an object.
    pub fn update(
        &mut self,
        slot: SlotNumber,
        former_weight: u64,
        _: ObjectPart,
        sink: &mut impl FnMut(&mut E, PolicyEvent),
    ) {
        self.replace(slot, former_weight, sink);
    }

    /// Admits an entry to the old generation without a contest. It evicts nothing.
    pub fn promote(&mut self, slot: SlotNumber, sink: &mut impl FnMut(&mut E, PolicyEvent)) {
        if is_young(self.entries, slot) {
            self.tenure(slot, sink);
        }
        self.set_frequency(slot, sketch::HIGHEST_COUNT);
    }

    /// Counts one access to an entry that is in the queues.
    #[inline]
    pub fn hit(&mut self, slot: SlotNumber) {
        match self.kind {
            PolicyKind::Generational => self.generational_hit(slot),
            _ => self.classic_hit(slot),
        }
    }

    /// The slot has new content, and perhaps a new weight. It keeps its standing, and counts one access.
    pub fn replace(
        &mut self,
        slot: SlotNumber,
        former_weight: u64,
        sink: &mut impl FnMut(&mut E, PolicyEvent),
    ) {
        self.reweigh(slot, former_weight);
        self.hit(slot);
        self.enforce_budget(slot, self.capacity(), sink);
    }

    /// Forgets an entry. Call it while the slot still has its weight.
    pub fn remove(&mut self, slot: SlotNumber) {
        self.save_count(slot);
        self.unlink(slot);
    }

    /// Another version of the entry is about to be inserted under the same hash. That one inherits
    /// its popularity, and this one is left with none.
    pub fn supersede(&mut self, slot: SlotNumber) {
        self.save_count(slot);
        self.set_mark(slot, 0);
        if self.word(slot).queue_kind() == QueueKind::Protected {
            self.move_to(slot, QueueKind::Probation);
        }
    }

    /// Evicts the entry that is worth least, whatever the budget. False when there is none.
    pub fn evict(&mut self, sink: &mut impl FnMut(&mut E, PolicyEvent)) -> bool {
        self.evict_sparing(None, self.capacity(), sink)
    }

    #[inline]
    fn enforce_budget(
        &mut self,
        newcomer: SlotNumber,
        capacity: u64,
        sink: &mut impl FnMut(&mut E, PolicyEvent),
    ) {
        if self.entries.weight(newcomer) > self.budget.weight {
            self.evict_entry(newcomer, sink);
        }
        // Counted, because damaged totals could stay over the budget for ever.
        for _ in 0..self.entries.slots() {
            if self.has_admission_filter() {
                self.admit_freely(newcomer, capacity, sink);
            }
            let has_evicted = self.is_over_budget()
                && (self.evict_sparing(Some(newcomer), capacity, sink)
                    || self.evict_sparing(None, capacity, sink));
            if !has_evicted || !self.is_over_budget() {
                break;
            }
        }
    }

    #[inline]
    fn evict_sparing(
        &mut self,
        spared: Option<SlotNumber>,
        capacity: u64,
        sink: &mut impl FnMut(&mut E, PolicyEvent),
    ) -> bool {
        if self.has_admission_filter() {
            return self.evict_by_admission(spared, capacity, sink);
        }
        self.classic_victim(spared, capacity, sink)
            .map(|slot| self.evict_entry(slot, sink))
            .is_some()
    }

    fn has_admission_filter(&self) -> bool {
        matches!(self.kind, PolicyKind::Generational | PolicyKind::TinyLfu)
    }

    #[inline]
    fn is_over_budget(&self) -> bool {
        let total = self.state.total();
        total.weight > self.budget.weight || total.entries > u64::from(self.budget.entries)
    }

    /// The weight that the shard holds when full, which is under the budget's if slots run out first.
    #[inline]
    fn capacity(&self) -> u64 {
        let total = self.state.total();
        let slots = u128::from(self.budget.entries);
        if u128::from(total.weight) * slots
            >= u128::from(self.budget.weight) * u128::from(total.entries)
        {
            return self.budget.weight;
        }
        (total.weight as f64 / total.entries as f64 * slots as f64) as u64
    }

    fn tenure(&mut self, slot: SlotNumber, sink: &mut impl FnMut(&mut E, PolicyEvent)) {
        self.move_to(slot, QueueKind::Probation);
        sink(self.entries, PolicyEvent::Tenured(slot));
    }

    fn evict_entry(&mut self, slot: SlotNumber, sink: &mut impl FnMut(&mut E, PolicyEvent)) {
        let cause = if is_young(self.entries, slot) {
            EvictionCause::Refused
        } else {
            EvictionCause::Displaced
        };
        self.remove(slot);
        if !self.entries.is_live(slot) {
            return;
        }
        if cause == EvictionCause::Refused
            && matches!(self.kind, PolicyKind::Generational | PolicyKind::TwoQueue)
        {
            self.state.refusals.advance(Share::ratio(self.entries.weight(slot), self.capacity()));
            self.ghosts.add(self.state.refusals, self.entries.hash(slot));
        }
        sink(self.entries, PolicyEvent::Evicted(slot, cause));
    }

    #[inline]
    fn save_count(&mut self, slot: SlotNumber) {
        if self.kind == PolicyKind::Generational {
            self.sketch.raise(self.entries.hash(slot), self.own_count(slot));
        }
    }
}

/// Spreads the bits of a hash that count over the whole word, differently for each `salt`. Callers
/// choose shards and buckets by some of those bits, so none can be taken as it comes.
#[inline]
fn spread(hash: u64, salt: u64) -> u64 {
    // The fraction of the golden ratio, and an odd number with well-mixed bits.
    let product = u128::from((hash & HASH_MASK) ^ salt) * 0x9e37_79b9_7f4a_7c15;
    ((product >> 64) as u64 ^ product as u64).wrapping_mul(0xd6e8_feb8_6659_fd93).rotate_left(32)
}

/// Maps the low half of `bits` evenly onto `0..count`.
#[inline]
fn pick(bits: u64, count: usize) -> usize {
    ((u64::from(bits as u32) * count as u64) >> 32) as usize
}
