//! How large the young window is.
//!
//! Some traffic repeats a key soon and then never again, and wants a cache that is nearly all
//! window. Other traffic has the same popular keys for days, and the window is wasted on it. So
//! the boundary moves to where space earns more, judged by two samples of the same size:
//!
//! ```text
//!   refused lately (ghosts) | window ........ | margin | the rest of the old generation ........
//!   a return here: grow                         a hit here: shrink
//! ```
//!
//! The ghosts are what a larger window would have kept, and the margin, the old entries of lowest
//! score, is what a smaller old generation would have lost. Comparing with the ghosts of *displaced*
//! entries, as ARC does, fails behind an admission filter: on steady traffic almost nothing is
//! displaced, so nothing opposes growth.
//!
//! A window that is too large for RAM is written to the SSD, and a scan would be written with it.
//! So once a long run of new keys has shown no reuse, the next ones go through a short queue of
//! their own, and the window keeps what it has.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::entries::Budget;
use super::share::Share;

/// The size of the margin, and of the ghosts that it is compared with. A smaller one sees too few
/// hits to steer by.
pub const MARGIN: Share = Share::percent(10);

/// Where the window starts and the least it shrinks to, as in W-TinyLFU.
const LEAST: Share = Share::percent(1);

/// Some old generation must remain, or nothing could show that frequency pays again.
const MOST_GROWTH: Share = Share::percent(94);

/// The window ignores changes of its target up to this size. Each move back and forth would evict
/// an old entry and then admit a young one, both without a comparison.
const HYSTERESIS: Share = Share::percent(3);

/// A window that overflows RAM has every new entry written, which a small gain is not worth. Until it
/// would grow by this much it stays within RAM, and meanwhile returns count for only a part.
const WORTH_WRITING: Share = Share::percent(10);
const COSTLY_RETURN: Share = Share::percent(65);

/// How far a return or a hit moves the target, in multiples of the entry's worth.
const STEP: u32 = 4;

/// Late returns move the target only after this many in a row with no hit in the margin.
const LATE_RETURNS: u64 = 32;

#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct WindowSizer {
    /// How much the window should exceed its least size.
    target: Share,
    /// Follows `target`, up to `HYSTERESIS` below it.
    growth: Share,
    /// The weight of the new entries since a young or refused key was last requested again.
    run_without_reuse: u64,
    /// Twice the longest recent such run that ended in a hit. A shorter run is no scan.
    longest_run: u64,
    /// The weight of the heaviest recent new entry.
    heaviest: u64,
    /// Late returns since the last hit in the margin.
    late_returns: u64,
    /// The margin is the levels of score up to this height.
    margin_height: u64,
    /// Whole levels weigh more than [`MARGIN`], so their hits count only for this part.
    margin_scale: Share,
}

impl WindowSizer {
    /// Has room for a heavy entry, which would otherwise displace old ones without a comparison.
    #[inline]
    pub fn least_size(&self, capacity: u64, budget: Budget) -> u64 {
        LEAST.of(capacity).max(self.heaviest.min(MARGIN.of(capacity))).min(budget.unwritten)
    }

    #[inline]
    pub fn size(&self, capacity: u64, budget: Budget) -> u64 {
        let wanted = self.wanted_size(capacity, budget);
        if self.growth < WORTH_WRITING { wanted.min(budget.unwritten) } else { wanted }
    }

    /// The part of a return's worth that counts towards growth.
    pub fn discounted(&self, worth: Share, capacity: u64, budget: Budget) -> Share {
        let is_held_back = self.size(capacity, budget) < self.wanted_size(capacity, budget);
        if is_held_back { worth.part(COSTLY_RETURN) } else { worth }
    }

    #[inline]
    fn wanted_size(&self, capacity: u64, budget: Budget) -> u64 {
        self.least_size(capacity, budget).saturating_add(self.growth.min(MOST_GROWTH).of(capacity))
    }

    #[inline]
    pub fn is_scanning(&self, capacity: u64, budget: Budget) -> bool {
        let usual = self.longest_run.min(self.size(capacity, budget));
        self.run_without_reuse > usual.max(self.least_size(capacity, budget))
    }

    pub fn note_newcomer(&mut self, weight: u64) {
        self.run_without_reuse = self.run_without_reuse.saturating_add(weight);
        self.heaviest = self.heaviest.max(weight);
    }

    pub fn note_young_hit(&mut self) {
        self.longest_run = self.longest_run.max(self.run_without_reuse.saturating_mul(2));
        self.run_without_reuse = 0;
    }

    /// A refused key came back after `age` had been refused behind it, with `earlier` accesses in
    /// the sketch. A late return is weak evidence, but the only kind when all keys return after the
    /// same long delay. It counts only as a second access: a later one speaks for frequency.
    pub fn note_return(&mut self, age: Share, earlier: u8, worth: Share) {
        let step = if age < MARGIN {
            worth.times(STEP)
        } else if earlier <= 1 && age.plus(self.growth) < Share::percent(100) {
            self.late_returns = self.late_returns.saturating_add(1);
            if self.late_returns > LATE_RETURNS { worth } else { Share::default() }
        } else {
            return;
        };
        self.set_target(self.target.plus(step));
        self.run_without_reuse = 0;
    }

    pub fn set_margin(&mut self, height: usize, scale: Share) {
        (self.margin_height, self.margin_scale) = (height as u64, scale);
    }

    /// The part of a hit at this height that counts as one in the margin, if it is in it.
    #[inline]
    pub fn margin_scale(&self, height: usize) -> Option<Share> {
        (height as u64 <= self.margin_height).then_some(self.margin_scale)
    }

    pub fn note_margin_hit(&mut self, worth: Share) {
        self.late_returns = 0;
        self.set_target(self.target.minus(worth.times(STEP)));
    }

    pub fn halve_records(&mut self) {
        self.longest_run /= 2;
        self.heaviest /= 2;
    }

    fn set_target(&mut self, target: Share) {
        self.target = target.min(MOST_GROWTH);
        self.growth = self.growth.clamp(self.target.minus(HYSTERESIS), self.target);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_outgrows_ram_only_for_a_large_gain() {
        let (capacity, budget) = (1000, Budget::new(1000, 1000, 20));
        let (mut window, worth) = (WindowSizer::default(), Share::percent(1));
        assert_eq!(window.discounted(worth, capacity, budget), worth);
        window.set_target(Share::percent(9));
        assert_eq!(window.size(capacity, budget), 20);
        assert!(window.discounted(worth, capacity, budget) < worth);
        window.set_target(Share::percent(20));
        assert!(window.size(capacity, budget) > 150);
        assert_eq!(window.discounted(worth, capacity, budget), worth);
    }
}
