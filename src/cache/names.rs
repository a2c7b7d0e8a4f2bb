//! How objects, their versions and their blocks are named.

use std::hash::Hasher;
use std::ops::Range;

use siphasher::sip::SipHasher13;
use siphasher::sip128::SipHasher13 as SipHasher128;

use crate::store::RecordKey;

/// Bytes of body in a block: the unit of look-up, admission and eviction.
pub const BLOCK_SIZE: u64 = 256 << 10;

/// The largest body whose blocks can all be numbered: just under a pebibyte.
pub const LARGEST_OBJECT: u64 = (u32::MAX as u64 - 1) * BLOCK_SIZE;

/// The slots for an object's variants after the first.
pub(super) const SIBLINGS: u8 = 32;

/// The slots that one variant may use. Four keep a dozen variants from displacing each other,
/// and bound a look-up's reads.
pub(super) const PROBES: u8 = 4;

/// The keyed hash of a cache key, or of one of its variants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ObjectId(pub(super) u128);

impl ObjectId {
    #[cfg(test)]
    pub const ANY: Self = Self(1);

    /// Evenly spread bits, for choosing a shard or a bucket.
    pub fn short(self) -> u64 {
        self.0 as u64
    }

    /// What the blocks of one variant are filed under. An id is as secret as the secret, so it can
    /// key the hash.
    pub fn variant(self, selector: &[u8]) -> Self {
        if selector.is_empty() { self } else { KeyHasher(self.0.to_le_bytes()).object(selector) }
    }

    /// Where a further variant's head is filed. Only the low six bits differ, which is how the
    /// store finds every head of a purged URL from the purge's hash alone.
    pub(super) fn sibling(self, slot: u8) -> Self {
        Self(self.0 ^ (u128::from(slot) + 1))
    }

    pub(super) fn head(self) -> RecordKey {
        RecordKey { object: self.0, block: 0, version: 0 }
    }

    /// Where a body is filed that has been detached from the head at this id.
    pub(super) fn detached_body(self, version: Version) -> RecordKey {
        RecordKey { version: version.0, ..self.head() }
    }

    pub(super) fn block(self, version: Version, number: BlockNumber) -> RecordKey {
        RecordKey { object: self.0, block: number.0.saturating_add(1), version: version.0 }
    }
}

/// Where an object's records are filed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ObjectAddress {
    pub partition: usize,
    pub id: ObjectId,
}

impl ObjectAddress {
    pub(super) fn sibling(self, slot: u8) -> Self {
        Self { id: self.id.sibling(slot), ..self }
    }

    pub(super) fn siblings(self) -> impl Iterator<Item = Self> {
        (0..SIBLINGS).map(move |slot| self.sibling(slot))
    }
}

/// A purge's place in order. Each head carries that of the last purge before it was requested.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct PurgeSequence(pub(super) u64);

/// Names one body. It is random, not derived from the validator, so that a purge holds even
/// against an origin that changes a body and keeps its ETag.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Version(pub(super) u64);

impl Version {
    pub fn fresh() -> Self {
        Self(fastrand::u64(1..))
    }
}

/// A block's position in its body, from zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BlockNumber(u32);

impl BlockNumber {
    pub fn holding(offset: u64) -> Self {
        Self(u32::try_from(offset / BLOCK_SIZE).unwrap_or(u32::MAX))
    }

    /// The blocks that hold any of these bytes.
    pub fn covering(bytes: &Range<u64>) -> impl Iterator<Item = Self> + use<> {
        let first = Self::holding(bytes.start).0;
        let end = Self::holding(bytes.end.saturating_add(BLOCK_SIZE - 1)).0;
        (first..if bytes.is_empty() { first } else { end }).map(Self)
    }

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    pub fn start(self) -> u64 {
        u64::from(self.0) * BLOCK_SIZE
    }

    /// Where it ends in a body of this length.
    pub fn end(self, length: u64) -> u64 {
        (self.start() + BLOCK_SIZE).min(length)
    }
}

/// Hashes keyed by the devices' secret, so that nobody outside can aim at a bucket or a counter.
#[derive(Clone, Copy)]
pub struct KeyHasher([u8; 16]);

impl KeyHasher {
    pub(super) fn new(secret: [u8; 16]) -> Self {
        Self(secret)
    }

    pub fn object(&self, key: &[u8]) -> ObjectId {
        ObjectId(SipHasher128::new_with_key(&self.0).hash(key).as_u128())
    }

    /// A hasher that can be asked for the hash of each prefix as it goes.
    pub(super) fn running(&self) -> impl Hasher + use<> {
        SipHasher13::new_with_key(&self.0)
    }

    pub(super) fn text(&self, text: &[u8]) -> u64 {
        let mut hasher = self.running();
        hasher.write(text);
        hasher.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_span_is_covered_by_the_blocks_it_touches() {
        let covering = |span| BlockNumber::covering(&span).map(|block| block.0).collect::<Vec<_>>();
        assert_eq!(covering(0..BLOCK_SIZE), [0]);
        assert_eq!(covering(BLOCK_SIZE - 1..BLOCK_SIZE + 1), [0, 1]);
        assert_eq!(covering(2 * BLOCK_SIZE..2 * BLOCK_SIZE + 1), [2]);
        assert_eq!(covering(7..7), [0_u32; 0]);
    }

    #[test]
    fn names_depend_on_the_secret_and_never_coincide() {
        let (hasher, other) = (KeyHasher::new([1; 16]), KeyHasher::new([2; 16]));
        let object = hasher.object(b"/a");
        assert_ne!(object, other.object(b"/a"));
        assert_ne!(object.variant(&[3]), object.sibling(3));
        assert_ne!(object.head(), object.block(Version(0), BlockNumber::holding(0)));
    }
}
