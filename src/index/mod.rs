//! Tables in shared memory that say where each record is.
//!
//! The index is a hint: whatever it says is checked against the record on disk. It outlives the
//! process, so no lock lives in it and nothing in it is trusted. A shard's arrays are kept apart
//! by who writes them, so that the lines which look-ups load change only when a slot does.
//!
//! | Array | Bytes a slot | Holds |
//! | --- | --- | --- |
//! | entries | 16 | fingerprint and location |
//! | chains | 4 | the slot's generation, and the next slot of its bucket |
//! | buckets | 2 | the first slot of each chain |
//! | links | 8 | the policy's queues |
//! | policy | up to 11 | its state, sketch and ghosts |

mod entry;
mod file;
mod geometry;
mod mapping;
mod table;
#[cfg(test)]
mod tests;
mod writer;

pub use entry::{DiskLocation, Fingerprint, IndexEntry};
pub use file::{Index, IndexFile, ShardMemory};
pub use geometry::{Geometry, PartitionGeometry};
pub use mapping::MappedArray;
pub use table::{DiskLocations, Insertion, MOST_SLOTS, SlotTable};
pub use writer::TableWriter;
