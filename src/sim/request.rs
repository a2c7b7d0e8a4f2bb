//! One request of a trace.

use std::hash::Hasher;

use siphasher::sip::SipHasher13;

use crate::cache::BLOCK_SIZE;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TraceRequest {
    /// A hash of the object's key.
    pub(super) key: u64,
    /// The bytes sent; 1 where the trace gives no size.
    pub(super) size: u64,
    /// Where those bytes start in the object.
    pub(super) offset: u64,
    /// At least `offset + size`.
    pub(super) object_size: u64,
}

impl TraceRequest {
    /// For a whole object. The hash has a fixed secret, so a replay gives the same result everywhere.
    pub(super) fn new(key: &[&[u8]], size: u64) -> TraceRequest {
        let mut hasher = SipHasher13::new();
        key.iter().for_each(|part| hasher.write(part));
        TraceRequest { key: hasher.finish(), size, offset: 0, object_size: size }
    }

    /// The same bytes as a range. An object of unknown length is taken to be made of full blocks.
    pub(super) fn at(self, offset: u64, object_size: Option<u64>) -> Option<TraceRequest> {
        let end = offset.checked_add(self.size)?;
        let object_size = match object_size {
            Some(known) => known.max(end),
            None => end.checked_next_multiple_of(BLOCK_SIZE)?.max(2 * BLOCK_SIZE),
        };
        Some(TraceRequest { offset, object_size, ..self })
    }

    /// The key for a cache that knows no blocks, to which each distinct range is an object.
    pub(super) fn response_key(&self) -> u64 {
        if self.size == self.object_size {
            return self.key;
        }
        let numbers = [self.key, self.offset, self.size].map(u64::to_le_bytes);
        TraceRequest::new(&[numbers.as_flattened()], 0).key
    }
}
