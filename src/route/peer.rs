//! The other end of a client connection.

use std::net::SocketAddr;

#[derive(Clone, Copy, Debug)]
pub struct Peer {
    pub address: SocketAddr,
}
