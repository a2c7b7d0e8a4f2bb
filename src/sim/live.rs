//! The proxy's own policies, over objects as the proxy stores them: in pages and blocks.

use super::cache::SimulatedCache;
use super::capacity::Capacity;
use super::request::TraceRequest;
use crate::buffer::PAGE_SIZE;
use crate::cache::{BLOCK_SIZE, LARGEST_OBJECT};
use crate::config::PolicySettings;
use crate::index::MOST_SLOTS;
use crate::policy::{Budget, KeyCache, MAX_SLOTS, ObjectPart};
use crate::store::Record;

/// Enough for billions of entries: more than the simulator's host has memory for.
const MOST_SHARDS: u64 = 4096;

/// A stored head with its key and half a dozen headers.
const HEAD_BYTES: u64 = 320;

/// By default, the proxy's index has a slot for this many pages, and these to spare.
const PAGES_A_SLOT: u64 = 4;
const SPARE_SLOTS: u64 = 4096;

/// A response is played for at most this many times the capacity. More could change nothing, and
/// an absurd size in a log would take hours.
const LONGEST_PASS: u64 = 4;

struct KeyShards(Vec<KeyCache>);

impl KeyShards {
    fn new(settings: PolicySettings, weight: u64, slots: u64, count: u64) -> KeyShards {
        let count = count.clamp(1, MOST_SHARDS);
        let (weight, slots) = (weight / count, u32::try_from(slots / count).unwrap_or(u32::MAX));
        // The index is taken to be large enough, so only the weight limits a shard.
        let budget = Budget::new(weight, u32::MAX, u64::MAX);
        KeyShards((0..count).map(|_| KeyCache::new(settings, budget, slots)).collect())
    }

    fn of(&mut self, key: u64) -> &mut KeyCache {
        let shard = ((key >> 32) * self.0.len() as u64) >> 32;
        &mut self.0[shard as usize]
    }
}

/// For a capacity in entries: every key is one entry of one page.
pub struct LiveEntries(KeyShards);

impl LiveEntries {
    pub fn new(settings: PolicySettings, entries: u64) -> LiveEntries {
        let shards = entries.div_ceil(u64::from(MAX_SLOTS - 1));
        LiveEntries(KeyShards::new(settings, entries, entries, shards))
    }
}

impl SimulatedCache for LiveEntries {
    fn request(&mut self, key: u64, weight: u64) -> bool {
        self.0.of(key).request(key, weight, ObjectPart::whole(PAGE_SIZE as u64))
    }
}

/// For a capacity in bytes. An object of up to one block is one record; a longer one is a head and
/// a record for each block.
pub struct LiveObjects {
    shards: KeyShards,
    capacity: u64,
}

/// What the cache had of one response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CachedPart {
    /// Whether the origin was not needed.
    pub is_hit: bool,
    pub bytes: u64,
}

impl CachedPart {
    pub fn all_or_nothing(is_hit: bool, request: &TraceRequest) -> CachedPart {
        CachedPart { is_hit, bytes: if is_hit { request.size } else { 0 } }
    }
}

impl LiveObjects {
    pub fn new(settings: PolicySettings, capacity: Capacity) -> LiveObjects {
        let pages = capacity.amount() / PAGE_SIZE as u64;
        let slots = (pages / PAGES_A_SLOT + SPARE_SLOTS).min(pages);
        let shards = KeyShards::new(settings, pages, slots, slots.div_ceil(MOST_SLOTS.into()));
        LiveObjects { shards, capacity: capacity.amount() }
    }

    pub fn serve(&mut self, request: &TraceRequest) -> CachedPart {
        let TraceRequest { key, size, offset, object_size } = *request;
        if object_size > LARGEST_OBJECT {
            return CachedPart::all_or_nothing(false, request);
        }
        let part = ObjectPart::whole(object_size);
        if object_size <= BLOCK_SIZE {
            let is_hit = self.shards.of(key).request(key, pages(HEAD_BYTES + object_size), part);
            return CachedPart::all_or_nothing(is_hit, request);
        }

        let head = ObjectPart { is_head_of_blocks: true, ..part };
        let has_head = self.shards.of(key).request(key, pages(HEAD_BYTES), head);
        let end = offset + size.min(LONGEST_PASS * self.capacity);
        let mut bytes = 0;
        for number in offset / BLOCK_SIZE..end.div_ceil(BLOCK_SIZE) {
            let start = number * BLOCK_SIZE;
            let block_end = (start + BLOCK_SIZE).min(object_size);
            let block = block_key(key, number);
            let shard = self.shards.of(block);
            // Only the head leads to the blocks, so with a new head they are fetched again.
            if !has_head {
                shard.remove(block);
            }
            if shard.request(block, pages(block_end - start), part) {
                bytes += block_end.min(end) - start.max(offset);
            }
        }
        CachedPart { is_hit: has_head && bytes == size, bytes }
    }
}

fn pages(bytes: u64) -> u64 {
    Record::pages_for(bytes as usize) as u64
}

/// The object's key is a hash already, so adding multiples of the golden ratio spreads its blocks.
fn block_key(object: u64, number: u64) -> u64 {
    object.wrapping_add((number + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}
