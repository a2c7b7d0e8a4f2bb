//! Records on the devices, under the policy. It knows nothing of HTTP.
//!
//! An insert puts its record in the index at once, as waiting in RAM (`shard`, `waiting`). When the
//! record is due, a worker gives it pages, writes it, and only then publishes its location
//! (`write_queue`, `writer`). Look-ups and reads take no lock, and hits reach the policy in batches
//! (`worker`, `hits`). A start finds the index in shared memory or fills one from the checkpoints
//! (`recovery`, `loader`), and checks it in the background (`verify`, `maintenance`). Checkpoints
//! save what has changed (`changes`, `checkpoint`), and the sweeper walks the index through `scan`.
//! `docs/durability.md` says what each kind of crash costs.

mod background;
mod barrier;
pub mod bench;
mod changes;
mod checkpoint;
mod context;
mod error;
mod gauges;
mod handle;
mod hits;
mod insertion;
mod items;
mod lifecycle;
mod loader;
mod location;
mod maintenance;
mod metrics;
mod plan;
mod recovery;
mod scan;
mod shard;
mod slots;
mod space;
mod state;
#[cfg(test)]
pub mod tests;
mod tracking;
mod verify;
mod waiting;
mod worker;
mod write_queue;
mod writer;

pub use self::context::{RemovedHead, ScanId};
pub use self::error::StoreError;
pub use self::handle::EntryHandle;
pub use self::insertion::{InsertOptions, Predecessor};
#[cfg(any(test, fuzzing))]
pub use self::items::fuzz::entries;
pub use self::plan::Plan;
pub use self::scan::{ScanCursor, Unavailable};
pub use self::state::Store;
pub use self::worker::StoreWorker;
pub use crate::disk::{
    NotDurable, PartChecksums, Purge, PurgeKind, PurgeRows, PurgeTable, Record, RecordHead,
    RecordKey, Swept,
};
