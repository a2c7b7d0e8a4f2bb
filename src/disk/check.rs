//! Foresees which devices a start would refuse, without locking or changing any.

use super::engine::EngineFactory;
use super::error::{DeviceProblem, DiskError};
use super::file::FileMedium;
use super::format::DeviceContent;
use super::probe::refuse_duplicates;
use super::timeout::{BlockingCall, IoTimeouts};
use crate::config::{self, Storage};

/// Dead and missing drives are not reported, since a start goes on without them. Neither is a
/// device that a running tenure holds.
pub fn check_devices(storage: &Storage) -> Vec<DiskError> {
    let (mut errors, mut identities) =
        (Vec::from_iter(EngineFactory::check(storage.io).err()), Vec::new());
    for device in &storage.devices {
        let settings = device.clone();
        match BlockingCall::start(move || check_device(settings))
            .finish(IoTimeouts::default().device)
        {
            Ok(Ok(Some(identity))) => identities.push((identity, &*device.path)),
            Ok(Err(DeviceProblem::Refused(error))) => errors.push(error),
            _ => {}
        }
    }
    errors.extend(refuse_duplicates(identities.into_iter()).err());
    errors
}

/// Gives the device's identity, if it has been formatted.
fn check_device(
    config::Device { path, size, overwrite }: config::Device,
) -> Result<Option<u128>, DeviceProblem> {
    let Some(medium) = FileMedium::inspect(&path, size)? else { return Ok(None) };
    match DeviceContent::of(&medium)? {
        DeviceContent::Ours { superblock, .. } => Ok(Some(superblock.identity)),
        DeviceContent::OtherVersion(version) => {
            Err(DiskError::UnknownVersion { path, version }.into())
        }
        content => match (medium.check_unclaimed(&path)?, content) {
            ((), DeviceContent::Foreign) if !overwrite => Err(DiskError::Foreign(path).into()),
            _ => Ok(None),
        },
    }
}
