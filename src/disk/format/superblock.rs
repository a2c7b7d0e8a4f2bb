//! The first two pages of a device: whose it is, how it is laid out, and which run used it last.

use std::io;

use zerocopy::little_endian::{U32, U64, U128};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::checksum::ChecksumSeed;
use super::layout::{DeviceLayout, SUPERBLOCK_COPIES};
use crate::buffer::{Buffer, PAGE_SIZE};
use crate::disk::address::Page;
use crate::disk::medium::Medium;

pub const FORMAT_VERSION: u32 = 2;
/// Version 1 is version 2 without the additions, so rewriting the superblock is all its migration.
const READABLE_VERSIONS: std::ops::RangeInclusive<u32> = 1..=FORMAT_VERSION;
const MAGIC: [u8; 8] = *b"\x89tenure\n";

/// How much of each end of a device must be zeros for it to count as blank: file systems, volume
/// managers and RAID all keep their labels within 1 MiB of an end.
const LABEL_PAGES: u64 = 256;
/// Pages looked at between the ends.
const SAMPLES: u64 = 64;

/// What the devices of one cache share.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct CacheIdentity {
    pub identity: u128,
    pub secret: [u8; 16],
}

#[derive(Clone, Copy)]
pub struct Superblock {
    pub set: CacheIdentity,
    pub identity: u128,
    pub layout: DeviceLayout,
    /// Counts the runs that have started on this device; of two copies the higher is the newer.
    pub starts: u64,
    pub run: u128,
    /// The identities of the last run's devices, combined.
    pub device_set: u128,
    /// The journal's generation when the last run started. An older one is not the whole journal.
    pub journal_generation: u64,
}

/// Magic and version keep their places in every format, and so does the checksum of the page.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct StoredSuperblock {
    magic: [u8; 8],
    checksum: U32,
    version: U32,
    set: U128,
    secret: [u8; 16],
    identity: U128,
    size: U64,
    starts: U64,
    run: U128,
    device_set: U128,
    journal_generation: U64,
    /// From version 2 on.
    front_journal: U64,
}

pub enum DeviceContent {
    Ours {
        superblock: Superblock,
        copy: usize,
    },
    /// Ours, but neither copy can be trusted.
    Damaged,
    Blank,
    OtherVersion(u32),
    Foreign,
}

impl Superblock {
    /// The seed of the checksums of this device's own structures.
    pub fn seed(&self) -> ChecksumSeed {
        ChecksumSeed::new(&self.set.secret).then(&self.identity.to_le_bytes())
    }

    /// Replaces both copies, so that one is whole at any moment. `trusted` is written last.
    pub fn write(&self, medium: &(dyn Medium + 'static), trusted: usize) -> io::Result<()> {
        let stored = StoredSuperblock {
            magic: MAGIC,
            checksum: U32::ZERO,
            version: FORMAT_VERSION.into(),
            set: self.set.identity.into(),
            secret: self.set.secret,
            identity: self.identity.into(),
            size: self.layout.size().into(),
            starts: self.starts.into(),
            run: self.run.into(),
            device_set: self.device_set.into(),
            journal_generation: self.journal_generation.into(),
            front_journal: self.layout.front_journal().into(),
        };
        let mut page = Buffer::zeroed(1);
        page[..size_of::<StoredSuperblock>()].copy_from_slice(stored.as_bytes());
        ChecksumSeed::new(&MAGIC).sign(&mut page[MAGIC.len()..]);
        medium.write_copies(&page, Page(0), trusted)
    }

    /// The superblock that is on this device now, and its trusted copy.
    pub fn reread(&self, medium: &(dyn Medium + 'static)) -> io::Result<(Self, usize)> {
        match DeviceContent::of(medium)? {
            DeviceContent::Ours { superblock, copy } if superblock.identity == self.identity => {
                Ok((superblock, copy))
            }
            _ => Err(io::Error::other("its superblock is gone")),
        }
    }

    fn parse(stored: &StoredSuperblock) -> Option<Self> {
        let layout = DeviceLayout::of(stored.size.get())?;
        Some(Self {
            set: CacheIdentity { identity: stored.set.get(), secret: stored.secret },
            identity: stored.identity.get(),
            layout: match stored.version.get() {
                1 => layout,
                _ => layout.with_front_journal(stored.front_journal.get())?,
            },
            starts: stored.starts.get(),
            run: stored.run.get(),
            device_set: stored.device_set.get(),
            journal_generation: stored.journal_generation.get(),
        })
    }
}

impl DeviceContent {
    pub fn of(medium: &(dyn Medium + 'static)) -> io::Result<Self> {
        let pages = medium.read_or_zero(Page(0), SUPERBLOCK_COPIES, 1);
        let mut newest: Option<(Superblock, usize)> = None;
        let mut versions = Vec::new();
        for (copy, page) in pages.chunks(PAGE_SIZE).enumerate() {
            let stored = StoredSuperblock::ref_from_prefix(page).map(|(stored, _)| stored);
            let Some(stored) = stored.ok().filter(|stored| stored.magic == MAGIC) else { continue };
            let version = stored.version.get();
            versions.push(version);
            if !ChecksumSeed::new(&MAGIC).verifies(&page[MAGIC.len()..]) {
                continue;
            }
            if !READABLE_VERSIONS.contains(&version) {
                return Ok(Self::OtherVersion(version));
            }
            let newer = |found: &Superblock| newest.is_none_or(|(n, _)| found.starts > n.starts);
            if let Some(found) = Superblock::parse(stored).filter(newer) {
                newest = Some((found, copy));
            }
        }
        Ok(match (newest, versions.first()) {
            (Some((superblock, copy)), _) => Self::Ours { superblock, copy },
            _ if versions.iter().any(|version| READABLE_VERSIONS.contains(version)) => {
                Self::Damaged
            }
            (None, Some(&version)) => Self::OtherVersion(version),
            (None, None) if is_blank(medium)? => Self::Blank,
            (None, None) => Self::Foreign,
        })
    }
}

fn is_blank(medium: &(dyn Medium + 'static)) -> io::Result<bool> {
    let pages = medium.size()?.div_ceil(PAGE_SIZE as u64);
    let ends = [0, pages.saturating_sub(LABEL_PAGES)].map(|first| (first, LABEL_PAGES.min(pages)));
    let between = (1..SAMPLES.min(pages)).map(|sample| (pages / SAMPLES * sample, 1));
    for (first, count) in ends.into_iter().chain(between) {
        let bytes = medium.read_pages(Page(first), count as usize)?;
        if bytes.chunks(PAGE_SIZE).any(|page| page != [0; PAGE_SIZE]) {
            return Ok(false);
        }
    }
    Ok(true)
}
