//! An HTTP/1 connection: its requests, its idle periods, and how it ends.

use std::error::Error;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::Poll;

use futures_util::FutureExt;
use http::StatusCode;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};

use super::activity::{Activity, CloseMode};
use super::close::{SocketClose, run_until_closed};
use super::reject;
use super::service::Responder;
use super::shortcut::{ShortcutEnd, serve_plain_hits};
use super::socket::ClientSocket;
use super::tracked::{AmbiguousFraming, TrackedService};
use super::tracked_stream::TrackedStream;
use crate::proxy::Worker;

pub async fn serve_http1(
    (builder, shortcut): (&http1::Builder, Option<&Worker>),
    stream: impl AsyncRead + AsyncWrite + Unpin,
    mut socket: &ClientSocket,
    service: &TrackedService<impl Responder>,
    activity: &Rc<Activity>,
) -> SocketClose {
    let mut stream = TrackedStream::new(stream, activity.clone());
    let outcome = loop {
        match serve_plain_hits(&mut stream, socket, shortcut, activity).await {
            ShortcutEnd::GaveUp => {}
            ShortcutEnd::Closed(Some(CloseMode::Reset)) => return SocketClose::Reset,
            end => {
                // A TLS client is told that nothing was cut off, if it can be told at once.
                stream.shutdown().now_or_never();
                if !matches!(end, ShortcutEnd::Finished) {
                    return SocketClose::Close;
                }
                // A close alone would drop what is corked, should it become a reset.
                AsyncWriteExt::shutdown(&mut socket).now_or_never();
                return if socket.has_unread() { SocketClose::Linger } else { SocketClose::Close };
            }
        }
        let mut connection = builder.serve_connection(TokioIo::new(&mut stream), service);
        let requests =
            run_until_closed(activity, Pin::new(&mut connection), |http| http.graceful_shutdown());
        // After an upload, hyper may still be reading a body that the response did not need.
        let dispensable = poll_fn(|_| {
            let is_dispensable = activity.take_long_idle() || activity.take_plain_hit();
            if is_dispensable && !service.last.get().has_body {
                Poll::Ready(())
            } else {
                Poll::Pending
            }
        });
        tokio::select! {
            biased;
            outcome = requests => break outcome,
            () = client_gone(socket, activity) => return SocketClose::Close,
            () = dispensable => {}
        }
        // This frees hyper's buffers, which are most of what an idle connection takes.
        let unread = connection.into_parts().read_buf;
        stream.put_back(&unread);
    };
    let last = service.last.get();
    let (status, reason) = match outcome {
        Err(CloseMode::Reset) => return SocketClose::Reset,
        Err(CloseMode::HeadTimeout) if activity.is_inside_head() => {
            (StatusCode::REQUEST_TIMEOUT, "the request's head took too long to arrive")
        }
        Ok(Err(error)) if error.source().is_some_and(|why| why.is::<AmbiguousFraming>()) => (
            StatusCode::BAD_REQUEST,
            "frame the body with Content-Length or with Transfer-Encoding: chunked, alone",
        ),
        // An HTTP/1.0 body may end with its connection, so a close would pass for success.
        Ok(Err(error)) if error.is_user() && last.is_http10 => return SocketClose::Reset,
        Ok(Err(error)) if error.is_parse() => return SocketClose::Linger,
        Ok(Ok(())) if last.has_body && !activity.is_draining() => return SocketClose::Linger,
        // Such as requests that were pipelined behind the last one that we answer.
        Ok(Ok(())) if socket.has_unread() => return SocketClose::Linger,
        _ => return SocketClose::Close,
    };
    if activity.is_between_responses() {
        reject::send(&mut stream.stream, status, reason).await;
    }
    SocketClose::Linger
}

/// Returns when an HTTP/1 client resets its connection, or answers the stream's probe with a reset.
/// At times when no request is waiting, hyper reads or writes and so notices that itself.
async fn client_gone(socket: &ClientSocket, activity: &Activity) {
    let mut gone = pin!(async {
        socket.read_closed().await;
        activity.half_closed.set(true);
        // The connection is polled again, and sends the probe.
        tokio::task::yield_now().await;
        socket.failed().await;
    });
    poll_fn(
        |context| if activity.is_waiting() { gone.as_mut().poll(context) } else { Poll::Pending },
    )
    .await;
}
