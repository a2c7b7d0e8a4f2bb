//! How fast `generational` forgets.
//!
//! While popularity is steady, a long memory tells the keys near the cache's edge apart, so time
//! passes slowly. Two signs make it pass faster:
//!
//! - **Turnover.** If the entries that are displaced still have high counts, the cache is changing
//!   faster than the counts are. As in GreedyDual, time then advances until its victims' are low.
//! - **A change of popularity.** Old counts then keep entries that nobody wants, and keys that were
//!   just refused come back more often than the margin, the lowest-ranked old entries, is hit. The
//!   running excess of the one over the other is Page's CUSUM test. Whatever exceeds its threshold
//!   is spent on advancing time.
//!
//! A scan shows neither sign, since its keys are not admitted and never come back.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::score::DecayTime;
use super::share::Share;

/// The half-life of a count under steady traffic, in accesses for each resident entry.
const STEADY_HALF_LIFE: u64 = 32;

/// A victim with a higher count than this speaks of turnover.
const LOW_COUNT: f32 = 2.5;

/// The half-lives that it takes to replace the whole cache, if each victim has twice that count.
const TURNOVER_GAIN: f32 = 16.0;

/// The excess that is taken for chance: this share of the cache, or in a small one these entries.
const CHANCE: Share = Share::percent(2);
const CHANCE_ENTRIES: u64 = 24;

/// The half-lives that an excess of the whole cache would take. After a complete change, old counts
/// are gone once a few percent of the cache have been refused in vain.
const CHANGE_GAIN: u32 = 150;

#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Aging {
    pub now: DecayTime,
    /// The worth of the refused keys that came back, less that of the hits in the margin.
    excess: Share,
}

/// Each function that returns a share returns the half-lives that are to pass.
impl Aging {
    #[inline]
    pub fn for_access(residents: u64) -> Share {
        Share::ratio(1, residents.saturating_mul(STEADY_HALF_LIFE))
    }

    /// An entry of this `size` displaces one with `count`.
    pub fn for_displacement(count: f32, size: Share) -> Share {
        let doublings = (count / LOW_COUNT).log2().clamp(0.0, 2.0);
        size.times((doublings * TURNOVER_GAIN).round() as u32)
    }

    /// A key came back soon after it was refused.
    pub fn note_early_return(&mut self, worth: Share, residents: u64) -> Share {
        let threshold = CHANCE.max(Share::ratio(CHANCE_ENTRIES, residents));
        let excess = self.excess.plus(worth);
        self.excess = excess.min(threshold);
        excess.minus(threshold).times(CHANGE_GAIN)
    }

    pub fn note_margin_hit(&mut self, worth: Share) {
        self.excess = self.excess.minus(worth);
    }
}
