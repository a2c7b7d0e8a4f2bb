//! Devices, their space, their records and the two I/O engines. `docs/format.md` has the bytes.
//!
//! A run of the program goes through this module in order:
//!
//! 1. [`LockedDevices::new`] locks and checks the devices. [`LockedDevices::last_run`] says whether
//!    an index in shared memory can still be right; if not, [`LockedDevices::checkpoint`] reads
//!    what each device held.
//! 2. [`LockedDevices::start`] applies new sizes, writes this run's superblocks and gives the
//!    [`DeviceArray`].
//! 3. The caller keeps an [`Allocator`] for each device's [`CacheDevice::data`] pages, and claims in
//!    it what the index says is in use.
//! 4. Each worker reads and writes [`Record`]s through its own [`Engine`], writing no more than
//!    [`CacheDevice::write_room`] allows.
//! 5. A background thread takes a [`journal::Journal::next_position`], writes a checkpoint on every device
//!    that is up, and then has the journal drop the purges that those reflect.
//! 6. [`DeviceArray::release`] hands the devices to a successor.
//!
//! Reads take no pins. Pages may be reused under a read, whose record then fails verification.

mod address;
mod allocator;
mod array;
mod check;
mod checkpoint;
mod device;
mod engine;
mod error;
#[cfg(test)]
pub mod fake;
mod file;
mod format;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod health;
mod journal;
mod medium;
mod probe;
mod startup;
#[cfg(test)]
pub mod testing;
mod throttle;
mod timeout;

pub use self::address::{DeviceNumber, Page, PageRun, PageRuns};
pub use self::allocator::Allocator;
pub use self::array::DeviceArray;
pub use self::check::check_devices;
pub use self::checkpoint::{CheckpointReader, CheckpointWriter};
pub use self::device::CacheDevice;
pub use self::engine::{Engine, Placement, ReadFault};
pub use self::error::DiskError;
pub use self::format::{
    Checkpoint, DeviceLayout, FORMAT_VERSION, JournalSequence, PartChecksums, Purge, PurgeKind,
    Record, RecordHead, RecordKey, RecordPart, Swept, Truncation,
};
pub use self::journal::{NotDurable, PurgeRows, PurgeTable};
pub use self::startup::{LockedDevices, RunToken};
