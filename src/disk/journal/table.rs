//! The purges in force: what look-ups are checked against, and what the journal must hold. No I/O.
//!
//! A purge is in force from [`PurgeTable::begin`] on. It is in the journal from when there is room
//! for it until the checkpoints reflect it. After that it stays here for a while, for the sake of
//! responses that were requested before it and are still on their way.

use std::sync::PoisonError;
use std::sync::atomic::{AtomicU64, Ordering};

use crossbeam_utils::CachePadded;
use crossbeam_utils::sync::{ShardedLock, ShardedLockReadGuard, ShardedLockWriteGuard};

use super::rows::{PurgeRows, UNJOURNALLED_SEQUENCES};
use crate::disk::format::{Purge, PurgeKind, unix_microseconds};

pub struct PurgeTable {
    latest: CachePadded<AtomicU64>,
    /// Readers lock only their own thread's shard, so they share no cache line.
    rows: ShardedLock<PurgeRows>,
}

impl PurgeTable {
    pub(super) fn new(rows: PurgeRows) -> Self {
        let latest = rows.latest_journalled().saturating_add(UNJOURNALLED_SEQUENCES);
        Self { latest: AtomicU64::new(latest).into(), rows: ShardedLock::new(rows) }
    }

    /// An empty table, whose last purge had this sequence number.
    #[cfg(test)]
    pub fn after(latest: u64) -> Self {
        Self { latest: AtomicU64::new(latest).into(), rows: ShardedLock::default() }
    }

    /// The sequence number of the last purge.
    #[inline]
    pub fn latest(&self) -> u64 {
        self.latest.load(Ordering::Acquire)
    }

    /// Puts a purge in force at once.
    pub fn begin(&self, kind: PurgeKind, hash: u64, soft: bool) -> Purge {
        let mut rows = self.write();
        let mut purge = Purge { kind, hash, soft, sequence: self.latest().saturating_add(1) };
        // A hard URL purge may never be journalled, so it takes the smallest step.
        if !purge.is_immediate() {
            purge.sequence = purge.sequence.max(unix_microseconds());
        }
        rows.include(purge, None);
        self.latest.store(purge.sequence, Ordering::Release);
        purge
    }

    pub fn read(&self) -> ShardedLockReadGuard<'_, PurgeRows> {
        self.rows.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn write(&self) -> ShardedLockWriteGuard<'_, PurgeRows> {
        self.rows.write().unwrap_or_else(PoisonError::into_inner)
    }
}
