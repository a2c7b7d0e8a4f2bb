//! The life of one client connection: handshake, choice of protocol, requests, and its end.

use std::convert::Infallible;
use std::error::Error;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::Poll;

use bytes::Bytes;
use http::{Request, Response, StatusCode};
use http_body::Body;
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use super::activity::{Activity, CloseMode};
use super::reject;
use super::stream::ClientStream;
use super::tracked::{AmbiguousFraming, TrackedService, TrackedStream};
use super::zero_copy::SocketWriter;
use crate::config::Limits;

/// hyper takes no smaller buffer.
const MIN_BUFFER: usize = 8192;

/// The least that RFC 9113 recommends. Each stream that a client leaves unread holds two blocks.
const STREAMS: u32 = 100;

/// What one HTTP/2 connection may upload ahead of the origin.
const UPLOAD_WINDOW: u32 = 1 << 20;

/// A quarter of that for each stream, so that one stalled upload does not stop the others.
const STREAM_UPLOAD_WINDOW: u32 = UPLOAD_WINDOW / 4;

/// A stream takes its next block once less than this of the last one is unsent.
const STREAM_BUFFER: usize = 64 << 10;

/// A tower service that is always ready and answers every request.
pub trait Responder:
    tower::Service<
        Request<Incoming>,
        Response = Response<Self::Body>,
        Error = Infallible,
        Future: Unpin,
    > + Clone
    + 'static
{
    type Body: Body<Data = Bytes, Error: Into<Box<dyn Error + Send + Sync>>> + Unpin + 'static;
}

impl<S, B> Responder for S
where
    S: tower::Service<Request<Incoming>, Response = Response<B>, Error = Infallible>,
    S: Clone + 'static,
    S::Future: Unpin,
    B: Body<Data = Bytes, Error: Into<Box<dyn Error + Send + Sync>>> + Unpin + 'static,
{
    type Body = B;
}

#[derive(Clone, Copy)]
struct LocalExecutor;

impl<F: Future + 'static> hyper::rt::Executor<F> for LocalExecutor {
    fn execute(&self, stream: F) {
        tokio::task::spawn_local(stream);
    }
}

pub struct Protocols {
    http1: http1::Builder,
    http2: http2::Builder<LocalExecutor>,
    writer: SocketWriter,
}

impl Protocols {
    pub fn new(limits: &Limits, writer: SocketWriter) -> Self {
        let mut http1 = http1::Builder::new();
        http1
            .header_read_timeout(None)
            .max_header_size(limits.head_size)
            // This also bounds what is queued for a client, so a slow one holds a single block.
            .max_buf_size(limits.head_size.max(MIN_BUFFER))
            .writev(true);
        let mut http2 = http2::Builder::new(LocalExecutor);
        http2
            .max_header_list_size(u32::try_from(limits.head_size).unwrap_or(u32::MAX))
            .max_concurrent_streams(STREAMS)
            .initial_connection_window_size(UPLOAD_WINDOW)
            .initial_stream_window_size(STREAM_UPLOAD_WINDOW)
            .max_send_buf_size(STREAM_BUFFER);
        Self { http1, http2, writer }
    }

    pub async fn serve(
        &self,
        mut socket: TcpStream,
        tls: Option<TlsAcceptor>,
        service: impl Responder,
        activity: Rc<Activity>,
    ) {
        let service = TrackedService::new(service, activity.clone());
        // TLS and HTTP/2 are boxed so that a plain connection does not carry their state.
        let ending = match tls {
            None => self.serve_plain(&mut socket, &service, &activity).await,
            Some(tls) => Box::pin(self.serve_tls(&mut socket, tls, &service, &activity)).await,
        };
        match ending {
            SocketClose::Close => {}
            SocketClose::Linger => reject::linger(&mut socket).await,
            SocketClose::Reset => drop(socket.set_zero_linger()),
        }
    }

    async fn serve_plain(
        &self,
        socket: &mut TcpStream,
        service: &TrackedService<impl Responder>,
        activity: &Rc<Activity>,
    ) -> SocketClose {
        let mut stream =
            TrackedStream::new(ClientStream::new(socket, &self.writer), activity.clone());
        match unless_closed(activity, stream.starts_with_http2()).await {
            Some(Ok(true)) => Box::pin(self.serve_http2(stream, service, activity)).await,
            Some(Ok(false)) => self.serve_http1(stream, service, activity).await,
            Some(Err(_)) | None => SocketClose::Close,
        }
    }

    async fn serve_tls(
        &self,
        socket: &mut TcpStream,
        tls: TlsAcceptor,
        service: &TrackedService<impl Responder>,
        activity: &Rc<Activity>,
    ) -> SocketClose {
        let Some(Ok(stream)) =
            unless_closed(activity, tls.accept(ClientStream::new(socket, &self.writer))).await
        else {
            return SocketClose::Close;
        };
        let http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
        let stream = TrackedStream::new(stream, activity.clone());
        if http2 {
            Box::pin(self.serve_http2(stream, service, activity)).await
        } else {
            self.serve_http1(stream, service, activity).await
        }
    }

    async fn serve_http1(
        &self,
        mut stream: TrackedStream<impl AsyncRead + AsyncWrite + Unpin>,
        service: &TrackedService<impl Responder>,
        activity: &Activity,
    ) -> SocketClose {
        let outcome = {
            let connection = pin!(self.http1.serve_connection(TokioIo::new(&mut stream), service));
            run_until_closed(activity, connection, |connection| connection.graceful_shutdown())
                .await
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
            _ => return SocketClose::Close,
        };
        if activity.is_between_responses() {
            reject::send(&mut stream.stream, status, reason).await;
        }
        SocketClose::Linger
    }

    async fn serve_http2(
        &self,
        stream: TrackedStream<impl AsyncRead + AsyncWrite + Unpin>,
        service: &TrackedService<impl Responder>,
        activity: &Activity,
    ) -> SocketClose {
        activity.set_http2();
        let connection = pin!(self.http2.serve_connection(TokioIo::new(stream), service));
        match run_until_closed(activity, connection, |connection| connection.graceful_shutdown())
            .await
        {
            Err(CloseMode::Reset) => SocketClose::Reset,
            Err(_) | Ok(Err(_)) => SocketClose::Close,
            // The client acknowledges the last frames as it reads them.
            Ok(Ok(())) => SocketClose::Linger,
        }
    }
}

enum SocketClose {
    Close,
    /// The client may still be sending, and a close would then become a reset that destroys the
    /// response on its way.
    Linger,
    Reset,
}

/// Runs a step that comes before the first request, unless the connection must close.
async fn unless_closed<T>(activity: &Activity, step: impl Future<Output = T>) -> Option<T> {
    let mut step = pin!(step);
    poll_fn(|context| match step.as_mut().poll(context) {
        Poll::Ready(output) => Poll::Ready(Some(output)),
        Poll::Pending if activity.close_mode(context.waker()).is_some() => Poll::Ready(None),
        Poll::Pending => Poll::Pending,
    })
    .await
}

/// Runs a connection to its end, or until it must close at once. A request that has already arrived
/// is read before the connection is asked to `close`.
async fn run_until_closed<C: Future>(
    activity: &Activity,
    mut connection: Pin<&mut C>,
    close: impl FnOnce(Pin<&mut C>),
) -> Result<C::Output, CloseMode> {
    let mut close = Some(close);
    poll_fn(|context| {
        loop {
            if let Poll::Ready(output) = connection.as_mut().poll(context) {
                return Poll::Ready(Ok(output));
            }
            match activity.close_mode(context.waker()) {
                None => return Poll::Pending,
                Some(CloseMode::Graceful) => match close.take() {
                    Some(close) => close(connection.as_mut()),
                    None => return Poll::Pending,
                },
                Some(close_mode) => return Poll::Ready(Err(close_mode)),
            }
        }
    })
    .await
}
