//! A map of free pages that finds the tightest hole for a run.
//!
//! One bit a page is the truth. Above it, each group of pages keeps the length of its longest hole,
//! and each region of groups keeps the set of those lengths as one word. That finds the group that
//! fits best in two short scans, for about a byte a group; an ordered set of groups would take ten.

use std::iter;
use std::ops::Range;

/// Few enough pages that a group's bits are scanned in well under a microsecond.
const GROUP_PAGES: u64 = 4096;
/// Balances the scan of a region's groups against the scan of all regions, at 1 TB.
const REGION_GROUPS: usize = 256;
/// No run is longer, so longer holes are all alike and the lengths fit a `u128` as a set.
pub const LONGEST_RUN: u64 = 127;
/// In place of a group's length: its bits changed and it has not been measured since.
const UNMEASURED: u8 = u8::MAX;

pub struct FreeMap {
    /// A set bit is a page in use.
    used: Vec<u64>,
    longest: Vec<u8>,
    lengths: Vec<u128>,
    /// Measuring waits for the next search, so that claiming millions of runs at start is cheap.
    has_unmeasured: bool,
    pages: u64,
    free: u64,
}

impl FreeMap {
    pub fn new(pages: u64) -> Self {
        let (words, groups, regions) = Self::dimensions(pages);
        Self {
            used: vec![0; words],
            longest: vec![UNMEASURED; groups],
            lengths: vec![0; regions],
            has_unmeasured: true,
            pages,
            free: pages,
        }
    }

    pub fn memory(pages: u64) -> u64 {
        let (words, groups, regions) = Self::dimensions(pages);
        (words * size_of::<u64>() + groups + regions * size_of::<u128>()) as u64
    }

    fn dimensions(pages: u64) -> (usize, usize, usize) {
        let groups = pages.div_ceil(GROUP_PAGES) as usize;
        (pages.div_ceil(64) as usize, groups, groups.div_ceil(REGION_GROUPS))
    }

    pub fn free(&self) -> u64 {
        self.free
    }

    pub fn is_free(&self, run: Range<u64>) -> bool {
        run.end <= self.pages && masks(run).all(|(word, mask)| self.used[word] & mask == 0)
    }

    pub fn is_used(&self, run: Range<u64>) -> bool {
        run.end <= self.pages && masks(run).all(|(word, mask)| self.used[word] & mask == mask)
    }

    /// Takes a free run, leaving the summaries for later.
    pub fn claim(&mut self, run: Range<u64>) {
        self.free -= run.end - run.start;
        self.flip(run.clone());
        groups_of(&run).for_each(|group| self.longest[group] = UNMEASURED);
        self.has_unmeasured = true;
    }

    /// Takes a free run.
    pub fn take(&mut self, run: Range<u64>) {
        self.free -= run.end - run.start;
        self.flip(run.clone());
        groups_of(&run).for_each(|group| self.measure(group));
    }

    /// Gives back a run that is in use.
    pub fn give(&mut self, run: Range<u64>) {
        self.free += run.end - run.start;
        self.flip(run.clone());
        groups_of(&run).for_each(|group| self.measure(group));
    }

    /// The length of the longest hole within one group, up to [`LONGEST_RUN`].
    pub fn longest_hole(&mut self) -> u64 {
        self.all_lengths().checked_ilog2().map_or(0, u64::from)
    }

    /// Where `pages` pages fit most tightly, in the group that has the least to spare. Among equals
    /// it is the lowest, which keeps a lightly used map compact.
    pub fn best_fit(&mut self, pages: u64) -> Option<u64> {
        if !(1..=LONGEST_RUN).contains(&pages) {
            return None;
        }
        let length = (self.all_lengths() >> pages << pages).trailing_zeros();
        let bit = 1u128.checked_shl(length)?;
        let first = self.lengths.iter().position(|set| set & bit != 0)? * REGION_GROUPS;
        let group = first + self.longest[first..].iter().position(|&l| u32::from(l) == length)?;
        let fitting = self.holes(self.span(group)).filter(|hole| hole.end - hole.start >= pages);
        fitting.min_by_key(|hole| hole.end - hole.start).map(|hole| hole.start)
    }

    /// Each stretch of free pages within `span`, in order.
    pub fn holes(&self, span: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let mut at = span.start;
        iter::from_fn(move || {
            let start = self.next_with(false, at..span.end);
            at = self.next_with(true, start..span.end);
            (start < at).then_some(start..at)
        })
    }

    /// The first page of `span` that is in use, or that is free; else the span's end.
    fn next_with(&self, used: bool, span: Range<u64>) -> u64 {
        let invert = if used { 0 } else { u64::MAX };
        let mut at = span.start;
        while at < span.end {
            let bits = (self.used[(at / 64) as usize] ^ invert) >> (at % 64);
            if bits != 0 {
                return span.end.min(at + u64::from(bits.trailing_zeros()));
            }
            at += 64 - at % 64;
        }
        span.end
    }

    fn flip(&mut self, run: Range<u64>) {
        masks(run).for_each(|(word, mask)| self.used[word] ^= mask);
    }

    fn span(&self, group: usize) -> Range<u64> {
        let start = group as u64 * GROUP_PAGES;
        start..self.pages.min(start + GROUP_PAGES)
    }

    fn longest_in(&self, group: usize) -> u8 {
        let mut longest = 0;
        for hole in self.holes(self.span(group)) {
            longest = longest.max(hole.end - hole.start);
            if longest >= LONGEST_RUN {
                break;
            }
        }
        longest.min(LONGEST_RUN) as u8
    }

    fn measure(&mut self, group: usize) {
        let longest = self.longest_in(group);
        if self.longest[group] != longest {
            self.longest[group] = longest;
            self.summarise(group / REGION_GROUPS);
        }
    }

    fn summarise(&mut self, region: usize) {
        let groups = self.longest[region * REGION_GROUPS..].iter().take(REGION_GROUPS);
        self.lengths[region] =
            groups.fold(0, |set, &length| set | 1u128.checked_shl(length.into()).unwrap_or(0));
    }

    fn all_lengths(&mut self) -> u128 {
        if std::mem::take(&mut self.has_unmeasured) {
            for group in 0..self.longest.len() {
                if self.longest[group] == UNMEASURED {
                    self.longest[group] = self.longest_in(group);
                }
            }
            (0..self.lengths.len()).for_each(|region| self.summarise(region));
        }
        self.lengths.iter().fold(0, |all, set| all | set)
    }
}

fn groups_of(run: &Range<u64>) -> Range<usize> {
    (run.start / GROUP_PAGES) as usize..run.end.div_ceil(GROUP_PAGES) as usize
}

/// The words that hold a run's bits, each with those bits set.
fn masks(run: Range<u64>) -> impl Iterator<Item = (usize, u64)> {
    let mut at = run.start;
    iter::from_fn(move || {
        let bits = run.end.saturating_sub(at).min(64 - at % 64);
        let word = (bits > 0).then(|| ((at / 64) as usize, u64::MAX >> (64 - bits) << (at % 64)));
        at += bits;
        word
    })
}
