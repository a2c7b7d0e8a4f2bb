//! The index's file.
//!
//! ```text
//! | magic 8 | version 4 | length 4 | CRC32C 4 | geometry as JSON | run tokens | shard | shard | ...
//! ```
//!
//! The header is written last, so a file whose filling was cut short is never attached. The whole
//! file is reserved first, because touching a page that a full tmpfs cannot supply is a SIGBUS.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use rustix::fs::FallocateFlags;
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::geometry::Geometry;
use super::mapping::{MappedArray, MappingCursor, footprint};
use super::writer::TableWriter;
use crate::disk::RunToken;

const MAGIC: [u8; 8] = *b"tenureIX";
const VERSION: u32 = 1;

/// Bounds what a damaged length can make us allocate.
const LONGEST_GEOMETRY: u32 = 1 << 24;

/// Half of the token of the run before, and half of this one's.
const TOKENS: usize = 2;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct IndexHeader {
    magic: [u8; 8],
    version: U32,
    length: U32,
    checksum: U32,
}

pub struct Index {
    pub file: IndexFile,
    /// Partition after partition.
    pub shards: Vec<ShardMemory>,
}

pub struct ShardMemory {
    pub writer: TableWriter,
    /// The policy's word for each slot.
    pub links: MappedArray<u64>,
    pub policy: MappedArray<u64>,
}

/// Holds the lock that keeps other processes from changing the index.
pub struct IndexFile {
    file: File,
    path: PathBuf,
    geometry: Geometry,
    description: Vec<u8>,
    tokens: MappedArray<AtomicU64>,
}

impl Index {
    /// The size of the file for `geometry`.
    pub fn bytes(geometry: &Geometry) -> u64 {
        file_length(geometry, &describe(geometry))
    }

    /// Locks and maps an index that an earlier run left. One that is in use is `WouldBlock`.
    pub fn attach(path: &Path) -> io::Result<Self> {
        let invalid = |why: &str| io::Error::new(ErrorKind::InvalidData, why);
        let file = options().open(path)?;
        let metadata = file.metadata()?;
        // Before the lock, which a stranger could hold to keep us from starting.
        if metadata.uid() != rustix::process::geteuid().as_raw() {
            return Err(io::Error::new(ErrorKind::PermissionDenied, "it belongs to another user"));
        }
        if !metadata.is_file() {
            return Err(invalid("it is not a regular file"));
        }
        let file = lock(file)?;
        let mut header = IndexHeader::new_zeroed();
        (&file).read_exact(header.as_mut_bytes()).map_err(|_| invalid("it has no header"))?;
        if header.magic != MAGIC || header.length.get() > LONGEST_GEOMETRY {
            return Err(invalid("its header is damaged or was never finished"));
        }
        if header.version.get() != VERSION {
            return Err(invalid(&format!("its format is {}, not {VERSION}", header.version)));
        }
        let mut description = Vec::new();
        (&file).take(header.length.get().into()).read_to_end(&mut description)?;
        let geometry = serde_json::from_slice(&description)
            .ok()
            .filter(|geometry: &Geometry| geometry.is_possible())
            .filter(|_| checksum(&description) == header.checksum.get())
            .ok_or_else(|| invalid("its header is damaged"))?;
        if metadata.len() != file_length(&geometry, &description) {
            return Err(invalid("it has the wrong length"));
        }
        if metadata.blocks() * 512 < metadata.len() {
            rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, metadata.len())?;
        }
        Self::map(file, path, geometry, description)
    }

    /// Makes an empty index in place of whatever is at `path`, unless that is in use. It cannot be
    /// attached before [`IndexFile::commit`].
    pub fn create(path: &Path, geometry: Geometry) -> io::Result<Self> {
        Self::delete(path)?;
        let file = lock(options().create_new(true).open(path)?)?;
        let description = describe(&geometry);
        reserve(&file, file_length(&geometry, &description))
            .and_then(|()| Self::map(file, path, geometry, description))
            .inspect_err(|_| drop(fs::remove_file(path)))
    }

    /// Unlinks the index at `path`, if there is one, unless it is in use. It is never cut short,
    /// since a predecessor may still be reading it.
    pub fn delete(path: &Path) -> io::Result<()> {
        match options().open(path) {
            Ok(file) => lock(file).and_then(|_locked| fs::remove_file(path)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            Err(error) => Err(error),
        }
    }

    fn map(file: File, path: &Path, geometry: Geometry, description: Vec<u8>) -> io::Result<Self> {
        let mut cursor = MappingCursor::new(&file, size_of::<IndexHeader>() + description.len())?;
        let tokens = cursor.take(TOKENS)?;
        let mut shards = Vec::new();
        for partition in &geometry.partitions {
            for _ in 0..partition.shards {
                shards.push(ShardMemory {
                    writer: TableWriter::map_from(&mut cursor, partition.slots as usize)?,
                    links: cursor.take(partition.slots as usize)?,
                    policy: cursor.take(partition.policy_words as usize)?,
                });
            }
        }
        let file = IndexFile { file, path: path.to_owned(), geometry, description, tokens };
        Ok(Self { file, shards })
    }
}

impl IndexFile {
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    pub fn commit(&self) -> io::Result<()> {
        let header = IndexHeader {
            magic: MAGIC,
            version: VERSION.into(),
            length: (self.description.len() as u32).into(),
            checksum: checksum(&self.description).into(),
        };
        self.file.write_all_at(&self.description, size_of::<IndexHeader>() as u64)?;
        self.file.write_all_at(header.as_bytes(), 0)
    }

    /// Whether devices that carry `token` were last used with this index.
    pub fn knows_run(&self, token: RunToken) -> bool {
        self.tokens.iter().any(|known| known.load(SeqCst) == token.0 as u64)
    }

    /// Call this before giving the devices the next token: a crash in between leaves them known.
    pub fn begin_run(&self, last: Option<RunToken>, next: RunToken) {
        for (known, token) in self.tokens.iter().zip([last.unwrap_or(next), next]) {
            known.store(token.0 as u64, SeqCst);
        }
    }

    /// Lets a successor attach. The mapping stays, to be read only.
    pub fn unlock(&self) -> io::Result<()> {
        self.file.unlock()
    }
}

fn options() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).mode(0o600).custom_flags(libc::O_NOFOLLOW);
    options
}

fn lock(file: File) -> io::Result<File> {
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => {
            Err(io::Error::new(ErrorKind::WouldBlock, "another process is using it"))
        }
        Err(TryLockError::Error(error)) => Err(error),
    }
}

fn reserve(mut file: &File, length: u64) -> io::Result<()> {
    match rustix::fs::fallocate(file, FallocateFlags::empty(), 0, length) {
        Err(rustix::io::Errno::OPNOTSUPP) => {
            io::copy(&mut io::repeat(0).take(length), &mut file).map(drop)
        }
        result => Ok(result?),
    }
}

fn describe(geometry: &Geometry) -> Vec<u8> {
    // Strings and integers always serialise.
    serde_json::to_vec(geometry).unwrap_or_default()
}

fn file_length(geometry: &Geometry, description: &[u8]) -> u64 {
    let header = footprint::<u8>(size_of::<IndexHeader>() + description.len());
    geometry.bytes().saturating_add((header + footprint::<u64>(TOKENS)) as u64)
}

fn checksum(bytes: &[u8]) -> u32 {
    crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32Iscsi, bytes) as u32
}
