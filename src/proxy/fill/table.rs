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
    /// The slots in which a fill that began later has stored its head.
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

    pub fn is_superseded(&self, slot: ObjectAddress) -> bool {
        self.superseded.lock().contains(&slot)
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

    /// The object has changed, so neither its fills nor its last answer say anything about it.
    pub fn revoke(&self, object: ObjectId) {
        let mut shard = self.lock(object);
        shard.hints.forget(object);
        for fill in shard.running.get(&object).into_iter().flatten() {
            fill.revoked.store(true, Ordering::Release);
        }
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

    /// Keeps the fills that began before `fill` from storing their older answers in `slot`.
    pub fn supersede(&self, fill: &Fill, slot: ObjectAddress) {
        for earlier in self.running(fill.address).take_while(|other| !ptr::eq(&***other, fill)) {
            if !earlier.is_superseded(slot) {
                earlier.superseded.lock().push(slot);
            }
        }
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
