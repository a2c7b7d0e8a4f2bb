//! How `generational` meets different kinds of traffic.

use super::*;

const CAPACITY: u64 = 400;
/// Keys from here on belong to scans.
const FAR: u64 = 1 << 30;

fn shard(kind: PolicyKind) -> TestShard {
    TestShard::new(kind, CAPACITY, CAPACITY as u32 + 1)
}

fn generational() -> TestShard {
    shard(PolicyKind::Generational)
}

/// Each key is asked for twice, `delay` new keys apart. Half the requests can hit.
fn echoes(delay: u64, keys: u64) -> impl Iterator<Item = u64> {
    (1 << 20..).take(keys as usize).flat_map(move |key| [key, key - delay])
}

#[test]
fn steady_popular_keys_keep_the_window_small_and_beat_lru() {
    let (mut shard, mut lru) = (generational(), self::shard(PolicyKind::Lru));
    let (ratio, lru_ratio) = (shard.replay(hotspot(390, 30_000)), lru.replay(hotspot(390, 30_000)));
    assert!(ratio > 0.69 && lru_ratio < 0.54, "{ratio} against {lru_ratio}");
    assert!(shard.state.young().weight < CAPACITY / 20);
}

#[test]
fn the_window_grows_to_catch_keys_that_return_once() {
    for delay in [20, 120] {
        let (ratio, fixed) = (
            generational().replay(echoes(delay, 8000)),
            shard(PolicyKind::TinyLfu).replay(echoes(delay, 8000)),
        );
        assert!(ratio > 0.46 && fixed < 0.3, "{delay}: {ratio} against {fixed}");
    }
}

#[test]
fn a_grown_window_shrinks_when_popular_keys_return() {
    let mut shard = generational();
    shard.replay(echoes(120, 4000));
    assert!(shard.state.young().weight > CAPACITY / 4);
    shard.replay(hotspot(390, 30_000));
    assert!(shard.state.young().weight < CAPACITY / 20);
}

#[test]
fn new_popular_keys_take_over_from_old_ones() {
    let mut shard = generational();
    shard.replay(hotspot(300, 20_000));
    shard.replay(hotspot(301, 8000).map(|key| key + FAR));
    assert!(shard.replay(FAR..FAR + 301) > 0.9);
}

#[test]
fn part_of_a_loop_larger_than_the_cache_stays() {
    assert!(generational().replay((0..20_000).map(|turn| turn % 1000)) > 0.35);
}

#[test]
fn a_scan_leaves_the_hot_set() {
    for slots in [1001, 16_000] {
        let mut shard = TestShard::new(PolicyKind::Generational, 1000, slots);
        shard.replay((0..1600).map(|turn| turn % 400));
        shard.replay(FAR..FAR + 2400);
        assert!(shard.replay(0..400) > 0.98);
    }
}

/// The share of a scan that the store would write: what is tenured, or outgrows the room in RAM.
fn written_by_scan(shard: &mut TestShard, weight: impl Fn(u64) -> u64) -> f64 {
    let (keys, before) = (FAR..FAR + 10 * CAPACITY, shard.tenured);
    let mut overflowed = 0;
    for key in keys.clone() {
        shard.request(key, weight(key));
        let slots = &shard.slots;
        let mut newer = 0;
        // The entry that this one pushes out of the room is written if it is still young.
        let pushed = (FAR..=key).rev().take(CAPACITY as usize).find(|&key| {
            newer += weight(key);
            newer > shard.budget.unwritten
        });
        if pushed.and_then(|key| shard.slot(key)).is_some_and(|slot| is_young(slots, slot)) {
            overflowed += weight(key);
        }
    }
    (shard.tenured - before + overflowed) as f64 / keys.map(weight).sum::<u64>() as f64
}

#[test]
fn a_scan_of_a_full_cache_writes_little_whatever_the_sizes() {
    let weight = |key: u64| 1 + key * 37 % 63;
    for slots in [CAPACITY as u32 + 1, 16 * CAPACITY as u32] {
        let mut shard = TestShard::new(PolicyKind::Generational, 32 * CAPACITY, slots);
        hotspot(300, 3000).for_each(|key| _ = shard.request(key, weight(key)));
        let written = written_by_scan(&mut shard, weight);
        assert!(written < 0.1, "{slots} slots: {written}");
    }
}

#[test]
fn a_scan_passes_by_a_window_that_has_outgrown_the_ram() {
    let mut shard = generational();
    shard.replay(echoes(120, 4000));
    assert!(shard.state.young().weight > 5 * shard.budget.unwritten);
    let written = written_by_scan(&mut shard, |_| 1);
    assert!(written < 0.1, "{written}");
}

#[test]
fn a_burst_in_the_window_counts_once() {
    let mut shard = generational();
    shard.replay([7; 10]);
    assert_eq!(shard.frequency(7), 1);
    shard.replay((100..110).chain([7; 3]));
    assert_eq!(shard.frequency(7), 4);
}

#[test]
fn popularity_outlives_a_purge_and_passes_to_a_new_version() {
    let mut shard = generational();
    shard.replay((0..10).chain([0; 5]));
    shard.remove(0);
    shard.request(0, 1);
    assert_eq!(shard.frequency(0), 7);

    let former = shard.slot(0).unwrap();
    shard.policy().supersede(former);
    shard.slots.by_key.remove(&0);
    shard.request(0, 1);
    assert_eq!((shard.frequency(0), shard.policy().frequency(former)), (8, 0));
}

#[test]
fn the_learnt_window_survives_a_rebuild() {
    let mut shard = generational();
    shard.replay(echoes(120, 4000));
    shard.policy().rebuild();
    let sequel = || echoes(120, 4500).skip(8000);
    let (warm, cold) = (shard.replay(sequel()), generational().replay(sequel()));
    assert!(warm > 0.42 && cold < 0.3, "{warm} against {cold}");
}

/// The hit ratio of the last of several periods, each with its own popular keys.
fn after_changes(kind: PolicyKind) -> f64 {
    let (mut shard, mut dice) = (shard(kind), Rng::with_seed(1));
    let mut period = |first: u64| {
        let keys: Vec<u64> =
            (0..16_000).map(|_| first + (3000.0 * dice.f64().powi(4)) as u64).collect();
        shard.replay(keys)
    };
    [0, FAR, 2 * FAR, 3 * FAR].map(&mut period)[3]
}

#[test]
fn when_popularity_moves_it_forgets_soon_enough_to_beat_lru() {
    let [ratio, lru, tinylfu] =
        [PolicyKind::Generational, PolicyKind::Lru, PolicyKind::TinyLfu].map(after_changes);
    assert!(ratio > lru + 0.01 && ratio > tinylfu + 0.01, "{ratio} against {lru} and {tinylfu}");
}

#[test]
fn a_scan_does_not_hasten_forgetting() {
    let mut shard = generational();
    shard.replay(hotspot(300, 20_000));
    let before = shard.state.aging.now.half_lives();
    shard.replay(FAR..FAR + 10 * CAPACITY);
    assert!(shard.state.aging.now.half_lives() <= before + 1);
}

#[test]
fn an_entry_that_is_idle_for_any_time_is_still_the_first_to_go() {
    for requests in (1..8).map(|step| step * 3000) {
        let mut shard = TestShard::new(PolicyKind::Generational, 8, 9);
        shard.replay([0, 1, 0, 2]);
        shard.replay((0..requests).map(|turn| 1 + turn % 7));
        shard.replay([100, 101]);
        assert!(shard.policy().verify());
        assert_eq!(shard.slot(0), None, "after {requests}: {:?}", shard.slots.by_key);
    }
}
