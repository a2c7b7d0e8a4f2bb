//! Fills a new index from a former one, or from the devices' checkpoints on every core.

use std::num::NonZero;
use std::ops::Range;
use std::thread;

use crossbeam_utils::CachePadded;
use foldhash::HashSet;
use parking_lot::{Mutex, MutexGuard};

use super::error::StoreError;
use super::handle::url_heads;
use super::items::{self, PartitionId, SavedEntry};
use super::plan;
use super::slots::ShardData;
use crate::config::Config;
use crate::disk::{CheckpointReader, DeviceNumber, LockedDevices, Purge};
use crate::index::{Fingerprint, Index, IndexFile};

/// Removals are split by their fingerprints' first bits, as shards are, so that those that one shard
/// is checked against stay in the CPU's cache.
const REMOVAL_SETS: usize = 1024;

/// An index that is ready for the next run.
pub struct RecoveredIndex {
    pub file: IndexFile,
    pub shards: Vec<ShardData>,
}

impl RecoveredIndex {
    pub fn new(index: Index, config: &Config) -> Self {
        let partitions = plan::shard_ranges(index.file.geometry()).zip(&config.partitions);
        let policies =
            partitions.flat_map(|(shards, partition)| shards.map(|_| partition.policy_settings()));
        let shards = index
            .shards
            .into_iter()
            .zip(policies)
            .map(|(memory, policy)| ShardData::new(memory, policy))
            .collect();
        Self { file: index.file, shards }
    }
}

/// A device's checkpoint, and what must not be taken from it.
struct CheckpointSource<'a> {
    device: DeviceNumber,
    reader: CheckpointReader<'a>,
    removed: Vec<HashSet<u64>>,
    /// Heads that were purged after it. They must go now: the next checkpoint may truncate the journal.
    purged: HashSet<Fingerprint>,
}

impl<'a> CheckpointSource<'a> {
    fn open(locked: &'a LockedDevices, device: DeviceNumber) -> Option<Self> {
        let (reader, mut removed) =
            (locked.checkpoint(device)?, vec![HashSet::default(); REMOVAL_SETS]);
        let is_complete = reader.read_log(|groups| {
            items::decode(groups, reader.checkpoint.version(), device, |partition, saved| {
                if partition == PartitionId::REMOVED {
                    removed[saved.fingerprint.shard(REMOVAL_SETS)].insert(saved.first().identity());
                }
            });
        });
        let purges = locked.purges_since(&reader).into_iter().filter(Purge::is_immediate);
        let purged = purges.flat_map(|purge| url_heads(purge.hash)).collect();
        is_complete.then_some(Self { device, reader, removed, purged })
    }

    fn is_live(&self, partition: PartitionId, saved: &SavedEntry) -> bool {
        partition != PartitionId::REMOVED
            && !self.removed[saved.fingerprint.shard(REMOVAL_SETS)]
                .contains(&saved.first().identity())
            && !self.purged.contains(&saved.fingerprint.without_superseded())
    }
}

pub struct IndexLoader {
    file: IndexFile,
    shards: Vec<CachePadded<Mutex<ShardData>>>,
    partitions: Vec<(PartitionId, Range<usize>)>,
}

/// The shard that a thread added to last. Entries come shard by shard, so it seldom changes.
type HeldShard<'a> = Option<(usize, MutexGuard<'a, ShardData>)>;

impl IndexLoader {
    pub fn new(index: Index, config: &Config) -> Self {
        let ids = config.partitions.iter().map(|partition| PartitionId::of(&partition.name));
        let partitions = ids.zip(plan::shard_ranges(index.file.geometry())).collect();
        let RecoveredIndex { file, mut shards } = RecoveredIndex::new(index, config);
        shards.iter_mut().for_each(|shard| shard.unbounded_policy().initialize());
        Self {
            file,
            shards: shards.into_iter().map(|shard| Mutex::new(shard).into()).collect(),
            partitions,
        }
    }

    pub fn move_from(&self, former: Index, config: &Config) {
        let (mut shards, mut held) = (former.shards.into_iter(), None);
        for shape in &former.file.geometry().partitions {
            let partition = PartitionId::of(&shape.name);
            // If the policy has changed as well, frequencies are misread, and soon fade.
            let settings = config.partitions.iter().find(|now| now.name == shape.name);
            let policy = settings.map(|settings| settings.policy_settings()).unwrap_or_default();
            for shard in shards.by_ref().take(shape.shards as usize) {
                let mut memory = ShardData::new(shard, policy);
                if memory.slots.writer.is_dirty() || !memory.slots.writer.is_consistent() {
                    memory.slots.writer.relink();
                }
                for slot in 0..memory.slots.writer.extent() {
                    SavedEntry::of(&mut memory, slot)
                        .inspect(|saved| self.add(&mut held, partition, saved));
                }
                memory.slots.writer.wipe();
            }
        }
    }

    /// Every checkpoint lists its entries in the order of the shards. So a thread that reads the same
    /// part of each fills a few shards at a time, and other threads are busy with other shards.
    pub fn load_checkpoints(&self, locked: &LockedDevices) {
        let devices: Vec<_> = locked.devices().map(|(device, _)| device).collect();
        let sources =
            in_parallel(devices.len(), |number| CheckpointSource::open(locked, devices[number]));
        let sources: Vec<_> = sources.into_iter().flatten().collect();
        let parts = sources.iter().map(|source| source.reader.parts()).max().unwrap_or(0);
        // Twice the cores, so that each has work while the other thread waits for a device.
        let threads = parts.min(2 * thread::available_parallelism().map_or(1, NonZero::get) as u64);
        in_parallel(threads as usize, |thread| {
            let thread = thread as u64;
            for part in parts * thread / threads..parts * (thread + 1) / threads {
                sources.iter().for_each(|source| self.load_part(source, part, parts));
            }
        });
    }

    fn load_part(&self, source: &CheckpointSource<'_>, part: u64, parts: u64) {
        source.reader.read_part(part, parts, |groups| {
            let mut held = None;
            items::decode(
                groups,
                source.reader.checkpoint.version(),
                source.device,
                |partition, saved| {
                    if source.is_live(partition, saved) {
                        self.add(&mut held, partition, saved);
                    }
                },
            );
        });
    }

    /// The records of a partition that is gone join the default one, as its routes are likely to.
    fn add<'a>(&'a self, held: &mut HeldShard<'a>, partition: PartitionId, saved: &SavedEntry) {
        let known = self.partitions.iter().find(|(id, _)| *id == partition);
        let Some((_, shards)) = known.or(self.partitions.first()) else { return };
        if saved.fingerprint.is_extra()
            || saved.locations.iter().any(|location| location.is_empty())
        {
            return;
        }
        let number = shards.start + saved.fingerprint.shard(shards.len());
        held.take_if(|(other, _)| *other != number);
        let (_, memory) = held.get_or_insert_with(|| (number, self.shards[number].lock()));
        let writer = &mut memory.slots.writer;
        // Of two entries with one key, one replaced the other, and nothing says which.
        if let Some(duplicate) = writer.find_while_loading(saved.fingerprint) {
            memory.unbounded_policy().remove(duplicate.slot);
            memory.slots.writer.remove(duplicate.slot);
        } else if writer.free_slots() as usize > saved.locations.len()
            && let Some(added) = writer.add(saved.first())
        {
            if saved.locations.len() > 1 {
                writer.publish(added.slot, &saved.locations);
            }
            memory.unbounded_policy().import(added.slot, saved.policy_state);
        }
    }

    pub fn finish(self, what: &str) -> Result<RecoveredIndex, StoreError> {
        self.file.commit().map_err(StoreError::System)?;
        let shards: Vec<_> =
            self.shards.into_iter().map(|shard| shard.into_inner().into_inner()).collect();
        let entries: u64 = shards.iter().map(|shard| shard.state().total().entries).sum();
        if entries > 0 {
            tracing::info!(entries, "{what}");
        }
        Ok(RecoveredIndex { file: self.file, shards })
    }
}

/// Runs `count` tasks, each on a thread of its own where one can be had.
fn in_parallel<T: Send>(count: usize, task: impl Fn(usize) -> T + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let task = &task;
        let spawn = |number| {
            thread::Builder::new()
                .name("tenure-load".into())
                .spawn_scoped(scope, move || task(number))
                .map_err(|_| task(number))
        };
        let threads: Vec<_> = (0..count).map(spawn).collect();
        threads
            .into_iter()
            .filter_map(|thread| thread.map_or_else(Some, |thread| thread.join().ok()))
            .collect()
    })
}
