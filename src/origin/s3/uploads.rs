//! Makes a client's upload one that our own signature can stand for.
//!
//! The client's `x-amz-content-sha256` says how its body is protected. A digest, and unsigned
//! chunks with a checksum, mean the same under our signature and pass unchanged. Chunk signatures
//! are made with the client's key, so they are removed.

use http::header::CONTENT_ENCODING;
use http::request::Parts;
use http::{HeaderMap, HeaderValue};

use super::chunks::{ChunkDecoder, DecodedBody};
use super::signature::CONTENT_SHA256;
use crate::config::ChunkSigningKey;
use crate::origin::error::OriginError::{self, Unsignable};
use crate::origin::upload::ClientBody;

const DECODED_LENGTH: &str = "x-amz-decoded-content-length";
const UNSIGNED: &str = "UNSIGNED-PAYLOAD";
const UNSIGNED_WITH_TRAILER: &str = "STREAMING-UNSIGNED-PAYLOAD-TRAILER";

/// Returns the body to send, and leaves in `head` the `x-amz-content-sha256` that describes it.
pub fn prepare_upload(head: &mut Parts, body: ClientBody) -> Result<ClientBody, OriginError> {
    let headers = &mut head.headers;
    let Some(declared) = headers.get(CONTENT_SHA256) else { return Ok(body) };
    let has_trailer = match declared.to_str().unwrap_or_default() {
        UNSIGNED | UNSIGNED_WITH_TRAILER => return Ok(body),
        digest if hex::decode_to_slice(digest, &mut [0; 32]).is_ok() => return Ok(body),
        "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" | "STREAMING-AWS4-ECDSA-P256-SHA256-PAYLOAD" => false,
        "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER"
        | "STREAMING-AWS4-ECDSA-P256-SHA256-PAYLOAD-TRAILER" => true,
        _ => return Err(Unsignable("its x-amz-content-sha256 is no digest and no known method")),
    };
    let length = headers.get(DECODED_LENGTH).and_then(|value| value.to_str().ok()?.parse().ok());
    let length = length.ok_or(Unsignable("it has chunks, but no x-amz-decoded-content-length"))?;
    if has_trailer {
        headers.insert(CONTENT_SHA256, HeaderValue::from_static(UNSIGNED_WITH_TRAILER));
    } else {
        headers.insert(CONTENT_SHA256, HeaderValue::from_static(UNSIGNED));
        headers.remove(DECODED_LENGTH);
        remove_chunked_coding(headers);
    }
    let key = head.extensions.remove::<ChunkSigningKey>();
    Ok(Box::pin(DecodedBody::new(body, ChunkDecoder::new(length, has_trailer, key))))
}

/// The object's own codings, such as gzip, stay.
fn remove_chunked_coding(headers: &mut HeaderMap) {
    let codings = headers.get_all(CONTENT_ENCODING).iter();
    let codings = codings.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    let is_kept = |coding: &&[u8]| !coding.eq_ignore_ascii_case(b"aws-chunked");
    let kept = codings.map(<[u8]>::trim_ascii).filter(is_kept).collect::<Vec<_>>().join(&b',');
    match HeaderValue::try_from(kept).ok().filter(|kept| !kept.is_empty()) {
        Some(kept) => headers.insert(CONTENT_ENCODING, kept),
        None => headers.remove(CONTENT_ENCODING),
    };
}
