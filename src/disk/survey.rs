//! Finds out what each configured device holds, and decides what becomes of it.
//!
//! Everything that can be refused is refused before the first byte is written anywhere.

use std::collections::HashMap;
use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::deadline::{Call, Patience};
use super::error::{DiskError, Unusable};
use super::file::FileMedium;
use super::health::Health;
use super::journal::Recovered;
use super::medium::Medium;
use super::superblock::{Content, Set, Superblock};
use super::{DeviceNumber, Layout};
use crate::config;
use crate::telemetry::Metrics;

/// Reserving terabytes is slow on some file systems, and no sign of a hang.
pub const RESIZE_PATIENCE_FACTOR: u32 = 8;

/// A configured device, with a stand-in for its file if a test gives one.
pub struct Candidate {
    pub settings: config::Device,
    pub medium: Option<Arc<dyn Medium>>,
}

/// A device that is locked, has our superblock and belongs to the set.
pub struct Member {
    pub medium: Arc<dyn Medium>,
    pub health: Health,
    /// As it is on the device.
    pub superblock: Superblock,
    pub trusted_copy: usize,
    pub journal: Recovered,
    /// As it is configured.
    pub layout: Layout,
}

/// A device that has been looked at but not touched.
struct Inspected {
    path: PathBuf,
    layout: Layout,
    /// `None` is a file to create.
    medium: Option<Arc<dyn Medium>>,
    content: Content,
    journal: Recovered,
}

impl Inspected {
    fn superblock(&self) -> Option<&Superblock> {
        match &self.content {
            Content::Ours { superblock, .. } => Some(superblock),
            _ => None,
        }
    }
}

/// The set and its usable members, ordered by identity.
pub fn survey(
    candidates: Vec<Candidate>,
    patience: Patience,
    metrics: &Metrics,
) -> Result<(Set, Vec<Member>), DiskError> {
    if candidates.len() > 1 << DeviceNumber::BITS {
        return Err(DiskError::TooMany(candidates.len()));
    }
    let files = candidates.iter().filter(|candidate| candidate.medium.is_none());
    refuse_duplicates(files.filter_map(|candidate| {
        let metadata = fs::metadata(&candidate.settings.path).ok()?;
        Some(((metadata.dev(), metadata.ino()), &*candidate.settings.path))
    }))?;

    let calls = candidates.into_iter().map(|candidate| {
        (candidate.settings.path.clone(), Call::start(move || inspect(candidate)))
    });
    let mut found = gather(calls.collect(), patience.device, metrics)?;
    refuse_duplicates(found.iter().filter_map(|d| Some((d.superblock()?.identity, &*d.path))))?;
    create_files(&mut found, metrics)?;

    let set = match choose_set(&found) {
        Some(set) => set,
        None => Set { identity: random()?, secret: random()?.to_le_bytes() },
    };
    let calls = found.into_iter().map(|device| {
        let metrics = metrics.clone();
        (device.path.clone(), Call::start(move || enrol(device, set, &metrics)))
    });
    let mut members = gather(calls.collect(), patience.device * RESIZE_PATIENCE_FACTOR, metrics)?;
    members.sort_by_key(|member| member.superblock.identity);
    Ok((set, members))
}

/// Waits for a step on every device, leaving out those that turn out dead.
fn gather<T: Send + 'static>(
    calls: Vec<(PathBuf, Call<Result<T, Unusable>>)>,
    patience: std::time::Duration,
    metrics: &Metrics,
) -> Result<Vec<T>, DiskError> {
    let (mut usable, mut refusal) = (Vec::new(), None);
    for (path, call) in calls {
        match call.finish(patience).unwrap_or_else(|cause| Err(cause.into())) {
            Ok(device) => usable.push(device),
            Err(Unusable::Dead(cause)) => Health::new(&path, metrics).retire(&cause),
            // The others are still waited for, so that their locks are gone when we return.
            Err(Unusable::Refused(error)) => refusal = refusal.or(Some(error)),
        }
    }
    refusal.map_or(Ok(usable), Err)
}

fn inspect(Candidate { settings, medium }: Candidate) -> Result<Inspected, Unusable> {
    let config::Device { path, size, overwrite } = settings;
    let layout = Layout::of(size).ok_or_else(|| DiskError::Size { path: path.clone(), size })?;
    let medium = match medium {
        None => FileMedium::open(&path, size)?.map(|file| Arc::new(file) as Arc<dyn Medium>),
        given => given,
    };
    let content = medium.as_deref().map_or(Ok(Content::Blank), Content::of)?;
    let journal = match (&content, &medium) {
        (Content::Foreign, _) if !overwrite => return Err(DiskError::Foreign(path).into()),
        (&Content::OtherVersion(version), _) => {
            return Err(DiskError::UnknownVersion { path, version }.into());
        }
        (Content::Ours { superblock, .. }, Some(medium)) => Recovered::read(&**medium, superblock),
        _ => Recovered::default(),
    };
    Ok(Inspected { path, layout, medium, content, journal })
}

fn refuse_duplicates<'a, K: Eq + std::hash::Hash>(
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
fn create_files(found: &mut Vec<Inspected>, metrics: &Metrics) -> Result<(), DiskError> {
    let mut created = Vec::new();
    for device in found.iter_mut().filter(|device| device.medium.is_none()) {
        match FileMedium::create(&device.path) {
            Ok(file) => {
                device.medium = Some(Arc::new(file));
                created.push(&device.path);
            }
            Err(Unusable::Dead(cause)) => Health::new(&device.path, metrics).retire(&cause),
            Err(Unusable::Refused(error)) => {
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
fn choose_set(found: &[Inspected]) -> Option<Set> {
    let superblocks = || found.iter().filter_map(Inspected::superblock);
    let members = |set| superblocks().filter(|other| other.set == set).count();
    superblocks().max_by_key(|s| (members(s.set), s.journal_generation)).map(|s| s.set)
}

/// Formats a device, unless it belongs to the set already.
fn enrol(device: Inspected, set: Set, metrics: &Metrics) -> Result<Member, Unusable> {
    let Inspected { path, layout, medium, content, journal } = device;
    let medium = medium.ok_or_else(|| io::Error::from(io::ErrorKind::NotFound))?;
    let member = |medium, superblock, trusted_copy, journal| {
        let health = Health::new(&path, metrics);
        Member { medium, health, superblock, trusted_copy, journal, layout }
    };
    let device = path.display();
    match content {
        Content::Ours { superblock, copy } if superblock.set == set => {
            return Ok(member(medium, superblock, copy, journal));
        }
        Content::Ours { .. } => tracing::warn!(%device, "device is another cache's; emptying it"),
        Content::Damaged => tracing::warn!(%device, "both superblocks are damaged; starting empty"),
        Content::Foreign => tracing::warn!(%device, "overwriting data that is not a tenure cache"),
        Content::Blank | Content::OtherVersion(_) => {}
    }
    let superblock = Superblock {
        set,
        identity: random()?,
        layout,
        starts: 0,
        run: 0,
        roster: 0,
        journal_generation: 0,
    };
    medium.occupy(layout.size())?;
    superblock.write(&*medium, 1)?;
    // An older superblock in the second copy would outrank this one.
    medium.sync()?;
    Ok(member(medium, superblock, 0, Recovered::default()))
}

pub fn random() -> Result<u128, DiskError> {
    let mut bytes = [0; 16];
    let flags = rustix::rand::GetRandomFlags::empty();
    // A request this small is never cut short.
    rustix::io::retry_on_intr(|| rustix::rand::getrandom(&mut bytes, flags))
        .map_err(|error| DiskError::System(error.into()))?;
    Ok(u128::from_le_bytes(bytes))
}
