//! The shared layer of the RAM tier: hot records, and one disk read for concurrent readers.
//!
//! The tier holds only copies of what the store holds. A copy is valid while the handle that it was
//! read under is, so nothing here needs to hear of an eviction or a purge. Two insertions of one head
//! can get equal handles, though rarely, so a new head also invalidates the copy.
//!
//! A record that a worker has pinned among its parsed heads is never evicted, since that would free
//! nothing. One that is only on its way to a client is: slow clients must not decide what is hot.

use std::collections::hash_map::Entry;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use bytes::Bytes;
use crossbeam_utils::CachePadded;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::clock::ClockMap;
use super::recent_reads::RecentReads;
use crate::store::{EntryHandle, PartChecksums, Record, RecordKey, Store, StoreWorker};

/// A shard should hold a few dozen full blocks, or eviction turns arbitrary.
const SMALLEST_SHARD: u64 = 8 << 20;
const MOST_SHARDS: u64 = 256;

/// The bytes of budget for which one recent read is remembered.
const BYTES_PER_TRACE: u64 = 4096;

/// Reads that start within the same this many bytes of a block count as the same.
const PART_SIZE: u64 = 16 << 10;

/// The blocks whose checksums are kept after a part of them has been read: 7 GiB of blocks, in about
/// 6 MiB beside the tier.
const MOST_CHECKSUMS: u64 = 28 << 10;

/// Where bytes came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Ram,
    Ssd,
    Origin,
}

/// A record, as it was read under a handle.
struct CachedRecord {
    record: Record,
    handle: EntryHandle,
    invalidated: AtomicBool,
    pins: AtomicU32,
}

impl CachedRecord {
    fn is_of(&self, handle: EntryHandle) -> bool {
        self.handle == handle && !self.invalidated.load(Relaxed)
    }
}

/// A record as a reader holds it.
#[derive(Clone)]
pub struct LoadedRecord {
    cached: Arc<CachedRecord>,
    pub source: Source,
    /// Whether the tier keeps it, and so counts its bytes.
    pub resident: bool,
}

impl LoadedRecord {
    pub fn record(&self) -> &Record {
        &self.cached.record
    }

    pub fn is_invalidated(&self) -> bool {
        self.cached.invalidated.load(Relaxed)
    }

    /// Keeps it in the tier for as long as the result lives.
    pub fn pin(&self) -> RecordPin {
        self.cached.pins.fetch_add(1, Relaxed);
        RecordPin(self.cached.clone())
    }

    /// The body, without a copy.
    pub fn into_body(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for LoadedRecord {
    fn as_ref(&self) -> &[u8] {
        self.record().body()
    }
}

pub struct RecordPin(Arc<CachedRecord>);

impl Drop for RecordPin {
    fn drop(&mut self) {
        self.0.pins.fetch_sub(1, Relaxed);
    }
}

pub struct RamTier {
    shards: Box<[CachePadded<Mutex<RamShard>>]>,
    memory: u64,
    used: AtomicU64,
}

type Waiters = Vec<oneshot::Sender<Option<LoadedRecord>>>;

struct RamShard {
    residents: ClockMap<RecordKey, Arc<CachedRecord>>,
    reads: HashMap<EntryHandle, Waiters>,
    recent: RecentReads,
    checksums: ClockMap<RecordKey, PartChecksums>,
}

impl RamShard {
    /// Whether a block is in RAM, or the same part of it is read so often that it earns the room of
    /// the whole. A slow client that reads one part after another does not count.
    fn wants_whole(
        &mut self,
        key: &RecordKey,
        handle: EntryHandle,
        within: &Range<usize>,
        budget: u64,
    ) -> bool {
        if self.residents.peek(key).is_some_and(|cached| cached.is_of(handle)) {
            return true;
        }
        // Any odd multiplier with well-mixed bits keeps the parts of one block apart.
        let part = (within.start as u64 / PART_SIZE + 1).wrapping_mul(0xD6E8_FEB8_6659_FD93);
        let bytes = (within.len() as u64).next_multiple_of(PART_SIZE);
        let lately = budget / Record::MAX_BODY as u64 * bytes;
        let is_hot = self.recent.repeats(spread(key).wrapping_add(part), bytes, lately);
        if is_hot {
            self.recent.repeats(spread(key), 0, 0);
        }
        is_hot
    }
}

impl RamTier {
    pub fn new(memory: u64) -> Self {
        let count = (memory / SMALLEST_SHARD).clamp(1, MOST_SHARDS);
        let shard = |_| {
            let recent = RecentReads::new(memory / count / BYTES_PER_TRACE);
            Mutex::new(RamShard {
                residents: ClockMap::default(),
                reads: HashMap::default(),
                recent,
                checksums: ClockMap::default(),
            })
            .into()
        };
        Self { shards: (0..count).map(shard).collect(), memory, used: AtomicU64::new(0) }
    }

    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub fn holds(&self, key: &RecordKey, handle: EntryHandle) -> bool {
        self.shard(key).lock().residents.peek(key).is_some_and(|cached| cached.is_of(handle))
    }

    /// To be called before another record is stored under `key`.
    pub fn invalidate(&self, key: &RecordKey) {
        if let Some(cached) = self.shard(key).lock().residents.peek(key) {
            cached.invalidated.store(true, Relaxed);
        }
    }

    /// The record from RAM, or else from the store. With `keep`, it may stay in RAM afterwards.
    pub async fn load(
        &self,
        (store, worker): (&Store, &StoreWorker),
        key: &RecordKey,
        handle: EntryHandle,
        keep: bool,
    ) -> Option<LoadedRecord> {
        let shard = self.shard(key);
        loop {
            let outcome = {
                let mut shard = shard.lock();
                if let Some(cached) = shard.residents.get(key).filter(|cached| cached.is_of(handle))
                {
                    let cached = cached.clone();
                    return Some(LoadedRecord { cached, source: Source::Ram, resident: true });
                }
                let Entry::Occupied(mut read) = shard.reads.entry(handle) else {
                    shard.reads.insert(handle, Waiters::new());
                    break;
                };
                let (sender, outcome) = oneshot::channel();
                read.get_mut().push(sender);
                outcome
            };
            // An error means that the reader's client left. One of us takes its place.
            if let Ok(loaded) = outcome.await {
                return loaded.filter(|loaded| loaded.record().key() == key.as_stored());
            }
        }

        let guard = ReadGuard { shard, handle };
        let source = if worker.is_waiting(handle) { Source::Ram } else { Source::Ssd };
        let record = worker.read(handle, key).await;
        let mut shard = shard.lock();
        let waiters = shard.reads.remove(&handle);
        std::mem::forget(guard);
        let loaded = record.map(|record| {
            let cached = Arc::new(CachedRecord {
                record,
                handle,
                invalidated: AtomicBool::new(false),
                pins: AtomicU32::new(0),
            });
            let resident = keep && self.admit(&mut shard, self.shard_budget(store), *key, &cached);
            LoadedRecord { cached, source, resident }
        });
        drop(shard);
        for waiter in waiters.into_iter().flatten() {
            waiter.send(loaded.clone()).ok();
        }
        loaded
    }

    /// Reads the bytes `within` a block from the store, without the rest. None if that fails, or if
    /// the block had better be loaded whole.
    pub async fn read_part(
        &self,
        (store, worker): (&Store, &StoreWorker),
        key: &RecordKey,
        handle: EntryHandle,
        within: &Range<usize>,
    ) -> Option<Bytes> {
        let shard = self.shard(key);
        let known = {
            let mut shard = shard.lock();
            if shard.wants_whole(key, handle, within, self.shard_budget(store)) {
                return None;
            }
            shard.checksums.get(key).copied().filter(|known| handle.has_checksum(known.record))
        };
        let part = worker.read_part(handle, key, within, known.as_ref()).await?;
        if known.is_none() {
            let checksums = &mut shard.lock().checksums;
            if checksums.shrink_to(MOST_CHECKSUMS / self.shards.len() as u64 - 1, |_| false) {
                checksums.insert(*key, part.checksums, 1);
            }
        }
        Some(Bytes::from_owner(part))
    }

    /// Gives memory back when the store has come to hold more of it.
    pub fn yield_to(&self, store: &Store) {
        if self.used() > self.budget(store) {
            let shard = &self.shards[fastrand::usize(..self.shards.len())];
            self.shrink(&mut shard.lock(), self.shard_budget(store));
        }
    }

    /// While there is room, everything is kept. After that a record must be read twice within one
    /// tier's worth of reads, so a scan neither flushes the tier nor pays for filling it.
    fn admit(
        &self,
        shard: &mut RamShard,
        budget: u64,
        key: RecordKey,
        cached: &Arc<CachedRecord>,
    ) -> bool {
        let weight = cached.record.footprint() as u64;
        let Some(room) = budget.checked_sub(weight) else { return false };
        let admitted = shard.residents.weight() <= room
            || (shard.recent.repeats(spread(&key), weight, budget) && self.shrink(shard, room));
        if admitted {
            let before = shard.residents.weight();
            shard.residents.insert(key, cached.clone(), weight);
            self.used.fetch_add(shard.residents.weight().wrapping_sub(before), Relaxed);
        }
        admitted
    }

    fn shrink(&self, shard: &mut RamShard, weight: u64) -> bool {
        let before = shard.residents.weight();
        let done = shard.residents.shrink_to(weight, |cached| cached.pins.load(Relaxed) > 0);
        self.used.fetch_sub(before - shard.residents.weight(), Relaxed);
        done
    }

    fn budget(&self, store: &Store) -> u64 {
        self.memory.saturating_sub(store.held_bytes())
    }

    fn shard_budget(&self, store: &Store) -> u64 {
        self.budget(store) / self.shards.len() as u64
    }

    fn shard(&self, key: &RecordKey) -> &Mutex<RamShard> {
        &self.shards[(((spread(key) >> 32) * self.shards.len() as u64) >> 32) as usize]
    }
}

/// The object's id is already a hash; the multiplier (2^64 over the golden ratio) spreads its blocks.
fn spread(key: &RecordKey) -> u64 {
    (key.object as u64 ^ u64::from(key.block) ^ key.version).wrapping_mul(0x9E37_79B9_7F4A_7C15)
}

/// The right to read a record for everyone. Dropping it releases the waiters.
struct ReadGuard<'a> {
    shard: &'a Mutex<RamShard>,
    handle: EntryHandle,
}

impl Drop for ReadGuard<'_> {
    fn drop(&mut self) {
        self.shard.lock().reads.remove(&self.handle);
    }
}
