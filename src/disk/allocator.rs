//! Gives out one device's data pages.
//!
//! The map is private to the process and never stored: the index is the truth, and its runs are
//! claimed here at start. A record gets the pages right after the last one's while they are free, so
//! that writes merge; else the tightest hole; else several holes, since a cache that turns from
//! small records to large ones would otherwise have to be all but emptied.

use std::ops::Range;

use super::address::{Page, PageRun, PageRuns};
use crate::buffer::{FreeMap, LONGEST_RUN};

/// Each run costs a read of its own, so runs usually average at least this many pages.
const PAGES_PER_RUN: usize = 4;
const USUAL_MOST_RUNS: usize = 16;

pub struct Allocator {
    map: FreeMap,
    area: Range<Page>,
    /// The end of the last run given out, as a position in the map.
    cursor: u64,
}

impl Allocator {
    pub fn new(area: Range<Page>) -> Self {
        Self { map: FreeMap::new(area.end.0 - area.start.0), area, cursor: 0 }
    }

    /// The bytes of RAM that an allocator of this many pages takes.
    pub fn memory(pages: u64) -> u64 {
        FreeMap::memory(pages)
    }

    /// The most runs that a record of this many pages is given while evicting could find it better.
    pub fn most_runs(pages: usize) -> usize {
        (pages / PAGES_PER_RUN).clamp(1, USUAL_MOST_RUNS)
    }

    pub fn free_pages(&self) -> u64 {
        self.map.free()
    }

    /// Marks a stored record's runs as used. Changes nothing and returns false if any of them lies
    /// outside the data area or overlaps a page in use.
    pub fn claim(&mut self, runs: &[PageRun]) -> bool {
        for (claimed, &run) in runs.iter().enumerate() {
            let Some(span) = self.span(run).filter(|span| self.map.is_free(span.clone())) else {
                self.free(&runs[..claimed]);
                return false;
            };
            self.map.claim(span);
        }
        true
    }

    /// Space for a record, in as few runs as possible. `None` if that is more than `most_runs`.
    pub fn allocate(&mut self, pages: usize, most_runs: usize) -> Option<PageRuns> {
        let mut wanted = pages as u64;
        if !(1..=LONGEST_RUN.min(self.map.free())).contains(&wanted) {
            return None;
        }
        if self.map.is_free(self.cursor..self.cursor + wanted) {
            return Some(PageRuns::from_slice(&[self.take(self.cursor, wanted)]));
        }
        let mut runs = PageRuns::new();
        while wanted > 0 {
            let length = self.map.longest_hole().min(wanted);
            let runs_left = (most_runs - runs.len()) as u64;
            let start = (length * runs_left >= wanted).then(|| self.map.best_fit(length));
            let Some(start) = start.flatten() else {
                self.free(&runs);
                return None;
            };
            runs.push(self.take(start, length));
            wanted -= length;
        }
        runs.sort_unstable();
        Some(runs)
    }

    /// Gives runs back. One that is not wholly in use is ignored, as the index may be damaged.
    pub fn free(&mut self, runs: &[PageRun]) {
        for &run in runs {
            if let Some(span) = self.span(run).filter(|span| self.map.is_used(span.clone())) {
                self.map.give(span);
            }
        }
    }

    fn take(&mut self, start: u64, pages: u64) -> PageRun {
        self.cursor = start + pages;
        self.map.take(start..self.cursor);
        PageRun { start: self.area.start.plus(start), pages: pages as u8 }
    }

    fn span(&self, run: PageRun) -> Option<Range<u64>> {
        let first = self.area.start.0;
        run.is_within(&self.area).then(|| run.start.0 - first..run.end().0 - first)
    }
}

#[cfg(test)]
mod tests;
