//! Finds out what each configured device holds, and decides what becomes of it.
//!
//! Everything that can be refused is refused before the first byte is written anywhere.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use super::address::DeviceNumber;
use super::error::{DeviceProblem, DiskError};
use super::file::FileMedium;
use super::format::{
    CacheIdentity, Checkpoint, DeviceContent, DeviceLayout, JournalContents, Superblock,
};
use super::health::DeviceHealth;
use super::medium::Medium;
use super::timeout::{BlockingCall, IoTimeouts};
use crate::config;
use crate::telemetry::Metrics;

/// Reserving terabytes is slow on some file systems, and no sign of a hang.
pub const RESIZE_TIMEOUT_FACTOR: u32 = 8;

/// A configured device, with a stand-in for its file if a test gives one.
pub struct DeviceCandidate {
    pub settings: config::Device,
    pub medium: Option<Arc<dyn Medium>>,
}

/// A device that is locked, has our superblock and belongs to the set.
pub struct ProbedDevice {
    pub path: PathBuf,
    pub medium: Arc<dyn Medium>,
    pub health: DeviceHealth,
    /// As it is on the device.
    pub superblock: Superblock,
    pub journal: JournalContents,
    pub checkpoint: Option<Checkpoint>,
    /// As it will be in this run.
    pub layout: DeviceLayout,
}

/// A device that has been looked at but not touched.
struct InspectedDevice {
    path: PathBuf,
    layout: DeviceLayout,
    /// `None` is a file to create.
    medium: Option<Arc<dyn Medium>>,
    content: DeviceContent,
    journal: JournalContents,
}

impl InspectedDevice {
    fn superblock(&self) -> Option<&Superblock> {
        match &self.content {
            DeviceContent::Ours { superblock, .. } => Some(superblock),
            _ => None,
        }
    }
}

/// The set and its usable devices, ordered by identity.
pub fn probe_devices(
    candidates: Vec<DeviceCandidate>,
    timeouts: IoTimeouts,
    metrics: &Metrics,
) -> Result<(CacheIdentity, Vec<ProbedDevice>), DiskError> {
    if candidates.len() > 1 << DeviceNumber::BITS {
        return Err(DiskError::TooMany(candidates.len()));
    }
    let files = candidates.iter().filter(|candidate| candidate.medium.is_none());
    refuse_duplicates(files.filter_map(|candidate| {
        let metadata = fs::metadata(&candidate.settings.path).ok()?;
        Some(((metadata.dev(), metadata.ino()), &*candidate.settings.path))
    }))?;

    let calls = candidates.into_iter().map(|candidate| {
        (candidate.settings.path.clone(), BlockingCall::start(move || inspect(candidate)))
    });
    let mut found = gather(calls.collect(), timeouts.device, metrics)?;
    refuse_duplicates(found.iter().filter_map(|d| Some((d.superblock()?.identity, &*d.path))))?;
    create_files(&mut found, metrics)?;

    let set = match choose_set(&found) {
        Some(set) => set,
        None => CacheIdentity { identity: random()?, secret: random()?.to_le_bytes() },
    };
    let calls = found.into_iter().map(|device| {
        let metrics = metrics.clone();
        (device.path.clone(), BlockingCall::start(move || format_if_new(device, set, &metrics)))
    });
    let mut probed_devices =
        gather(calls.collect(), timeouts.device * RESIZE_TIMEOUT_FACTOR, metrics)?;
    probed_devices.sort_by_key(|probed| probed.superblock.identity);
    Ok((set, probed_devices))
}

/// Waits for a step on every device, leaving out those that turn out dead.
fn gather<T: Send + 'static>(
    calls: Vec<(PathBuf, BlockingCall<Result<T, DeviceProblem>>)>,
    timeout: Duration,
    metrics: &Metrics,
) -> Result<Vec<T>, DiskError> {
    let (mut usable, mut refusal) = (Vec::new(), None);
    for (path, call) in calls {
        match call.finish(timeout).unwrap_or_else(|cause| Err(cause.into())) {
            Ok(device) => usable.push(device),
            Err(DeviceProblem::Dead(cause)) => DeviceHealth::new(&path, metrics).fail(&cause),
            // The others are still waited for, so that their locks are gone when we return.
            Err(DeviceProblem::Refused(error)) => refusal = refusal.or(Some(error)),
        }
    }
    refusal.map_or(Ok(usable), Err)
}

fn inspect(
    DeviceCandidate { settings, medium }: DeviceCandidate,
) -> Result<InspectedDevice, DeviceProblem> {
    let config::Device { path, size, overwrite } = settings;
    let layout =
        DeviceLayout::of(size).ok_or_else(|| DiskError::Size { path: path.clone(), size })?;
    let medium = match medium {
        None => FileMedium::open(&path, size)?.map(|file| Arc::new(file) as Arc<dyn Medium>),
        given => given,
    };
    let content = medium.as_deref().map_or(Ok(DeviceContent::Blank), DeviceContent::of)?;
    let journal = match (&content, &medium) {
        (DeviceContent::Foreign, _) if !overwrite => return Err(DiskError::Foreign(path).into()),
        (&DeviceContent::OtherVersion(version), _) => {
            return Err(DiskError::UnknownVersion { path, version }.into());
        }
        (DeviceContent::Ours { superblock, .. }, Some(medium)) => {
            JournalContents::read(&**medium, superblock)
        }
        _ => JournalContents::default(),
    };
    Ok(InspectedDevice { path, layout, medium, content, journal })
}

pub fn refuse_duplicates<'a, K: Eq + std::hash::Hash>(
    devices: impl Iterator<Item = (K, &'a Path)>,
) -> Result<(), DiskError> {
    let mut seen = HashMap::new();
    for (key, path) in devices {
        if let Some(first) = seen.insert(key, path) {
            return Err(DiskError::Duplicate(first.into(), path.into()));
        }
    }
    Ok(())
}

/// Creates the files that are missing, or none of them if one is refused.
fn create_files(found: &mut Vec<InspectedDevice>, metrics: &Metrics) -> Result<(), DiskError> {
    let mut created = Vec::new();
    for device in found.iter_mut().filter(|device| device.medium.is_none()) {
        match FileMedium::create(&device.path) {
            Ok(file) => {
                device.medium = Some(Arc::new(file));
                created.push(&device.path);
            }
            Err(DeviceProblem::Dead(cause)) => {
                DeviceHealth::new(&device.path, metrics).fail(&cause)
            }
            Err(DeviceProblem::Refused(error)) => {
                created.into_iter().for_each(|path| _ = fs::remove_file(path));
                return Err(error);
            }
        }
    }
    found.retain(|device| device.medium.is_some());
    Ok(())
}

/// Devices of several caches cannot be used together, as their hashes are keyed differently. The
/// cache with the most devices stays, or of equals the one that started last.
fn choose_set(found: &[InspectedDevice]) -> Option<CacheIdentity> {
    let superblocks = || found.iter().filter_map(InspectedDevice::superblock);
    let probed_devices = |set| superblocks().filter(|other| other.set == set).count();
    superblocks().max_by_key(|s| (probed_devices(s.set), s.journal_generation)).map(|s| s.set)
}

/// Formats a device, unless it belongs to the set already.
fn format_if_new(
    device: InspectedDevice,
    set: CacheIdentity,
    metrics: &Metrics,
) -> Result<ProbedDevice, DeviceProblem> {
    let InspectedDevice { path, layout, medium, content, journal } = device;
    let medium = medium.ok_or_else(|| io::Error::from(io::ErrorKind::NotFound))?;
    let probed = |medium, superblock, journal, checkpoint, layout| {
        let health = DeviceHealth::new(&path, metrics);
        ProbedDevice { path: path.clone(), medium, health, superblock, journal, checkpoint, layout }
    };
    let device = path.display();
    match content {
        DeviceContent::Ours { superblock, .. } if superblock.set == set => {
            let checkpoint = Checkpoint::newest(&*medium, &superblock);
            return Ok(probed(
                medium,
                superblock,
                journal,
                checkpoint,
                superblock.layout.resized(layout),
            ));
        }
        DeviceContent::Ours { .. } => {
            tracing::warn!(%device, "device is another cache's; emptying it")
        }
        DeviceContent::Damaged => {
            tracing::warn!(%device, "both superblocks are damaged; starting empty")
        }
        DeviceContent::Foreign => {
            tracing::warn!(%device, "overwriting data that is not a tenure cache")
        }
        DeviceContent::Blank | DeviceContent::OtherVersion(_) => {}
    }
    let superblock = Superblock {
        set,
        identity: random()?,
        layout,
        starts: 0,
        run: 0,
        device_set: 0,
        journal_generation: 0,
    };
    medium.resize(layout.size())?;
    superblock.write(&*medium, 1)?;
    // An older superblock in the second copy would outrank this one.
    medium.sync()?;
    Ok(probed(medium, superblock, JournalContents::default(), None, layout))
}

pub fn random() -> Result<u128, DiskError> {
    let mut bytes = [0; 16];
    let flags = rustix::rand::GetRandomFlags::empty();
    // A request this small is never cut short.
    rustix::io::retry_on_intr(|| rustix::rand::getrandom(&mut bytes, flags))
        .map_err(|error| DiskError::System(error.into()))?;
    Ok(u128::from_le_bytes(bytes))
}
