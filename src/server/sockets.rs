//! The listening sockets: bound afresh, or inherited from the process that we replace.

use std::io;
use std::net::{SocketAddr, TcpListener};

use socket2::{Domain, Type};

use super::error::ServerError;
use crate::config::Config;

/// The kernel lowers this to `net.core.somaxconn`, which is the operator's to set.
const BACKLOG: i32 = 65_535;

/// Unsent bytes that the kernel takes for one client: a block. Left alone it takes megabytes, which
/// a slow reader pins and one that leaves has made us fetch for nothing.
const UNSENT: u32 = 256 << 10;

pub struct ListenSocket {
    /// As configured, so the port may be 0.
    pub wanted: SocketAddr,
    pub bound: SocketAddr,
    pub listener: TcpListener,
}

impl ListenSocket {
    pub fn new(wanted: SocketAddr, listener: TcpListener) -> io::Result<Self> {
        Ok(Self { wanted, bound: listener.local_addr()?, listener })
    }

    fn bind(address: SocketAddr, ipv6_only: bool) -> io::Result<Self> {
        let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        // Lets a restart bind while old connections wind down; a live listener still refuses.
        socket.set_reuse_address(true)?;
        // Accepted sockets inherit these two, which saves system calls on each.
        socket.set_tcp_nodelay(true)?;
        socket.set_tcp_notsent_lowat(UNSENT)?;
        socket.set_nonblocking(true)?;
        if address.is_ipv6() {
            socket.set_only_v6(ipv6_only)?;
        }
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        Self::new(address, socket.into())
    }
}

pub struct ListenSockets {
    /// In the order of [`Config::listen`].
    pub clients: Vec<ListenSocket>,
    pub admin: ListenSocket,
}

impl ListenSockets {
    /// Those of `inherited` that the settings no longer name are closed.
    pub fn open(config: &Config, mut inherited: Vec<ListenSocket>) -> Result<Self, ServerError> {
        let addresses = || config.listen.iter().map(|listener| listener.address);
        let mut open = |address: SocketAddr| {
            let same = |socket: &ListenSocket| socket.wanted == address || socket.bound == address;
            if let Some(found) = inherited.iter().position(same) {
                return Ok(ListenSocket { wanted: address, ..inherited.remove(found) });
            }
            // `[::]` takes IPv4 as well, unless that would collide with another of our listeners.
            let twin = addresses().any(|other| other.is_ipv4() && other.port() == address.port());
            ListenSocket::bind(address, twin).map_err(|cause| match cause.kind() {
                io::ErrorKind::AddrInUse => ServerError::AddressInUse(address),
                _ => ServerError::Listen(address, cause),
            })
        };
        // Admin first: with every port 0, order is all that tells inherited sockets apart.
        let admin = open(config.admin.listen)?;
        Ok(Self { admin, clients: addresses().map(open).collect::<Result<_, _>>()? })
    }

    pub fn all(&self) -> impl Iterator<Item = &ListenSocket> {
        [&self.admin].into_iter().chain(&self.clients)
    }
}

#[cfg(test)]
mod tests {
    use std::net::TcpStream;

    use socket2::SockRef;

    use super::*;

    #[test]
    fn an_accepted_socket_has_its_listeners_tuning() {
        let socket = ListenSocket::bind("127.0.0.1:0".parse().unwrap(), false).unwrap();
        socket.listener.set_nonblocking(false).unwrap();
        let _client = TcpStream::connect(socket.bound).unwrap();
        let (accepted, _) = socket.listener.accept().unwrap();
        assert!(accepted.nodelay().unwrap());
        assert_eq!(SockRef::from(&accepted).tcp_notsent_lowat().unwrap(), UNSENT);
    }
}
