//! The fuzz target for `aws-chunked` bodies.

use bytes::Bytes;
use futures_util::{FutureExt, stream};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};

use super::{ChunkDecoder, DecodedBody};
use crate::origin::error::OriginError;

/// What comes out for `input` in pieces of `size`, and how it ends.
pub(super) fn decode(
    decoder: ChunkDecoder,
    input: &[u8],
    size: usize,
) -> (Vec<u8>, Result<(), OriginError>) {
    let frames = input.chunks(size).map(|piece| Ok(Frame::data(Bytes::copy_from_slice(piece))));
    let source = StreamBody::new(stream::iter(frames.collect::<Vec<_>>()));
    let (mut body, mut output) = (DecodedBody::new(Box::pin(source), decoder), Vec::new());
    while let Some(frame) = body.frame().now_or_never().flatten() {
        match frame {
            Ok(frame) => output.extend_from_slice(&frame.into_data().unwrap_or_default()),
            Err(error) => return (output, Err(error)),
        }
    }
    (output, Ok(()))
}

/// How a body is divided makes no difference, and only a valid one reaches its declared length.
pub fn aws_chunks(input: &[u8]) {
    for (length, has_trailer) in [(0, true), (3, false), (3, true), (u64::MAX, false)] {
        let run = |size| decode(ChunkDecoder::new(length, has_trailer, None), input, size);
        let ((whole, ending), (pieces, other_ending)) = (run(usize::MAX), run(1));
        assert_eq!(ending, other_ending);
        assert!(ending.is_err() || whole == pieces);
        for output in [whole, pieces] {
            assert!(has_trailer || (output.len() as u64 == length) == ending.is_ok());
        }
    }
}
