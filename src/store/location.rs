//! Where the index's file goes.

use std::fs::{self, DirBuilder};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, symlink};
use std::path::{Path, PathBuf};

use crate::config::Storage;
use crate::index::Index;

const FILE: &str = "tenure.index";
const SHARED_MEMORY: &str = "/dev/shm";
/// For raw block devices, which have no folder to be beside.
const SPARE_FOLDER: &str = "/var/tmp";
/// A folder that we name ourselves starts so, and holds a link to a device of its cache.
const PREFIX: &str = "tenure-index-";
const LINK: &str = "device";

pub enum IndexLocation {
    /// In a folder that the operator chose.
    Given(PathBuf),
    /// In a folder of ours, within one where anyone may write.
    Private(PathBuf),
}

impl IndexLocation {
    /// Shared memory, and then the place to fall back to.
    pub fn choices(storage: &Storage, set: u128) -> [Self; 2] {
        let private = |parent| {
            Self::Private(Path::new(parent).join(format!("{PREFIX}{set:032x}")).join(FILE))
        };
        let given = storage.shared_memory.as_ref().map(|folder| Self::Given(folder.join(FILE)));
        let file = storage.devices.iter().find(|device| device.path.is_file());
        let beside = file.map(|device| Self::Given(device.path.with_added_extension("index")));
        [
            given.unwrap_or_else(|| private(SHARED_MEMORY)),
            beside.unwrap_or_else(|| private(SPARE_FOLDER)),
        ]
    }

    pub fn path(&self) -> &Path {
        let (Self::Given(path) | Self::Private(path)) = self;
        path
    }

    /// False for a folder with our name that is not ours: it could be a link to any other index.
    pub fn is_trusted(&self) -> bool {
        matches!(self, Self::Given(_)) || self.path().parent().is_some_and(is_ours)
    }

    /// Makes the folder.
    pub fn prepare(&self, storage: &Storage) -> io::Result<()> {
        let folder = self.path().parent().ok_or(ErrorKind::NotFound)?;
        let is_private = matches!(self, Self::Private(_));
        match DirBuilder::new().recursive(!is_private).mode(0o700).create(folder) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
            _ if !is_private => return Ok(()),
            _ if !is_ours(folder) => {
                return Err(io::Error::other("its folder belongs to another user"));
            }
            _ => {}
        }
        if let Some(device) = storage.devices.iter().find(|device| device.path.exists()) {
            _ = fs::remove_file(folder.join(LINK));
            symlink(&device.path, folder.join(LINK))?;
        }
        delete_abandoned(folder, storage);
        Ok(())
    }
}

fn is_ours(folder: &Path) -> bool {
    let owner = rustix::process::geteuid().as_raw();
    fs::symlink_metadata(folder).is_ok_and(|found| found.is_dir() && found.uid() == owner)
}

/// Deletes the indexes of caches that have been deleted, or made anew. They would hold their RAM
/// until the next boot.
fn delete_abandoned(own: &Path, storage: &Storage) {
    let siblings = own.parent().and_then(|parent| fs::read_dir(parent).ok());
    for sibling in siblings.into_iter().flatten().flatten() {
        let folder = sibling.path();
        if folder == own
            || !sibling.file_name().to_string_lossy().starts_with(PREFIX)
            || !is_ours(&folder)
        {
            continue;
        }
        let is_left_behind = fs::read_link(folder.join(LINK)).is_ok_and(|path| {
            matches!(path.try_exists(), Ok(false))
                || storage.devices.iter().any(|device| device.path == path)
        });
        if is_left_behind && Index::delete(&folder.join(FILE)).is_ok() {
            _ = fs::remove_file(folder.join(LINK)).and_then(|()| fs::remove_dir(&folder));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_in_place_of_our_folder_is_neither_trusted_nor_used() {
        let parent = tempfile::TempDir::new().unwrap();
        let storage = crate::disk::fake::storage(&[]);
        let [ours, planted] = ["ours", "planted"]
            .map(|name| IndexLocation::Private(parent.path().join(name).join(FILE)));
        ours.prepare(&storage).unwrap();
        symlink(parent.path().join("ours"), parent.path().join("planted")).unwrap();
        assert!(ours.is_trusted() && !planted.is_trusted());
        assert!(planted.prepare(&storage).is_err());
    }
}
