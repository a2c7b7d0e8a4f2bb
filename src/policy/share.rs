//! Fractions of a cache's capacity. What a policy learns is kept in these, so it holds when the
//! budget changes.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// Fixed-point with 32 bits of fraction. The arithmetic saturates, since a share may come from
/// damaged memory.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    FromBytes,
    IntoBytes,
    Immutable,
    KnownLayout,
)]
#[repr(transparent)]
pub struct Share(u64);

impl Share {
    const BITS: u32 = 32;

    pub const fn percent(percent: u32) -> Share {
        Share(((percent as u64) << Share::BITS) / 100)
    }

    /// At most the whole.
    #[inline]
    pub fn ratio(part: u64, whole: u64) -> Share {
        Share(((part as f32 / whole.max(1) as f32).min(1.0) * (1u64 << Share::BITS) as f32) as u64)
    }

    #[inline]
    pub fn of(self, whole: u64) -> u64 {
        u64::try_from((u128::from(self.0) * u128::from(whole)) >> Share::BITS).unwrap_or(u64::MAX)
    }

    pub fn plus(self, other: Share) -> Share {
        Share(self.0.saturating_add(other.0))
    }

    pub fn minus(self, other: Share) -> Share {
        Share(self.0.saturating_sub(other.0))
    }

    pub fn part(self, part: Share) -> Share {
        Share(part.of(self.0))
    }

    pub fn times(self, factor: u32) -> Share {
        Share(self.0.saturating_mul(factor.into()))
    }
}

/// A running sum of shares of the capacity. A reading has `FRACTION` bits
/// below the point and `WIDTH` in all, and wraps round.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(transparent)]
pub struct WrappingCounter<const FRACTION: u32, const WIDTH: u32>(u64);

impl<const FRACTION: u32, const WIDTH: u32> WrappingCounter<FRACTION, WIDTH> {
    const MASK: u32 = (1 << WIDTH) - 1;

    pub fn advance(&mut self, share: Share) {
        self.0 = self.0.wrapping_add(share.0);
    }

    pub fn reading(self) -> u32 {
        (self.0 >> (Share::BITS - FRACTION)) as u32 & Self::MASK
    }

    pub fn since(self, reading: u32) -> Share {
        Share(
            u64::from(self.reading().wrapping_sub(reading) & Self::MASK)
                << (Share::BITS - FRACTION),
        )
    }
}
