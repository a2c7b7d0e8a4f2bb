//! How large the young window is.
//!
//! Some traffic repeats a key soon and then never again, and wants a cache that is nearly all
//! window. Other traffic keeps its favourites for days, and every byte of window is wasted on it.
//! So the boundary moves to where space earns more, judged by two strips of the same size:
//!
//! ```text
//!   refused lately (ghosts) | window ........ | probation | protected ........
//!   a return here: grow                         a hit here: shrink
//! ```
//!
//! The ghosts are what a larger window would have kept, and probation is what a smaller old
//! generation would have lost. Comparing with the ghosts of *displaced* entries, as ARC does, fails
//! behind a gate: on steady traffic almost nothing is displaced, so nothing opposes growth.
//!
//! A window that has outgrown the waiting room is written to the SSD, and a scan would be written
//! along with it. So once a long run of newcomers has shown no sign of reuse, the next ones pass
//! through a queue of their own that fits the room, and the window keeps what it has.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::share::Share;
use super::{Policy, PolicyEntries};

/// The size of probation, and of the strip of ghosts that it is compared with. A narrower strip
/// sees too few hits to steer by.
pub const STRIP: Share = Share::percent(10);

/// Where the window starts and the least it shrinks to, as in W-TinyLFU.
const LEAST: Share = Share::percent(1);

/// Some old generation must remain, or nothing could show that frequency pays again.
const MOST_GROWTH: Share = Share::percent(94);

/// The window ignores this much wavering of its target. Each move back and forth would evict an old
/// entry unjudged and then admit a young one unjudged.
const SLACK: Share = Share::percent(3);

/// How far one piece of evidence moves the target, in sizes of the entry concerned.
mod step {
    pub const NEAR_RETURN: u32 = 4;
    /// Weak evidence, but the only kind when keys all return after the same long delay.
    pub const FAR_RETURN: u32 = 1;
    pub const FREQUENT_HIT: u32 = NEAR_RETURN;
    /// A larger window might have served this hit as well.
    pub const RARE_HIT: u32 = NEAR_RETURN / 2;
}

/// Half the counters' range.
const FREQUENT: u8 = 8;

#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct WindowSizer {
    /// Where the evidence points, beyond the least window.
    target: Share,
    /// Follows `target`, up to `SLACK` below it.
    growth: Share,
    /// The weight of the newcomers since the last sign that a young entry is worth keeping.
    run_without_reuse: u64,
    /// Twice the longest recent such run that ended in a hit. A shorter run is no scan.
    longest_run: u64,
    /// The weight of the heaviest recent newcomer.
    heaviest: u64,
}

impl WindowSizer {
    pub fn growth(&self) -> Share {
        self.growth.min(MOST_GROWTH)
    }

    pub fn note_newcomer(&mut self, weight: u64) {
        self.run_without_reuse = self.run_without_reuse.saturating_add(weight);
        self.heaviest = self.heaviest.max(weight);
    }

    pub fn note_young_hit(&mut self) {
        self.longest_run = self.longest_run.max(self.run_without_reuse.saturating_mul(2));
        self.run_without_reuse = 0;
    }

    /// A refused key came back after `age` had been refused behind it. From far away only a second
    /// access counts: a later one speaks for frequency.
    pub fn note_return(&mut self, age: Share, count: u8, size: Share) {
        let step = if age < STRIP {
            step::NEAR_RETURN
        } else if count <= 2 && age.plus(self.growth) < Share::percent(100) {
            step::FAR_RETURN
        } else {
            return;
        };
        self.aim(self.target.plus(size.times(step)));
        self.run_without_reuse = 0;
    }

    pub fn note_probation_hit(&mut self, count: u8, size: Share) {
        let step = if count >= FREQUENT { step::FREQUENT_HIT } else { step::RARE_HIT };
        self.aim(self.target.minus(size.times(step)));
    }

    pub fn halve_records(&mut self) {
        self.longest_run /= 2;
        self.heaviest /= 2;
    }

    fn aim(&mut self, target: Share) {
        self.target = target.min(MOST_GROWTH);
        self.growth = self.growth.clamp(self.target.minus(SLACK), self.target);
    }
}

impl<E: PolicyEntries> Policy<'_, E> {
    /// Has room for a heavy newcomer, which would otherwise displace old entries unjudged.
    #[inline]
    pub(super) fn least_window(&self, capacity: u64) -> u64 {
        let heaviest = self.state.window.heaviest.min(STRIP.of(capacity));
        LEAST.of(capacity).max(heaviest).min(self.budget.waiting_room)
    }

    #[inline]
    pub(super) fn window(&self, capacity: u64) -> u64 {
        self.least_window(capacity).saturating_add(self.state.window.growth().of(capacity))
    }

    #[inline]
    pub(super) fn is_scanning(&self, capacity: u64) -> bool {
        let WindowSizer { run_without_reuse, longest_run, .. } = self.state.window;
        run_without_reuse > longest_run.min(self.window(capacity)).max(self.least_window(capacity))
    }
}
