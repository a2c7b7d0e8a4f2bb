//! Files and raw block devices as media.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions, TryLockError};
use std::io::{self, ErrorKind, IoSlice, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::os::unix::fs::{
    DirBuilderExt, FileExt, FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt,
};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use parking_lot::Mutex;
use rustix::fs::{AtFlags, FallocateFlags, OFlags, StatxFlags};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

use super::error::{DeviceProblem, DiskError};
use super::medium::{Descriptor, Medium};
use crate::buffer::{Buffer, PAGE_SIZE};

/// A process that was just killed, or udev looking at a block device, holds the lock for a moment.
const LOCK_WAIT: Duration = Duration::from_millis(300);
const LOCK_RETRY: Duration = Duration::from_millis(5);

pub struct FileMedium {
    file: File,
    /// A second opening of the file carries the lock. The kernel tears a ring down some time after
    /// its process dies, and would keep a lock on `file` until then.
    lock: File,
    /// A third opening claims a block device, whichever node names it: the kernel then refuses to
    /// mount it, and other exclusive openers such as mkfs fail.
    exclusive: Mutex<Option<File>>,
    is_block_device: bool,
    is_on_ext4_journal: bool,
}

impl FileMedium {
    /// Opens and locks what is at `path`. `None` is a file that has yet to be created.
    pub fn open(path: &Path, size: u64) -> Result<Option<Self>, DeviceProblem> {
        let Some(is_block_device) = is_block_device(path)? else { return Ok(None) };
        let medium = Self::lock(path, is_block_device)?;
        if is_block_device {
            *medium.exclusive.lock() = Some(claim(path)?);
        }
        medium.check_capacity(path, size)?;
        Ok(Some(medium))
    }

    /// As [`Self::open`], but it takes no lock, and nothing is to be written. A file that is yet to be
    /// created must have a folder that allows it.
    pub fn inspect(path: &Path, size: u64) -> Result<Option<Self>, DeviceProblem> {
        let Some(is_block_device) = is_block_device(path)? else {
            let folder =
                path.ancestors().skip(1).find(|folder| folder.exists()).unwrap_or(Path::new("/"));
            let access = rustix::fs::Access::WRITE_OK | rustix::fs::Access::EXEC_OK;
            return rustix::fs::access(folder, access)
                .map(|()| None)
                .map_err(|error| classify(path, error.into()));
        };
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .open(path)
            .map_err(|error| classify(path, error))?;
        let lock = file.try_clone()?;
        let medium = Self {
            file,
            lock,
            exclusive: Mutex::default(),
            is_block_device,
            is_on_ext4_journal: false,
        };
        medium.check_capacity(path, size)?;
        Ok(Some(medium))
    }

    /// Refuses a block device that is mounted or otherwise claimed.
    pub fn check_unclaimed(&self, path: &Path) -> Result<(), DeviceProblem> {
        if self.is_block_device { claim(path).map(drop) } else { Ok(()) }
    }

    fn check_capacity(&self, path: &Path, size: u64) -> Result<(), DeviceProblem> {
        match self.size()? {
            capacity if self.is_block_device && capacity < size => {
                Err(DiskError::TooSmall { path: path.into(), size, capacity }.into())
            }
            _ => Ok(()),
        }
    }

    /// Creates an empty file, and its folders, that only the owner can read.
    pub fn create(path: &Path) -> Result<Self, DeviceProblem> {
        let folder = path.parent().unwrap_or(Path::new("/"));
        let created = DirBuilder::new().recursive(true).mode(0o700).create(folder);
        let created = created
            .and_then(|()| OpenOptions::new().write(true).create_new(true).mode(0o600).open(path));
        match created {
            Err(error) if error.kind() == ErrorKind::AlreadyExists && path.is_file() => {
                Err(DiskError::InUse(path.into()).into())
            }
            Err(error) => Err(classify(path, error)),
            Ok(_) => Self::lock(path, false),
        }
    }

    fn lock(path: &Path, is_block_device: bool) -> Result<Self, DeviceProblem> {
        let open = || OpenOptions::new().read(true).write(true).open(path);
        let open = || open().map_err(|error| classify(path, error));
        let (file, lock) = (open()?, open()?);
        let give_up = Instant::now() + LOCK_WAIT;
        loop {
            match lock.try_lock() {
                Ok(()) => break,
                Err(TryLockError::Error(error)) => return Err(error.into()),
                Err(_) if Instant::now() > give_up => {
                    return Err(DiskError::InUse(path.into()).into());
                }
                Err(TryLockError::WouldBlock) => thread::sleep(LOCK_RETRY),
            }
        }
        // An access time is a file system transaction, in the middle of a read. Only the file's
        // owner may switch it off.
        _ = add_flag(&file, OFlags::NOATIME);
        if let Err(cause) = go_direct(&file) {
            let device = path.display();
            tracing::warn!(%device, %cause, "direct I/O is not available; using buffered I/O");
        }
        let is_on_ext4_journal = !is_block_device && is_on_ext4_journal(&file);
        Ok(Self { file, lock, exclusive: Mutex::default(), is_block_device, is_on_ext4_journal })
    }

    /// Reserves space without writing it. The first write to each extent then costs the file system
    /// a conversion, but writing zeros instead would cost a whole drive write and minutes at start.
    fn reserve(&self, size: u64, held: u64) -> io::Result<()> {
        if held >= size {
            return Ok(());
        }
        // A reservation that fails takes all the free space first, starving other programs.
        let space = rustix::fs::fstatvfs(&self.file)?;
        let free = space.f_bavail.saturating_mul(space.f_frsize);
        if space.f_blocks > 0 && free < size - held {
            let (needed, free) = (ByteSize(size - held), ByteSize(free));
            let cause = format!("it needs {needed} more, and its file system has {free} free");
            return Err(io::Error::new(ErrorKind::StorageFull, cause));
        }
        match rustix::fs::fallocate(&self.file, FallocateFlags::empty(), 0, size) {
            Ok(()) | Err(Errno::OPNOTSUPP | Errno::NOSYS) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

/// `None` is a file that has yet to be created.
fn is_block_device(path: &Path) -> Result<Option<bool>, DeviceProblem> {
    match fs::metadata(path).map(|metadata| metadata.file_type()) {
        Ok(kind) if kind.is_file() || kind.is_block_device() => Ok(Some(kind.is_block_device())),
        Ok(_) => Err(DiskError::NotStorage(path.into()).into()),
        Err(error) if error.kind() == ErrorKind::NotFound && !names_hardware(path) => Ok(None),
        Err(error) => Err(classify(path, error)),
    }
}

/// Opens a block device exclusively.
fn claim(path: &Path) -> Result<File, DeviceProblem> {
    let give_up = Instant::now() + LOCK_WAIT;
    loop {
        match OpenOptions::new().read(true).custom_flags(libc::O_EXCL).open(path) {
            Err(error) if error.kind() != ErrorKind::ResourceBusy => {
                return Err(classify(path, error));
            }
            Err(_) if Instant::now() > give_up => {
                return Err(DiskError::Mounted(path.into()).into());
            }
            Err(_) => thread::sleep(LOCK_RETRY),
            Ok(file) => return Ok(file),
        }
    }
}

/// A missing drive must not turn into a huge file in the kernel's memory, and a link to nowhere is
/// a drive that is not mounted.
fn names_hardware(path: &Path) -> bool {
    path.starts_with("/dev") && !path.starts_with("/dev/shm") || path.is_symlink()
}

/// Tells a mistake in the settings from a fault of the drive.
fn classify(path: &Path, cause: io::Error) -> DeviceProblem {
    use ErrorKind::{AlreadyExists, InvalidFilename, NotADirectory, PermissionDenied};
    match cause.kind() {
        PermissionDenied | NotADirectory | InvalidFilename | AlreadyExists => {
            DiskError::Access { path: path.into(), cause }.into()
        }
        _ => cause.into(),
    }
}

/// ext4 joins its journal's transaction for a write's time and extent, and waits there for a commit
/// even when asked not to block. Where sysfs does not say, it is taken to have a journal.
fn is_on_ext4_journal(file: &File) -> bool {
    const EXT4_MAGIC: rustix::fs::FsWord = 0xef53;
    let journal_task = || {
        let number = file.metadata().ok()?.dev();
        let (major, minor) = (rustix::fs::major(number), rustix::fs::minor(number));
        let drive = fs::read_link(format!("/sys/dev/block/{major}:{minor}")).ok()?;
        let folder = Path::new("/sys/fs/ext4").join(drive.file_name()?);
        fs::read_to_string(folder.join("journal_task")).ok()
    };
    rustix::fs::fstatfs(file).is_ok_and(|status| status.f_type == EXT4_MAGIC)
        && journal_task().is_none_or(|task| task.trim() != "<none>")
}

fn add_flag(file: &File, flag: OFlags) -> io::Result<()> {
    Ok(rustix::fs::fcntl_setfl(file, rustix::fs::fcntl_getfl(file)? | flag)?)
}

fn go_direct(file: &File) -> io::Result<()> {
    let status = rustix::fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN);
    if let Some(status) = status.ok().filter(|s| s.stx_mask & StatxFlags::DIOALIGN.bits() != 0) {
        match status.stx_dio_offset_align.max(status.stx_dio_mem_align) as usize {
            0 => return Err(io::Error::other("the file system does not offer it")),
            1..=PAGE_SIZE => {}
            bytes => return Err(io::Error::other(format!("it needs {bytes}-byte alignment"))),
        }
    }
    add_flag(file, OFlags::DIRECT)?;
    // Before Linux 6.1 only a transfer shows whether our alignment will do.
    match file.read_at(&mut Buffer::zeroed(1), PAGE_SIZE as u64) {
        Err(error) if error.kind() == ErrorKind::InvalidInput => {
            rustix::fs::fcntl_setfl(file, rustix::fs::fcntl_getfl(file)? - OFlags::DIRECT)?;
            Err(error)
        }
        _ => Ok(()),
    }
}

impl Medium for FileMedium {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.file.read_at(buffer, offset)
    }

    fn write_at(&self, buffers: &[IoSlice<'_>], offset: u64) -> io::Result<usize> {
        Ok(rustix::io::pwritev(&self.file, buffers, offset)?)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn size(&self) -> io::Result<u64> {
        (&self.lock).seek(SeekFrom::End(0))
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        if self.is_block_device {
            return Ok(());
        }
        // A write past this limit would end the process with a signal.
        if getrlimit(Resource::Fsize).current.is_some_and(|limit| limit < size) {
            return Err(io::Error::other("its size is above this process's file size limit"));
        }
        let before = self.file.metadata()?;
        if before.mode() & 0o077 != 0 {
            // Someone else's file is theirs to protect.
            _ = self.file.set_permissions(Permissions::from_mode(0o600));
        }
        match self.reserve(size, before.blocks() * 512) {
            Err(cause) if before.len() < size => self.file.set_len(before.len()).and(Err(cause)),
            // A file that is long enough but sparse, or compressed, serves until a write fails.
            _ if before.len() == size => Ok(()),
            _ => self.file.set_len(size),
        }
    }

    fn unlock(&self) {
        // Unlocking cannot fail on an open file. It comes last, since a successor waits for it.
        self.exclusive.lock().take();
        _ = self.lock.unlock();
    }

    fn descriptor(&self) -> Option<Descriptor<'_>> {
        Some(Descriptor { file: self.file.as_fd(), submission_may_block: self.is_on_ext4_journal })
    }
}
