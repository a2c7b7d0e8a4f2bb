//! The two words that describe a record, in the index and in checkpoints.
//!
//! ```text
//! fingerprint  | popularity 44 | superseded 1 | extra 1 | version 18 |
//! location     | page 34 | pages 7 | device 6 | scattered 1 | short checksum 16 |
//! ```

use crate::disk::{DeviceNumber, Page, PageRun, RecordKey};

/// A hash of a record's key. Two keys may share one; the record on disk tells them apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Fingerprint(pub u64);

impl Fingerprint {
    const POPULARITY_SHIFT: u32 = 20;
    const SUPERSEDED: u64 = 1 << 19;
    const EXTRA: u64 = 1 << 18;
    const VERSION: u64 = Self::EXTRA - 1;
    /// Half of the popularity bits choose the shard and half the bucket.
    const HALF: u32 = 22;

    /// The object's hash is keyed already, so a fixed mixer is enough; it never changes, because
    /// checkpoints hold its results. Only the hash's low half is used: a purge keeps no more.
    pub fn of(key: &RecordKey) -> Self {
        let popularity = mix(key.object as u64 ^ mix(key.block.into()));
        let version = mix(popularity ^ key.version) & Self::VERSION;
        Self(popularity >> Self::POPULARITY_SHIFT << Self::POPULARITY_SHIFT | version)
    }

    /// The key under which the policy counts accesses. Every version of a block has the same one,
    /// until it is superseded: then it must not live on its successor's hits.
    pub fn popularity(self) -> u64 {
        (if self.is_superseded() { mix(self.0) } else { self.0 }) >> Self::POPULARITY_SHIFT
    }

    pub fn shard(self, shards: usize) -> usize {
        (((self.0 >> (64 - Self::HALF)) * shards as u64) >> Self::HALF) as usize
    }

    pub(super) fn bucket(self, buckets: usize) -> usize {
        let bits = (self.0 >> Self::POPULARITY_SHIFT) & ((1 << Self::HALF) - 1);
        ((bits * buckets as u64) >> Self::HALF) as usize
    }

    /// Two of the lowest `width` bits, chosen independently of shard and bucket.
    pub(super) fn filter_bits(self, width: u32) -> u32 {
        let bit = |nine_bits: u32| 1 << (((nine_bits & 511) * width) >> 9);
        bit(self.0 as u32) | bit(self.0 as u32 >> 9)
    }

    /// Whether both name one record, superseded or not.
    pub fn matches(self, other: Self) -> bool {
        (self.0 ^ other.0) & !Self::SUPERSEDED == 0
    }

    pub fn is_other_version_of(self, other: Self) -> bool {
        (self.0 ^ other.0) >> Self::POPULARITY_SHIFT == 0
            && !self.is_extra()
            && !self.matches(other)
    }

    /// On a block, a newer version has been stored. On a head, a soft purge has made it stale.
    pub fn is_superseded(self) -> bool {
        self.0 & Self::SUPERSEDED != 0
    }

    /// The fingerprint as a look-up computes it.
    pub fn without_superseded(self) -> Self {
        Self(self.0 & !Self::SUPERSEDED)
    }

    pub fn superseded(self) -> Self {
        Self(self.0 | Self::SUPERSEDED)
    }

    /// Whether the slot holds only a further run of a scattered record.
    pub fn is_extra(self) -> bool {
        self.0 & Self::EXTRA != 0
    }

    pub fn extra(self) -> Self {
        Self(self.0 & !Self::SUPERSEDED | Self::EXTRA)
    }

    /// The fingerprint of the slot that an extra one belongs to.
    pub(super) fn primary(self) -> Self {
        Self(self.0 & !Self::EXTRA)
    }
}

/// A bijection in which each input bit flips half of the output: SplitMix64's last step.
fn mix(word: u64) -> u64 {
    let word = (word ^ word >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let word = (word ^ word >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ word >> 31
}

/// Where a run of a record's pages is. One word, so that one store publishes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DiskLocation(pub u64);

impl DiskLocation {
    pub const EMPTY: Self = Self(0);

    const SCATTERED: u64 = 1 << u16::BITS;
    const DEVICE_SHIFT: u32 = u16::BITS + 1;
    const DEVICE: u64 = ((1 << DeviceNumber::BITS) - 1) << Self::DEVICE_SHIFT;
    const PAGES_SHIFT: u32 = Self::DEVICE_SHIFT + DeviceNumber::BITS;
    const PAGE_SHIFT: u32 = Self::PAGES_SHIFT + PageRun::PAGES_BITS;
    /// No device has data in its last page, so this one stands for "in RAM".
    const NO_PAGE: Page = Page((1 << Page::BITS) - 1);

    pub fn on_disk(device: DeviceNumber, run: PageRun, short_checksum: u16) -> Self {
        let run = run.start.0 << Self::PAGE_SHIFT | u64::from(run.pages) << Self::PAGES_SHIFT;
        Self(run | u64::from(short_checksum)).on_device(device)
    }

    /// A record of `pages` that has not been written yet.
    pub fn waiting(pages: u8, short_checksum: u16) -> Self {
        Self::on_disk(DeviceNumber(0), PageRun { start: Self::NO_PAGE, pages }, short_checksum)
    }

    pub fn on_device(self, device: DeviceNumber) -> Self {
        Self(self.0 & !Self::DEVICE | u64::from(device.0) << Self::DEVICE_SHIFT & Self::DEVICE)
    }

    pub(super) fn scattered(self) -> Self {
        Self(self.0 | Self::SCATTERED)
    }

    pub fn is_empty(self) -> bool {
        self.run().pages == 0
    }

    pub fn is_waiting(self) -> bool {
        self.run().start == Self::NO_PAGE
    }

    /// Whether extra slots hold further runs.
    pub fn is_scattered(self) -> bool {
        self.0 & Self::SCATTERED != 0
    }

    pub fn device(self) -> DeviceNumber {
        DeviceNumber(((self.0 & Self::DEVICE) >> Self::DEVICE_SHIFT) as u8)
    }

    pub fn run(self) -> PageRun {
        let pages = (self.0 >> Self::PAGES_SHIFT) as u8 & ((1 << PageRun::PAGES_BITS) - 1);
        PageRun { start: Page(self.0 >> Self::PAGE_SHIFT), pages }
    }

    pub fn pages(self) -> u64 {
        self.run().pages.into()
    }

    /// Fifteen bits of the record's checksum, which tell it from other records of the same key, above
    /// one that is set if other records can be found only through it.
    pub fn short_checksum(self) -> u16 {
        self.0 as u16
    }
}

/// What an occupied slot holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IndexEntry {
    pub fingerprint: Fingerprint,
    pub location: DiskLocation,
}

impl IndexEntry {
    /// A hash of all that a checkpoint says of it, which leaves out the device's number.
    pub fn identity(self) -> u64 {
        mix(self.fingerprint.0 ^ mix(self.location.on_device(DeviceNumber(0)).0))
    }
}
