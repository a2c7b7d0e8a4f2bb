//! Checking and rebuilding a shard's policy, and carrying an entry through a checkpoint.

use super::entries::{Occupancy, PolicyEntries, SlotNumber};
use super::score::{Rank, Worth};
use super::sketch::HIGHEST_COUNT;
use super::state::{PolicyState, RingHead};
use super::view::Policy;
use super::word::{QueueKind, Word};
use crate::config::PolicyKind;

/// The first layout of `generational`, which new memory also reads as. Its words have the queue
/// where it is now, and a plain count in the low bits of the metadata.
const COUNTING_LAYOUT: u64 = 0;

/// Stored in shared memory, so a number is never reused. 1 to 4 were the classic policies with
/// wider links, and their queue bits are all that is read.
fn layout(kind: PolicyKind) -> u64 {
    match kind {
        PolicyKind::Generational => 5,
        PolicyKind::Lru => 6,
        PolicyKind::Clock => 7,
        PolicyKind::TwoQueue => 8,
        PolicyKind::TinyLfu => 9,
    }
}

impl<E: PolicyEntries> Policy<'_, E> {
    /// Whether the memory is this kind's, and its queues hold exactly the live slots.
    pub fn verify(&self) -> bool {
        let live = (0..self.entries.slots()).filter(|&slot| self.entries.is_live(slot)).count();
        let is_sound = |queue: QueueKind| {
            let ring = self.state.queues[queue as usize].ring;
            self.ring_size(ring, |word| word.queue() == queue) == Some(self.state.size_of(queue))
        };
        self.state.layout == layout(self.kind)
            && self.state.total().entries == live as u64
            && [QueueKind::Young, QueueKind::Old, QueueKind::Scan].into_iter().all(is_sound)
            && self.ranked_size() == Some(self.state.size_of(QueueKind::Ranked))
    }

    /// None if a level's ring is broken or has another weight than is recorded.
    fn ranked_size(&self) -> Option<Occupancy> {
        let ranking = &self.state.ranking;
        let mut levels = ranking.rings.iter().zip(ranking.weights).enumerate();
        levels.try_fold(Occupancy::default(), |sum, (level, (&ring, weight))| {
            let belongs = |word: Word| {
                word.queue() == QueueKind::Ranked && Rank(word.metadata()).level() == level
            };
            let size = self.ring_size(ring, belongs)?;
            (size.weight == u64::from(weight)).then(|| sum.plus(size))
        })
    }

    /// None if the ring is broken, or holds an entry that does not belong in it.
    fn ring_size(&self, ring: RingHead, belongs: impl Fn(Word) -> bool) -> Option<Occupancy> {
        let (mut size, mut next) = (Occupancy::default(), None);
        for slot in self.walk(ring) {
            let word = self.word(slot);
            let is_linked = self.word(word.newer()).older() == slot;
            if !(is_linked && self.entries.is_live(slot) && belongs(word)) {
                return None;
            }
            size = size.plus(Occupancy { entries: 1, weight: self.entries.weight(slot) });
            next = Some(word.newer());
        }
        (next == ring.oldest()).then_some(size)
    }

    /// Makes zeroed memory sound for this kind, and touches no more of it than the state.
    pub fn initialize(&mut self) {
        *self.state = PolicyState { layout: layout(self.kind), ..PolicyState::default() };
    }

    /// Makes the memory sound for this kind, with every live slot in a queue and none evicted. Each
    /// entry keeps its generation, and unless the kind has changed its count. The order within a
    /// queue is lost.
    pub fn rebuild(&mut self) {
        let former = self.state.layout;
        let is_same = former == layout(self.kind);
        if is_same {
            self.state.queues = Default::default();
            self.state.ranking = zerocopy::FromZeros::new_zeroed();
        } else {
            self.initialize();
            self.ghosts.clear();
            self.sketch.clear();
        }
        for slot in 0..self.entries.slots() {
            if !self.entries.is_live(slot) {
                continue;
            }
            let word = self.word(slot);
            if is_same {
                self.enter(slot, self.nearest_queue(word.queue()), word.metadata());
            } else {
                self.import(slot, export_foreign(word, former));
            }
        }
    }

    /// What a checkpoint keeps of an entry. Format version 1 kept only the low byte.
    ///
    /// ```text
    /// | unused 2 | worth 6 | unused 2 | queue 2 | count 4 |
    /// ```
    pub fn export(&self, slot: SlotNumber) -> u16 {
        let word = self.word(slot);
        if self.state.layout != layout(self.kind) {
            return export_foreign(word, self.state.layout);
        }
        u16::from(self.rank(slot).worth().bits()) << 8 | low_byte(word, self.frequency(slot))
    }

    /// Takes in a live slot with what [`Policy::export`] gave, under any kind. It evicts nothing:
    /// the next addition meets the budget.
    pub fn import(&mut self, slot: SlotNumber, exported: u16) {
        let [low, worth] = exported.to_le_bytes();
        let queue = self.nearest_queue(QueueKind::from_bits((low >> 4).into()));
        let count = low & HIGHEST_COUNT;
        if self.kind == PolicyKind::Generational {
            self.enter(slot, queue, self.rank_for(count.into(), Worth::from_bits(worth)).0);
        } else {
            self.enter(slot, queue, 0);
            self.set_frequency(slot, count);
        }
    }

    /// How often the entry was requested lately, as far as the sketch can count.
    pub(super) fn frequency(&self, slot: SlotNumber) -> u8 {
        match self.kind {
            PolicyKind::Generational => {
                (self.rank(slot).count(self.state.aging.now).round() as u8).min(HIGHEST_COUNT)
            }
            // The doorkeeper's bit is left out: every candidate has just set its own.
            _ => self.sketch.count(self.entries.hash(slot)),
        }
    }

    /// In the sketch, a count can only be raised.
    pub(super) fn set_frequency(&mut self, slot: SlotNumber, count: u8) {
        match self.kind {
            PolicyKind::Generational => {
                self.set_metadata(slot, self.rank_for(count.into(), self.rank(slot).worth()).0);
            }
            _ => self.sketch.raise(self.entries.hash(slot), count),
        }
    }

    fn nearest_queue(&self, queue: QueueKind) -> QueueKind {
        match self.kind {
            _ if !queue.is_young() => self.old_queue(),
            PolicyKind::Generational => queue,
            PolicyKind::Lru => QueueKind::Old,
            _ => QueueKind::Young,
        }
    }
}

/// Exports a word that was written in another layout than the policy's own.
fn export_foreign(word: Word, layout: u64) -> u16 {
    low_byte(
        word,
        if layout == COUNTING_LAYOUT { word.metadata() as u8 & HIGHEST_COUNT } else { 1 },
    )
}

fn low_byte(word: Word, count: u8) -> u16 {
    (word.queue() as u16) << 4 | u16::from(count)
}
