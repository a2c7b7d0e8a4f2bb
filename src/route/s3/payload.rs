//! How a client's signature covers its request's body, and checking the body against it.

use std::cell::Cell;
use std::error::Error;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::request::Parts;
use http_body::{Body, Frame, SizeHint};
use ring::digest::{self, SHA256};

use crate::route::refusal::Refusal;

pub const CONTENT_SHA256: &str = "x-amz-content-sha256";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PayloadSigning {
    /// There is no `x-amz-content-sha256`.
    Unstated,
    Unsigned,
    Digest([u8; 32]),
    /// Each aws-chunked chunk has its own signature.
    Chunks,
}

impl PayloadSigning {
    /// `None` for a way of signing that we cannot verify.
    pub fn of(request: &Parts) -> Option<Self> {
        let mut values = request.headers.get_all(CONTENT_SHA256).iter();
        let Some(value) = values.next() else { return Some(Self::Unstated) };
        let signing = match value.as_bytes() {
            b"UNSIGNED-PAYLOAD" | b"STREAMING-UNSIGNED-PAYLOAD-TRAILER" => Self::Unsigned,
            b"STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
            | b"STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER" => Self::Chunks,
            digits => Self::Digest(from_hex(digits)?),
        };
        values.next().is_none().then_some(signing)
    }
}

pub fn from_hex(digits: &[u8]) -> Option<[u8; 32]> {
    let mut bytes = [0; 32];
    hex::decode_to_slice(digits, &mut bytes).ok().map(|()| bytes)
}

pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    let mut hash = [0; 32];
    hash.copy_from_slice(digest::digest(&SHA256, bytes).as_ref());
    hash
}

const MISMATCH: Refusal = Refusal::bad("the body does not match its signed x-amz-content-sha256")
    .with_code("XAmzContentSHA256Mismatch");

/// A body that fails in place of its last piece unless it has the expected SHA-256, so that an
/// origin never receives the whole of a body that was changed after it was signed.
pub struct VerifiedBody<B> {
    body: B,
    /// The hash so far and the expected one, until the body has ended.
    check: Option<(digest::Context, [u8; 32])>,
    held: Bytes,
    mismatch: Rc<Cell<bool>>,
}

impl<B: Body> VerifiedBody<B> {
    /// Also returns a function that tells, once sending has failed, whether the hash was the cause.
    pub fn new(
        body: B,
        expected: [u8; 32],
    ) -> Result<(Self, impl Fn() -> Option<Refusal> + use<B>), Refusal> {
        let is_empty = body.is_end_stream();
        if is_empty && expected != sha256(b"") {
            return Err(MISMATCH);
        }
        let check = (!is_empty).then(|| (digest::Context::new(&SHA256), expected));
        let body = Self { body, check, held: Bytes::new(), mismatch: Default::default() };
        let mismatch = body.mismatch.clone();
        Ok((body, move || mismatch.get().then_some(MISMATCH)))
    }
}

impl<B> Body for VerifiedBody<B>
where
    B: Body<Data = Bytes, Error: Into<Box<dyn Error + Send + Sync>>> + Unpin,
{
    type Data = Bytes;
    type Error = Box<dyn Error + Send + Sync>;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let this = self.get_mut();
        while let Some((hash, expected)) = &mut this.check {
            let next = match ready!(Pin::new(&mut this.body).poll_frame(cx)) {
                Some(frame) => match frame.map_err(Into::into)?.into_data() {
                    Ok(data) if !data.is_empty() => {
                        hash.update(&data);
                        data
                    }
                    // Trailers are not signed.
                    _ => continue,
                },
                None if hash.clone().finish().as_ref() == expected => {
                    this.check = None;
                    Bytes::new()
                }
                None => {
                    this.mismatch.set(true);
                    return Poll::Ready(Some(Err(MISMATCH.reason.into())));
                }
            };
            let released = std::mem::replace(&mut this.held, next);
            if !released.is_empty() {
                return Poll::Ready(Some(Ok(Frame::data(released))));
            }
        }
        Poll::Ready(None)
    }

    fn is_end_stream(&self) -> bool {
        self.check.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        let rest = self.body.size_hint().exact();
        rest.map_or_else(SizeHint::new, |rest| SizeHint::with_exact(rest + self.held.len() as u64))
    }
}
