//! The four queues of a shard, as rings threaded through the entries' words.
//!
//! A ring needs no null link, so every 22-bit number can be a slot. A link read from memory is
//! checked against the slot count before it is followed.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::{Entries, Policy, Size, Slot};

pub const LINK_BITS: u32 = 22;
const LINK_MASK: u64 = (1 << LINK_BITS) - 1;

/// The queue that an entry is in. Policies with one old queue use `Probation`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Young,
    Probation,
    Protected,
    /// Young, and part of a scan.
    Passing,
}

impl Place {
    pub const YOUNG_FIRST: [Place; 4] =
        [Place::Passing, Place::Young, Place::Probation, Place::Protected];
    pub const OLD_FIRST: [Place; 4] =
        [Place::Probation, Place::Protected, Place::Passing, Place::Young];

    pub fn is_young(self) -> bool {
        matches!(self, Place::Young | Place::Passing)
    }

    pub fn from_bits(bits: u64) -> Place {
        match bits & 3 {
            0 => Place::Young,
            1 => Place::Probation,
            2 => Place::Protected,
            _ => Place::Passing,
        }
    }
}

/// From the lowest bit: older link (22), newer link (22), place (2), mark (18).
#[derive(Clone, Copy)]
pub struct Word(pub u64);

impl Word {
    const PLACE_AT: u32 = 2 * LINK_BITS;
    const MARK_AT: u32 = Word::PLACE_AT + 2;

    pub fn older(self) -> Slot {
        (self.0 & LINK_MASK) as Slot
    }

    pub fn newer(self) -> Slot {
        (self.0 >> LINK_BITS & LINK_MASK) as Slot
    }

    pub fn place(self) -> Place {
        Place::from_bits(self.0 >> Word::PLACE_AT)
    }

    /// Each policy has its own use for these bits.
    pub fn mark(self) -> u32 {
        (self.0 >> Word::MARK_AT) as u32
    }

    fn with(self, at: u32, mask: u64, value: u64) -> Word {
        Word(self.0 & !(mask << at) | (value & mask) << at)
    }

    fn with_older(self, slot: Slot) -> Word {
        self.with(0, LINK_MASK, slot.into())
    }

    fn with_newer(self, slot: Slot) -> Word {
        self.with(LINK_BITS, LINK_MASK, slot.into())
    }

    fn with_place(self, place: Place) -> Word {
        self.with(Word::PLACE_AT, 3, place as u64)
    }

    fn with_mark(self, mark: u32) -> Word {
        self.with(Word::MARK_AT, u64::MAX >> Word::MARK_AT, mark.into())
    }
}

#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Queue {
    /// Its older link closes the ring: that is the newest entry.
    oldest: Slot,
    entries: u32,
    weight: u64,
}

impl Queue {
    pub fn size(&self) -> Size {
        Size { entries: self.entries.into(), weight: self.weight }
    }
}

impl<E: Entries> Policy<'_, E> {
    #[inline]
    pub(super) fn word(&self, slot: Slot) -> Word {
        Word(if slot < self.entries.slots() { self.entries.word(slot) } else { 0 })
    }

    #[inline]
    fn edit(&mut self, slot: Slot, change: impl FnOnce(Word) -> Word) {
        if slot < self.entries.slots() {
            let word = change(Word(self.entries.word(slot)));
            self.entries.set_word(slot, word.0);
        }
    }

    #[inline]
    pub(super) fn set_mark(&mut self, slot: Slot, mark: u32) {
        self.edit(slot, |word| word.with_mark(mark));
    }

    #[inline]
    pub(super) fn oldest(&self, place: Place) -> Option<Slot> {
        let queue = self.state.queue(place);
        (queue.entries > 0 && queue.oldest < self.entries.slots()).then_some(queue.oldest)
    }

    /// A queue's entries from the oldest on.
    #[inline]
    pub(super) fn walk(&self, place: Place) -> impl Iterator<Item = Slot> {
        let slots = self.entries.slots();
        let next = move |&slot: &Slot| Some(self.word(slot).newer()).filter(|&next| next < slots);
        std::iter::successors(self.oldest(place), next)
            .take(self.state.queue(place).entries.min(slots) as usize)
    }

    /// The oldest entry, other than `spared`, of the first of `places` that has one.
    pub(super) fn oldest_of(&self, places: &[Place; 4], spared: Option<Slot>) -> Option<Slot> {
        places.iter().find_map(|&place| self.walk(place).find(|&slot| Some(slot) != spared))
    }

    /// Links a slot whose word holds nothing of use.
    #[inline]
    pub(super) fn enter(&mut self, slot: Slot, place: Place) {
        self.edit(slot, |_| Word(0));
        self.link(slot, place);
    }

    /// Makes the entry the newest of `place`.
    #[inline]
    pub(super) fn move_to(&mut self, slot: Slot, place: Place) {
        let (word, queue) = (self.word(slot), &mut self.state.queues[place as usize]);
        if word.place() == place {
            // The oldest becomes the newest by a turn of the ring, and the newest is there already.
            if queue.oldest == slot {
                queue.oldest = word.newer();
            }
            if queue.oldest == word.newer() {
                return;
            }
        }
        self.unlink(slot);
        self.link(slot, place);
    }

    #[inline]
    fn link(&mut self, slot: Slot, place: Place) {
        let (older, newer) =
            self.oldest(place).map_or((slot, slot), |oldest| (self.word(oldest).older(), oldest));
        self.edit(older, |word| word.with_newer(slot));
        self.edit(newer, |word| word.with_older(slot));
        self.edit(slot, |word| word.with_older(older).with_newer(newer).with_place(place));
        let queue = &mut self.state.queues[place as usize];
        queue.oldest = newer;
        queue.entries = queue.entries.saturating_add(1);
        queue.weight = queue.weight.saturating_add(self.entries.weight(slot));
    }

    #[inline]
    pub(super) fn unlink(&mut self, slot: Slot) {
        let word = self.word(slot);
        self.edit(word.older(), |older| older.with_newer(word.newer()));
        self.edit(word.newer(), |newer| newer.with_older(word.older()));
        let queue = &mut self.state.queues[word.place() as usize];
        if queue.oldest == slot {
            queue.oldest = word.newer();
        }
        queue.entries = queue.entries.saturating_sub(1);
        queue.weight = queue.weight.saturating_sub(self.entries.weight(slot));
    }

    pub(super) fn reweigh(&mut self, slot: Slot, former_weight: u64) {
        let place = self.word(slot).place();
        let queue = &mut self.state.queues[place as usize];
        queue.weight =
            queue.weight.saturating_sub(former_weight).saturating_add(self.entries.weight(slot));
    }
}
