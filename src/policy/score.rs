//! An entry's score: its count of accesses, which decays, times what a hit on it is worth.
//!
//! Scores are logarithms, in 64ths of a doubling. An entry stores its score plus the time, which is
//! measured in half-lives and in the same unit. So the passing of time lowers every score without
//! touching any entry, and never changes their order.
//!
//! Stored scores are sorted into [`LEVELS`] levels. Like the slots of a timing wheel, the levels are
//! reused as time passes: the lowest, once empty, becomes the highest.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::share::Share;

/// One doubling of a score, and one half-life of time.
pub const DOUBLING: i32 = 64;

/// Scores in one level differ by under 9 %.
pub const LEVEL_WIDTH: i32 = DOUBLING / 8;
pub const LEVELS: usize = 256;

/// The score at the lowest level. An entry that was requested once gets here after 18 half-lives.
const LOWEST: i32 = -18 * DOUBLING;
const HIGHEST: i32 = LOWEST + (LEVELS as i32 - 1) * LEVEL_WIDTH;

const SCORE_BITS: u32 = 12;
const SCORE_MASK: i32 = (1 << SCORE_BITS) - 1;

pub fn logarithm(value: f32) -> i32 {
    // The offset makes the cast round to nearest, and is far below any useful value.
    const OFFSET: i32 = 64 * DOUBLING;
    (value.log2() * DOUBLING as f32 + (OFFSET as f32 + 0.5)) as u16 as i32 - OFFSET
}

pub fn power(logarithm: i32) -> f32 {
    (logarithm as f32 / DOUBLING as f32).exp2()
}

/// What a hit is worth for each page that the entry takes, from 1/256 to about 256 times the usual.
/// It is a logarithm in quarters of a doubling.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Worth(i8);

impl Worth {
    const STEP: i32 = DOUBLING / 4;

    pub fn nearest(factor: f32) -> Worth {
        Worth((logarithm(factor) + Worth::STEP / 2).div_euclid(Worth::STEP).clamp(-32, 31) as i8)
    }

    /// From the low six bits, in two's complement.
    pub fn from_bits(bits: u8) -> Worth {
        Worth((bits << 2) as i8 >> 2)
    }

    pub fn bits(self) -> u8 {
        self.0 as u8 & 63
    }

    pub fn logarithm(self) -> i32 {
        i32::from(self.0) * Worth::STEP
    }

    /// The worth of a hit on `weight` pages. It is an integer, so that sums of it do not drift.
    #[inline]
    pub fn of(self, weight: u64) -> u64 {
        const QUARTERS: [u64; 4] = [16, 19, 23, 27];
        let steps = (self.0 + 32) as usize;
        weight.saturating_mul(QUARTERS[steps % 4] << (steps / 4))
    }
}

/// What `generational` keeps in an entry's metadata: a stored score (12 bits) and a worth (6).
#[derive(Clone, Copy)]
pub struct Rank(pub u32);

impl Rank {
    #[inline]
    pub fn new(score: i32, worth: Worth, now: DecayTime) -> Rank {
        let stored = (score.clamp(LOWEST + DOUBLING, HIGHEST) + now.reading()) & SCORE_MASK;
        Rank(stored as u32 | u32::from(worth.bits()) << SCORE_BITS)
    }

    pub fn worth(self) -> Worth {
        Worth::from_bits((self.0 >> SCORE_BITS) as u8)
    }

    /// A young entry that is left alone for 50 half-lives is overrated once, which does no harm.
    #[inline]
    pub fn score(self, now: DecayTime) -> i32 {
        HIGHEST - ((HIGHEST + now.reading() - self.0 as i32) & SCORE_MASK)
    }

    #[inline]
    pub fn count(self, now: DecayTime) -> f32 {
        power(self.score(now) - self.worth().logarithm())
    }

    pub fn level(self) -> usize {
        self.0 as usize / LEVEL_WIDTH as usize % LEVELS
    }
}

/// The half-lives that have passed, with 32 bits of fraction.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(transparent)]
pub struct DecayTime(u64);

impl DecayTime {
    const FRACTION_BITS: u32 = 32;

    /// Moves by one level at most, so that no level is skipped.
    #[inline]
    pub fn after(self, half_lives: Share) -> DecayTime {
        let step = half_lives.of(1 << Self::FRACTION_BITS);
        DecayTime(self.0.wrapping_add(step.min((LEVEL_WIDTH as u64) << Self::FRACTION_BITS >> 6)))
    }

    pub fn half_lives(self) -> u64 {
        self.0 >> Self::FRACTION_BITS
    }

    /// How far a count has decayed since the last whole half-life: from 1 down to a half.
    pub fn decay_since_halving(self) -> f32 {
        power(-(self.reading() % DOUBLING))
    }

    pub fn lowest_level(self) -> usize {
        Rank(((self.reading() + LOWEST) & SCORE_MASK) as u32).level()
    }

    /// The number of levels between the lowest and that of `rank`.
    pub fn height(self, rank: Rank) -> usize {
        (rank.level() + LEVELS - self.lowest_level()) % LEVELS
    }

    /// The highest score in the level at this height.
    pub fn score_at(self, height: usize) -> i32 {
        LOWEST + (height as i32 + 1) * LEVEL_WIDTH - 1 - self.reading() % LEVEL_WIDTH
    }

    fn reading(self) -> i32 {
        (self.0 >> (Self::FRACTION_BITS - DOUBLING.ilog2())) as i32 & SCORE_MASK
    }
}
