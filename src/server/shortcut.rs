//! Answers plain hits on an HTTP/1.1 connection without hyper, and gives up on anything else.
//!
//! It takes only a whole GET head with one Host, and headers that [`HeaderKind`] knows. Whatever
//! it gives up on is put back unread.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::{Pin, pin};
use std::task::{Poll, ready};

use http::{HeaderMap, HeaderName, HeaderValue};
use smallvec::SmallVec;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};

use super::activity::{Activity, CloseMode};
use super::close::{run_until_closed, unless_closed};
use super::socket::ClientSocket;
use super::tracked_stream::TrackedStream;
use crate::proxy::{HeaderKind, PlainHit, PlainUrl, Worker};

/// Below the least `limits.head_size`.
const LONGEST_HEAD: usize = 4096;

const MOST_HEADERS: usize = 32;

/// Why the shortcut has stopped.
pub enum ShortcutEnd {
    /// The next request is hyper's.
    GaveUp,
    /// The last request asked for the connection to close, and its answer waits in the corked socket.
    Finished,
    /// The client has gone, or the connection must close.
    Closed(Option<CloseMode>),
}

struct PlainRequest {
    url: PlainUrl,
    /// Its conditions, or all its headers if it is signed.
    headers: HeaderMap,
    is_signed: bool,
    closes: bool,
    /// Of its head.
    length: usize,
}

/// What the shortcut has made of a request so far.
enum ShortcutStep {
    Ready(PlainHit),
    /// The cache must be asked. This is the request's head, in case it has to be put back.
    LookUp(Box<[u8]>),
}

/// Between requests it holds no buffer. Without a `worker` it only waits for the first bytes.
pub async fn serve_plain_hits<T: AsyncRead + AsyncWrite + Unpin>(
    stream: &mut TrackedStream<T>,
    socket: &ClientSocket,
    worker: Option<&Worker>,
    activity: &Activity,
) -> ShortcutEnd {
    loop {
        let next = poll_fn(|context| {
            let mut space = [MaybeUninit::uninit(); LONGEST_HEAD];
            let mut buffer = ReadBuf::uninit(&mut space);
            let read = ready!(Pin::new(&mut *stream).poll_read(context, &mut buffer));
            let received = buffer.filled();
            if read.is_err() || received.is_empty() {
                return Poll::Ready(Err(ShortcutEnd::Closed(None)));
            }
            let taken = worker.filter(|_| !activity.is_draining()).and_then(|worker| {
                let request = parse(received)?;
                let look_up = || {
                    worker
                        .expects_plain_hits()
                        .then(|| ShortcutStep::LookUp(received[..request.length].into()))
                };
                let ready =
                    if request.headers.is_empty() { worker.ready_hit(&request.url) } else { None };
                let step = ready.map(ShortcutStep::Ready).or_else(look_up)?;
                Some((worker, request, step))
            });
            stream
                .put_back(&received[taken.as_ref().map_or(0, |(_, request, _)| request.length)..]);
            Poll::Ready(taken.ok_or(ShortcutEnd::GaveUp))
        });
        let (worker, PlainRequest { url, headers, is_signed, closes, .. }, step) =
            match unless_closed(activity, next).await {
                Some(Ok(taken)) => taken,
                Some(Err(end)) => return end,
                None => return ShortcutEnd::Closed(None),
            };

        activity.request_began();
        let hit = match step {
            ShortcutStep::Ready(hit) => hit,
            ShortcutStep::LookUp(head) => {
                activity.wait_began();
                // Boxed so that an idle connection does not carry its state.
                let hit = Box::pin(worker.plain_hit(&url, headers, is_signed)).await;
                activity.wait_ended();
                let Some(hit) = hit else {
                    activity.request_ended();
                    stream.put_back(&head);
                    return ShortcutEnd::GaveUp;
                };
                hit
            }
        };
        if closes {
            socket.cork();
        }
        let sent = run_until_closed(activity, pin!(send(stream, &hit, closes)), |_| {}).await;
        activity.request_ended();
        match sent {
            Ok(Ok(())) if closes => return ShortcutEnd::Finished,
            Ok(Ok(())) => {}
            Ok(Err(_)) => return ShortcutEnd::Closed(None),
            Err(mode) => return ShortcutEnd::Closed(Some(mode)),
        }
    }
}

fn parse(received: &[u8]) -> Option<PlainRequest> {
    let mut headers = [MaybeUninit::uninit(); MOST_HEADERS];
    let mut request = httparse::Request::new(&mut []);
    let httparse::Status::Complete(length) =
        request.parse_with_uninit_headers(received, &mut headers).ok()?
    else {
        return None;
    };
    let (mut host, mut connection) = (None, None);
    let (mut is_conditional, mut is_signed) = (false, false);
    for &httparse::Header { name, value } in &*request.headers {
        let former = if name.eq_ignore_ascii_case("host") {
            host.replace(value)
        } else if name.eq_ignore_ascii_case("connection") {
            connection.replace(value)
        } else {
            let kind = HeaderKind::of(name)?;
            is_conditional |= kind == HeaderKind::Condition;
            is_signed |= kind == HeaderKind::Signing;
            None
        };
        if former.is_some() {
            return None;
        }
    }
    let closes = connection.is_some_and(|value| value.eq_ignore_ascii_case(b"close"));
    let is_usual = (request.method, request.version) == (Some("GET"), Some(1))
        && (closes || connection.is_none_or(|value| value.eq_ignore_ascii_case(b"keep-alive")));
    let field = |header: &httparse::Header| {
        Some((header.name.parse::<HeaderName>().ok()?, HeaderValue::from_bytes(header.value).ok()?))
    };
    let is_needed = |header: &&httparse::Header| {
        is_signed || is_conditional && HeaderKind::of(header.name) == Some(HeaderKind::Condition)
    };
    let headers = request.headers.iter().filter(is_needed).map(field).collect::<Option<_>>()?;
    let url = PlainUrl::new(host?, request.path?);
    is_usual.then_some(PlainRequest { url, headers, is_signed, closes, length })
}

async fn send(
    stream: &mut (impl AsyncWrite + Unpin),
    hit: &PlainHit,
    closes: bool,
) -> io::Result<()> {
    let end = if closes { "\r\nconnection: close\r\n\r\n" } else { "\r\n\r\n" };
    let mut last_lines = SmallVec::<[u8; 48]>::new();
    last_lines.extend_from_slice(itoa::Buffer::new().format(hit.age).as_bytes());
    last_lines.extend_from_slice(end.as_bytes());
    let mut pieces = [&hit.head[..], &last_lines, &hit.body].map(IoSlice::new);
    let mut unsent = &mut pieces[..];
    while !unsent.is_empty() {
        match stream.write_vectored(unsent).await? {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            sent => IoSlice::advance_slices(&mut unsent, sent),
        }
    }
    stream.flush().await
}
