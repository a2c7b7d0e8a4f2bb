//! Tells a record that is read again and again from one that a scan passes.

/// Which records were lately read from disk, and how many KiB had been read by then.
pub struct RecentReads {
    traces: Box<[(u32, u32)]>,
    kib_read: u32,
}

impl RecentReads {
    pub fn new(traces: u64) -> Self {
        Self { traces: vec![(0, 0); traces.max(1) as usize].into(), kib_read: 0 }
    }

    /// Notes a read, and says whether the same record was read within the last `within` bytes.
    pub fn repeats(&mut self, hash: u64, bytes: u64, within: u64) -> bool {
        let (tag, bucket) = ((hash >> 24) as u32, (hash as u32) as usize % self.traces.len());
        let (seen, then) = std::mem::replace(&mut self.traces[bucket], (tag, self.kib_read));
        let distance = u64::from(self.kib_read.wrapping_sub(then)) << 10;
        self.kib_read = self.kib_read.wrapping_add((bytes >> 10) as u32);
        seen == tag && distance <= within
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_read_repeated_soon_enough_counts() {
        let mut recent = RecentReads::new(64);
        let mut read = |number: u64| recent.repeats(number << 32 | number, 4096, 8192);
        assert_eq!(
            [1, 2, 1, 3, 4, 5, 1].map(&mut read),
            [false, false, true, false, false, false, false]
        );
    }
}
