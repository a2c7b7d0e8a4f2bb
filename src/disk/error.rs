//! Why a set of devices was refused. A refusal changes nothing on any of them.

use std::io;
use std::path::PathBuf;

use bytesize::ByteSize;

use super::address::DeviceNumber;
use super::format::{DeviceLayout, FORMAT_VERSION};

#[derive(Debug, thiserror::Error)]
pub enum DiskError {
    #[error("{0} is in use by another tenure process; stop that one or choose another device")]
    InUse(PathBuf),
    #[error(
        "{0} is mounted, or held by a volume manager, RAID or another tenure process; \
         choose another device"
    )]
    Mounted(PathBuf),
    #[error(
        "{0} holds data that is not a tenure cache; choose another path, \
         or set `overwrite: true` on this device to destroy that data"
    )]
    Foreign(PathBuf),
    #[error(
        "{path} has format version {version}, and this tenure reads only versions 1 to \
         {FORMAT_VERSION}; run the release that wrote it, or erase the device to start cold"
    )]
    UnknownVersion { path: PathBuf, version: u32 },
    #[error("{0} and {1} are the same device, or one is a copy of the other; remove one of them")]
    Duplicate(PathBuf, PathBuf),
    #[error("{0} is neither a file nor a block device")]
    NotStorage(PathBuf),
    #[error("{path} is given a size of {}, but has only {}", ByteSize(*size), ByteSize(*capacity))]
    TooSmall { path: PathBuf, size: u64, capacity: u64 },
    #[error(
        "{path} is given a size of {}; a device takes from {} to {}",
        ByteSize(*size), ByteSize(DeviceLayout::MIN_SIZE), ByteSize(DeviceLayout::MAX_SIZE)
    )]
    Size { path: PathBuf, size: u64 },
    #[error("{0} devices are listed; the most is {most}", most = 1 << DeviceNumber::BITS)]
    TooMany(usize),
    #[error("cannot open {path}: {cause}")]
    Access { path: PathBuf, cause: io::Error },
    #[error(
        "`io: uring` is set, but io_uring does not work here: {0}; set `io: auto` to fall back"
    )]
    NoRing(io::Error),
    #[error("cannot set up storage: {0}")]
    System(io::Error),
}

/// Why one device cannot be used.
#[derive(Debug)]
pub enum DeviceProblem {
    /// A mistake for the operator to correct: the process does not start.
    Refused(DiskError),
    /// Missing or broken: the process starts without it.
    Dead(io::Error),
}

impl From<DiskError> for DeviceProblem {
    fn from(error: DiskError) -> Self {
        Self::Refused(error)
    }
}

impl From<io::Error> for DeviceProblem {
    fn from(error: io::Error) -> Self {
        Self::Dead(error)
    }
}
