//! What stays and what goes. No I/O and no clock.
//!
//! A [`Policy`] is a short-lived view over memory that its caller owns: a [`State`], a slice of
//! words for the sketch and the ghosts, and one word in each of the caller's [`Entries`]. The proxy
//! keeps all three in shared memory, so a restart forgets nothing; the simulator keeps them on the
//! heap and runs the same code. After a crash that memory may hold anything. No operation panics or
//! spins on it, [`Policy::verify`] says whether it is sound, and [`Policy::rebuild`] makes it so.

mod classic;
mod estimator;
mod gate;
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

use crate::config::PolicyKind;
pub use estimator::{CAPACITY_FACTORS, Estimator};
use ghosts::{Ghosts, Refusals};
pub use key_cache::KeyCache;
use queue::{Place, Queue};
use share::Share;
use sketch::Sketch;

/// An entry's number within its shard, below [`MAX_SLOTS`].
pub type Slot = u32;

/// Two links and the policy's own marks share one word.
pub const MAX_SLOTS: u32 = 1 << queue::LINK_BITS;

/// The bits of a popularity hash that count: the index has room to keep no more.
pub const HASH_MASK: u64 = (1 << 44) - 1;

/// The entries of one shard. The policy asks only about slots below `slots()`, but on damaged
/// memory it may ask about one that is not live.
pub trait Entries {
    /// How many slots there are, live or not; at most [`MAX_SLOTS`].
    fn slots(&self) -> u32;
    /// Whether the slot holds an entry that belongs in the queues.
    fn is_live(&self, slot: Slot) -> bool;
    /// The word that is wholly the policy's.
    fn word(&self, slot: Slot) -> u64;
    fn set_word(&mut self, slot: Slot, word: u64);
    /// In the unit of [`Budget::weight`]. A change must be followed by [`Policy::replace`].
    fn weight(&self, slot: Slot) -> u64;
    /// Only the bits of [`HASH_MASK`] are used.
    fn hash(&self, slot: Slot) -> u64;
}

/// What a shard may hold. It may differ from one call to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Budget {
    pub weight: u64,
    pub entries: u32,
    /// The weight of young entries that can wait in RAM without being written.
    pub waiting_room: u64,
}

/// A decision, told to the caller's sink along with the entries. An evicted slot has already left
/// the queues, so the sink may free it at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// Joined the old generation, and is worth writing.
    Tenured(Slot),
    Evicted(Slot, Cause),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// It was young, and did not pass the gate.
    Refused,
    /// It was old, and gave way.
    Displaced,
}

/// The size of a generation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Size {
    pub entries: u64,
    pub weight: u64,
}

/// All that a policy keeps beside its words. Zeroes are an empty `generational`.
#[derive(Clone, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct State {
    kind: u64,
    queues: [Queue; 4],
    /// Accesses counted since the sketch was last halved.
    counted: u64,
    refusals: Refusals,
    clocks: generational::Clocks,
    window: window::Window,
}

impl State {
    pub fn young(&self) -> Size {
        self.queue(Place::Young).size().plus(self.queue(Place::Passing).size())
    }

    pub fn old(&self) -> Size {
        self.queue(Place::Probation).size().plus(self.queue(Place::Protected).size())
    }

    pub fn total(&self) -> Size {
        self.young().plus(self.old())
    }

    fn queue(&self, place: Place) -> &Queue {
        &self.queues[place as usize]
    }
}

impl Size {
    fn plus(self, other: Size) -> Size {
        Size {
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
pub fn is_young(entries: &impl Entries, slot: Slot) -> bool {
    queue::Word(entries.word(slot)).place().is_young()
}

pub struct Policy<'a, E> {
    kind: PolicyKind,
    budget: Budget,
    state: &'a mut State,
    sketch: Sketch<'a>,
    ghosts: Ghosts<'a>,
    entries: &'a mut E,
}

impl<'a, E: Entries> Policy<'a, E> {
    /// Costs next to nothing: make one each time the shard is locked. Memory that is new, may be
    /// damaged or served another `kind` needs [`Policy::rebuild`] first.
    #[inline]
    pub fn new(
        kind: PolicyKind,
        budget: Budget,
        state: &'a mut State,
        words: &'a mut [u64],
        entries: &'a mut E,
    ) -> Self {
        let (ghosts, sketch) = words.split_at_mut(words.len() * 3 / 11);
        Policy {
            kind,
            budget,
            state,
            sketch: Sketch::new(sketch),
            ghosts: Ghosts::new(ghosts),
            entries,
        }
    }

    /// Takes in a live slot, counts one access, and evicts until the budget holds. The newcomer
    /// itself goes only if it alone is over the budget.
    pub fn insert(&mut self, slot: Slot, sink: &mut impl FnMut(&mut E, Event)) {
        let capacity = self.capacity();
        let place = match self.kind {
            PolicyKind::Generational => self.generational_arrival(slot, capacity),
            _ => self.classic_arrival(slot),
        };
        if !place.is_young() {
            sink(self.entries, Event::Tenured(slot));
        }
        self.settle(slot, capacity, sink);
    }

    /// Counts one access to an entry that is in the queues.
    #[inline]
    pub fn hit(&mut self, slot: Slot) {
        match self.kind {
            PolicyKind::Generational => self.generational_hit(slot),
            _ => self.classic_hit(slot),
        }
    }

    /// The slot has new content, and perhaps a new weight. It keeps its standing, and counts one access.
    pub fn replace(
        &mut self,
        slot: Slot,
        former_weight: u64,
        sink: &mut impl FnMut(&mut E, Event),
    ) {
        self.reweigh(slot, former_weight);
        self.hit(slot);
        self.settle(slot, self.capacity(), sink);
    }

    /// Forgets an entry. Call it while the slot still has its weight.
    pub fn remove(&mut self, slot: Slot) {
        self.bequeath(slot);
        self.unlink(slot);
    }

    /// Another version of the entry is about to be inserted under the same hash. That one inherits
    /// its popularity, and this one is left with none.
    pub fn supersede(&mut self, slot: Slot) {
        self.bequeath(slot);
        self.set_mark(slot, 0);
        if self.word(slot).place() == Place::Protected {
            self.move_to(slot, Place::Probation);
        }
    }

    /// Evicts the entry that is worth least, whatever the budget. False when there is none.
    pub fn evict(&mut self, sink: &mut impl FnMut(&mut E, Event)) -> bool {
        self.evict_sparing(None, self.capacity(), sink)
    }

    #[inline]
    fn settle(&mut self, newcomer: Slot, capacity: u64, sink: &mut impl FnMut(&mut E, Event)) {
        if self.entries.weight(newcomer) > self.budget.weight {
            self.expel(newcomer, sink);
        }
        // Counted, because damaged totals could stay over the budget for ever.
        for _ in 0..self.entries.slots() {
            if self.has_gate() {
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
        spared: Option<Slot>,
        capacity: u64,
        sink: &mut impl FnMut(&mut E, Event),
    ) -> bool {
        if self.has_gate() {
            return self.evict_at_gate(spared, capacity, sink);
        }
        self.classic_victim(spared, capacity, sink).map(|slot| self.expel(slot, sink)).is_some()
    }

    fn has_gate(&self) -> bool {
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

    fn tenure(&mut self, slot: Slot, sink: &mut impl FnMut(&mut E, Event)) {
        self.move_to(slot, Place::Probation);
        sink(self.entries, Event::Tenured(slot));
    }

    fn expel(&mut self, slot: Slot, sink: &mut impl FnMut(&mut E, Event)) {
        let cause = if is_young(self.entries, slot) { Cause::Refused } else { Cause::Displaced };
        self.remove(slot);
        if !self.entries.is_live(slot) {
            return;
        }
        if cause == Cause::Refused
            && matches!(self.kind, PolicyKind::Generational | PolicyKind::TwoQueue)
        {
            self.state.refusals.advance(Share::ratio(self.entries.weight(slot), self.capacity()));
            self.ghosts.add(self.state.refusals, self.entries.hash(slot));
        }
        sink(self.entries, Event::Evicted(slot, cause));
    }

    #[inline]
    fn bequeath(&mut self, slot: Slot) {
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
