//! The last bytes of a body, in the pieces that they arrived in.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use smallvec::SmallVec;

/// Pieces smaller than this are merged, so that a trickling origin cannot make a buffer of
/// hundreds of thousands of them.
const SMALL_PIECE: usize = 2048;

#[derive(Default)]
pub struct ReplayBuffer {
    /// Each with the offset of its first byte.
    pieces: VecDeque<(u64, Bytes)>,
    end: u64,
}

impl ReplayBuffer {
    pub fn at(offset: u64) -> Self {
        Self { pieces: VecDeque::new(), end: offset }
    }

    pub fn start(&self) -> u64 {
        self.pieces.front().map_or(self.end, |(start, _)| *start)
    }

    pub fn push(&mut self, piece: Bytes) {
        let start = self.end;
        self.end += piece.len() as u64;
        match self.pieces.back_mut() {
            Some((_, last)) if last.len() + piece.len() < SMALL_PIECE => {
                *last = [&last[..], &piece[..]].concat().into();
            }
            _ => self.pieces.push_back((start, piece)),
        }
    }

    /// Drops the pieces that lie wholly before `offset`.
    pub fn forget_before(&mut self, offset: u64) {
        let is_before = |(start, piece): &mut (u64, Bytes)| *start + piece.len() as u64 <= offset;
        while self.pieces.pop_front_if(is_before).is_some() {}
    }

    /// The bytes from the start of `span` up to its end or their piece's, whichever is first.
    pub fn piece(&self, span: Range<u64>) -> Option<Bytes> {
        let after = self.pieces.partition_point(|(start, _)| *start <= span.start);
        let (start, piece) = self.pieces.get(after.checked_sub(1)?)?;
        let from = span.start - start;
        let to = span.end.saturating_sub(*start).min(piece.len() as u64);
        (from < to).then(|| piece.slice(from as usize..to as usize))
    }

    /// All of `span`, if it is here.
    pub fn pieces(&self, mut span: Range<u64>) -> Option<SmallVec<[Bytes; 8]>> {
        let mut pieces = SmallVec::new();
        while !span.is_empty() {
            let piece = self.piece(span.clone())?;
            span.start += piece.len() as u64;
            pieces.push(piece);
        }
        Some(pieces)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_span_that_is_kept_reads_back() {
        let mut random = fastrand::Rng::with_seed(1);
        let body: Bytes = std::iter::repeat_with(|| random.u8(..)).take(100_000).collect();
        let (mut buffer, mut end, mut kept) = (ReplayBuffer::at(10), 10, 10);
        while end < 90_000 {
            let most = [3, 5000][random.usize(..2)];
            let size = random.usize(1..most);
            buffer.push(body.slice(end..end + size));
            end += size;
            kept = random.usize(kept..=end.min(kept + 2000));
            buffer.forget_before(kept as u64);

            let from = random.usize(kept..=end);
            let to = random.usize(from..=end);
            assert_eq!(buffer.pieces(from as u64..to as u64).unwrap().concat(), body[from..to]);
            assert!(buffer.pieces(from as u64..end as u64 + 1).is_none());
            assert!(buffer.pieces(buffer.start() - 1..end as u64).is_none());
        }
    }

    #[test]
    fn a_trickle_is_merged() {
        let mut buffer = ReplayBuffer::at(0);
        (0..10_000).for_each(|_| buffer.push(Bytes::from_static(b"x")));
        assert_eq!(buffer.pieces.len(), 5);
    }
}
