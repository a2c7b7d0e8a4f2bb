//! One read or one batch of writes, with the memory that it needs, in a form for either engine.

use std::io::{self, ErrorKind, IoSlice};
use std::ops::Range;

use crate::buffer::Buffer;
use crate::disk::address::{Page, PageRun, PageRuns};
use crate::disk::device::CacheDevice;
use crate::disk::format::Record;
use crate::disk::health::IoDirection;
use crate::disk::medium::Medium;

/// Parts in one vectored write: well within the kernel's limit of 1,024.
const MOST_PARTS: usize = 256;

/// A record and the space that it was given.
#[derive(Clone, Debug)]
pub struct Placement {
    pub record: Record,
    pub runs: PageRuns,
}

pub enum Transfer {
    Read { buffer: Buffer, runs: PageRuns },
    Write(Vec<WriteExtent>),
}

/// Adjacent pages, written in one operation.
pub struct WriteExtent {
    pub start: Page,
    end: Page,
    parts: Vec<(Record, Range<usize>)>,
}

impl WriteExtent {
    pub fn parts(&self) -> impl Iterator<Item = &[u8]> {
        self.parts.iter().map(|(record, bytes)| &record.image()[bytes.clone()])
    }
}

/// How many pages `runs` have, if they are all in the device's data area.
pub fn pages_within(device: &CacheDevice, runs: &[PageRun]) -> Option<usize> {
    let data = device.data();
    runs.iter().map(|run| run.is_within(&data).then_some(usize::from(run.pages))).sum()
}

/// Where these ascending spans of a record's pages are, as far as the record has them.
pub fn select_pages(runs: &[PageRun], spans: &[Range<usize>]) -> PageRuns {
    let (mut selected, mut first) = (PageRuns::new(), 0);
    for run in runs {
        let end = first + usize::from(run.pages);
        for span in spans
            .iter()
            .map(|span| span.start.max(first)..span.end.min(end))
            .filter(|span| !span.is_empty())
        {
            let (start, pages) = (run.start.plus((span.start - first) as u64), span.len() as u8);
            match selected.last_mut() {
                Some(last) if last.end() == start => last.pages += pages,
                _ => selected.push(PageRun { start, pages }),
            }
        }
        first = end;
    }
    selected
}

impl Transfer {
    /// Refuses runs that could overwrite the device's own structures, as a damaged index might give.
    pub fn write(device: &CacheDevice, placements: &[Placement]) -> io::Result<Self> {
        let fits = |Placement { record, runs }: &Placement| {
            record.is_storable() && pages_within(device, runs) == Some(record.pages())
        };
        match placements.iter().all(fits) {
            true => Ok(Self::merge(placements)),
            false => Err(io::Error::new(ErrorKind::InvalidInput, "a record does not fit its runs")),
        }
    }

    /// Writes the records with one operation wherever their runs touch.
    pub fn merge(placements: &[Placement]) -> Self {
        let mut parts = Vec::with_capacity(placements.len());
        for Placement { record, runs } in placements {
            let mut at = 0;
            for &run in runs {
                parts.push((run, record, at..at + run.bytes()));
                at += run.bytes();
            }
        }
        parts.sort_unstable_by_key(|(run, ..)| run.start);
        let mut extents: Vec<WriteExtent> = Vec::new();
        for (run, record, bytes) in parts {
            let part = (record.clone(), bytes);
            match extents.last_mut() {
                Some(last) if last.end == run.start && last.parts.len() < MOST_PARTS => {
                    last.end = run.end();
                    last.parts.push(part);
                }
                _ => extents.push(WriteExtent {
                    start: run.start,
                    end: run.end(),
                    parts: vec![part],
                }),
            }
        }
        Self::Write(extents)
    }

    pub fn bytes(&self) -> u64 {
        match self {
            Self::Read { buffer, .. } => buffer.len() as u64,
            Self::Write(extents) => extents.iter().map(|e| e.end.offset() - e.start.offset()).sum(),
        }
    }

    /// Carries it out with blocking calls.
    pub fn perform(&mut self, medium: &(dyn Medium + 'static)) -> io::Result<()> {
        match self {
            Self::Read { buffer, runs } => {
                let mut at = 0;
                runs.iter().try_for_each(|run| {
                    at += run.bytes();
                    medium.read_exact(&mut buffer[at - run.bytes()..at], run.start)
                })
            }
            Self::Write(extents) => extents.iter().try_for_each(|extent| {
                let mut parts: Vec<_> = extent.parts().map(IoSlice::new).collect();
                medium.write_all_vectored(&mut parts, extent.start)
            }),
        }
    }
}

/// A transfer that an engine has let go of.
pub struct FinishedTransfer {
    pub slot: usize,
    pub transfer: Transfer,
    pub result: io::Result<()>,
}

impl CacheDevice {
    /// Writes records without an engine and without pacing, for a thread that is not a worker.
    pub fn write_blocking(&self, placements: &[Placement]) -> io::Result<()> {
        self.check_writable()?;
        let mut transfer = Transfer::write(self, placements)?;
        let bytes = transfer.bytes();
        let result = self.call(move |medium| transfer.perform(medium))?;
        self.account(IoDirection::Write, bytes, &result);
        result
    }
}
