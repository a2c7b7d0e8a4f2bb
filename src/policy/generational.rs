//! `generational`: a young LRU window, a TinyLFU admission filter, and an old generation that is
//! ranked by score.
//!
//! It is W-TinyLFU (Einziger, Friedman and Manes) with these changes:
//!
//! - Admission and eviction compare scores: a count of accesses times what a hit is worth, which
//!   depends on the object's size ([`super::score`], [`super::worth`]).
//! - The window sizes itself ([`super::window`]), and counts decay faster when popularity moves
//!   ([`super::aging`]).
//! - A resident entry keeps its count in its own word, and saves it in the sketch when it leaves.
//!   So a hit reads no sketch, and collisions cannot inflate a resident's count.
//! - A burst of hits on a young entry counts once. Several ranges of one block, or clients that
//!   waited for one fetch, say little about whether it will be wanted again.

use super::aging::Aging;
use super::entries::{PolicyEntries, SlotNumber};
use super::score::{Rank, Worth, logarithm};
use super::share::Share;
use super::view::Policy;
use super::window::MARGIN;
use super::word::{BURST_BITS, QueueKind};
use super::worth::ObjectPart;

/// Many keys are requested once and never again, so a first access counts for less than the others.
const FIRST_ACCESS: f32 = 0.75;

/// What is taken off a candidate's count: its latest access, and a little for rounding. A candidate
/// has always just been requested, so keys of equal popularity would otherwise displace each other
/// in turn, and each turn is a write.
const HANDICAP: f32 = 1.18;

/// The least that an entry counts for. It lets a key that was requested once replace one that has
/// long been idle, or one that is worth far less. The keys of a scan get half of it.
const LEAST_COUNT: f32 = 0.25;

/// Under `optimize: requests`, a large object needs a high count to rank beside small ones.
const MOST_COUNT: f32 = 128.0;

/// A promoted entry ranks above this much of the old generation.
const PROMOTED_ABOVE: Share = Share::percent(90);

impl<E: PolicyEntries> Policy<'_, E> {
    #[inline]
    pub(super) fn generational_add(&mut self, slot: SlotNumber, part: ObjectPart, capacity: u64) {
        let (hash, weight) = (self.entries.hash(slot), self.entries.weight(slot));
        self.state.mean_size.note(part, weight);
        let (worth, earlier) = (self.worth_of(part, weight), self.sketch.count(hash));
        self.state.arrivals.advance(Share::ratio(weight, capacity));
        self.state.window.note_newcomer(weight);
        if let Some(age) = self.ghosts.take(self.state.refusals, hash) {
            let hit = self.share_of_worth(worth, weight, capacity);
            let gain = self.state.window.discounted(hit, capacity, self.budget);
            self.state.window.note_return(age, earlier, gain);
            if age < MARGIN {
                let residents = self.residents();
                let half_lives = self.state.aging.note_early_return(hit, residents);
                self.pass_time(half_lives);
            }
        }
        let now = self.state.aging.now;
        let count = match earlier {
            0 => FIRST_ACCESS,
            _ => f32::from(earlier) * now.decay_since_halving() + 1.0,
        };
        let queue = if self.state.window.is_scanning(capacity, self.budget) {
            QueueKind::Scan
        } else {
            QueueKind::Young
        };
        self.enter(slot, queue, self.rank_for(count, worth).0);
        self.note_access(slot);
    }

    #[inline]
    pub(super) fn generational_hit(&mut self, slot: SlotNumber) {
        let (word, rank, now) = (self.word(slot), self.rank(slot), self.state.aging.now);
        if word.queue().is_young() {
            self.move_to(slot, QueueKind::Young);
            self.state.window.note_young_hit();
            if word.burst() == self.burst_period() {
                return;
            }
        } else if let Some(scale) = self.state.window.margin_scale(now.height(rank)) {
            let hit = self.share_of_worth(rank.worth(), self.entries.weight(slot), self.capacity());
            let hit = hit.part(scale);
            self.state.window.note_margin_hit(hit);
            self.state.aging.note_margin_hit(hit);
        }
        // A promoted entry may be above the highest count, and a hit must not lower it.
        let count = rank.count(now);
        let raised = self.rank_for((count + 1.0).min(MOST_COUNT).max(count), rank.worth());
        self.set_metadata(slot, raised.0);
        self.note_access(slot);
    }

    /// Whether a young entry deserves the place of an old one.
    #[inline]
    pub(super) fn outranks(&self, candidate: SlotNumber, victim: SlotNumber) -> bool {
        let (rank, now) = (self.rank(candidate), self.state.aging.now);
        let is_scan = self.word(candidate).queue() == QueueKind::Scan;
        let least = if is_scan { LEAST_COUNT / 2.0 } else { LEAST_COUNT };
        let count = (rank.count(now) - HANDICAP).max(least);
        logarithm(count) + rank.worth().logarithm() > self.rank(victim).score(now)
    }

    pub(super) fn note_displacement(
        &mut self,
        candidate: SlotNumber,
        victim: SlotNumber,
        capacity: u64,
    ) {
        let size = Share::ratio(self.entries.weight(candidate), capacity);
        let count = self.rank(victim).count(self.state.aging.now);
        self.pass_time(Aging::for_displacement(count, size));
    }

    /// Gives an entry with new content the worth of that content.
    pub(super) fn revalue(&mut self, slot: SlotNumber, part: ObjectPart) {
        let worth = self.worth_of(part, self.entries.weight(slot));
        let count = self.rank(slot).count(self.state.aging.now);
        self.set_metadata(slot, self.rank_for(count, worth).0);
    }

    pub(super) fn rank_near_top(&mut self, slot: SlotNumber) {
        let (rank, now) = (self.rank(slot), self.state.aging.now);
        let wanted = PROMOTED_ABOVE.of(self.state.old().weight);
        let height = self.state.ranking.height_holding(wanted, now).0;
        let score = now.score_at(height + 1).max(rank.score(now));
        self.set_metadata(slot, Rank::new(score, rank.worth(), now).0);
    }

    /// The sketch is halved once a half-life, so it holds counts as they were at its last halving.
    /// They are rounded down, since its collisions round them up, but a first access is kept.
    #[inline]
    pub(super) fn save_count(&mut self, slot: SlotNumber) {
        let now = self.state.aging.now;
        let count = self.rank(slot).count(now) / now.decay_since_halving();
        // The tenth makes up for the precision of a score.
        let whole = ((count + 0.1) as u8).max(u8::from(count > 0.5));
        self.sketch.raise(self.entries.hash(slot), whole);
    }

    #[inline]
    pub(super) fn rank(&self, slot: SlotNumber) -> Rank {
        Rank(self.word(slot).metadata())
    }

    #[inline]
    pub(super) fn rank_for(&self, count: f32, worth: Worth) -> Rank {
        let score = logarithm(count.max(LEAST_COUNT)) + worth.logarithm();
        Rank::new(score, worth, self.state.aging.now)
    }

    fn worth_of(&self, part: ObjectPart, weight: u64) -> Worth {
        part.worth(weight, self.optimize, self.state.mean_size, self.state.total(), self.budget)
    }

    /// One hit on an entry, as a share of one hit on everything that the shard can hold.
    #[inline]
    fn share_of_worth(&self, worth: Worth, weight: u64, capacity: u64) -> Share {
        let usual = self.state.ranking.worth.checked_div(self.state.old().weight);
        let usual = usual.unwrap_or(Worth::default().of(1));
        Share::ratio(worth.of(weight), usual.saturating_mul(capacity))
    }

    /// Changes when about a hundredth of the capacity has been added. It also changes with time, or
    /// the counts of young entries would only decay while nothing is added.
    #[inline]
    fn burst_period(&self) -> u32 {
        let periods = self.state.arrivals.reading() + self.state.aging.now.lowest_level() as u32;
        periods % (1 << BURST_BITS)
    }

    #[inline]
    fn note_access(&mut self, slot: SlotNumber) {
        let (period, residents) = (self.burst_period(), self.residents());
        self.edit(slot, |word| word.with_burst(period));
        self.pass_time(Aging::for_access(residents));
        self.state.counted = self.state.counted.saturating_add(1);
        // The margin moves slowly, and finding it reads every level.
        if self.state.counted > (residents / 16).max(32) {
            self.find_margin();
        }
    }

    fn find_margin(&mut self) {
        let wanted = MARGIN.of(self.capacity());
        let (height, weight) = self.state.ranking.height_holding(wanted, self.state.aging.now);
        self.state.window.set_margin(height, Share::ratio(wanted, weight));
        self.state.counted = 0;
    }

    /// Time stands still while the lowest level holds entries, since it is about to be reused. They
    /// have no score left, so any new entry can take their place meanwhile.
    #[inline]
    fn pass_time(&mut self, half_lives: Share) {
        let before = self.state.aging.now;
        let (now, lowest) = (before.after(half_lives), before.lowest_level());
        let is_new_level = now.lowest_level() != lowest;
        if is_new_level && self.state.ranking.rings[lowest].oldest().is_some() {
            return;
        }
        self.state.aging.now = now;
        if is_new_level {
            self.find_margin();
        }
        if now.half_lives() != before.half_lives() {
            self.sketch.halve();
            self.state.window.halve_records();
        }
    }
}
