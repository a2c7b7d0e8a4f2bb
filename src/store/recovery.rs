//! Finding an index at start: the last run's as it is, or a new one filled from it or from the
//! devices' checkpoints.

use std::io::ErrorKind;

use super::error::StoreError;
use super::loader::{IndexLoader, RecoveredIndex};
use super::location::IndexLocation;
use super::plan;
use crate::config::Config;
use crate::disk::LockedDevices;
use crate::index::{Geometry, Index};

pub fn recover(config: &Config, locked: &LockedDevices) -> Result<RecoveredIndex, StoreError> {
    let geometry =
        plan::geometry(config, locked.devices().map(|(_, layout)| layout.data_pages()).sum());
    let locations = IndexLocation::choices(&config.storage, locked.set_identity());
    let is_current = |index: &Index| {
        index.file.geometry().boot == geometry.boot
            && locked.last_run().is_some_and(|run| index.file.knows_run(run))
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
        Some(index) if *index.file.geometry() == geometry => RecoveredIndex::new(index, config),
        Some(former) => {
            unlink(&former);
            let loader = IndexLoader::new(create(config, &locations, &geometry)?, config);
            loader.move_from(former, config);
            loader.finish("the index has been laid out anew")?
        }
        None => {
            let loader = IndexLoader::new(create(config, &locations, &geometry)?, config);
            loader.load_checkpoints(locked);
            loader.finish("the index has been filled from the checkpoints")?
        }
    };
    recovered.file.begin_run(locked.last_run(), locked.next_run());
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
