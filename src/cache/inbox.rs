//! What the workers tell the sweeper.

use std::mem;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::body::BodyRecords;
use super::names::PurgeSequence;
use crate::rules::Timestamp;
use crate::store::ScanId;

/// Beyond this many, suspects are left to the next pass.
pub const MOST_SUSPECTS: usize = 1 << 14;

pub struct SweeperInbox {
    /// The earliest time at which a stored head dies, in Unix milliseconds.
    next_death: CachePadded<AtomicU64>,
    suspects: Mutex<Vec<BodyRecords>>,
    /// The bodies of heads that were stored during the pass in progress, which will not visit those.
    pub claimed: Mutex<Vec<BodyRecords>>,
    /// A purge of everything, and the pass that was begun with it.
    pub total_purge: Mutex<Option<(PurgeSequence, ScanId)>>,
    /// The last such purge whose room has been freed.
    pub cleared: watch::Sender<PurgeSequence>,
}

impl Default for SweeperInbox {
    fn default() -> Self {
        Self {
            next_death: AtomicU64::new(u64::MAX).into(),
            suspects: Mutex::default(),
            claimed: Mutex::default(),
            total_purge: Mutex::default(),
            cleared: watch::Sender::default(),
        }
    }
}

impl SweeperInbox {
    pub fn note_death(&self, time: Timestamp) {
        if time.0 < self.next_death.load(Relaxed) {
            self.next_death.fetch_min(time.0, Relaxed);
        }
    }

    /// Asks for a pass, though for no purge's sake.
    pub fn request_pass(&self) {
        self.note_death(Timestamp(0));
    }

    pub fn wants_pass(&self, now: Timestamp) -> bool {
        self.next_death.load(Relaxed) <= now.0
    }

    /// The pass that begins will find every death anew.
    pub fn forget_deaths(&self) {
        self.next_death.store(u64::MAX, Relaxed);
    }

    /// Reports a body that may be left without a head.
    pub fn suspect(&self, body: BodyRecords) {
        let mut suspects = self.suspects.lock();
        if suspects.len() < MOST_SUSPECTS {
            suspects.push(body);
        } else {
            self.request_pass();
        }
    }

    pub fn take_suspects(&self) -> Vec<BodyRecords> {
        mem::take(&mut self.suspects.lock())
    }
}
