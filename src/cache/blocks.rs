//! Reading and storing the blocks of long bodies.

use std::ops::Range;

use bytes::Bytes;

use super::body::{BodyPin, BodyRecords};
use super::head::Head;
use super::names::{BLOCK_SIZE, BlockNumber};
use super::ram::Source;
use super::worker::{Access, CacheWorker};
use crate::store::InsertOptions;

/// More of a block than this is read with the rest of it, which costs one operation less.
const LONGEST_PART: usize = BLOCK_SIZE as usize / 2;

impl CacheWorker {
    /// Keeps the sweeper from this version's blocks for as long as the result lives.
    pub fn pin_body(&self, partition: usize, head: &Head) -> BodyPin {
        BodyPin::new(&self.pins, BodyRecords::blocks_of(partition, head, self.hasher()))
    }

    /// Where a block is, without reading it.
    pub fn locate(&self, partition: usize, head: &Head, number: BlockNumber) -> Option<Source> {
        let key = head.block(number);
        let handle = self.store.find(partition, &key)?;
        let in_ram = self.store.is_waiting(handle) || self.cache.ram.holds(&key, handle);
        Some(if in_ram { Source::Ram } else { Source::Ssd })
    }

    pub fn has_block(&self, partition: usize, head: &Head, number: BlockNumber) -> bool {
        self.store.find(partition, &head.block(number)).is_some()
    }

    /// The bytes `within` a block, as far as the block goes. A short range is read without the rest.
    pub async fn block_range(
        &self,
        partition: usize,
        head: &Head,
        number: BlockNumber,
        within: Range<usize>,
        access: Access,
    ) -> Option<(Bytes, Source)> {
        let key = head.block(number);
        let handle = self.store.find(partition, &key)?;
        let length =
            number.end(head.length.unwrap_or(u64::MAX)).saturating_sub(number.start()) as usize;
        let within = within.start..within.end.min(length);
        let is_part =
            within.len() <= LONGEST_PART.min(length / 2) && !self.store.is_waiting(handle);
        let stores = (&*self.cache.store, &self.store);
        let found = if is_part
            && let Some(part) = self.cache.ram.read_part(stores, &key, handle, &within).await
        {
            (part, Source::Ssd)
        } else {
            let loaded = self.load(&key, handle, access).await?;
            let (source, body) = (loaded.source, loaded.into_body());
            let end = Some(within.end.min(body.len())).filter(|&end| within.start < end)?;
            (body.slice(within.start..end), source)
        };
        self.touch(handle, access);
        Some(found)
    }

    /// All of a span of the body that lies within one block.
    pub async fn read_span(
        &self,
        partition: usize,
        head: &Head,
        span: &Range<u64>,
        access: Access,
    ) -> Option<(Bytes, Source)> {
        let block = BlockNumber::holding(span.start);
        let within = (span.start - block.start()) as usize..(span.end - block.start()) as usize;
        let found = self.block_range(partition, head, block, within.clone(), access).await;
        found.filter(|(bytes, _)| bytes.len() == within.len())
    }

    pub fn insert_block(
        &self,
        partition: usize,
        head: &Head,
        number: BlockNumber,
        body: &[Bytes],
        access: Access,
    ) {
        let (key, is_forced) = (head.block(number), access == Access::Warm);
        if let Some(handle) = self.store.find(partition, &key) {
            if is_forced {
                self.store.promote(handle);
            }
            return;
        }
        let object_bytes = head.length.unwrap_or(number.next().start());
        let options = InsertOptions { object_bytes, is_forced, ..InsertOptions::default() };
        self.store.insert(partition, self.store.record(key, body, &[]), options);
        self.cache.ram.yield_to(&self.cache.store);
        // Its fill may fail or be revoked before it has stored a head.
        if number.start() == 0
            && let Some(body) = BodyRecords::blocks_of(partition, head, self.hasher())
        {
            self.cache.inbox.suspect(body);
        }
    }
}
