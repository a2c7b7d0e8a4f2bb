//! Answers written straight to a socket, for clients that never reach the proxy.

use std::time::Duration;

use http::StatusCode;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use super::socket::ClientSocket;

/// Several round trips to anywhere, and short enough that rejected clients cannot pile up.
const TIMEOUT: Duration = Duration::from_secs(1);

/// Writes a whole HTTP/1 response that ends the connection. A failure is ignored, since the
/// connection is closed either way.
pub async fn send(stream: &mut (impl AsyncWrite + Unpin), status: StatusCode, reason: &str) {
    let length = reason.len() + 1;
    let response = format!(
        "HTTP/1.1 {status}\r\nconnection: close\r\ncontent-type: text/plain\r\n\
         content-length: {length}\r\n\r\n{reason}\n"
    );
    let write = async {
        stream.write_all(response.as_bytes()).await?;
        stream.shutdown().await
    };
    let _ = timeout(TIMEOUT, write).await;
}

/// Discards what the client sends until it closes, so that our close does not become a reset.
pub async fn linger(mut socket: &ClientSocket) {
    let discard = async {
        // This side may be shut already.
        let _ = socket.shutdown().await;
        tokio::io::copy(&mut socket, &mut tokio::io::sink()).await
    };
    let _ = timeout(TIMEOUT, discard).await;
}
