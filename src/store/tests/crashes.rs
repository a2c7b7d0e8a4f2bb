//! Seeded lives of a cache on disks that fail, each ended by a crash at some write or sync.
//!
//! `TENURE_CRASH_SEEDS=10000 cargo test crashes` runs it at length, from the seed in
//! `TENURE_CRASH_FIRST` on.

use fastrand::Rng;

use super::*;
use crate::disk::fake::Faults;
use crate::disk::testing::seeds;

const QUICK_SEEDS: u64 = 16;
const LIVES: usize = 4;
const STEPS: usize = 60;

/// With their sizes, more than the cache holds.
const OBJECTS: u64 = 48;

/// What the proxy above the store would know.
#[derive(Default)]
struct World {
    largest: usize,
    clock: u64,
    /// When each object was last purged with an acknowledgement.
    purged: std::collections::HashMap<u64, u64>,
    served: u64,
}

impl World {
    /// A record's bytes follow from the time at which it was fetched, which its head holds.
    fn edition(&self, fetched: u64) -> Bytes {
        let most = if fetched.is_multiple_of(2) { self.largest } else { self.largest / 12 };
        body(fetched, Rng::with_seed(fetched).usize(..=most))
    }

    fn tick(&mut self, cache: &RunningStore) -> u64 {
        self.clock = self.clock.max(cache.latest_sequence()) + 1;
        self.clock
    }

    fn store(&mut self, cache: &RunningStore, object: u64) {
        let now = self.tick(cache);
        cache.insert(0, cache.record(head(object), &[self.edition(now)], &now.to_le_bytes()));
    }

    async fn read(&mut self, cache: &RunningStore, object: u64) {
        let Some(record) = cache.get(0, &head(object)).await else { return };
        let fetched = u64::from_le_bytes(record.head().try_into().unwrap());
        assert!(
            record.key() == head(object) && record.body() == self.edition(fetched),
            "wrong bytes"
        );
        let covers = |purge: &Purge| {
            purge.sequence > fetched
                && (purge.kind == PurgeKind::All || u128::from(purge.hash) == head(object).object)
        };
        if !cache.purges().iter().any(covers) {
            assert!(
                self.purged.get(&object).is_none_or(|&purged| fetched > purged),
                "a purge came undone"
            );
            cache.touch_all(object..object + 1);
            self.served += 1;
        }
    }

    async fn live(
        &mut self,
        cache: &RunningStore,
        setup: &StoreSetup,
        random: &mut Rng,
        is_honest: bool,
    ) {
        for _ in 0..STEPS {
            let object = random.u64(..OBJECTS);
            match random.u8(..20) {
                0..9 => self.store(cache, object),
                9..13 => self.read(cache, object).await,
                13..15 => tokio::task::yield_now().await,
                15 => cache.settle().await,
                16..19 => {
                    let sequence = self.tick(cache);
                    let is_durable = cache.purge(object, sequence).await.is_ok();
                    // No journal can keep a promise on nothing but a disk that lies.
                    if is_durable && (is_honest || !setup.fakes[0].has_crashed()) {
                        self.purged.insert(object, sequence);
                    }
                }
                _ if random.bool() => cache.checkpoint_and_truncate(),
                _ => cache.checkpoint(),
            }
            if setup.fakes.iter().all(FakeDisk::has_crashed) {
                return;
            }
        }
        cache.audit().await;
        if random.bool() {
            cache.store.close();
        }
    }
}

/// Gives the number of records that were served after a crash.
async fn lives(seed: u64) -> u64 {
    let (mut random, mut setup) = (Rng::with_seed(seed), StoreSetup::on_fakes(&[2, 2], seed));
    // Only full devices make records scatter. Small records in a small share cost far less time.
    let scale = if seed.is_multiple_of(4) { 1 } else { 16 };
    let mut world = World { largest: Record::MAX_BODY / scale, ..World::default() };
    setup.config.partitions[0].share /= scale as f64;
    let policies = [
        PolicyKind::Generational,
        PolicyKind::Lru,
        PolicyKind::Clock,
        PolicyKind::TwoQueue,
        PolicyKind::TinyLfu,
    ];
    let is_honest = random.bool();
    let lies = if is_honest { 0.0 } else { 0.04 };
    let faults = Faults {
        tear: lies,
        drop: lies,
        corrupt: lies,
        error: lies / 4.0,
        delay: 0.02,
        short: 0.05,
    };
    let (mut cache, mut survivors) = (setup.open(), 0);
    for _ in 0..LIVES {
        setup.fakes[1].set_faults(faults);
        setup.fakes.iter().for_each(|disk| disk.crash_after(random.u64(..100)));
        world.live(&cache, &setup, &mut random, is_honest).await;

        setup.crash(cache, &mut random);
        setup.fakes[1].set_faults(Faults::default());
        if random.u8(..4) == 0 {
            setup.fakes.iter().for_each(|disk| disk.crash_after(random.u64(..10)));
            let starting = setup.open();
            setup.fakes.iter().for_each(FakeDisk::kill);
            drop(starting);
        }

        setup.config.partitions[0].policy = random.choice(policies).unwrap();
        cache = setup.open();
        if random.bool() {
            cache.checkpoint_and_truncate();
        }
        let before = world.served;
        for object in 0..OBJECTS {
            world.read(&cache, object).await;
        }
        survivors += world.served - before;
        cache.audit().await;
    }
    survivors
}

/// Runs a scenario for each seed, and gives the mean of its results.
pub fn mean_over_seeds(quick: u64, scenario: fn(u64) -> u64) -> u64 {
    let run = |seed| {
        std::panic::catch_unwind(|| scenario(seed)).unwrap_or_else(|_| panic!("seed {seed} failed"))
    };
    seeds(quick).map(run).sum::<u64>() / seeds(quick).count() as u64
}

#[test]
fn no_crash_gives_a_wrong_byte_leaks_a_page_or_undoes_a_purge() {
    let survivors = mean_over_seeds(QUICK_SEEDS, |seed| run(lives(seed)));
    // An empty cache would keep every promise too.
    assert!(survivors > LIVES as u64 * 3, "{survivors}");
}
