//! Finding an index at start: the last run's as it is, or a new one filled from it or from the
//! devices' checkpoints.

use std::io::ErrorKind;
use std::ops::Range;

use foldhash::HashSet;

use super::checkpoint::{self, PartitionId, SavedEntry};
use super::location::IndexLocation;
use super::slots::ShardData;
use super::{StoreError, plan, url_heads};
use crate::config::Config;
use crate::disk::{LockedDevices, Purge, PurgeKind};
use crate::index::{Fingerprint, Geometry, Index, IndexEntry, IndexFile};

/// An index that is ready for the next run.
pub struct RecoveredIndex {
    pub file: IndexFile,
    pub shards: Vec<ShardData>,
    /// Whether it was made from the checkpoints, which starting the devices may void.
    pub from_checkpoints: bool,
}

pub fn recover(config: &Config, opening: &LockedDevices) -> Result<RecoveredIndex, StoreError> {
    let geometry =
        plan::geometry(config, opening.devices().map(|(_, layout)| layout.data_pages()).sum());
    let locations = IndexLocation::choices(&config.storage, opening.set_identity());
    let is_current = |index: &Index| {
        index.file.geometry().boot == geometry.boot
            && opening.last_run().is_some_and(|run| index.file.knows_run(run))
    };
    let mut current = None;
    for index in attach(&locations)? {
        if current.is_none() && is_current(&index) {
            current = Some(index);
        } else {
            unlink(&index);
            abandon(index, &geometry);
        }
    }

    let recovered = match current {
        Some(index) if *index.file.geometry() == geometry => {
            RecoveredIndex::new(index, config, false)
        }
        Some(former) => {
            unlink(&former);
            let mut loader =
                IndexLoader::new(create(config, &locations, &geometry)?, config, false);
            loader.move_from(former, config);
            loader.finish("the index has been laid out anew")?
        }
        None => {
            let mut loader = IndexLoader::new(create(config, &locations, &geometry)?, config, true);
            loader.load_checkpoints(opening);
            loader.finish("the index has been filled from the checkpoints")?
        }
    };
    recovered.file.begin_run(opening.last_run(), opening.next_run());
    Ok(recovered)
}

fn attach(locations: &[IndexLocation]) -> Result<Vec<Index>, StoreError> {
    let mut found = Vec::new();
    for path in locations.iter().filter(|location| location.is_trusted()).map(IndexLocation::path) {
        match Index::attach(path) {
            Ok(index) => found.push(index),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                return Err(StoreError::IndexInUse(path.to_owned()));
            }
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {}
            Err(cause) => {
                tracing::warn!(path = %path.display(), %cause, "the index cannot be used")
            }
        }
    }
    Ok(found)
}

fn create(
    config: &Config,
    [first, spare]: &[IndexLocation; 2],
    geometry: &Geometry,
) -> Result<Index, StoreError> {
    let create = |location: &IndexLocation| {
        location
            .prepare(&config.storage)
            .and_then(|()| Index::create(location.path(), geometry.clone()))
    };
    let bytes = Index::bytes(geometry);
    create(first).or_else(|cause| {
        let (path, instead) = (first.path().display(), spare.path().display());
        tracing::warn!(%path, bytes, %cause, %instead, "no room for the index in shared memory; falling back to a file");
        create(spare).map_err(|cause| StoreError::NoRoomForIndex { path: spare.path().to_owned(), bytes, cause })
    })
}

/// If this fails, so does making its replacement, which says why.
fn unlink(index: &Index) {
    _ = std::fs::remove_file(index.file.path());
}

/// A predecessor that is still draining must not go on trusting an index that nobody keeps.
fn abandon(index: Index, now: &Geometry) {
    if index.file.geometry().boot == now.boot {
        index.shards.into_iter().for_each(|mut shard| shard.writer.wipe());
    }
}

impl RecoveredIndex {
    fn new(index: Index, config: &Config, from_checkpoints: bool) -> Self {
        let partitions = plan::shard_ranges(index.file.geometry()).zip(&config.partitions);
        let kinds =
            partitions.flat_map(|(shards, partition)| shards.map(|_| partition.policy_settings()));
        let shards = index
            .shards
            .into_iter()
            .zip(kinds)
            .map(|(memory, kind)| ShardData::new(memory, kind))
            .collect();
        Self { file: index.file, shards, from_checkpoints }
    }
}

/// Fills a new index.
struct IndexLoader {
    index: RecoveredIndex,
    partitions: Vec<(PartitionId, Range<usize>)>,
    entries: u64,
}

impl IndexLoader {
    fn new(index: Index, config: &Config, from_checkpoints: bool) -> Self {
        let ids = config.partitions.iter().map(|partition| PartitionId::of(&partition.name));
        let partitions = ids.zip(plan::shard_ranges(index.file.geometry())).collect();
        let mut index = RecoveredIndex::new(index, config, from_checkpoints);
        index.shards.iter_mut().for_each(|shard| shard.unbounded_policy().rebuild());
        Self { index, partitions, entries: 0 }
    }

    fn move_from(&mut self, former: Index, config: &Config) {
        let mut shards = former.shards.into_iter();
        for shape in &former.file.geometry().partitions {
            let partition = PartitionId::of(&shape.name);
            // If the policy has changed as well, frequencies are misread, and soon fade.
            let settings = config.partitions.iter().find(|now| now.name == shape.name);
            let kind = settings.map(|settings| settings.policy_settings()).unwrap_or_default();
            for shard in shards.by_ref().take(shape.shards as usize) {
                let mut memory = ShardData::new(shard, kind);
                if memory.slots.writer.is_dirty() || !memory.slots.writer.is_consistent() {
                    memory.slots.writer.relink();
                }
                for slot in 0..memory.slots.writer.extent() {
                    SavedEntry::of(&mut memory, slot)
                        .into_iter()
                        .for_each(|saved| self.add(partition, saved));
                }
                memory.slots.writer.wipe();
            }
        }
    }

    /// A checkpoint may hold heads that were purged after it. They must go now: the next checkpoint
    /// may retire their purges.
    fn load_checkpoints(&mut self, opening: &LockedDevices) {
        for (device, _) in opening.devices() {
            let Some(mut reader) = opening.checkpoint(device) else { continue };
            let removes = |purge: &Purge| purge.scope == PurgeKind::Url && !purge.soft;
            let purges = opening.purges_since(&reader).into_iter().filter(removes);
            let heads = purges.flat_map(|purge| url_heads(purge.hash));
            let purged: HashSet<_> = heads.map(|key| Fingerprint::of(&key)).collect();
            while let Some(chunk) = reader.next_chunk() {
                checkpoint::decode(chunk, device, |partition, saved| {
                    if !purged.contains(&saved.fingerprint) {
                        self.add(partition, saved);
                    }
                });
            }
        }
    }

    /// The records of a partition that is gone join the default one, as its routes are likely to.
    fn add(
        &mut self,
        partition: PartitionId,
        SavedEntry { fingerprint, locations, standing }: SavedEntry,
    ) {
        let known = self.partitions.iter().find(|(id, _)| *id == partition);
        let Some((_, shards)) = known.or(self.partitions.first()) else { return };
        let memory = &mut self.index.shards[shards.start + fingerprint.shard(shards.len())];
        let writer = &mut memory.slots.writer;
        if fingerprint.is_extra() || locations.iter().any(|location| location.is_empty()) {
            return;
        }
        // One replaced the other, and nothing says which.
        if let Some(twin) = writer.table().find(fingerprint) {
            memory.unbounded_policy().remove(twin.slot);
            memory.slots.writer.remove(twin.slot);
            self.entries -= 1;
        } else if writer.free_slots() as usize > locations.len()
            && let Some(added) = writer.add(IndexEntry { fingerprint, location: locations[0] })
        {
            writer.publish(added.slot, &locations);
            memory.unbounded_policy().import(added.slot, standing.into());
            self.entries += 1;
        }
    }

    fn finish(self, what: &str) -> Result<RecoveredIndex, StoreError> {
        self.index.file.commit().map_err(StoreError::System)?;
        if self.entries > 0 {
            tracing::info!(entries = self.entries, "{what}");
        }
        Ok(self.index)
    }
}
