//! The journal as it lies on one device.
//!
//! It has two halves. Purges are appended to one until it is full; then those that are still needed
//! are rewritten to the other under a new generation. The halves interleave in stripes, so a resize
//! that changes the journal's length moves nothing at its front.
//!
//! Each journal page is stored twice. An append writes the grown page over one copy and syncs
//! before it touches the other, so neither a torn write nor later damage to one copy loses an
//! acknowledged purge.

use std::io;

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::checksum::ChecksumSeed;
use super::journal_page::{JOURNAL_MAGIC, JournalPage, PAGE_ENTRIES};
use super::layout::{DeviceLayout, STRIPE_PAGES};
use super::purge::{JournalBatch, JournalEntry, unix_microseconds};
use super::superblock::Superblock;
use crate::buffer::{Buffer, PAGE_SIZE};
use crate::disk::address::Page;
use crate::disk::medium::Medium;

/// Journal pages, each with its two copies.
const PAGES_IN_STRIPE: usize = STRIPE_PAGES / 2;

fn pages_in_half(layout: DeviceLayout) -> usize {
    layout.journal_pages() as usize / 4
}

/// The first of a journal page's two copies.
fn first_copy(layout: DeviceLayout, half: usize, page_number: usize) -> Page {
    let stripe = page_number / PAGES_IN_STRIPE * 2 + half;
    layout.journal_page((stripe * STRIPE_PAGES + page_number % PAGES_IN_STRIPE * 2) as u64)
}

/// What one device's journal held at start.
#[derive(Default)]
pub struct JournalContents {
    pub found: JournalBatch,
    /// False if a purge that was acknowledged may be missing.
    pub is_complete: bool,
    /// The generation with which the device's last run began: the same on all of that run's devices.
    pub started: u64,
    /// The half to keep until the other has been rewritten.
    half: usize,
    generation: u64,
}

#[derive(Default)]
struct JournalHalf {
    generation: u64,
    is_complete: bool,
    was_appended_to: bool,
}

impl JournalContents {
    pub fn read(medium: &(dyn Medium + 'static), superblock: &Superblock) -> Self {
        let mut found = JournalBatch::default();
        let halves = [0, 1].map(|half| read_half(medium, superblock, half, &mut found));
        let rank = |half: &JournalHalf| (half.is_complete, half.generation);
        let half = usize::from(rank(&halves[1]) > rank(&halves[0]));
        let (kept, other) = (&halves[half], &halves[1 - half]);
        let superseded = kept.generation < superblock.journal_generation
            || other.generation > kept.generation && other.was_appended_to;
        Self {
            found,
            is_complete: kept.is_complete && !superseded,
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
) -> JournalHalf {
    let (layout, seed) = (superblock.layout, superblock.seed());
    let mut state = JournalHalf::default();
    let (mut present, mut expected) = (0, 1);
    // Only a page with room left is known to be the last. After any other, a gap may be damage.
    let mut has_ended = false;
    for first in (0..pages_in_half(layout)).step_by(PAGES_IN_STRIPE) {
        let pages = medium.read_or_zero(first_copy(layout, half, first), STRIPE_PAGES, 1);
        let journal_pages = pages.chunks(PAGE_SIZE).enumerate().filter_map(|(position, page)| {
            let stored = JournalPage::ref_from_bytes(page)
                .ok()
                .filter(|stored| stored.magic == JOURNAL_MAGIC)?;
            let in_place = stored.number.get() as usize == first + position / 2;
            (in_place && seed.verifies(page)).then_some(stored)
        });
        let mut journal_pages: Vec<_> = journal_pages.collect();
        if state.generation == 0 {
            state.generation = journal_pages.iter().map(|s| s.generation.get()).max().unwrap_or(0);
        }
        journal_pages.retain(|stored| stored.generation.get() == state.generation);
        if journal_pages.is_empty() && has_ended {
            break;
        }
        for copies in journal_pages.chunk_by(|a, b| a.number == b.number) {
            // Every field that differs between two copies has only grown.
            for copy in copies {
                found.truncation = found.truncation.max(copy.truncation());
                found.latest_sequence = found.latest_sequence.max(copy.latest_sequence.get());
            }
            let Some(stored) = copies.iter().max_by_key(|copy| copy.count.get()) else { continue };
            let entries = stored.entries.iter().take(stored.count.get().into());
            found.entries.extend(entries.map(JournalEntry::from));

            state.was_appended_to |= stored.appended == 1;
            has_ended = usize::from(stored.count.get()) < PAGE_ENTRIES;
            present += 1;
            expected = expected.max(stored.rewritten.get()).max(stored.number.get() + 1);
        }
    }
    JournalHalf { is_complete: present == expected, ..state }
}

/// The writing end of one device's journal.
pub struct DeviceJournal {
    layout: DeviceLayout,
    seed: ChecksumSeed,
    half: usize,
    generation: u64,
    rewritten: usize,
    /// The number of the last page, and its entries.
    page_number: usize,
    tail: Vec<JournalEntry>,
    /// The copy of the last page that may not have been synced, and so is the one to overwrite.
    spare_copy: usize,
}

impl DeviceJournal {
    /// The entries that a half holds.
    pub fn capacity(layout: DeviceLayout) -> usize {
        pages_in_half(layout) * PAGE_ENTRIES
    }

    /// A generation above all that the devices have seen. It follows the clock where it can, so that
    /// it is also above that of any rewrite of which only stray pages landed.
    pub fn generation_after(seen: u64) -> u64 {
        seen.saturating_add(1).max(unix_microseconds())
    }

    /// Starts a run's journal, or resumes it after a failure, in the half that `recovered` does not
    /// depend on.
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
            generation: match superblock.journal_generation {
                first if first > recovered.generation => first,
                _ => Self::generation_after(recovered.generation),
            },
            rewritten: 0,
            page_number: 0,
            tail: Vec::new(),
            spare_copy: 0,
        };
        // The half that is kept may be a killed process's last rewrite, which nobody synced.
        medium.sync()?;
        log.fill_half(medium, batch).map(|()| log)
    }

    pub fn has_room_for(&self, entries: usize) -> bool {
        self.page_number * PAGE_ENTRIES + self.tail.len() + entries <= Self::capacity(self.layout)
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
        if batch.entries.len() > Self::capacity(self.layout) {
            return Err(io::Error::other(
                "its purge journal is too small until the sweeper has caught up",
            ));
        }
        let mut journal_pages: Vec<_> = batch.entries.chunks(PAGE_ENTRIES).collect();
        journal_pages.resize(journal_pages.len().max(1), &[]);
        self.rewritten = journal_pages.len();
        for (stripe, journal_pages) in journal_pages.chunks(PAGES_IN_STRIPE).enumerate() {
            let first = stripe * PAGES_IN_STRIPE;
            let mut pages = Buffer::zeroed(2 * journal_pages.len());
            for (position, page) in pages.chunks_mut(PAGE_SIZE).enumerate() {
                self.page_number = first + position / 2;
                self.tail = journal_pages[position / 2].to_vec();
                self.encode_page(page, batch, false);
            }
            medium.write_all(&pages, first_copy(self.layout, self.half, first))?;
        }
        medium.sync()
    }

    /// Adds `batch`, for which the half has room. Each page is synced before the next is begun, so
    /// a missing page before a present one is always damage, never a crash.
    pub fn append(
        &mut self,
        medium: &(dyn Medium + 'static),
        batch: &JournalBatch,
    ) -> io::Result<()> {
        let mut page = Buffer::zeroed(1);
        let mut rest = &batch.entries[..];
        loop {
            if self.tail.len() == PAGE_ENTRIES && !rest.is_empty() {
                self.page_number += 1;
                self.tail.clear();
            }
            let (now, later) = rest.split_at(rest.len().min(PAGE_ENTRIES - self.tail.len()));
            self.tail.extend(now);
            rest = later;
            self.encode_page(&mut page, batch, true);
            let copies = first_copy(self.layout, self.half, self.page_number);
            self.spare_copy = 1 - self.spare_copy;
            medium.write_copies(&page, copies, self.spare_copy)?;
            if rest.is_empty() {
                return Ok(());
            }
        }
    }

    /// Encodes the last journal page.
    fn encode_page(&self, page: &mut [u8], batch: &JournalBatch, appended: bool) {
        let mut stored = JournalPage {
            checksum: U32::ZERO,
            magic: JOURNAL_MAGIC,
            generation: self.generation.into(),
            truncated_through: batch.truncation.position.0.into(),
            swept_hard: batch.truncation.swept.hard.into(),
            swept_soft: batch.truncation.swept.soft.into(),
            latest_sequence: batch.latest_sequence.into(),
            number: (self.page_number as u32).into(),
            rewritten: (self.rewritten as u32).into(),
            count: (self.tail.len() as u16).into(),
            appended: appended.into(),
            ..JournalPage::new_zeroed()
        };
        stored.entries.iter_mut().zip(&self.tail).for_each(|(slot, entry)| *slot = entry.into());
        page.copy_from_slice(stored.as_bytes());
        self.seed.sign(page);
    }
}
