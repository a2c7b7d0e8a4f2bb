//! Why a store could not be opened.

use std::io;
use std::path::PathBuf;

use bytesize::ByteSize;

use crate::disk::DiskError;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error("{0} is the index of another running cache; give each its own `shared_memory` folder")]
    IndexInUse(PathBuf),
    #[error(
        "cannot make the index of {} in shared memory, nor at {path}: {cause}; \
         set `shared_memory` to a folder with room, or raise `average_entry_size`",
        ByteSize(*bytes)
    )]
    NoRoomForIndex { path: PathBuf, bytes: u64, cause: io::Error },
    #[error("cannot set up the store: {0}")]
    System(io::Error),
}
