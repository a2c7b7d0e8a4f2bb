//! The queues of a shard, as rings that are linked through the entries' words.
//!
//! The older link of a ring's oldest entry leads to its newest. A link read from memory is checked
//! against the slot count before it is followed.

use super::entries::{PolicyEntries, SlotNumber};
use super::score::Rank;
use super::state::RingHead;
use super::view::Policy;
use super::word::{QueueKind, Word};

impl<E: PolicyEntries> Policy<'_, E> {
    #[inline]
    pub(super) fn word(&self, slot: SlotNumber) -> Word {
        Word(if slot < self.entries.slots() { self.entries.word(slot) } else { 0 })
    }

    #[inline]
    pub(super) fn edit(&mut self, slot: SlotNumber, change: impl FnOnce(Word) -> Word) {
        if slot < self.entries.slots() {
            let word = change(Word(self.entries.word(slot)));
            self.entries.set_word(slot, word.0);
        }
    }

    /// A ranked entry's metadata names its ring, so it becomes the newest of that one.
    #[inline]
    pub(super) fn set_metadata(&mut self, slot: SlotNumber, metadata: u32) {
        let word = self.word(slot);
        let (former, rank) = (Rank(word.metadata()), Rank(metadata));
        let is_ranked = word.queue() == QueueKind::Ranked;
        let changes_ring =
            is_ranked && (former.level(), former.worth()) != (rank.level(), rank.worth());
        if changes_ring {
            self.unlink(slot);
        }
        self.edit(slot, |word| word.with_metadata(metadata));
        if changes_ring {
            self.link(slot, QueueKind::Ranked);
        } else if is_ranked {
            self.make_newest(slot);
        }
    }

    /// A ring's entries from the oldest on.
    #[inline]
    pub(super) fn walk(&self, ring: RingHead) -> impl Iterator<Item = SlotNumber> {
        let slots = self.entries.slots();
        let oldest = ring.oldest().filter(|&slot| slot < slots);
        let next = move |&slot: &SlotNumber| {
            Some(self.word(slot).newer()).filter(|&next| next < slots && Some(next) != oldest)
        };
        std::iter::successors(oldest, next).take(slots as usize)
    }

    /// The first entry of a queue to leave it, other than `spared`.
    #[inline]
    pub(super) fn first_of(
        &self,
        queue: QueueKind,
        spared: Option<SlotNumber>,
    ) -> Option<SlotNumber> {
        let first = |ring| self.walk(ring).find(|&slot| Some(slot) != spared);
        match queue {
            QueueKind::Ranked => self.state.ranking.rising(self.state.aging.now).find_map(first),
            _ => first(self.state.queues[queue as usize].ring),
        }
    }

    /// Links a slot whose word holds nothing of use.
    #[inline]
    pub(super) fn enter(&mut self, slot: SlotNumber, queue: QueueKind, metadata: u32) {
        self.edit(slot, |_| Word(0).with_metadata(metadata));
        self.link(slot, queue);
    }

    /// Makes the entry the newest of `queue`.
    #[inline]
    pub(super) fn move_to(&mut self, slot: SlotNumber, queue: QueueKind) {
        if self.word(slot).queue() == queue {
            return self.make_newest(slot);
        }
        self.unlink(slot);
        if queue == QueueKind::Ranked {
            // A young entry's score may have decayed to below the lowest level.
            let (rank, now) = (self.rank(slot), self.state.aging.now);
            self.edit(slot, |word| {
                word.with_metadata(Rank::new(rank.score(now), rank.worth(), now).0)
            });
        }
        self.link(slot, queue);
    }

    #[inline]
    pub(super) fn unlink(&mut self, slot: SlotNumber) {
        self.detach(slot);
        self.discount(self.word(slot), self.entries.weight(slot));
    }

    pub(super) fn reweigh(&mut self, slot: SlotNumber, former_weight: u64) {
        self.discount(self.word(slot), former_weight);
        self.account(self.word(slot), self.entries.weight(slot));
    }

    #[inline]
    fn link(&mut self, slot: SlotNumber, queue: QueueKind) {
        self.edit(slot, |word| word.with_queue(queue));
        self.attach(slot);
        self.account(self.word(slot), self.entries.weight(slot));
    }

    #[inline]
    fn make_newest(&mut self, slot: SlotNumber) {
        let word = self.word(slot);
        let ring = self.ring_of(word);
        // The oldest becomes the newest by a turn of the ring, and the newest is there already.
        if ring.oldest() == Some(slot) {
            *ring = RingHead::at(word.newer());
        } else if ring.oldest() != Some(word.newer()) {
            self.detach(slot);
            self.attach(slot);
        }
    }

    #[inline]
    fn ring_of(&mut self, word: Word) -> &mut RingHead {
        match word.queue() {
            QueueKind::Ranked => &mut self.state.ranking.rings[Rank(word.metadata()).level()],
            queue => &mut self.state.queues[queue as usize].ring,
        }
    }

    #[inline]
    fn attach(&mut self, slot: SlotNumber) {
        let ring = self.ring_of(self.word(slot));
        let newer = ring.oldest().unwrap_or(slot);
        *ring = RingHead::at(newer);
        let older = if newer == slot { slot } else { self.word(newer).older() };
        self.edit(older, |word| word.with_newer(slot));
        self.edit(newer, |word| word.with_older(slot));
        self.edit(slot, |word| word.with_older(older).with_newer(newer));
    }

    #[inline]
    fn detach(&mut self, slot: SlotNumber) {
        let word = self.word(slot);
        self.edit(word.older(), |older| older.with_newer(word.newer()));
        self.edit(word.newer(), |newer| newer.with_older(word.older()));
        let ring = self.ring_of(word);
        if ring.oldest() == Some(slot) {
            let is_alone = word.newer() == slot;
            *ring = if is_alone { RingHead::default() } else { RingHead::at(word.newer()) };
        }
    }

    #[inline]
    fn account(&mut self, word: Word, weight: u64) {
        self.change_totals(word, weight, u64::saturating_add);
    }

    #[inline]
    fn discount(&mut self, word: Word, weight: u64) {
        self.change_totals(word, weight, u64::saturating_sub);
    }

    #[inline]
    fn change_totals(&mut self, word: Word, weight: u64, change: impl Fn(u64, u64) -> u64) {
        let queue = &mut self.state.queues[word.queue() as usize];
        queue.entries = change(queue.entries.into(), 1) as u32;
        queue.weight = change(queue.weight, weight);
        if word.queue() == QueueKind::Ranked {
            let (rank, ranking) = (Rank(word.metadata()), &mut self.state.ranking);
            let level = &mut ranking.weights[rank.level()];
            *level = change((*level).into(), weight) as u32;
            ranking.worth = change(ranking.worth, rank.worth().of(weight));
        }
    }
}
