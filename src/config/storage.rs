//! The settings of the cache itself: devices, memory, policies and partitions.

use std::fs::{self, File};
use std::io::{Seek, SeekFrom};
use std::ops::RangeInclusive;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{self, Path, PathBuf};
use std::time::Duration;

use bytesize::ByteSize;

use super::field::{Checked, Field, Variables};
use super::quantity::{GIB, KIB, MIB, TIB, parse_size, size_within};

#[derive(Clone, Debug, PartialEq)]
pub struct Storage {
    pub devices: Vec<Device>,
    /// Bytes of records held in RAM.
    pub memory: u64,
    /// The index's folder. Without one, it is derived from the devices' identity.
    pub shared_memory: Option<PathBuf>,
    pub average_entry_size: u64,
    pub io: Io,
    /// Bytes a second, for each device.
    pub write_budget: Option<u64>,
    pub checkpoint_interval: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Device {
    pub path: PathBuf,
    pub size: u64,
    /// Whether content that is not ours may be overwritten.
    pub overwrite: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Io {
    Auto,
    Uring,
    Threads,
}

/// The index names a device in six bits.
const MOST_DEVICES: usize = 64;
/// The least leaves room for blocks beside the superblock, journal and checkpoints. The most is what
/// a page number of 34 bits reaches.
const DEVICE_SIZES: RangeInclusive<u64> = 8 * MIB..=64 * TIB;
/// An entry takes at least a page, and holds at most a block.
const ENTRY_SIZES: RangeInclusive<u64> = 4 * KIB..=256 * KIB;
/// Blocks pass through this memory on their way to a device, so it must hold a few.
const MEMORY_SIZES: RangeInclusive<u64> = MIB..=64 * TIB;
/// The index links entries by 32-bit numbers.
const MOST_ENTRIES: u64 = u32::MAX as u64;

pub(super) fn with_defaults(devices: Vec<Device>) -> Storage {
    Storage {
        devices,
        memory: 256 * MIB,
        shared_memory: None,
        average_entry_size: 16 * KIB,
        io: Io::Auto,
        write_budget: None,
        checkpoint_interval: Duration::from_secs(60),
    }
}

pub(super) fn read(field: &Field) -> Checked<Storage> {
    let [devices, memory, shared_memory, entry_size, io, write_budget, checkpoint_interval] = field
        .keys([
            "devices",
            "memory",
            "shared_memory",
            "average_entry_size",
            "io",
            "write_budget",
            "checkpoint_interval",
        ])?;
    let default = with_defaults(device_list(&devices)?);
    let engines = [("auto", Io::Auto), ("uring", Io::Uring), ("threads", Io::Threads)];
    let storage = Storage {
        memory: memory.optional(|field| field.size(MEMORY_SIZES))?.unwrap_or(default.memory),
        shared_memory: shared_memory.optional(Field::path)?,
        average_entry_size: entry_size
            .optional(|field| field.size(ENTRY_SIZES))?
            .unwrap_or(default.average_entry_size),
        io: io.optional(|field| field.choice(&engines))?.unwrap_or(default.io),
        write_budget: write_budget.optional(|field| field.parse(bytes_a_second))?,
        checkpoint_interval: checkpoint_interval.period(default.checkpoint_interval)?,
        devices: default.devices,
    };
    let total: u64 = storage.devices.iter().map(|device| device.size).sum();
    if total / storage.average_entry_size > MOST_ENTRIES {
        return Err(entry_size.fault(format!(
            "{} of devices in entries of {} is more than the index can number; \
             raise it, or use less space",
            ByteSize(total),
            ByteSize(storage.average_entry_size)
        )));
    }
    Ok(storage)
}

fn bytes_a_second(text: &str) -> Result<u64, String> {
    let bytes = parse_size(text.strip_suffix("/s").unwrap_or(text));
    size_within(bytes.map_err(|_| "is not a rate; write it like 200MiB/s")?, 4 * KIB..=TIB)
}

pub(super) fn device_size(size: Option<u64>) -> Result<u64, String> {
    let size = size.unwrap_or(GIB);
    size_within(size, DEVICE_SIZES).map_err(|complaint| format!("{} {complaint}", ByteSize(size)))
}

/// The one cache file in `folder`, or else in the user's cache folder.
pub(super) fn device_in(
    folder: Option<&Path>,
    size: u64,
    variable: Variables,
) -> Result<Device, String> {
    let named = |name| variable(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let users = || {
        Some(
            named("XDG_CACHE_HOME")
                .or(named("HOME").map(|home| home.join(".cache")))?
                .join("tenure"),
        )
    };
    let folder = folder
        .map(Path::to_owned)
        .or_else(users)
        .ok_or("is required, because neither XDG_CACHE_HOME nor HOME names a folder")?;
    let path = path::absolute(folder.join("tenure.dat")).map_err(|error| error.to_string())?;
    Ok(Device { path, size, overwrite: false })
}

fn device_list(field: &Field) -> Checked<Vec<Device>> {
    if !field.is_set() {
        let device =
            device_size(None).and_then(|size| device_in(None, size, field.context.variable));
        return Ok(vec![device.map_err(|cause| field.fault(cause))?]);
    }
    let items = field.items();
    if !(1..=MOST_DEVICES).contains(&items.len()) {
        let count = items.len();
        return Err(field.fault(format!("lists {count} devices; it takes 1 to {MOST_DEVICES}")));
    }
    let (mut devices, mut seen) = (Vec::new(), Vec::new());
    for item in &items {
        let device = device(item)?;
        let identity = DeviceIdentity::of(&device.path);
        if let Some((_, line)) = seen.iter().find(|(other, _)| *other == identity) {
            let path = device.path.display();
            return Err(item.fault(format!("{path} is the same device as the one on line {line}")));
        }
        seen.push((identity, item.line()));
        devices.push(device);
    }
    Ok(devices)
}

fn device(field: &Field) -> Checked<Device> {
    if !field.is_map() {
        return Err(field.fault("write a device like {path: /ssd/tenure.dat, size: 100GiB}"));
    }
    let [path_field, size, overwrite] = field.keys(["path", "size", "overwrite"])?;
    let path = path_field.path()?;
    let kind = fs::metadata(&path).map(|metadata| metadata.file_type()).ok();
    let is_raw = kind.is_some_and(|kind| kind.is_block_device());
    if kind.is_some_and(|kind| !kind.is_file() && !is_raw) {
        let path = path.display();
        let hint =
            if kind.is_some_and(|kind| kind.is_dir()) { "; name a file inside it" } else { "" };
        return Err(path_field.fault(format!("{path} is not a file or a block device{hint}")));
    }
    let size = if is_raw && !size.is_set() {
        let length = File::open(&path).and_then(|mut device| device.seek(SeekFrom::End(0)));
        let length = length.map_err(|error| format!("cannot measure {}: {error}", path.display()));
        length.and_then(|length| device_size(Some(length))).map_err(|cause| size.fault(cause))?
    } else {
        size.size(DEVICE_SIZES)?
    };
    Ok(Device { path, size, overwrite: overwrite.flag()? })
}

/// What two spellings of one device have in common, through links and `..`.
#[derive(PartialEq)]
enum DeviceIdentity {
    Raw(u64),
    File { file_system: u64, inode: u64 },
    NotYetMade(PathBuf),
}

impl DeviceIdentity {
    fn of(path: &Path) -> Self {
        match fs::metadata(path) {
            Ok(found) if found.file_type().is_block_device() => Self::Raw(found.rdev()),
            Ok(found) => Self::File { file_system: found.dev(), inode: found.ino() },
            Err(_) => Self::NotYetMade(path.components().fold(PathBuf::new(), |mut real, part| {
                if part == path::Component::ParentDir {
                    real.pop();
                } else {
                    real.push(part);
                }
                real.canonicalize().unwrap_or(real)
            })),
        }
    }
}
