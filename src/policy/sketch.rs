//! A count-min sketch of 4-bit counters. A key's four counters share one block of 32 bytes, so
//! counting costs one cache miss.

use super::hash::{pick, spread};

pub const HIGHEST_COUNT: u8 = 15;
const SALT: u64 = 0x243f_6a88_85a3_08d3;

pub struct Sketch<'a> {
    blocks: &'a mut [[u64; 4]],
}

/// Where a key's counter lies in each word of its block.
fn shifts(bits: u64) -> [u32; 4] {
    [32, 40, 48, 56].map(|at| (bits >> at) as u32 & 60)
}

fn least(block: &[u64; 4], shifts: [u32; 4]) -> u64 {
    block
        .iter()
        .zip(shifts)
        .fold(HIGHEST_COUNT.into(), |least, (word, shift)| least.min(word >> shift & 15))
}

impl<'a> Sketch<'a> {
    #[inline]
    pub fn new(words: &'a mut [u64]) -> Self {
        Sketch { blocks: words.as_chunks_mut().0 }
    }

    #[inline]
    pub fn count(&self, hash: u64) -> u8 {
        let bits = spread(hash, SALT);
        self.blocks
            .get(pick(bits, self.blocks.len()))
            .map_or(0, |block| least(block, shifts(bits)) as u8)
    }

    /// Makes the key's count at least `count`. Counters that are already higher stay as they are:
    /// they overstate this key, and raising them would overstate others.
    #[inline]
    pub fn raise(&mut self, hash: u64, count: u8) {
        let bits = spread(hash, SALT);
        let Some(block) = self.blocks.get_mut(pick(bits, self.blocks.len())) else { return };
        for (word, shift) in block.iter_mut().zip(shifts(bits)) {
            *word +=
                u64::from(count.min(HIGHEST_COUNT)).saturating_sub(*word >> shift & 15) << shift;
        }
    }

    pub fn clear(&mut self) {
        self.blocks.fill([0; 4]);
    }

    pub fn halve(&mut self) {
        for word in self.blocks.as_flattened_mut() {
            *word = *word >> 1 & 0x7777_7777_7777_7777;
        }
    }
}
