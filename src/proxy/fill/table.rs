//! The fills in progress, by object, and a little memory of how earlier ones went.

use std::ops::Range;
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;
use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use super::CARRY_ON;
use super::feed::{Answer, Feed};
use crate::cache::{ObjectAddress, ObjectId, Version};
use crate::proxy::fault::{Fault, Setback};
use crate::rules::Unstorable;

const SHARDS: usize = 64;

/// Slots in each shard's two small memories. A collision only loses a hint.
const HINTS: usize = 128;

/// How long an uncacheable answer keeps requests for its object from waiting for each other.
const UNCACHEABLE_FOR: Duration = Duration::from_secs(30);

pub struct FillTable(Box<[CachePadded<Mutex<Shard>>]>);

pub struct Shard {
    running: HashMap<ObjectId, SmallVec<[Arc<Fill>; 1]>>,
    uncacheable: Box<[Option<Uncacheable>]>,
    runs: Box<[Option<LastRun>]>,
}

/// The bytes that were last fetched of a version.
type LastRun = (Version, Range<u64>);

pub struct Fill {
    pub address: ObjectAddress,
    pub feed: Arc<Feed>,
    /// Set if other requests may wait for its answer.
    pub invitation: Option<Invitation>,
    /// Set by a purge of the object: the head must not be stored, nor shared with later requests.
    revoked: AtomicBool,
    /// The slots in which a fill that began later has stored its head.
    overtaken: Mutex<Vec<ObjectAddress>>,
}

/// Which requests are likely to be served by the same answer.
#[derive(Clone, PartialEq)]
pub struct Invitation {
    pub head_only: bool,
    pub authorised: bool,
    /// Empty until something tells what the object varies on.
    pub selector: Vec<u8>,
}

/// The last answer for an object that could not be stored.
#[derive(Clone, Copy)]
pub struct Uncacheable {
    pub object: ObjectId,
    pub reason: Unstorable,
    /// Whether it was for a request with credentials, and so says nothing about the others.
    pub authorised: bool,
    /// Whether the next answer will probably be as bad. An outage is expected to pass.
    pub lasting: bool,
    pub when: Instant,
}

impl Fill {
    pub fn is_revoked(&self) -> bool {
        self.revoked.load(Ordering::Acquire)
    }

    pub fn is_overtaken(&self, slot: ObjectAddress) -> bool {
        self.overtaken.lock().contains(&slot)
    }
}

impl Default for FillTable {
    fn default() -> Self {
        let shard = |_| {
            let (uncacheable, runs) = (vec![None; HINTS].into(), vec![None; HINTS].into());
            Mutex::new(Shard { running: HashMap::default(), uncacheable, runs }).into()
        };
        Self((0..SHARDS).map(shard).collect())
    }
}

impl FillTable {
    pub fn lock(&self, object: ObjectId) -> MutexGuard<'_, Shard> {
        self.0[(object.short() >> 32) as usize % SHARDS].lock()
    }

    /// The object has changed, so neither its fills nor its last answer say anything about it.
    pub fn revoke(&self, object: ObjectId) {
        let mut shard = self.lock(object);
        shard.note_cacheable(object);
        for fill in shard.running.get(&object).into_iter().flatten() {
            fill.revoked.store(true, Ordering::Release);
        }
    }

    pub fn why_not_stored(&self, object: ObjectId) -> Option<Unstorable> {
        self.lock(object).uncacheable(object).map(|note| note.reason)
    }
}

impl Shard {
    pub fn running(&self, address: ObjectAddress) -> impl Iterator<Item = &Arc<Fill>> {
        self.running
            .get(&address.id)
            .into_iter()
            .flatten()
            .filter(move |fill| fill.address == address)
    }

    pub fn register(
        &mut self,
        table: &Arc<FillTable>,
        address: ObjectAddress,
        feed: Arc<Feed>,
        invitation: Option<Invitation>,
    ) -> Registration {
        let (revoked, overtaken) = Default::default();
        let fill = Arc::new(Fill { address, feed, invitation, revoked, overtaken });
        self.running.entry(address.id).or_default().push(fill.clone());
        Registration { table: table.clone(), fill }
    }

    /// Keeps the fills that began before `fill` from storing their older answers in `slot`.
    pub fn overtake(&self, fill: &Fill, slot: ObjectAddress) {
        for earlier in self.running(fill.address).take_while(|other| !ptr::eq(&***other, fill)) {
            if !earlier.is_overtaken(slot) {
                earlier.overtaken.lock().push(slot);
            }
        }
    }

    pub fn expects_uncacheable(&self, object: ObjectId, authorised: bool) -> bool {
        self.uncacheable(object).is_some_and(|note| {
            note.lasting && note.authorised == authorised && note.when.elapsed() < UNCACHEABLE_FOR
        })
    }

    pub fn note_uncacheable(&mut self, note: Uncacheable) {
        self.uncacheable[hint(note.object)] = Some(note);
    }

    pub fn note_cacheable(&mut self, object: ObjectId) {
        self.uncacheable[hint(object)].take_if(|note| note.object == object);
    }

    fn uncacheable(&self, object: ObjectId) -> Option<Uncacheable> {
        self.uncacheable[hint(object)].filter(|note| note.object == object)
    }

    /// How much to fetch at least from `start`: twice the last run if this one continues it, so a
    /// player that asks for a film in small ranges soon costs one request for many of them.
    pub fn read_ahead(&self, object: ObjectId, version: Version, start: u64) -> u64 {
        match &self.runs[hint(object)] {
            Some((of, last)) if *of == version && last.end == start => {
                (2 * (last.end - last.start)).min(CARRY_ON)
            }
            _ => 0,
        }
    }

    pub fn note_run(&mut self, object: ObjectId, version: Version, run: Range<u64>) {
        self.runs[hint(object)] = Some((version, run));
    }
}

fn hint(object: ObjectId) -> usize {
    object.short() as usize % HINTS
}

/// A fill's entry in the table, held by its task.
pub struct Registration {
    table: Arc<FillTable>,
    pub fill: Arc<Fill>,
}

impl Drop for Registration {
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
        self.fill.feed.conclude(Answer::Failed(Setback::Failed(Fault::STOPPING)));
    }
}
