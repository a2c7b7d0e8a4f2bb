//! The life of one client connection: handshake, choice of protocol, requests, and its end.

use std::convert::Infallible;
use std::error::Error;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::Poll;

use futures_util::{FutureExt, TryFutureExt};
use http::{Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::{Service, service_fn};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio_rustls::TlsAcceptor;

use super::activity::{Activity, CloseMode};
use super::body::ResponseBody;
use super::budget::{ConnectionBudget, WorkerBudget};
use super::endpoint::Endpoint;
use super::proxy_protocol::ProxyHeader;
use super::reject;
use super::socket::ClientSocket;
use super::stream::ClientStream;
use super::tracked::{AmbiguousFraming, TrackedService};
use super::tracked_stream::TrackedStream;
use super::zero_copy::SocketWriter;
use crate::config::Limits;
use crate::proxy::Peer;

/// hyper takes no smaller buffer.
const MIN_BUFFER: usize = 8192;

/// The least that RFC 9113 recommends.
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
    type Body: ResponseBody;
}

impl<S, B> Responder for S
where
    S: tower::Service<Request<Incoming>, Response = Response<B>, Error = Infallible>,
    S: Clone + 'static,
    S::Future: Unpin,
    B: ResponseBody,
{
    type Body = B;
}

#[derive(Clone, Copy)]
pub struct LocalExecutor;

impl<F: Future + 'static> hyper::rt::Executor<F> for LocalExecutor {
    fn execute(&self, stream: F) {
        tokio::task::spawn_local(stream);
    }
}

pub struct Protocols {
    http1: http1::Builder,
    http2: http2::Builder<LocalExecutor>,
    writer: SocketWriter,
    budget: WorkerBudget,
}

impl Protocols {
    pub fn new(limits: &Limits, writer: SocketWriter, budget: WorkerBudget) -> Self {
        let mut http1 = http1::Builder::new();
        http1
            .header_read_timeout(None)
            .half_close(true)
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
        Self { http1, http2, writer, budget }
    }

    pub async fn serve<S: Responder>(
        &self,
        socket: ClientSocket,
        peer: SocketAddr,
        endpoint: &Endpoint,
        service: impl FnOnce(Peer) -> S,
        activity: Rc<Activity>,
    ) {
        let mut stream = ClientStream::new(&socket, &self.writer);
        let Some(address) = client_address(&mut stream, peer, endpoint, &activity).await else {
            return;
        };
        let service = TrackedService::new(service(Peer { address }), activity.clone());
        // TLS and HTTP/2 are boxed so that a plain connection does not carry their state.
        let close = match &endpoint.tls {
            None => self.serve_plain(stream, &socket, &service, &activity).await,
            Some(tls) => Box::pin(self.serve_tls(stream, &socket, tls, &service, &activity)).await,
        };
        match close {
            SocketClose::Close => {}
            SocketClose::Linger => reject::linger(&socket).await,
            SocketClose::Reset => socket.set_zero_linger(),
        }
    }

    async fn serve_plain(
        &self,
        mut stream: ClientStream<'_>,
        socket: &ClientSocket,
        service: &TrackedService<impl Responder>,
        activity: &Rc<Activity>,
    ) -> SocketClose {
        match unless_closed(activity, stream.starts_with_http2()).await {
            Some(Ok(true)) => Box::pin(self.serve_http2(stream, service, activity)).await,
            Some(Ok(false)) => self.serve_http1(stream, socket, service, activity).await,
            Some(Err(_)) | None => SocketClose::Close,
        }
    }

    async fn serve_tls(
        &self,
        stream: ClientStream<'_>,
        socket: &ClientSocket,
        tls: &TlsAcceptor,
        service: &TrackedService<impl Responder>,
        activity: &Rc<Activity>,
    ) -> SocketClose {
        let Some(Ok(stream)) = unless_closed(activity, tls.accept(stream)).await else {
            return SocketClose::Close;
        };
        if stream.get_ref().1.alpn_protocol() == Some(b"h2") {
            Box::pin(self.serve_http2(stream, service, activity)).await
        } else {
            self.serve_http1(stream, socket, service, activity).await
        }
    }

    async fn serve_http1(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        socket: &ClientSocket,
        service: &TrackedService<impl Responder>,
        activity: &Rc<Activity>,
    ) -> SocketClose {
        let mut stream = TrackedStream::new(stream, activity.clone());
        let outcome = loop {
            let unread = {
                let mut connection =
                    self.http1.serve_connection(TokioIo::new(&mut stream), service);
                // After an upload, hyper may still be reading a body that the response did not need.
                let may_suspend = || activity.take_long_idle() && !service.last.get().has_body;
                tokio::select! {
                    biased;
                    outcome = run_until_closed(activity, Pin::new(&mut connection), |http| http.graceful_shutdown()) => break outcome,
                    () = client_gone(socket, activity) => return SocketClose::Close,
                    () = poll_fn(|_| if may_suspend() { Poll::Ready(()) } else { Poll::Pending }) => {}
                }
                // This frees hyper's buffers, which are most of what an idle connection takes.
                connection.into_parts().read_buf.to_vec()
            };
            if unless_closed(activity, stream.has_more(unread)).await != Some(true) {
                // A TLS client is told that nothing was cut off, if it can be told at once.
                stream.shutdown().now_or_never();
                return SocketClose::Close;
            }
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
        stream: impl AsyncRead + AsyncWrite + Unpin,
        service: &TrackedService<impl Responder>,
        activity: &Rc<Activity>,
    ) -> SocketClose {
        activity.set_http2();
        let budget = ConnectionBudget::new(self.budget.clone(), activity.clone());
        let service = service_fn(|request| {
            let budget = budget.clone();
            service.call(request).map_ok(move |response| budget.apply(response))
        });
        let stream = TokioIo::new(TrackedStream::new(stream, activity.clone()));
        let connection = pin!(self.http2.serve_connection(stream, service));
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

/// The peer's address, or the one in its PROXY header. `None` if the connection must be closed.
async fn client_address(
    stream: &mut ClientStream<'_>,
    peer: SocketAddr,
    endpoint: &Endpoint,
    activity: &Activity,
) -> Option<SocketAddr> {
    // A dual-stack listener reports IPv4 clients as IPv6 ones.
    let canonical =
        |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
    let peer = canonical(peer);
    let Some(trusted) = &endpoint.proxy_protocol else { return Some(peer) };
    if !trusted.contains(peer.ip()) {
        endpoint.warn(format_args!(
            "{} is not in `trusted_proxies`, as `proxy_protocol` needs",
            peer.ip()
        ));
        return None;
    }
    match unless_closed(activity, stream.read_proxy_header()).await?.ok()? {
        ProxyHeader::Complete { client, .. } => Some(client.map_or(peer, canonical)),
        ProxyHeader::Incomplete | ProxyHeader::Invalid => {
            endpoint.warn(format_args!("{} sent no valid PROXY protocol header", peer.ip()));
            None
        }
    }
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

/// Runs a step that comes before a request, unless the connection must close.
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
