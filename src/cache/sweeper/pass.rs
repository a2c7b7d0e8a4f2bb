//! One pass over the index: mark and sweep, with the heads as roots.
//!
//! The index does not tell heads from blocks, but a head that has blocks is a short record. So the
//! first round reads the short records, and each live head marks itself and its blocks. The second
//! round reads what is still unmarked: heads with long inline bodies, and blocks that have no head.

use std::mem;

use foldhash::HashSet;
use futures_util::future::join_all;

use super::metrics::SweeperMetrics;
use super::pace::BATCH;
use crate::cache::body::BodyRecords;
use crate::cache::head::{Head, HeadForm};
use crate::cache::names::{ObjectAddress, ObjectId, Version};
use crate::cache::object::{expired_long_ago, now};
use crate::cache::purges::PurgeStatus;
use crate::cache::worker::CacheWorker;
use crate::store::{EntryHandle, Record, RecordHead, ScanCursor, ScanId, Unavailable};

/// The most pages of a record that holds a head and no body.
const LONGEST_HEAD: u64 = Record::pages_for(Record::MAX_HEAD) as u64;

/// This many look-ups in the index cost about as much as one read.
const LOOK_UPS_PER_READ: u64 = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PassKind {
    Paced,
    /// The journal needs the room. Soft purges are applied too, and what is on a failed device goes.
    Urgent,
    /// After a purge of everything: nothing is read.
    Total,
}

pub struct SweepPass<'a> {
    worker: &'a CacheWorker,
    metrics: &'a SweeperMetrics,
    kind: PassKind,
    scan: ScanId,
    cursor: ScanCursor,
    is_first_round: bool,
    queue: Vec<EntryHandle>,
    /// Live versions with too many blocks to mark.
    unlisted: HashSet<Version>,
    /// Versions without a head whose blocks were spared, because they are pinned.
    spared: HashSet<Version>,
    /// Whether every record could be read so far.
    pub is_complete: bool,
    /// How many entries have been dealt with.
    pub done: u64,
    /// What the last step cost, in reads.
    cost: u64,
}

impl<'a> SweepPass<'a> {
    pub fn new(
        worker: &'a CacheWorker,
        metrics: &'a SweeperMetrics,
        kind: PassKind,
        scan: ScanId,
    ) -> Self {
        let mut pass = Self {
            worker,
            metrics,
            kind,
            scan,
            cursor: ScanCursor::default(),
            is_first_round: kind != PassKind::Total,
            queue: Vec::new(),
            unlisted: HashSet::default(),
            spared: HashSet::default(),
            is_complete: true,
            done: 0,
            cost: 0,
        };
        if kind == PassKind::Total {
            for body in worker.cache.pins.all().into_values() {
                pass.mark_body(&body);
                worker.cache.inbox.suspect(body);
            }
        }
        pass
    }

    /// Does a little, and gives what that cost in reads. None at the end, or if another pass has begun.
    pub async fn step(&mut self) -> Option<u64> {
        let store = &*self.worker.cache.store;
        if self.queue.is_empty() {
            let Some(entries) = store.unmarked(self.scan, &mut self.cursor) else {
                self.cursor = ScanCursor::default();
                return mem::take(&mut self.is_first_round).then_some(0);
            };
            let is_wanted = |&(_, pages): &_| !self.is_first_round || pages <= LONGEST_HEAD;
            self.queue.extend(entries.into_iter().filter(is_wanted).map(|(handle, _)| handle));
        }
        if self.kind == PassKind::Total {
            self.done += self.queue.len() as u64;
            self.metrics
                .purged_bytes
                .add(self.queue.drain(..).map(|handle| store.remove_entry(handle)).sum());
            return Some(0);
        }

        let batch = self.queue.split_off(self.queue.len().saturating_sub(BATCH));
        let records =
            join_all(batch.iter().map(|&handle| self.worker.store.read_head(handle))).await;
        self.metrics.records_read.add(batch.len() as u64);
        self.cost = batch.len() as u64;
        let mut headless = Vec::new();
        for (handle, record) in batch.into_iter().zip(records) {
            match record {
                Ok(Some(record)) if record.key.block != 0 => {
                    headless.push((handle, Version(record.key.version)))
                }
                Ok(Some(record)) if handle.is_for(&record.key) => self.visit_head(handle, &record),
                Ok(Some(detached)) => headless
                    .extend(Head::version_of(&detached.head).map(|version| (handle, version))),
                Ok(None) => {}
                Err(Unavailable)
                    if self.kind == PassKind::Urgent && store.is_on_failed_device(handle) =>
                {
                    _ = store.remove_entry(handle)
                }
                Err(Unavailable) => self.is_complete = false,
            }
        }
        // A head that could not be read may lead to any of them.
        if self.is_first_round || !self.is_complete {
            headless.clear();
        }
        self.drop_orphans(headless);
        Some(self.cost)
    }

    fn visit_head(&mut self, handle: EntryHandle, record: &RecordHead) {
        let (worker, cache) = (self.worker, &*self.worker.cache);
        self.done += 1;
        let Some((head, form)) = Head::decode(&record.head) else {
            return self.metrics.orphaned_bytes.add(cache.store.remove_entry(handle));
        };
        let slot = ObjectAddress {
            partition: cache.store.partition_of(handle),
            id: ObjectId(record.key.object),
        };
        let object = cache.hasher.object(&head.key);
        let is_stored = |key| worker.store.find_anywhere(slot.partition, &key).is_some();
        let is_useless = match form {
            _ if !is_stored(object.head()) => true,
            HeadForm::Placeholder => !worker.has_siblings(slot),
            HeadForm::Detached | HeadForm::Plain => false,
        };
        if is_useless {
            return self.metrics.orphaned_bytes.add(cache.store.remove_entry(handle));
        }

        let (now, status) = (now(), cache.purges.check_stored(object, &head).status);
        let freshness = match status {
            PurgeStatus::Purged => {
                return self
                    .metrics
                    .purged_bytes
                    .add(worker.drop_head(slot, object, handle, &head));
            }
            PurgeStatus::Unaffected if cache.store.is_expired(handle) => {
                expired_long_ago(head.freshness, now)
            }
            _ => status.apply(head.freshness, now),
        };
        match head.dies_at(freshness).filter(|_| form != HeadForm::Placeholder) {
            Some(time) if time.0 <= now.0 => {
                return self
                    .metrics
                    .expired_bytes
                    .add(worker.drop_head(slot, object, handle, &head));
            }
            Some(time) => cache.inbox.note_death(time),
            None => {}
        }
        if self.kind == PassKind::Urgent
            && status != PurgeStatus::Unaffected
            && cache.purges.has_soft_purge_to_apply(object, &head)
        {
            cache.store.expire(handle);
        }
        // Format version 1 stored every variant with its body.
        if form == HeadForm::Plain
            && status == PurgeStatus::Unaffected
            && !cache.store.is_expired(handle)
            && worker.may_be_passed(slot, object, &head)
        {
            worker.detach_passed(slot, object, handle, &head);
        }
        cache.store.mark(self.scan, handle);
        BodyRecords::of(slot, &head, form, &cache.hasher).inspect(|body| self.mark_body(body));
    }

    fn mark_body(&mut self, body: &BodyRecords) {
        let Some(entries) = body.entries(&self.worker.store) else {
            self.unlisted.insert(body.version);
            return;
        };
        self.cost += body.blocks() / LOOK_UPS_PER_READ;
        self.done += entries.len() as u64;
        entries.into_iter().for_each(|handle| self.worker.cache.store.mark(self.scan, handle));
    }

    /// Drops unmarked blocks, unless they are pinned or have got a head meanwhile.
    fn drop_orphans(&mut self, blocks: Vec<(EntryHandle, Version)>) {
        let cache = &*self.worker.cache;
        // A fill stores its head before it unpins, so the pins are looked at first.
        let pinned = if blocks.is_empty() { Default::default() } else { cache.pins.all() };
        let claimed = mem::take(&mut *cache.inbox.claimed.lock());
        claimed.iter().for_each(|body| self.mark_body(body));
        for (handle, version) in blocks {
            if let Some(&body) = pinned.get(&version) {
                if self.spared.insert(version) {
                    cache.inbox.suspect(body);
                }
            } else if !self.unlisted.contains(&version)
                && cache.store.is_unmarked(self.scan, handle)
            {
                self.metrics.orphaned_bytes.add(cache.store.remove_entry(handle));
                self.done += 1;
            }
        }
    }
}
