//! The four queues of a shard, as rings threaded through the entries' words.
//!
//! A ring needs no null link, so every 22-bit number can be a slot. A link read from memory is
//! checked against the slot count before it is followed.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::{Occupancy, Policy, PolicyEntries, SlotNumber};

pub const LINK_BITS: u32 = 22;
const LINK_MASK: u64 = (1 << LINK_BITS) - 1;

/// The queue that an entry is in. Policies with one old queue use `Probation`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum QueueKind {
    Young,
    Probation,
    Protected,
    /// Young, and part of a scan.
    Scan,
}

impl QueueKind {
    pub const YOUNG_FIRST: [QueueKind; 4] =
        [QueueKind::Scan, QueueKind::Young, QueueKind::Probation, QueueKind::Protected];
    pub const OLD_FIRST: [QueueKind; 4] =
        [QueueKind::Probation, QueueKind::Protected, QueueKind::Scan, QueueKind::Young];

    pub fn is_young(self) -> bool {
        matches!(self, QueueKind::Young | QueueKind::Scan)
    }

    pub fn from_bits(bits: u64) -> QueueKind {
        match bits & 3 {
            0 => QueueKind::Young,
            1 => QueueKind::Probation,
            2 => QueueKind::Protected,
            _ => QueueKind::Scan,
        }
    }
}

/// From the lowest bit: older link (22), newer link (22), place (2), mark (18).
#[derive(Clone, Copy)]
pub struct Word(pub u64);

impl Word {
    const PLACE_AT: u32 = 2 * LINK_BITS;
    const MARK_AT: u32 = Word::PLACE_AT + 2;

    pub fn older(self) -> SlotNumber {
        (self.0 & LINK_MASK) as SlotNumber
    }

    pub fn newer(self) -> SlotNumber {
        (self.0 >> LINK_BITS & LINK_MASK) as SlotNumber
    }

    pub fn queue_kind(self) -> QueueKind {
        QueueKind::from_bits(self.0 >> Word::PLACE_AT)
    }

    /// Each policy has its own use for these bits.
    pub fn mark(self) -> u32 {
        (self.0 >> Word::MARK_AT) as u32
    }

    fn with(self, at: u32, mask: u64, value: u64) -> Word {
        Word(self.0 & !(mask << at) | (value & mask) << at)
    }

    fn with_older(self, slot: SlotNumber) -> Word {
        self.with(0, LINK_MASK, slot.into())
    }

    fn with_newer(self, slot: SlotNumber) -> Word {
        self.with(LINK_BITS, LINK_MASK, slot.into())
    }

    fn with_queue_kind(self, queue_kind: QueueKind) -> Word {
        self.with(Word::PLACE_AT, 3, queue_kind as u64)
    }

    fn with_mark(self, mark: u32) -> Word {
        self.with(Word::MARK_AT, u64::MAX >> Word::MARK_AT, mark.into())
    }
}

#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Ring {
    /// Its older link closes the ring: that is the newest entry.
    oldest: SlotNumber,
    entries: u32,
    weight: u64,
}

impl Ring {
    pub fn size(&self) -> Occupancy {
        Occupancy { entries: self.entries.into(), weight: self.weight }
    }
}

impl<E: PolicyEntries> Policy<'_, E> {
    #[inline]
    pub(super) fn word(&self, slot: SlotNumber) -> Word {
        Word(if slot < self.entries.slots() { self.entries.word(slot) } else { 0 })
    }

    #[inline]
    fn edit(&mut self, slot: SlotNumber, change: impl FnOnce(Word) -> Word) {
        if slot < self.entries.slots() {
            let word = change(Word(self.entries.word(slot)));
            self.entries.set_word(slot, word.0);
        }
    }

    #[inline]
    pub(super) fn set_mark(&mut self, slot: SlotNumber, mark: u32) {
        self.edit(slot, |word| word.with_mark(mark));
    }

    #[inline]
    pub(super) fn oldest(&self, queue_kind: QueueKind) -> Option<SlotNumber> {
        let queue = self.state.queue(queue_kind);
        (queue.entries > 0 && queue.oldest < self.entries.slots()).then_some(queue.oldest)
    }

    /// A queue's entries from the oldest on.
    #[inline]
    pub(super) fn walk(&self, queue_kind: QueueKind) -> impl Iterator<Item = SlotNumber> {
        let slots = self.entries.slots();
        let next =
            move |&slot: &SlotNumber| Some(self.word(slot).newer()).filter(|&next| next < slots);
        std::iter::successors(self.oldest(queue_kind), next)
            .take(self.state.queue(queue_kind).entries.min(slots) as usize)
    }

    /// The oldest entry, other than `spared`, of the first of `places` that has one.
    pub(super) fn oldest_of(
        &self,
        places: &[QueueKind; 4],
        spared: Option<SlotNumber>,
    ) -> Option<SlotNumber> {
        places
            .iter()
            .find_map(|&queue_kind| self.walk(queue_kind).find(|&slot| Some(slot) != spared))
    }

    /// Links a slot whose word holds nothing of use.
    #[inline]
    pub(super) fn enter(&mut self, slot: SlotNumber, queue_kind: QueueKind) {
        self.edit(slot, |_| Word(0));
        self.link(slot, queue_kind);
    }

    /// Makes the entry the newest of `queue_kind`.
    #[inline]
    pub(super) fn move_to(&mut self, slot: SlotNumber, queue_kind: QueueKind) {
        let (word, queue) = (self.word(slot), &mut self.state.queues[queue_kind as usize]);
        if word.queue_kind() == queue_kind {
            // The oldest becomes the newest by a turn of the ring, and the newest is there already.
            if queue.oldest == slot {
                queue.oldest = word.newer();
            }
            if queue.oldest == word.newer() {
                return;
            }
        }
        self.unlink(slot);
        self.link(slot, queue_kind);
    }

    #[inline]
    fn link(&mut self, slot: SlotNumber, queue_kind: QueueKind) {
        let (older, newer) = self
            .oldest(queue_kind)
            .map_or((slot, slot), |oldest| (self.word(oldest).older(), oldest));
        self.edit(older, |word| word.with_newer(slot));
        self.edit(newer, |word| word.with_older(slot));
        self.edit(slot, |word| {
            word.with_older(older).with_newer(newer).with_queue_kind(queue_kind)
        });
        let queue = &mut self.state.queues[queue_kind as usize];
        queue.oldest = newer;
        queue.entries = queue.entries.saturating_add(1);
        queue.weight = queue.weight.saturating_add(self.entries.weight(slot));
    }

    #[inline]
    pub(super) fn unlink(&mut self, slot: SlotNumber) {
        let word = self.word(slot);
        self.edit(word.older(), |older| older.with_newer(word.newer()));
        self.edit(word.newer(), |newer| newer.with_older(word.older()));
        let queue = &mut self.state.queues[word.queue_kind() as usize];
        if queue.oldest == slot {
            queue.oldest = word.newer();
        }
        queue.entries = queue.entries.saturating_sub(1);
        queue.weight = queue.weight.saturating_sub(self.entries.weight(slot));
    }

    pub(super) fn reweigh(&mut self, slot: SlotNumber, former_weight: u64) {
        let queue_kind = self.word(slot).queue_kind();
        let queue = &mut self.state.queues[queue_kind as usize];
        queue.weight =
            queue.weight.saturating_sub(former_weight).saturating_add(self.entries.weight(slot));
    }
}
