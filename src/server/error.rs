//! Why the server could not start.

use std::io;
use std::net::SocketAddr;

use super::tls;
use crate::proxy::ProxyError;

#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    #[error(
        "cannot listen on {0}: the address is in use. Choose another, or replace a running \
         tenure with --take-over"
    )]
    AddressInUse(SocketAddr),
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, io::Error),
    #[error("cannot take over from the running process: {0}")]
    TakeOver(io::Error),
    #[error(transparent)]
    Certificate(#[from] tls::CertificateError),
    #[error("cannot set up TLS: {0}")]
    Tls(#[from] rustls::Error),
    #[error(transparent)]
    Proxy(#[from] ProxyError),
    #[error("cannot start the server: {0}")]
    System(#[from] io::Error),
    #[error("cannot start the server: {0}")]
    Task(#[from] tokio::task::JoinError),
}
