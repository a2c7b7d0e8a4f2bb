//! From an entry's hash to positions in the sketch and the ghost table.

/// The bits of a popularity hash that count: the index has room to keep no more.
pub const HASH_MASK: u64 = (1 << 44) - 1;

/// Spreads the bits of a hash that count over the whole word, differently for each `salt`. Callers
/// choose shards and buckets by some of those bits, so they cannot be used unmixed.
#[inline]
pub fn spread(hash: u64, salt: u64) -> u64 {
    // The fraction of the golden ratio, and an odd number with well-mixed bits.
    let product = u128::from((hash & HASH_MASK) ^ salt) * 0x9e37_79b9_7f4a_7c15;
    ((product >> 64) as u64 ^ product as u64).wrapping_mul(0xd6e8_feb8_6659_fd93).rotate_left(32)
}

/// Maps the low half of `bits` evenly onto `0..count`.
#[inline]
pub fn pick(bits: u64, count: usize) -> usize {
    ((u64::from(bits as u32) * count as u64) >> 32) as usize
}
