//! The fills in progress, by object.

use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam_utils::CachePadded;
use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use super::answer::FillAnswer;
use super::channel::FillChannel;
use super::hints::FetchHints;
use super::pacing::FillPacer;
use crate::cache::{ObjectAddress, ObjectId};
use crate::proxy::error::RequestError;
use crate::rules::Unstorable;

const SHARDS: usize = 64;

pub struct FillTable {
    shards: Box<[CachePadded<Mutex<FillShard>>]>,
    pub(super) pacer: FillPacer,
}

#[derive(Default)]
pub struct FillShard {
    running: HashMap<ObjectId, SmallVec<[Arc<Fill>; 1]>>,
    pub hints: FetchHints,
}

pub struct Fill {
    pub address: ObjectAddress,
    pub channel: Arc<FillChannel>,
    /// Set if other requests may wait for its answer.
    pub collapse_key: Option<CollapseKey>,
    /// Set by a purge of the object: the head must not be stored, nor shared with later requests.
    revoked: AtomicBool,
    /// The slots in which a fill that began later has stored its head. It is locked while this one
    /// stores its own, so that no other object waits for the copy. Locks are taken in this order: a
    /// later fill's, an earlier fill's, the table's.
    superseded: Mutex<Vec<ObjectAddress>>,
}

/// Which requests are likely to be served by the same answer.
pub struct CollapseKey {
    pub is_head: bool,
    pub has_authorization: bool,
    /// Empty until something tells what the object varies on.
    pub selector: Vec<u8>,
}

impl Fill {
    pub fn is_revoked(&self) -> bool {
        self.revoked.load(Ordering::Acquire)
    }
}

impl Default for FillTable {
    fn default() -> Self {
        let shards = (0..SHARDS).map(|_| CachePadded::default()).collect();
        Self { shards, pacer: FillPacer::default() }
    }
}

impl FillTable {
    pub fn lock(&self, object: ObjectId) -> MutexGuard<'_, FillShard> {
        self.shards[(object.short() >> 32) as usize % SHARDS].lock()
    }

    /// The object has changed, so neither its fills nor its last answer say anything about it. None of
    /// them stores a head once this has returned.
    pub fn revoke(&self, object: ObjectId) {
        let mut shard = self.lock(object);
        shard.hints.forget(object);
        let fills = shard.running.get(&object).cloned().unwrap_or_default();
        fills.iter().for_each(|fill| fill.revoked.store(true, Ordering::Release));
        drop(shard);
        fills.iter().for_each(|fill| drop(fill.superseded.lock()));
    }

    /// Calls `store`, unless `fill` has been revoked or a later one has stored its head in `slot`.
    /// With `supersedes`, the fills that began earlier can no longer store theirs there.
    pub fn store_if_newest(
        &self,
        fill: &Fill,
        slot: ObjectAddress,
        supersedes: bool,
        store: impl FnOnce(),
    ) {
        let superseded = fill.superseded.lock();
        if fill.is_revoked() || superseded.contains(&slot) {
            return;
        }
        if supersedes {
            let earlier = self.lock(fill.address.id).earlier_than(fill);
            for mut superseded in earlier.iter().map(|earlier| earlier.superseded.lock()) {
                if !superseded.contains(&slot) {
                    superseded.push(slot);
                }
            }
        }
        store();
    }

    pub fn why_not_stored(&self, object: ObjectId) -> Option<Unstorable> {
        self.lock(object).hints.why_not_stored(object)
    }
}

impl FillShard {
    /// In the order in which they began.
    pub fn running(&self, address: ObjectAddress) -> impl Iterator<Item = &Arc<Fill>> {
        let fills = self.running.get(&address.id).into_iter().flatten();
        fills.filter(move |fill| fill.address == address)
    }

    pub fn register(
        &mut self,
        table: &Arc<FillTable>,
        address: ObjectAddress,
        channel: Arc<FillChannel>,
        collapse_key: Option<CollapseKey>,
    ) -> FillGuard {
        let (revoked, superseded) = Default::default();
        let fill = Arc::new(Fill { address, channel, collapse_key, revoked, superseded });
        self.running.entry(address.id).or_default().push(fill.clone());
        FillGuard { table: table.clone(), fill }
    }

    fn earlier_than(&self, fill: &Fill) -> Vec<Arc<Fill>> {
        self.running(fill.address).take_while(|other| !ptr::eq(&***other, fill)).cloned().collect()
    }
}

/// Keeps a fill in the table for as long as its task holds it.
pub struct FillGuard {
    table: Arc<FillTable>,
    pub fill: Arc<Fill>,
}

impl Drop for FillGuard {
    fn drop(&mut self) {
        let object = self.fill.address.id;
        let mut shard = self.table.lock(object);
        if let Some(fills) = shard.running.get_mut(&object) {
            fills.retain(|fill| !Arc::ptr_eq(fill, &self.fill));
            if fills.is_empty() {
                shard.running.remove(&object);
            }
        }
        drop(shard);
        // This counts only if the task never finished, because its worker stopped first.
        self.fill.channel.conclude(FillAnswer::Failed(RequestError::STOPPING));
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    const ADDRESS: ObjectAddress = ObjectAddress { partition: 0, id: ObjectId::ANY };

    fn begin(table: &Arc<FillTable>) -> FillGuard {
        table.lock(ADDRESS.id).register(table, ADDRESS, FillChannel::new(None, 0..0), None)
    }

    #[test]
    fn an_earlier_fill_stores_only_until_a_later_one_supersedes_it() {
        let table = Arc::default();
        let ([earlier, later], mut stored) = ([begin(&table), begin(&table)], Vec::new());
        let steps = [(&later, false), (&earlier, true), (&later, true), (&earlier, true)];
        for (step, (guard, supersedes)) in steps.into_iter().enumerate() {
            table.store_if_newest(&guard.fill, ADDRESS, supersedes, || stored.push(step));
        }
        assert_eq!(stored, [0, 1, 2]);
    }

    #[test]
    fn a_head_is_stored_without_the_tables_lock_and_a_revocation_waits_for_it() {
        let (table, is_stored) = (Arc::default(), AtomicBool::new(false));
        let FillGuard { fill, .. } = &begin(&table);
        thread::scope(|scope| {
            table.store_if_newest(fill, ADDRESS, true, || {
                scope.spawn(|| {
                    table.revoke(ADDRESS.id);
                    assert!(is_stored.load(Ordering::Acquire));
                });
                while !fill.is_revoked() {
                    thread::yield_now();
                }
                drop(table.lock(ADDRESS.id));
                is_stored.store(true, Ordering::Release);
            });
        });
        table.store_if_newest(fill, ADDRESS, true, || unreachable!("it has been revoked"));
    }
}
