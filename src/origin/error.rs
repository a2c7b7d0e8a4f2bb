//! What can go wrong with an origin, and whose fault it is.

use std::io;
use std::sync::Arc;

use http::StatusCode;

#[derive(Debug, thiserror::Error)]
#[error("origins.{origin}: {cause}")]
pub struct SetupError {
    pub(super) origin: String,
    pub(super) cause: String,
}

/// Clients see these messages, so they name no address, path or credential. The log has the rest.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum OriginError {
    #[error("too many requests are waiting for the origin")]
    QueueFull,
    #[error("the request waited too long for its turn at the origin")]
    QueueTimeout,
    #[error("the origin is down: it fails both its health check and requests")]
    Down,
    #[error("the origin's name could not be resolved")]
    Name,
    #[error("could not connect to the origin: {0}")]
    Connect(io::ErrorKind),
    #[error("the origin did not accept a connection in time")]
    ConnectTimeout,
    #[error("the origin's certificate was refused: {0}")]
    Certificate(&'static str),
    #[error("the TLS handshake with the origin failed: {0}")]
    Handshake(Arc<str>),
    #[error("the origin closed the connection without a response")]
    Closed,
    #[error("the origin stayed silent for too long")]
    ReadTimeout,
    #[error("the origin's response is not valid HTTP: {0}")]
    Malformed(Arc<str>),
    #[error("the origin's response was cut short")]
    Cut,
    #[error("the proxy could not get credentials for the origin")]
    NoCredentials,
    #[error("the origin rejected the proxy's credentials: {code} ({hint})")]
    Rejected { code: &'static str, hint: &'static str },
    #[error("the bucket is in {0}, which does not match the origin's url or s3.region")]
    WrongRegion(Arc<str>),
    #[error("the origin redirected too many times")]
    TooManyRedirects,
    #[error("the origin's redirect could not be followed")]
    UnusableRedirect,
    #[error("the signature of a chunk of the request's body does not match")]
    ChunkSignature,
    #[error("the request cannot be signed: {0}")]
    Unsignable(&'static str),
    #[error("the request's body was cut short or is malformed")]
    UploadFailed,
    #[error("the request's body stalled")]
    UploadStalled,
}

impl OriginError {
    pub fn status(&self) -> StatusCode {
        match self {
            Self::QueueFull | Self::QueueTimeout | Self::Down => StatusCode::SERVICE_UNAVAILABLE,
            Self::ConnectTimeout | Self::ReadTimeout => StatusCode::GATEWAY_TIMEOUT,
            Self::Unsignable(_) | Self::UploadFailed => StatusCode::BAD_REQUEST,
            Self::ChunkSignature => StatusCode::FORBIDDEN,
            Self::UploadStalled => StatusCode::REQUEST_TIMEOUT,
            _ => StatusCode::BAD_GATEWAY,
        }
    }

    /// Whether our own queue turned the request away. That says nothing about the origin's health.
    pub fn is_overload(&self) -> bool {
        matches!(self, Self::QueueFull | Self::QueueTimeout)
    }

    /// Whether no connection was made, so that no part of the request can have arrived.
    pub(super) fn is_connect_failure(&self) -> bool {
        use OriginError::{Certificate, Connect, ConnectTimeout, Handshake, Name};
        matches!(self, Name | Connect(_) | ConnectTimeout | Certificate(_) | Handshake(_))
    }

    pub(super) fn is_client_fault(&self) -> bool {
        self.status().is_client_error()
    }
}
