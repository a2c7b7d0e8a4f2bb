//! The life of one client connection: handshake, choice of protocol, requests, and its end.

use std::net::SocketAddr;
use std::pin::pin;
use std::rc::Rc;

use futures_util::TryFutureExt;
use hyper::server::conn::{http1, http2};
use hyper::service::{Service, service_fn};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsAcceptor;

use super::activity::{Activity, CloseMode};
use super::budget::{BudgetedBody, ConnectionBudget, WorkerBudget};
use super::close::{SocketClose, run_until_closed, unless_closed};
use super::endpoint::Endpoint;
use super::http1::serve_http1;
use super::proxy_protocol::ProxyHeader;
use super::reject;
use super::service::Responder;
use super::socket::ClientSocket;
use super::stream::ClientStream;
use super::tracked::TrackedService;
use super::tracked_stream::TrackedStream;
use super::zero_copy::SocketWriter;
use crate::config::Limits;
use crate::proxy::{Peer, Worker};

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
    shortcut: Option<Worker>,
}

impl Protocols {
    pub fn new(
        limits: &Limits,
        writer: SocketWriter,
        budget: WorkerBudget,
        shortcut: Option<Worker>,
    ) -> Self {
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
        Self { http1, http2, writer, budget, shortcut }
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
            Some(Ok(false)) => {
                serve_http1(
                    (&self.http1, self.shortcut.as_ref()),
                    stream,
                    socket,
                    service,
                    activity,
                )
                .await
            }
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
            serve_http1((&self.http1, self.shortcut.as_ref()), stream, socket, service, activity)
                .await
        }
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
            service.call(request).map_ok(move |response| BudgetedBody::wrap(response, budget))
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
