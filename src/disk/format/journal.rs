//! The journal as it lies on one device.
//!
//! It has two halves. Purges are appended to one until it is full; then those that still stand are
//! rewritten to the other under a new generation. The halves interleave in stripes, so that nothing
//! moves when a resize changes the journal's length.
//!
//! A half is a row of sheets, each stored as twin pages. An append writes the grown sheet over one
//! twin and syncs before it touches the other, so a torn write never takes an acknowledged purge
//! with it, and afterwards neither does damage to one page.

use std::io;

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use super::checksum::ChecksumSeed;
use super::layout::DeviceLayout;
use super::purge::{
    JournalBatch, JournalEntry, JournalSequence, Purge, PurgeKind, unix_microseconds,
};
use super::superblock::Superblock;
use crate::buffer::{Buffer, PAGE_SIZE};
use crate::disk::address::Page;
use crate::disk::medium::Medium;

const MAGIC: [u8; 4] = *b"tnrJ";
const SHEET_ENTRIES: usize = 126;
const STRIPE_SHEETS: usize = 16;
const STRIPE_PAGES: usize = 2 * STRIPE_SHEETS;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct JournalPage {
    checksum: U32,
    magic: [u8; 4],
    generation: U64,
    retired_through: U64,
    latest_purge_sequence: U64,
    number: U32,
    /// How many sheets the rewrite that began this generation wrote.
    rewritten: U32,
    count: U16,
    /// 1 if an append wrote this page, which proves that the rewrite had finished.
    appended: u8,
    reserved: [u8; 21],
    entries: [StoredEntry; SHEET_ENTRIES],
}

const _: () = assert!(size_of::<JournalPage>() == PAGE_SIZE);

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct StoredEntry {
    hash: U64,
    sequence: U64,
    mark: U64,
    prefix_length: U32,
    scope: u8,
    soft: u8,
    reserved: [u8; 2],
}

impl From<&JournalEntry> for StoredEntry {
    fn from(&JournalEntry { purge, mark }: &JournalEntry) -> Self {
        let (scope, prefix_length) = match purge.scope {
            PurgeKind::Url => (0, 0),
            PurgeKind::Prefix { length } => (1, length),
            PurgeKind::Tag => (2, 0),
            PurgeKind::All => (3, 0),
        };
        Self {
            hash: purge.hash.into(),
            sequence: purge.sequence.into(),
            mark: mark.0.into(),
            prefix_length: prefix_length.into(),
            scope,
            soft: purge.soft.into(),
            reserved: [0; 2],
        }
    }
}

impl From<&StoredEntry> for JournalEntry {
    fn from(stored: &StoredEntry) -> Self {
        let scope = match stored.scope {
            0 => PurgeKind::Url,
            1 => PurgeKind::Prefix { length: stored.prefix_length.get() },
            2 => PurgeKind::Tag,
            _ => PurgeKind::All,
        };
        let (hash, sequence) = (stored.hash.get(), stored.sequence.get());
        let purge = Purge { scope, hash, soft: stored.soft == 1, sequence };
        Self { purge, mark: JournalSequence(stored.mark.get()) }
    }
}

fn sheets_in_half(layout: DeviceLayout) -> usize {
    (layout.journal().end.0 - layout.journal().start.0) as usize / 4
}

/// The first of a sheet's twin pages.
fn sheet_page(layout: DeviceLayout, half: usize, sheet: usize) -> Page {
    let stripe = sheet / STRIPE_SHEETS * 2 + half;
    layout.journal().start.plus((stripe * STRIPE_PAGES + sheet % STRIPE_SHEETS * 2) as u64)
}

/// What one device's journal held at start.
#[derive(Default)]
pub struct JournalContents {
    pub found: JournalBatch,
    /// False if a purge that was acknowledged may be missing.
    pub is_whole: bool,
    /// The generation with which the device's last run began: the same on all of that run's devices.
    pub started: u64,
    /// The half to keep until the other has been rewritten.
    half: usize,
    generation: u64,
}

#[derive(Default)]
struct Half {
    generation: u64,
    is_whole: bool,
    was_appended_to: bool,
}

impl JournalContents {
    pub fn read(medium: &(dyn Medium + 'static), superblock: &Superblock) -> Self {
        let mut found = JournalBatch::default();
        let halves = [0, 1].map(|half| read_half(medium, superblock, half, &mut found));
        let rank = |half: &Half| (half.is_whole, half.generation);
        let half = usize::from(rank(&halves[1]) > rank(&halves[0]));
        let (kept, other) = (&halves[half], &halves[1 - half]);
        let superseded = kept.generation < superblock.journal_generation
            || other.generation > kept.generation && other.was_appended_to;
        Self {
            found,
            is_whole: kept.is_whole && !superseded,
            started: superblock.journal_generation,
            half,
            generation: kept.generation.max(other.generation).max(superblock.journal_generation),
        }
    }

    /// The highest generation that the device has seen.
    pub fn generation(&self) -> u64 {
        self.generation
    }
}

/// Adds a half's entries to `found`. Even an unfinished rewrite holds only true ones.
fn read_half(
    medium: &(dyn Medium + 'static),
    superblock: &Superblock,
    half: usize,
    found: &mut JournalBatch,
) -> Half {
    let (layout, seed) = (superblock.layout, superblock.seed());
    let mut state = Half::default();
    let (mut present, mut expected) = (0, 1);
    // Only a sheet with room left is known to be the last. After any other, a gap may be damage.
    let mut has_ended = false;
    for first in (0..sheets_in_half(layout)).step_by(STRIPE_SHEETS) {
        let pages = medium.read_or_zero(sheet_page(layout, half, first), STRIPE_PAGES, 1);
        let sheets = pages.chunks(PAGE_SIZE).enumerate().filter_map(|(position, page)| {
            let sheet =
                JournalPage::ref_from_bytes(page).ok().filter(|sheet| sheet.magic == MAGIC)?;
            let in_place = sheet.number.get() as usize == first + position / 2;
            (in_place && seed.verifies(page)).then_some(sheet)
        });
        let mut sheets: Vec<_> = sheets.collect();
        if state.generation == 0 {
            state.generation = sheets.iter().map(|s| s.generation.get()).max().unwrap_or(0);
        }
        sheets.retain(|sheet| sheet.generation.get() == state.generation);
        if sheets.is_empty() && has_ended {
            break;
        }
        for twins in sheets.chunk_by(|a, b| a.number == b.number) {
            let Some(sheet) = twins.iter().max_by_key(|twin| twin.count.get()) else { continue };
            let entries = sheet.entries.iter().take(sheet.count.get().into());
            found.entries.extend(entries.map(JournalEntry::from));
            found.retired_through =
                found.retired_through.max(JournalSequence(sheet.retired_through.get()));
            found.latest_purge_sequence =
                found.latest_purge_sequence.max(sheet.latest_purge_sequence.get());
            state.was_appended_to |= sheet.appended == 1;
            has_ended = usize::from(sheet.count.get()) < SHEET_ENTRIES;
            present += 1;
            expected = expected.max(sheet.rewritten.get()).max(sheet.number.get() + 1);
        }
    }
    Half { is_whole: present == expected, ..state }
}

/// The writing end of one device's journal.
pub struct DeviceJournal {
    layout: DeviceLayout,
    seed: ChecksumSeed,
    half: usize,
    generation: u64,
    rewritten: usize,
    /// The number of the last sheet, and its entries.
    sheet: usize,
    tail: Vec<JournalEntry>,
    /// The twin of the last sheet that may not have been synced, and so is the one to overwrite.
    spare_twin: u64,
}

impl DeviceJournal {
    /// The entries that a half holds.
    pub fn capacity(layout: DeviceLayout) -> usize {
        sheets_in_half(layout) * SHEET_ENTRIES
    }

    /// A generation above all that the devices have seen. It follows the clock where it can, so that
    /// it is also above that of any rewrite of which only stray pages landed.
    pub fn generation_after(seen: u64) -> u64 {
        seen.saturating_add(1).max(unix_microseconds())
    }

    /// Starts a run's journal, in the half that `recovered` does not depend on.
    pub fn begin(
        medium: &(dyn Medium + 'static),
        superblock: &Superblock,
        recovered: &JournalContents,
        batch: &JournalBatch,
    ) -> io::Result<Self> {
        let mut log = Self {
            layout: superblock.layout,
            seed: superblock.seed(),
            half: 1 - recovered.half,
            generation: superblock.journal_generation,
            rewritten: 0,
            sheet: 0,
            tail: Vec::new(),
            spare_twin: 0,
        };
        // The half that is kept may be a killed process's last rewrite, which nobody synced.
        medium.sync()?;
        log.fill_half(medium, batch).map(|()| log)
    }

    /// Replaces the journal with `batch`, in the other half.
    pub fn rewrite(
        &mut self,
        medium: &(dyn Medium + 'static),
        batch: &JournalBatch,
    ) -> io::Result<()> {
        self.half = 1 - self.half;
        self.generation = Self::generation_after(self.generation);
        self.fill_half(medium, batch)
    }

    fn fill_half(
        &mut self,
        medium: &(dyn Medium + 'static),
        batch: &JournalBatch,
    ) -> io::Result<()> {
        let mut sheets: Vec<_> = batch.entries.chunks(SHEET_ENTRIES).collect();
        sheets.resize(sheets.len().max(1), &[]);
        self.rewritten = sheets.len();
        for (stripe, sheets) in sheets.chunks(STRIPE_SHEETS).enumerate() {
            let first = stripe * STRIPE_SHEETS;
            let mut pages = Buffer::zeroed(2 * sheets.len());
            for (position, page) in pages.chunks_mut(PAGE_SIZE).enumerate() {
                self.sheet = first + position / 2;
                self.tail = sheets[position / 2].to_vec();
                self.print(page, batch, false);
            }
            medium.write_all(&pages, sheet_page(self.layout, self.half, first))?;
        }
        medium.sync()
    }

    /// Adds `batch`, for which the half has room. Each sheet is synced before the next is begun, so
    /// a missing sheet before a present one is always damage, never a crash.
    pub fn append(
        &mut self,
        medium: &(dyn Medium + 'static),
        batch: &JournalBatch,
    ) -> io::Result<()> {
        let mut page = Buffer::zeroed(1);
        let mut rest = &batch.entries[..];
        while !rest.is_empty() {
            if self.tail.len() == SHEET_ENTRIES {
                self.sheet += 1;
                self.tail.clear();
            }
            let (now, later) = rest.split_at(rest.len().min(SHEET_ENTRIES - self.tail.len()));
            self.tail.extend(now);
            rest = later;
            self.print(&mut page, batch, true);
            let twins = sheet_page(self.layout, self.half, self.sheet);
            medium.write_all(&page, twins.plus(self.spare_twin))?;
            medium.sync()?;
            self.spare_twin = 1 - self.spare_twin;
            medium.write_all(&page, twins.plus(self.spare_twin))?;
        }
        Ok(())
    }

    /// Makes `page` the last sheet.
    fn print(&self, page: &mut [u8], batch: &JournalBatch, appended: bool) {
        let mut sheet = JournalPage {
            checksum: U32::ZERO,
            magic: MAGIC,
            generation: self.generation.into(),
            retired_through: batch.retired_through.0.into(),
            latest_purge_sequence: batch.latest_purge_sequence.into(),
            number: (self.sheet as u32).into(),
            rewritten: (self.rewritten as u32).into(),
            count: (self.tail.len() as u16).into(),
            appended: appended.into(),
            ..JournalPage::new_zeroed()
        };
        sheet.entries.iter_mut().zip(&self.tail).for_each(|(slot, entry)| *slot = entry.into());
        page.copy_from_slice(sheet.as_bytes());
        self.seed.sign(page);
    }
}
