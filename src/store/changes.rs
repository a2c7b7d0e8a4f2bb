//! How one shard differs from the devices' checkpoints.
//!
//! Only changes take memory, and only up to a limit: a shard that has changed more than that is
//! saved whole. The record of changes is private to the process. After a kill, the checkpoints'
//! digests no longer match the index, and that too leads to a new base.

use std::collections::BTreeSet;
use std::mem;

use foldhash::HashSet;

use crate::index::{DiskLocation, Fingerprint, IndexEntry};

/// At most one slot in this many is tracked, or [`FEWEST_TRACKED`] changes in a small shard.
const TRACKED_SHARE: u32 = 16;
const FEWEST_TRACKED: u32 = 1024;

/// Entries as their two words, so that they can be searched by fingerprint.
type EntrySet = BTreeSet<(u64, u64)>;

pub struct ShardChanges {
    /// Slots with an entry on a device that no checkpoint lists.
    added: HashSet<u32>,
    removed: EntrySet,
    /// Removals that the checkpoint in progress has taken.
    being_saved: EntrySet,
    /// While a base is written, it will see for itself the slots from this one on.
    tracked_below: u32,
    has_overflowed: bool,
    /// Whether the checkpoints on the devices list nothing beyond the index and the removals here.
    is_known: bool,
    limit: usize,
}

impl ShardChanges {
    pub fn new(slots: u32) -> Self {
        Self {
            added: HashSet::default(),
            removed: EntrySet::new(),
            being_saved: EntrySet::new(),
            tracked_below: u32::MAX,
            has_overflowed: false,
            is_known: false,
            limit: (slots / TRACKED_SHARE).max(FEWEST_TRACKED) as usize,
        }
    }

    pub fn note_added(&mut self, slot: u32) {
        if self.tracks(slot) {
            self.added.insert(slot);
            self.check_limit();
        }
    }

    pub fn note_removed(&mut self, slot: u32, entry: IndexEntry) {
        if self.tracks(slot) && !self.added.remove(&slot) {
            self.removed.insert((entry.fingerprint.0, entry.location.0));
            self.check_limit();
        }
    }

    /// Whether a checkpoint may list an entry that the index no longer has.
    pub fn may_be_listed(&self, fingerprint: Fingerprint) -> bool {
        let has = |set: &EntrySet| {
            let forms = [fingerprint, fingerprint.superseded()];
            forms.iter().any(|form| set.range((form.0, 0)..=(form.0, u64::MAX)).next().is_some())
        };
        !self.is_known || has(&self.removed) || has(&self.being_saved)
    }

    pub fn has_overflowed(&self) -> bool {
        self.has_overflowed
    }

    /// The slots that were added and the entries that were removed, unless they were too many.
    pub fn take(&mut self) -> Option<(HashSet<u32>, Vec<IndexEntry>)> {
        self.being_saved = mem::take(&mut self.removed);
        let entry = |&(fingerprint, location): &_| IndexEntry {
            fingerprint: Fingerprint(fingerprint),
            location: DiskLocation(location),
        };
        (!self.has_overflowed)
            .then(|| (mem::take(&mut self.added), self.being_saved.iter().map(entry).collect()))
    }

    pub fn begin_base(&mut self) {
        self.overflow();
        (self.has_overflowed, self.tracked_below) = (false, 0);
    }

    /// The base in progress has read the slots below this one.
    pub fn track_below(&mut self, slot: u32) {
        self.tracked_below = slot;
    }

    /// The checkpoint in progress is durable.
    pub fn commit(&mut self) {
        self.being_saved.clear();
        self.is_known = !self.has_overflowed;
    }

    fn tracks(&self, slot: u32) -> bool {
        !self.has_overflowed && slot < self.tracked_below
    }

    fn check_limit(&mut self) {
        if self.added.len() + self.removed.len() > self.limit {
            self.overflow();
        }
    }

    fn overflow(&mut self) {
        (self.added, self.removed, self.being_saved) = Default::default();
        (self.has_overflowed, self.is_known) = (true, false);
    }
}
