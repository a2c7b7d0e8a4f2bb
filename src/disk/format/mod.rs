//! The structures on a device, and how they are read and written. `docs/format.md` has the bytes.

mod checkpoint;
mod checksum;
mod journal;
mod journal_page;
mod layout;
mod purge;
mod record;
mod superblock;
#[cfg(test)]
mod tests;

pub use self::checkpoint::{Checkpoint, LOG_ITEM_BYTES};
pub use self::checksum::ChecksumSeed;
pub use self::journal::{DeviceJournal, JournalContents};
pub use self::layout::{CHECKPOINT_HEADER_PAGES, CHUNK_ITEM_BYTES, CHUNK_PAGES, DeviceLayout};
pub use self::purge::*;
pub use self::record::{PartChecksums, Record, RecordHead, RecordKey, RecordPart};
pub use self::superblock::{CacheIdentity, DeviceContent, FORMAT_VERSION, Superblock};
