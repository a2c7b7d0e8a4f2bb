//! How many distinct objects a trace has, and how large they are, in bounded memory.

use std::collections::HashMap;
use std::fmt::{self, Display};

use bytesize::ByteSize;

use super::request::TraceRequest;

/// Up to this many objects are counted exactly. A sample of half as many errs by about 0.3 %.
const MOST_KEPT: usize = 1 << 18;

#[derive(Debug, Default)]
pub struct ObjectCounter {
    /// The largest size seen for each sampled key.
    sizes: HashMap<u64, u64, foldhash::fast::FixedState>,
    /// A key is sampled if its hash ends in this many zeros.
    sampling_bits: u32,
}

impl ObjectCounter {
    pub(super) fn note(&mut self, request: &TraceRequest) {
        if request.key.trailing_zeros() < self.sampling_bits {
            return;
        }
        let size = self.sizes.entry(request.key).or_default();
        *size = request.object_size.max(*size);
        if self.sizes.len() > MOST_KEPT {
            self.sampling_bits += 1;
            self.sizes.retain(|key, _| key.trailing_zeros() >= self.sampling_bits);
        }
    }
}

impl Display for ObjectCounter {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let about = if self.sampling_bits > 0 { "about " } else { "" };
        let sampled = self.sizes.len() as u128;
        let plural = if sampled == 1 { "" } else { "s" };
        write!(formatter, "{about}{} object{plural}", sampled << self.sampling_bits)?;
        let bytes: u128 = self.sizes.values().copied().map(u128::from).sum();
        // Without sizes, every object counts as one byte.
        if bytes != sampled {
            write!(formatter, ", {} on average", ByteSize((bytes / sampled.max(1)) as u64))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn counted(objects: u64, size: impl Fn(u64) -> u64) -> ObjectCounter {
        let mut counter = ObjectCounter::default();
        for key in (0..objects).chain(0..objects.min(100)) {
            counter.note(&TraceRequest::new(&[&key.to_le_bytes()], size(key)));
        }
        counter
    }

    #[test]
    fn few_objects_are_counted_exactly_and_many_by_a_sample() {
        assert_eq!(counted(3, |key| 1024 * key).to_string(), "3 objects, 1.0 KiB on average");
        assert_eq!(counted(1, |_| 1).to_string(), "1 object");
        let many = counted(300_000, |_| 2048);
        assert!(many.sizes.len() <= MOST_KEPT);
        let text = many.to_string();
        let count =
            text.strip_prefix("about ").unwrap().strip_suffix(" objects, 2.0 KiB on average");
        assert!(count.unwrap().parse::<u64>().unwrap().abs_diff(300_000) < 3000, "{text}");
    }
}
