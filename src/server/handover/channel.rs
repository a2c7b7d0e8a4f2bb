//! A private channel between two processes that use the same devices.
//!
//! The sockets are in Linux's abstract namespace, so none is left behind by a crash. Those have no
//! permissions, so each end checks that the other runs as the same user.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use rustix::process::geteuid;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncWriteExt, Interest};
use tokio::net::{UnixListener, UnixStream};

use crate::config::Config;
use crate::proxy::PurgeRequest;

/// The most that Linux passes in one message.
const DESCRIPTORS: usize = 253;

/// Far above the longest purge.
const LONGEST_MESSAGE: usize = 4 << 20;

/// One line of JSON. Two releases speak this to each other, so no variant changes on the wire.
#[derive(Serialize, Deserialize)]
pub enum Message {
    TakeOver,
    /// The configured address of each descriptor that comes with the message.
    Listeners(Vec<SocketAddr>),
    Release,
    Released,
    Accepting,
    #[serde(rename = "Hush")]
    Quiesce,
    Purge(PurgeRequest),
    Purged(Result<(), String>),
}

/// The names under which the holder of a cache is found: one for each device, so that a successor
/// may add, drop and reorder them.
#[derive(Clone)]
pub struct HandoverAddresses(Vec<String>);

impl HandoverAddresses {
    pub fn of(config: &Config) -> Self {
        let user = geteuid().as_raw();
        let devices =
            config.storage.devices.iter().filter_map(|device| device.path.metadata().ok());
        let name = |device: std::fs::Metadata| match device.file_type().is_block_device() {
            true => format!("\0tenure/{user}/{}", device.rdev()),
            false => format!("\0tenure/{user}/{}/{}", device.dev(), device.ino()),
        };
        Self(devices.map(name).collect())
    }

    pub fn listen(&self) -> impl Iterator<Item = io::Result<UnixListener>> {
        self.0.iter().map(UnixListener::bind)
    }

    /// `None` when no process of our user holds any of the devices.
    pub async fn connect(&self) -> Option<HandoverChannel> {
        for name in &self.0 {
            if let Ok(channel) = UnixStream::connect(name).await.and_then(HandoverChannel::new) {
                return Some(channel);
            }
        }
        None
    }
}

pub struct HandoverChannel {
    stream: UnixStream,
    unread: Vec<u8>,
    descriptors: Vec<OwnedFd>,
    /// The other process, where it is visible from our PID namespace.
    pub peer: Option<u32>,
}

impl HandoverChannel {
    pub fn new(stream: UnixStream) -> io::Result<Self> {
        let credentials = stream.peer_cred()?;
        if credentials.uid() != geteuid().as_raw() {
            return Err(io::ErrorKind::PermissionDenied.into());
        }
        let peer = credentials.pid().and_then(|id| u32::try_from(id).ok()).filter(|&id| id != 0);
        Ok(Self { stream, unread: Vec::new(), descriptors: Vec::new(), peer })
    }

    /// For a process that takes its own cache back.
    pub fn pair() -> io::Result<(Self, Self)> {
        let (near, far) = UnixStream::pair()?;
        Ok((Self::new(near)?, Self::new(far)?))
    }

    pub async fn send(&mut self, message: &Message) -> io::Result<()> {
        self.stream.write_all(&line(message)?).await
    }

    pub async fn send_with(
        &mut self,
        message: &Message,
        descriptors: &[BorrowedFd<'_>],
    ) -> io::Result<()> {
        let line = line(message)?;
        let send = || {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(DESCRIPTORS))];
            let mut control = SendAncillaryBuffer::new(&mut space);
            if !control.push(SendAncillaryMessage::ScmRights(descriptors)) {
                return Err(io::Error::other("too many listeners to pass on"));
            }
            Ok(sendmsg(&self.stream, &[IoSlice::new(&line)], &mut control, SendFlags::NOSIGNAL)?)
        };
        let sent = self.stream.async_io(Interest::WRITABLE, send).await?;
        self.stream.write_all(&line[sent..]).await
    }

    /// Nothing is lost if this is cancelled.
    pub async fn receive(&mut self) -> io::Result<Message> {
        loop {
            if let Some(end) = memchr::memchr(b'\n', &self.unread) {
                let line: Vec<u8> = self.unread.drain(..=end).collect();
                return Ok(serde_json::from_slice(&line)?);
            }
            if self.unread.len() > LONGEST_MESSAGE {
                return Err(io::Error::other("the other process sent too long a message"));
            }
            let Self { stream, unread, descriptors, .. } = self;
            let read = || read_some(stream, unread, descriptors);
            if stream.async_io(Interest::READABLE, read).await? == 0 {
                return Err(io::Error::other("the other process closed the channel"));
            }
        }
    }

    /// Those that came with the messages received so far.
    pub fn take_descriptors(&mut self) -> Vec<OwnedFd> {
        std::mem::take(&mut self.descriptors)
    }
}

pub fn unexpected_message() -> io::Error {
    io::Error::other("the other process sent an unexpected message")
}

fn line(message: &Message) -> io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    Ok(line)
}

fn read_some(
    stream: &UnixStream,
    unread: &mut Vec<u8>,
    descriptors: &mut Vec<OwnedFd>,
) -> io::Result<usize> {
    let mut bytes = [0; 4096];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(DESCRIPTORS))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let pieces = &mut [IoSliceMut::new(&mut bytes)];
    let read = recvmsg(stream, pieces, &mut control, RecvFlags::CMSG_CLOEXEC)?.bytes;
    for message in control.drain() {
        if let RecvAncillaryMessage::ScmRights(received) = message {
            descriptors.extend(received);
        }
    }
    unread.extend_from_slice(&bytes[..read]);
    Ok(read)
}
