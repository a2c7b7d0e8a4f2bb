//! What the shards of a store share.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::metrics::StoreMetrics;
use super::plan::PartitionState;
use super::space::DiskSpace;
use crate::disk::RecordHead;
use crate::index::DiskLocation;

/// Removed heads keep their pages until the sweeper has read them, so both are limited.
const MOST_REMOVED_HEADS: usize = 4096;
const MOST_PAGES_OF_A_REMOVED_HEAD: u64 = 2;

/// Names one pass over the index. Entries that are inserted during a pass count as marked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ScanId(u64);

/// A head that has left the index, and whose dependents may have stayed behind.
pub struct RemovedHead {
    pub partition: usize,
    pub(super) source: RemovedHeadSource,
}

pub enum RemovedHeadSource {
    Ram(RecordHead),
    /// Its pages are not free yet.
    Disk(DiskLocation),
}

#[derive(Default)]
pub struct RemovedHeads {
    /// Nothing is kept until somebody has asked for the first time.
    pub is_wanted: bool,
    pub heads: Vec<RemovedHead>,
    pub has_missed_some: bool,
}

pub struct StoreContext {
    pub space: DiskSpace,
    pub partitions: Vec<PartitionState>,
    pub metrics: StoreMetrics,
    /// By device: the sum of the identities of the entries that its checkpoint ought to list.
    pub digests: Mutex<Vec<u64>>,
    pub removed_heads: CachePadded<Mutex<RemovedHeads>>,
    /// Notified when the sweeper has work.
    pub sweeper: Notify,
    has_changed: CachePadded<AtomicBool>,
    /// Odd while a pass is in progress.
    scan: AtomicU64,
}

impl StoreContext {
    pub fn new(space: DiskSpace, partitions: Vec<PartitionState>, metrics: StoreMetrics) -> Self {
        Self {
            digests: Mutex::new(vec![0; space.array.devices().len()]),
            space,
            partitions,
            metrics,
            removed_heads: CachePadded::default(),
            sweeper: Notify::new(),
            has_changed: CachePadded::default(),
            scan: AtomicU64::new(0),
        }
    }

    /// Whether an entry on a device has come or gone since the last checkpoint began.
    pub fn has_changed(&self) -> bool {
        self.has_changed.load(Relaxed)
    }

    pub fn set_changed(&self, has_changed: bool) {
        if self.has_changed() != has_changed {
            self.has_changed.store(has_changed, Relaxed);
        }
    }

    pub fn scan(&self) -> Option<ScanId> {
        Some(ScanId(self.scan.load(SeqCst))).filter(|scan| scan.0 % 2 == 1)
    }

    /// Ends any pass in progress.
    pub fn begin_scan(&self) -> ScanId {
        let next = |scan| (scan + 1) | 1;
        ScanId(next(self.scan.update(SeqCst, SeqCst, next)))
    }

    pub fn end_scan(&self, scan: ScanId) {
        _ = self.scan.compare_exchange(scan.0, scan.0 + 1, SeqCst, SeqCst);
    }

    /// Hands a head to the sweeper. If this returns true, freeing its pages is the sweeper's job.
    pub fn keep_removed_head(&self, partition: usize, source: RemovedHeadSource) -> bool {
        let mut removed = self.removed_heads.lock();
        let is_large = matches!(source, RemovedHeadSource::Disk(at) if at.is_scattered() || at.pages() > MOST_PAGES_OF_A_REMOVED_HEAD);
        if !removed.is_wanted || is_large || removed.heads.len() == MOST_REMOVED_HEADS {
            removed.has_missed_some = true;
            return false;
        }
        removed.heads.push(RemovedHead { partition, source });
        self.sweeper.notify_one();
        true
    }
}
