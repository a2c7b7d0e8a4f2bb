//! Devices, their space, their records and the two I/O engines. `docs/format.md` has the bytes.
//!
//! A run of the program goes through this module in order:
//!
//! 1. [`Opening::new`] locks and checks the devices. [`Opening::last_run`] says whether an index in
//!    shared memory can still be right; if not, [`Opening::checkpoint`] reads what each device held.
//! 2. [`Opening::start`] applies new sizes, stamps the devices with this run and gives the [`Array`].
//! 3. The caller keeps an [`Allocator`] for each device's [`Device::data`] pages, and claims in it
//!    what the index says is in use.
//! 4. Each worker reads and writes [`Record`]s through its own [`Engine`], writing no more than
//!    [`Device::write_room`] allows.
//! 5. A background thread takes a [`Journal::mark`], writes a [`Device::checkpoint`] on every device
//!    that is up, and then has the journal [`Journal::retire`] what those checkpoints cover.
//! 6. [`Array::release`] hands the devices to a successor.
//!
//! Reads take no pins. Pages may be reused under a read, whose record then fails verification.

mod address;
mod allocator;
mod array;
mod checkpoint;
mod checksum;
mod deadline;
mod device;
mod engine;
mod error;
#[cfg(test)]
pub mod fake;
mod file;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod governor;
mod health;
pub mod journal;
mod layout;
mod medium;
mod opening;
mod record;
#[cfg(test)]
mod rig;
mod superblock;
mod survey;
#[cfg(test)]
mod tests;

pub use address::{DeviceNumber, PAGE_SIZE, Page, Run, Runs};
pub use allocator::Allocator;
pub use array::Array;
pub use checkpoint::{CheckpointReader, CheckpointWriter};
pub use device::Device;
pub use engine::{Engine, Placement, ReadFault};
pub use error::DiskError;
pub use journal::{Journal, Mark, NotDurable, Purge, Scope};
pub use layout::Layout;
pub use opening::{Opening, RunToken};
pub use record::{Record, RecordKey};
