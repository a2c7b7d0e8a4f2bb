//! One HTTP/1 connection, driven by whichever task waits on it.
//!
//! hyper expects a task for each connection, with channels between it and the caller. That costs
//! several wake-ups a request. Here the caller polls hyper's state machine itself and then looks
//! into those channels, so only the socket wakes anybody: a small response is one write, one
//! wake-up and one read. It also means that nothing is read while nobody wants the body.
//!
//! The connection owns its one timer, and moving a timer's deadline forward is a single store.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, Sleep, sleep_until};

use super::error::OriginError;
use super::framing::{self, ResponseHeadScanner};
use super::transport::{OriginStream, OriginTransport};
use super::upload::{Upload, UploadProgress};

/// hyper sizes its read buffer to recent responses, up to this. Each fill that a slow client holds
/// back keeps one. It also bounds a response's head.
const READ_BUFFER: usize = 64 << 10;

pub struct OriginConnection {
    sender: http1::SendRequest<Upload>,
    /// `None` once it has ended. Dropping it is what fails the channels.
    driver: Option<Box<http1::Connection<TokioIo<OriginTransport>, Upload>>>,
    scanner: Rc<RefCell<ResponseHeadScanner>>,
    upload: Option<Rc<UploadProgress>>,
    timer: Pin<Box<Sleep>>,
    /// Whether the timer is measuring the present silence.
    timing: bool,
    pub opened: Instant,
    /// Whether a read has grown the buffer to its full size.
    pub has_large_buffer: bool,
}

impl OriginConnection {
    pub async fn new(stream: OriginStream) -> hyper::Result<Self> {
        Self::opened_at(stream, Instant::now()).await
    }

    /// The same connection without hyper's buffers, unless the origin has sent more than it should.
    pub fn without_buffers(self) -> Option<Self> {
        let parts = Some(self.driver?.into_parts()).filter(|parts| parts.read_buf.is_empty())?;
        // The handshake of HTTP/1 sends nothing, and never waits.
        Self::opened_at(parts.io.into_inner().stream, self.opened).now_or_never()?.ok()
    }

    async fn opened_at(stream: OriginStream, opened: Instant) -> hyper::Result<Self> {
        let scanner = Rc::<RefCell<ResponseHeadScanner>>::default();
        let transport = TokioIo::new(OriginTransport { stream, scanner: scanner.clone() });
        let (sender, driver) = http1::Builder::new()
            .max_buf_size(READ_BUFFER)
            // RFC 9112 §5.1 has a proxy remove the space, not refuse the response.
            .allow_spaces_after_header_name_in_responses(true)
            .handshake(transport)
            .await?;
        let (driver, timer) = (Some(Box::new(driver)), Box::pin(sleep_until(opened)));
        Ok(Self {
            sender,
            driver,
            scanner,
            upload: None,
            timer,
            timing: false,
            opened,
            has_large_buffer: false,
        })
    }

    /// Whether it can take a request. On a quiet socket this makes no system call.
    pub fn is_usable(&mut self) -> bool {
        let look = poll_fn(|cx| {
            self.drive(cx);
            Poll::Ready(self.is_idle())
        });
        peek(look) == Poll::Ready(true)
    }

    pub fn is_idle(&self) -> bool {
        self.driver.is_some() && self.sender.is_ready()
    }

    /// Sends `request` and waits for the head of the final response.
    pub fn exchange(
        &mut self,
        request: Request<Upload>,
        read_timeout: Duration,
    ) -> impl Future<Output = Result<Response<Incoming>, OriginError>> {
        self.upload = request.body().progress();
        self.scanner.take();
        self.timing = false;
        let answer = self.sender.send_request(request);
        async move {
            let mut answer = pin!(answer);
            let answer = poll_fn(|cx| {
                self.drive(cx);
                match peek(answer.as_mut()) {
                    Poll::Ready(answer) => Poll::Ready(answer.map_err(|e| self.explain(&e))),
                    Poll::Pending => self.poll_timeout(cx, read_timeout).map(Err),
                }
            });
            let mut response = answer.await?;
            self.timing = false;
            framing::check(&mut response, &self.scanner.borrow())?;
            Ok(response)
        }
    }

    /// The next piece of `body`, which this connection's last exchange gave. Trailers are dropped.
    pub fn poll_data(
        &mut self,
        cx: &mut Context<'_>,
        body: &mut Incoming,
        read_timeout: Duration,
    ) -> Poll<Option<Result<Bytes, OriginError>>> {
        let mut driven = false;
        loop {
            match peek(body.frame()) {
                Poll::Ready(Some(Ok(frame))) => {
                    (self.timing, driven) = (false, false);
                    if let Ok(data) = frame.into_data() {
                        self.has_large_buffer |= data.len() > READ_BUFFER / 2;
                        return Poll::Ready(Some(Ok(data)));
                    }
                }
                Poll::Ready(Some(Err(_))) => {
                    return Poll::Ready(Some(Err(self.upload_error().unwrap_or(OriginError::Cut))));
                }
                Poll::Ready(None) => return Poll::Ready(None),
                Poll::Pending if driven => {
                    return Poll::Ready(Some(Err(ready!(self.poll_timeout(cx, read_timeout)))));
                }
                Poll::Pending => {
                    self.drive(cx);
                    driven = true;
                }
            }
        }
    }

    /// Whether the origin has answered while the client's body is still arriving.
    pub fn is_uploading(&self) -> bool {
        // hyper drops the body, and with it the other reference, once it has taken all of it.
        self.upload.as_ref().is_some_and(|progress| Rc::strong_count(progress) > 1)
    }

    /// Passes on the rest of the client's body, for as long as it keeps moving.
    pub async fn finish_upload(mut self, read_timeout: Duration) {
        poll_fn(|cx| {
            self.drive(cx);
            if self.driver.is_none() || self.is_idle() {
                return Poll::Ready(());
            }
            self.poll_timeout(cx, read_timeout).map(drop)
        })
        .await;
    }

    fn drive(&mut self, cx: &mut Context<'_>) {
        // An error that matters reaches the response or its body.
        if self.driver.as_mut().is_some_and(|driver| Pin::new(driver).poll(cx).is_ready()) {
            self.driver = None;
        }
    }

    fn poll_timeout(&mut self, cx: &mut Context<'_>, read_timeout: Duration) -> Poll<OriginError> {
        let (mut allowed, mut error) = (read_timeout, OriginError::ReadTimeout);
        if let Some(upload) = &self.upload {
            self.timing &= !upload.moved.take();
            if upload.awaits_client.get() {
                (allowed, error) = (upload.timeout, OriginError::UploadStalled);
            }
        }
        if !std::mem::replace(&mut self.timing, true) {
            self.timer.as_mut().reset(Instant::now() + allowed);
        }
        self.timer.as_mut().poll(cx).map(|()| error)
    }

    fn explain(&self, error: &hyper::Error) -> OriginError {
        match self.upload_error() {
            Some(error) => error,
            None if error.is_parse() => OriginError::Malformed(error.to_string().into()),
            None => OriginError::Closed,
        }
    }

    fn upload_error(&self) -> Option<OriginError> {
        self.upload.as_ref()?.error.get().cloned()
    }
}

/// Polls once without asking to be woken. Tokio's cooperative budget is lifted meanwhile,
/// because a spent one would hide a ready value and then wake nobody.
fn peek<F: Future>(future: F) -> Poll<F::Output> {
    pin!(unconstrained(future)).poll(&mut Context::from_waker(Waker::noop()))
}
