//! Seeded lives of a cache that sweeps, truncates its journal and saves only changes, each ended by
//! a crash at some write or sync. `TENURE_CRASH_SEEDS=10000 cargo test --lib crash` runs it at length.

use std::collections::HashMap;

use fastrand::Rng;

use super::*;
use crate::disk::fake::FakeDisk;
use crate::store::tests::mean_over_seeds;

const LIVES: usize = 3;
const STEPS: usize = 70;
const OBJECTS: usize = 12;
const SELECTORS: [&str; 2] = ["jpeg", "avif"];

/// What the origin and the operator know of one version.
struct VersionHistory {
    object: usize,
    is_purged: bool,
    is_expired: bool,
}

#[derive(Default)]
struct Observer {
    versions: HashMap<Version, VersionHistory>,
    served: u64,
}

fn key(object: usize) -> String {
    format!("/{}/{object}", object % 3)
}

fn tag(object: usize) -> String {
    format!("tag{}", object % 5)
}

fn selector(object: usize, random: &mut Rng) -> &'static str {
    if object < 4 { SELECTORS[random.usize(..2)] } else { "" }
}

impl Observer {
    async fn read(
        &mut self,
        cache: &TestCache,
        object: usize,
        selector: &str,
    ) -> Option<Rc<StoredObject>> {
        let found = cache.get(&key(object), selector).await?;
        let history = &self.versions[&found.head.version];
        assert!(!history.is_purged, "a purge came undone");
        assert!(
            !history.is_expired || found.freshness(now()).remaining(now()) <= 0,
            "a soft purge came undone"
        );
        self.served += 1;
        Some(found)
    }

    async fn purge(&mut self, cache: &mut TestCache, object: usize, random: &mut Rng) {
        let (key, tag, soft) = (key(object), tag(object), random.u8(..3) == 0);
        let (scope, modulus) = match random.u8(..16) {
            0 => (PurgeScope::All, 1),
            1..3 => (PurgeScope::KeyPrefix(&key.as_bytes()[..3]), 3),
            3..8 => (PurgeScope::Tag(tag.as_bytes()), 5),
            _ => (PurgeScope::Object(cache.address(&key).id), OBJECTS),
        };
        let pending = cache.purge(scope, soft);
        if modulus == 1 {
            cache.sweep(PassKind::Paced).await;
        }
        if pending.journal().await.is_ok() {
            for history in self
                .versions
                .values_mut()
                .filter(|history| history.object % modulus == object % modulus)
            {
                *(if soft { &mut history.is_expired } else { &mut history.is_purged }) = true;
            }
        }
    }

    async fn step(&mut self, cache: &mut TestCache, random: &mut Rng) {
        let object = random.usize(..OBJECTS);
        let selector = selector(object, random);
        match random.u8(..24) {
            0..8 => {
                let length = [KIB, 3 * KIB, 12 * KIB, 40 * KIB, BLOCK + KIB][random.usize(..5)];
                let head = cache.fetch(&key(object), selector, &tag(object), length).await;
                self.versions.insert(
                    head.version,
                    VersionHistory { object, is_purged: false, is_expired: false },
                );
            }
            8..11 => _ = self.read(cache, object, selector).await,
            11..14 => {
                if let Some(stale) = self.read(cache, object, selector).await {
                    cache.renew(&key(object), &stale, 600).await;
                    self.versions
                        .entry(stale.head.version)
                        .and_modify(|history| history.is_expired = false);
                }
            }
            14 => self
                .read(cache, object, selector)
                .await
                .into_iter()
                .for_each(|evicted| cache.forget(&evicted)),
            15..18 => self.purge(cache, object, random).await,
            18 => cache.sweeper.sweep(PassKind::Paced).await,
            19 => cache.sweeper.sweep(PassKind::Urgent).await,
            20 => cache.drop_suspects().await,
            21 => cache.running.checkpoint(),
            _ => cache.running.checkpoint_and_truncate(),
        }
    }
}

/// Gives the number of objects that were served after a crash.
async fn lives(seed: u64) -> u64 {
    let (mut random, mut setup) = (Rng::with_seed(seed), StoreSetup::on_fakes(&[2, 2], seed));
    // Sometimes small enough to evict.
    setup.config.partitions[0].share /= [1.0, 4.0][random.usize(..2)];
    let (mut observer, mut cache, mut survivors) =
        (Observer::default(), TestCache::open(&setup), 0);
    for _ in 0..LIVES {
        setup.fakes.iter().for_each(|disk| disk.crash_after(random.u64(..160)));
        for _ in 0..STEPS {
            if setup.fakes.iter().all(FakeDisk::has_crashed) {
                break;
            }
            observer.step(&mut cache, &mut random).await;
        }
        setup.crash(cache, &mut random);

        cache = TestCache::open(&setup);
        if random.bool() {
            cache.sweep(PassKind::Urgent).await;
            cache.running.checkpoint_and_truncate();
        }
        let before = observer.served;
        for (object, selector) in
            (0..OBJECTS).flat_map(|object| SELECTORS.map(|selector| (object, selector)))
        {
            observer.read(&cache, object, selector).await;
        }
        survivors += observer.served - before;
        cache.audit().await;
    }

    // Once everything is purged by name, no record may be left that nothing leads to.
    cache.purge(PurgeScope::KeyPrefix(b"/"), false).journal().await.unwrap();
    for _ in 0..2 {
        cache.sweep(PassKind::Paced).await;
    }
    cache.audit().await;
    assert_eq!(cache.entries(), 0, "a record has leaked");
    survivors
}

#[test]
fn no_crash_around_the_sweeper_gives_a_wrong_byte_leaks_a_page_or_undoes_a_purge() {
    let survivors = mean_over_seeds(16, |seed| run(lives(seed)));
    assert!(survivors > LIVES as u64 * 2, "only {survivors} objects were served after a crash");
}
