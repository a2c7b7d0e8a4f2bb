//! A cache on fake disks, whose sweeper runs only when a test says so.

mod crashes;
mod heads;
mod sweeping;

use std::ops::Deref;
use std::rc::Rc;

use bytes::Bytes;
use http::header::{ETAG, VARY};
use http::{HeaderName, HeaderValue};
use zerocopy::FromBytes;

use super::object::now;
use super::sweeper::Sweeper;
use super::sweeper::{PassKind, SweeperMetrics};
use super::*;
use crate::rules::{Freshness, Vary};
use crate::store::tests::{RunningStore, StoreSetup, run};

const KIB: usize = 1 << 10;
const BLOCK: usize = BLOCK_SIZE as usize;

/// Born a minute ago, fresh for this many more seconds, and never served stale.
fn fresh_for(seconds: i64) -> Freshness {
    let times = [now().0 - 60_000, now().0.saturating_add_signed(seconds * 1000), u64::MAX, 0, 0];
    Freshness::read_from_bytes(&times.map(u64::to_le_bytes).concat()).unwrap()
}

/// The bytes of a version, which follow from it.
fn body_of(head: &Head) -> Bytes {
    let (length, pattern) = (head.length.unwrap() as usize, head.version.0.to_le_bytes());
    Bytes::from([&pattern[..], &[1, 2, 3]].concat().repeat(length / 11 + 1)).slice(..length)
}

struct TestCache {
    worker: CacheWorker,
    sweeper: Sweeper,
    running: RunningStore,
}

impl Deref for TestCache {
    type Target = CacheWorker;

    fn deref(&self) -> &CacheWorker {
        &self.worker
    }
}

impl TestCache {
    fn open(setup: &StoreSetup) -> Self {
        let running = setup.open();
        let shared = SharedCache::new(running.store.clone(), &setup.config, &running.metrics);
        let sweeper =
            Sweeper::new(CacheWorker::of(shared.clone()), SweeperMetrics::new(&running.metrics));
        Self { worker: CacheWorker::of(shared), sweeper, running }
    }

    fn address(&self, key: &str) -> ObjectAddress {
        ObjectAddress { partition: 0, id: self.hasher().object(key.as_bytes()) }
    }

    /// A response that is requested now. With a `selector`, it varies.
    fn response(&self, key: &str, selector: &str, tag: &str, length: usize) -> Head {
        let mut head = head::tests::head(key, &[("etag", "\"1\"")]);
        head.headers.insert(HeaderName::from_static("surrogate-key"), tag.parse().unwrap());
        if !selector.is_empty() {
            head.headers.insert(VARY, HeaderValue::from_static("accept"));
        }
        Head {
            selector: Bytes::copy_from_slice(selector.as_bytes()),
            length: Some(length as u64),
            freshness: fresh_for(600),
            version: Version::fresh(),
            blocks: self.address(key).id.variant(selector.as_bytes()),
            purge_sequence: self.purge_sequence(),
            ..head
        }
    }

    async fn store(&self, head: &Head) {
        let (address, body) = (self.address(str::from_utf8(&head.key).unwrap()), body_of(head));
        let inline = if head.is_inline() { std::slice::from_ref(&body) } else { &[] };
        self.insert_head(
            self.slot_for(address, head).await,
            address.id,
            head,
            inline,
            Access::Counted,
        );
        if !head.is_inline() {
            self.store_blocks(head, head);
        }
        self.settle().await;
    }

    /// Stores the blocks of `whole`, as a fill does that knows only `known` of it.
    fn store_blocks(&self, known: &Head, whole: &Head) {
        let body = body_of(whole);
        for number in BlockNumber::covering(&(0..body.len() as u64)) {
            let block = body.slice(number.start() as usize..number.end(body.len() as u64) as usize);
            self.insert_block(0, known, number, &[block], Access::Counted);
        }
    }

    async fn fetch(&self, key: &str, selector: &str, tag: &str, length: usize) -> Head {
        let head = self.response(key, selector, tag, length);
        self.store(&head).await;
        head
    }

    /// What a request would be served from. Whatever of its body can be read must be right.
    async fn get(&self, key: &str, selector: &str) -> Option<Rc<StoredObject>> {
        let select = |_: &Vary| selector.as_bytes().to_vec();
        let (object, _) =
            self.look_up(self.address(key), key.as_bytes(), Access::Counted, select).await.object?;
        let (head, body) = (&object.head, body_of(&object.head));
        assert!(head.key == key && (!head.is_inline() || object.inline == body), "wrong bytes");
        for number in
            BlockNumber::covering(&(0..if head.is_inline() { 0 } else { body.len() as u64 }))
        {
            if let Some((part, _)) =
                self.block_range(0, head, number, 0..100, Access::Counted).await
            {
                assert!(body[number.start() as usize..].starts_with(&part), "wrong bytes");
            }
        }
        Some(object)
    }

    async fn version(&self, key: &str, selector: &str) -> Option<Version> {
        self.get(key, selector).await.map(|object| object.head.version)
    }

    async fn renew(&self, key: &str, stale: &StoredObject, seconds: i64) {
        let head = Head {
            freshness: fresh_for(seconds),
            purge_sequence: self.purge_sequence(),
            ..Head::clone(&stale.head)
        };
        let address = self.address(key);
        self.renew_head(
            self.slot_for(address, &head).await,
            address.id,
            &head,
            stale,
            Access::Counted,
        );
    }

    async fn purge_tag(&self, tag: &str, soft: bool) {
        self.purge(PurgeScope::Tag(tag.as_bytes()), soft).journal().await.unwrap();
    }

    async fn sweep(&mut self, kind: PassKind) {
        self.sweeper.sweep(kind).await;
        self.settle().await;
    }

    /// Lets the sweeper drop the bodies that have lost their heads, as it would a second later.
    async fn drop_suspects(&mut self) {
        self.sweeper.drop_suspects().await;
        self.sweeper.suspects.make_due();
        self.sweeper.drop_suspects().await;
    }

    async fn settle(&self) {
        self.running.settle().await;
        for worker in [&self.worker, &self.sweeper.worker] {
            while !worker.store.is_idle() {
                worker.drain().await;
            }
        }
    }

    fn entries(&self) -> u64 {
        self.running.store.entries()
    }

    async fn audit(&mut self) {
        self.settle().await;
        self.drop_suspects().await;
        self.running.audit().await;
    }
}
