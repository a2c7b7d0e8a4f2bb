//! Keys that left lately, and how long ago.
//!
//! A list would cost links. Instead each ghost is a 32-bit cell in a small bucket, stamped with a
//! clock that advances as others leave for the same cause. Its age says how much more room would
//! have kept it.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::{Cause, pick, spread};

const SALT: u64 = 0x1319_8a2e_0370_7344;

/// An age of this many ticks means that as many have left since as the cache holds.
pub const TURNOVER: u32 = 256;

/// One clock for each cause, in ticks with 32 bits of fraction.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct GhostClocks([u64; 2]);

impl GhostClocks {
    fn now(&self, cause: Cause) -> u16 {
        (self.0[cause as usize] >> 32) as u16
    }

    /// A cell is, from the lowest bit: stamp (16), cause (1), fingerprint (15). Zero is empty.
    fn read(&self, cell: u32) -> Ghost {
        let cause = if cell >> 16 & 1 == 0 { Cause::Refused } else { Cause::Displaced };
        Ghost {
            cause,
            age: if cell == 0 {
                u32::MAX
            } else {
                self.now(cause).wrapping_sub(cell as u16).into()
            },
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ghost {
    pub cause: Cause,
    pub age: u32,
}

pub struct Ghosts<'a> {
    words: &'a mut [u64],
}

impl<'a> Ghosts<'a> {
    #[inline]
    pub fn new(words: &'a mut [u64]) -> Self {
        Ghosts { words }
    }

    #[inline]
    fn bucket(&mut self, hash: u64) -> Option<(&mut [u32; 4], u32)> {
        let bits = spread(hash, SALT);
        let buckets = self.words.as_chunks_mut::<2>().0;
        let bucket = buckets.get_mut(pick(bits, buckets.len()))?;
        Some((zerocopy::transmute_mut!(bucket), ((bits >> 49) as u32).max(1)))
    }

    #[inline]
    pub fn add(&mut self, clocks: &mut GhostClocks, hash: u64, cause: Cause, residents: u64) {
        let clock = &mut clocks.0[cause as usize];
        *clock = clock.wrapping_add((u64::from(TURNOVER) << 32) / residents.max(1));
        let Some((bucket, fingerprint)) = self.bucket(hash) else { return };
        if let Some(oldest) = bucket.iter_mut().max_by_key(|cell| clocks.read(**cell).age) {
            *oldest = fingerprint << 17 | (cause as u32) << 16 | u32::from(clocks.now(cause));
        }
    }

    /// Finds the key's ghost and forgets it.
    #[inline]
    pub fn take(&mut self, clocks: &GhostClocks, hash: u64) -> Option<Ghost> {
        let (bucket, fingerprint) = self.bucket(hash)?;
        let cell = bucket.iter_mut().find(|cell| **cell >> 17 == fingerprint)?;
        Some(clocks.read(std::mem::take(cell)))
    }

    /// `tinylfu` keeps no ghosts, and uses their words as its doorkeeper: a Bloom filter with three
    /// bits of one word for each key.
    fn door(&self, hash: u64) -> (usize, u64) {
        let bits = spread(hash, SALT);
        (
            pick(bits, self.words.len()),
            [32, 40, 48].iter().fold(0, |mask, at| mask | 1 << (bits >> at & 63)),
        )
    }

    pub fn has_knocked(&self, hash: u64) -> bool {
        let (at, mask) = self.door(hash);
        self.words.get(at).is_some_and(|word| word & mask == mask)
    }

    pub fn knock(&mut self, hash: u64) {
        let (at, mask) = self.door(hash);
        if let Some(word) = self.words.get_mut(at) {
            *word |= mask;
        }
    }

    pub fn clear(&mut self) {
        self.words.fill(0);
    }
}
