//! Keys that were refused lately, and how long ago.
//!
//! A list would cost links. Instead each ghost is a 32-bit cell in a bucket of four: a fingerprint,
//! and a reading of how much had been refused by then. A ghost's age is thus the extra room that
//! would have kept it, however many cells there are.

use super::hash::{pick, spread};
use super::share::{Share, WrappingCounter};

const SALT: u64 = 0x1319_8a2e_0370_7344;

const READING_BITS: u32 = 14;

/// Fine enough to tell a hundredth of the capacity. It wraps after 128 capacities, long after
/// a cell has been reused.
pub type Refusals = WrappingCounter<7, READING_BITS>;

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
        Some((zerocopy::transmute_mut!(bucket), ((bits >> (32 + READING_BITS)) as u32).max(1)))
    }

    /// Takes the place of an empty cell, or else of the oldest in its bucket.
    #[inline]
    pub fn add(&mut self, refusals: Refusals, hash: u64) {
        let Some((bucket, fingerprint)) = self.bucket(hash) else { return };
        if let Some(cell) =
            bucket.iter_mut().max_by_key(|cell| (**cell == 0, refusals.since(**cell)))
        {
            *cell = fingerprint << READING_BITS | refusals.reading();
        }
    }

    /// The age of the key's ghost, which is then forgotten.
    #[inline]
    pub fn take(&mut self, refusals: Refusals, hash: u64) -> Option<Share> {
        let (bucket, fingerprint) = self.bucket(hash)?;
        let cell = bucket.iter_mut().find(|cell| **cell >> READING_BITS == fingerprint)?;
        Some(refusals.since(std::mem::take(cell)))
    }

    /// `tinylfu` keeps no ghosts, and uses their words as its doorkeeper: a Bloom filter with three
    /// bits of one word for each key.
    fn doorkeeper_bits(&self, hash: u64) -> (usize, u64) {
        let bits = spread(hash, SALT);
        (
            pick(bits, self.words.len()),
            [32, 40, 48].iter().fold(0, |mask, at| mask | 1 << (bits >> at & 63)),
        )
    }

    pub fn doorkeeper_contains(&self, hash: u64) -> bool {
        let (at, mask) = self.doorkeeper_bits(hash);
        self.words.get(at).is_some_and(|word| word & mask == mask)
    }

    pub fn doorkeeper_add(&mut self, hash: u64) {
        let (at, mask) = self.doorkeeper_bits(hash);
        if let Some(word) = self.words.get_mut(at) {
            *word |= mask;
        }
    }

    pub fn clear(&mut self) {
        self.words.fill(0);
    }
}
