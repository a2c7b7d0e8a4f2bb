//! CRC32C that starts from a secret, so that stored bodies cannot pose as our own structures.

use crc_fast::{CrcAlgorithm, Digest};

/// The state of a CRC32C after some leading bytes that are not stored with the data.
#[derive(Clone, Copy)]
pub struct Seed(u32);

/// Every structure but the superblock opens with its checksum.
const CHECKSUM_SIZE: usize = 4;

impl Seed {
    pub fn new(leading: &[u8]) -> Self {
        Self(u32::MAX).then(leading)
    }

    pub fn then(self, more: &[u8]) -> Self {
        let mut digest = Digest::new_with_init_state(CrcAlgorithm::Crc32Iscsi, self.0.into());
        digest.update(more);
        Self(digest.get_state() as u32)
    }

    /// Fills the first four bytes with the checksum of the rest.
    pub fn sign(self, bytes: &mut [u8]) {
        if let Some((checksum, rest)) = bytes.split_first_chunk_mut::<CHECKSUM_SIZE>() {
            *checksum = (!self.then(rest).0).to_le_bytes();
        }
    }

    pub fn verifies(self, bytes: &[u8]) -> bool {
        let parts = bytes.split_first_chunk::<CHECKSUM_SIZE>();
        parts.is_some_and(|(checksum, rest)| u32::from_le_bytes(*checksum) == !self.then(rest).0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksum_is_crc32c_of_the_seed_and_the_bytes() {
        let mut bytes = *b"....56789";
        Seed::new(b"12").then(b"34").sign(&mut bytes);
        assert_eq!(bytes[..4], 0xe306_9283_u32.to_le_bytes());
        assert!(Seed::new(b"1234").verifies(&bytes));
        assert!(!Seed::new(b"1235").verifies(&bytes));
    }
}
