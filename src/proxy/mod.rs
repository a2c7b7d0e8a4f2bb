//! The tower service: route, key, look up, fill, respond.

pub mod route;

use std::net::SocketAddr;

/// The other end of a client connection.
#[derive(Clone, Copy, Debug)]
pub struct Peer {
    pub address: SocketAddr,
    pub tls: bool,
}
