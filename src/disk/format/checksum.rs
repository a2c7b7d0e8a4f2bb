//! A checksum that starts from a secret, so that stored bodies cannot pose as our own structures.
//!
//! It is XXH3 rather than CRC32C: without AVX-512 it takes a third of the time over bytes that are
//! in the CPU's caches, and about the same over those that are not.

use twox_hash::XxHash3_64;

/// The hash of some leading parts that are not stored with the data. Each seeds the next one's.
#[derive(Clone, Copy)]
pub struct ChecksumSeed(u64);

/// Every structure but the superblock opens with its checksum.
const CHECKSUM_SIZE: usize = 4;

impl ChecksumSeed {
    pub fn new(leading: &[u8]) -> Self {
        Self(0).then(leading)
    }

    pub fn then(self, more: &[u8]) -> Self {
        Self(XxHash3_64::oneshot_with_seed(self.0, more))
    }

    pub fn checksum(self, bytes: &[u8]) -> u32 {
        self.then(bytes).0 as u32
    }

    /// Fills the first four bytes with the checksum of the rest.
    pub fn sign(self, bytes: &mut [u8]) {
        if let Some((checksum, rest)) = bytes.split_first_chunk_mut::<CHECKSUM_SIZE>() {
            *checksum = self.checksum(rest).to_le_bytes();
        }
    }

    pub fn verifies(self, bytes: &[u8]) -> bool {
        let parts = bytes.split_first_chunk::<CHECKSUM_SIZE>();
        parts.is_some_and(|(checksum, rest)| u32::from_le_bytes(*checksum) == self.checksum(rest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksum_is_the_low_half_of_xxh3() {
        // The reference implementation's value for no bytes and a seed of zero.
        let mut bytes = *b"....";
        ChecksumSeed(0).sign(&mut bytes);
        assert_eq!(bytes, (0x2d06_8005_38d3_94c2_u64 as u32).to_le_bytes());
    }

    #[test]
    fn a_checksum_holds_only_under_every_part_of_its_seed() {
        let mut bytes = *b"....56789";
        ChecksumSeed::new(b"12").then(b"34").sign(&mut bytes);
        assert!(ChecksumSeed::new(b"12").then(b"34").verifies(&bytes));
        assert!(!ChecksumSeed::new(b"13").then(b"34").verifies(&bytes));
        assert!(!ChecksumSeed::new(b"12").then(b"35").verifies(&bytes));
    }
}
