//! `generational`: a young LRU window, a frequency gate, and a segmented LRU behind it.
//!
//! This is W-TinyLFU (Einziger, Friedman and Manes) with a window that sizes itself
//! ([`super::window`]) and two changes to how accesses are counted:
//!
//! - A resident entry keeps its count in its own word, and hands it to the sketch when it leaves.
//!   So a hit touches no other memory, and collisions cannot flatter a resident.
//! - A burst of hits in the window counts once. It says that the key is in use now, which the
//!   window already serves, and little about whether it will be wanted tomorrow.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::queue::QueueKind;
use super::share::{Share, WrappingCounter};
use super::sketch::HIGHEST_COUNT;
use super::window::STRIP;
use super::{Policy, PolicyEntries, SlotNumber};

/// Counted accesses for each resident between halvings. It is long enough to tell keys near the
/// cache's edge apart, and falls to half as the window grows, since such traffic forgets sooner.
const SAMPLE: u64 = 24;

/// Hits in the window are one burst until this much has arrived since the last that counted.
const BURST: Share = Share::percent(10);

/// What the marks in the entries' words are read against.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Clocks {
    halvings: u64,
    arrivals: WrappingCounter<6, 8>,
}

/// From the lowest bit: a count (4), the halvings before it was set (6), and the arrivals (8). An
/// entry left alone until one of these clocks comes round is misjudged once, which does no harm.
#[derive(Clone, Copy)]
struct Metadata(u32);

impl Metadata {
    fn new(count: u8, clocks: Clocks) -> Metadata {
        Metadata(
            u32::from(count.min(HIGHEST_COUNT))
                | (clocks.halvings as u32 & 63) << 4
                | clocks.arrivals.reading() << 10,
        )
    }

    fn count(self, clocks: Clocks) -> u8 {
        let halvings = (clocks.halvings as u32).wrapping_sub(self.0 >> 4) & 63;
        (self.0 as u8 & HIGHEST_COUNT) >> halvings.min(4)
    }

    fn age(self, clocks: Clocks) -> Share {
        clocks.arrivals.since(self.0 >> 10)
    }
}

impl<E: PolicyEntries> Policy<'_, E> {
    #[inline]
    pub(super) fn generational_arrival(&mut self, slot: SlotNumber, capacity: u64) -> QueueKind {
        let (hash, weight) = (self.entries.hash(slot), self.entries.weight(slot));
        let (count, size) = (self.sketch.count(hash) + 1, Share::ratio(weight, capacity));
        self.state.clocks.arrivals.advance(size);
        self.state.window.note_newcomer(weight);
        if let Some(age) = self.ghosts.take(self.state.refusals, hash) {
            self.state.window.note_return(age, count, size);
        }
        let queue_kind =
            if self.is_scanning(capacity) { QueueKind::Scan } else { QueueKind::Young };
        self.enter(slot, queue_kind);
        self.count_up_to(slot, count);
        self.refill_probation(capacity);
        queue_kind
    }

    #[inline]
    pub(super) fn generational_hit(&mut self, slot: SlotNumber) {
        let word = self.word(slot);
        let (mark, clocks) = (Metadata(word.mark()), self.state.clocks);
        let count = mark.count(clocks);
        if word.queue_kind().is_young() {
            self.move_to(slot, QueueKind::Young);
            self.state.window.note_young_hit();
            if mark.age(clocks) < BURST {
                return;
            }
        } else {
            self.move_to(slot, QueueKind::Protected);
        }
        self.count_up_to(slot, count + 1);
        if word.queue_kind() == QueueKind::Probation {
            let capacity = self.capacity();
            self.state
                .window
                .note_probation_hit(count, Share::ratio(self.entries.weight(slot), capacity));
            self.refill_probation(capacity);
        }
    }

    #[inline]
    pub(super) fn own_count(&self, slot: SlotNumber) -> u8 {
        Metadata(self.word(slot).mark()).count(self.state.clocks)
    }

    #[inline]
    pub(super) fn set_own_count(&mut self, slot: SlotNumber, count: u8) {
        self.set_mark(slot, Metadata::new(count, self.state.clocks).0);
    }

    #[inline]
    fn count_up_to(&mut self, slot: SlotNumber, count: u8) {
        self.set_own_count(slot, count);
        if self.is_time_to_age(SAMPLE - self.state.window.growth().of(SAMPLE / 2)) {
            self.sketch.halve();
            self.state.clocks.halvings = self.state.clocks.halvings.wrapping_add(1);
            self.state.window.halve_records();
        }
    }

    /// Protected may have all that the window and probation's strip leave.
    #[inline]
    fn refill_probation(&mut self, capacity: u64) {
        let limit =
            capacity.saturating_sub(self.window(capacity)).saturating_sub(STRIP.of(capacity));
        for _ in 0..self.entries.slots() {
            let is_over = self.state.queue(QueueKind::Protected).size().weight > limit;
            let Some(oldest) = self.oldest(QueueKind::Protected).filter(|_| is_over) else { break };
            self.move_to(oldest, QueueKind::Probation);
        }
    }
}
