use std::convert::Infallible;

use clap::ValueEnum;
use fastrand::Rng;

use super::live::CachedPart;
use super::*;
use crate::cache::BLOCK_SIZE;

const PAGE: u64 = crate::buffer::PAGE_SIZE as u64;

/// Room in a record's last page for its header and head.
const OVERHEAD: u64 = 500;

fn results(
    requests: &[TraceRequest],
    policies: &[SimulatedPolicy],
    capacities: &[Capacity],
) -> Vec<SimulationResult> {
    replay(
        requests.iter().copied().map(Ok::<_, Infallible>),
        policies,
        capacities,
        Optimize::Balanced,
    )
    .unwrap()
    .results
}

fn hits(requests: &[TraceRequest], policy: SimulatedPolicy, capacity: Capacity) -> u64 {
    results(requests, &[policy], &[capacity])[0].hits
}

/// Skewed, with sizes from 1 to 9 pages that stay the same for a key.
fn random_requests(seed: u64) -> Vec<TraceRequest> {
    let mut dice = Rng::with_seed(seed);
    let keys = (0..600).map(|_| dice.u8(..60).min(dice.u8(..60)));
    keys.map(|key| TraceRequest::new(&[&[key]], (u64::from(key) % 9 + 1) * PAGE - OVERHEAD))
        .collect()
}

/// A letter for each request of `keys`, a capital where it hit.
fn played(policy: SimulatedPolicy, entries: u64, keys: &str) -> String {
    let mut cache = policy.model(Capacity::Entries(entries), Optimize::Balanced).unwrap();
    keys.chars()
        .map(|key| {
            if cache.serve(&TraceRequest::new(&[&[key as u8]], 1)).is_hit {
                key.to_ascii_uppercase()
            } else {
                key
            }
        })
        .collect()
}

/// What the model knows of a resident key.
struct ModelEntry {
    request: TraceRequest,
    entered: usize,
    used: usize,
    hits: usize,
}

/// The hits of a cache that searches all its entries for the one of lowest `worth`.
fn model(
    requests: &[TraceRequest],
    capacity: Capacity,
    worth: impl Fn(&ModelEntry) -> (usize, usize),
) -> u64 {
    let (mut held, mut hits) = (Vec::<ModelEntry>::new(), 0);
    for (turn, &request) in requests.iter().enumerate() {
        if let Some(entry) = held.iter_mut().find(|entry| entry.request == request) {
            (entry.used, entry.hits, hits) = (turn, entry.hits + 1, hits + 1);
        } else if let Some(room) = capacity.amount().checked_sub(capacity.weight(&request)) {
            while held.iter().map(|entry| capacity.weight(&entry.request)).sum::<u64>() > room {
                held.swap_remove((0..held.len()).min_by_key(|&at| worth(&held[at])).unwrap());
            }
            held.push(ModelEntry { request, entered: turn, used: turn, hits: 0 });
        }
    }
    hits
}

#[test]
fn fifo_lru_lfu_and_belady_match_their_definitions() {
    for seed in 0..6 {
        let requests = random_requests(seed);
        let wait = |held: &ModelEntry| {
            requests[held.used + 1..].iter().position(|&later| later == held.request)
        };
        let belady =
            |held: &ModelEntry| (wait(held).map_or(0, |wait| requests.len() - held.used - wait), 0);
        for capacity in [Capacity::Entries(1 + 3 * seed), Capacity::Bytes((7 + 11 * seed) * PAGE)] {
            let agrees = |policy, expected| {
                assert_eq!(hits(&requests, policy, capacity), expected, "{policy:?}")
            };
            agrees(SimulatedPolicy::Fifo, model(&requests, capacity, |held| (held.entered, 0)));
            // A live policy counts whole pages.
            let paged: Vec<_> = requests
                .iter()
                .map(|&request| TraceRequest { size: request.size + OVERHEAD, ..request })
                .collect();
            agrees(SimulatedPolicy::Lru, model(&paged, capacity, |held| (held.used, 0)));
            agrees(SimulatedPolicy::Lfu, model(&requests, capacity, |held| (held.hits, held.used)));
            agrees(SimulatedPolicy::Belady, model(&requests, capacity, belady));
        }
    }
}

#[test]
fn no_policy_beats_belady() {
    for seed in 0..12 {
        let (requests, capacity) = (random_requests(seed), Capacity::Entries(1 + seed * seed / 3));
        let best = hits(&requests, SimulatedPolicy::Belady, capacity);
        for result in results(&requests, SimulatedPolicy::value_variants(), &[capacity]) {
            // `belady` must admit every missed key, and `gdsf` may decline one.
            assert!(result.hits <= best || result.policy == "gdsf", "{result:?} against {best}");
        }
    }
}

#[test]
fn with_room_for_everything_only_first_requests_miss() {
    let requests = random_requests(1);
    let keys: std::collections::HashSet<u64> = requests.iter().map(|request| request.key).collect();
    for result in results(
        &requests,
        SimulatedPolicy::value_variants(),
        &[Capacity::Entries(400), Capacity::Bytes(1 << 36)],
    ) {
        assert_eq!(result.requests - result.hits, keys.len() as u64, "{result:?}");
    }
}

#[test]
fn an_object_larger_than_the_cache_never_hits_and_evicts_nothing() {
    let (small, huge) =
        (TraceRequest::new(&[b"small"], 2), TraceRequest::new(&[b"huge"], u64::MAX));
    for result in results(
        &[small, huge, huge, small],
        SimulatedPolicy::value_variants(),
        &[Capacity::Bytes(100 * PAGE)],
    ) {
        assert_eq!(result.hits, 1, "{result:?}");
    }
}

#[test]
fn no_policy_holds_more_bytes_than_its_capacity() {
    for (seed, policy) in (0..8)
        .flat_map(|seed| SimulatedPolicy::value_variants().iter().map(move |each| (seed, each)))
    {
        let capacity = (1 + 9 * seed) * PAGE;
        let Some(mut cache) = policy.model(Capacity::Bytes(capacity), Optimize::Balanced) else {
            continue;
        };
        let requests = random_requests(seed);
        let hits: Vec<bool> = requests.iter().map(|request| cache.serve(request).is_hit).collect();
        // A hit shows that its key was held ever since the request before.
        let mut held = vec![0; requests.len()];
        for turn in (0..requests.len()).filter(|&turn| hits[turn]) {
            let before =
                requests[..turn].iter().rposition(|&request| request == requests[turn]).unwrap();
            held[before..turn].iter_mut().for_each(|bytes| *bytes += requests[turn].size);
        }
        assert!(held.iter().all(|&bytes| bytes <= capacity), "{policy:?}");
    }
}

#[test]
fn policies_with_a_second_queue_keep_a_proven_key_through_a_scan() {
    use SimulatedPolicy::*;
    assert_eq!(played(Lru, 4, "abcdaaefghija"), "abcdAAefghija");
    for policy in [Clock, Slru, Sieve, Arc, Lirs, S3Fifo, ResidentTwoQueue] {
        assert_eq!(played(policy, 4, "abcdaaefghija"), "abcdAAefghijA", "{policy:?}");
    }
}

#[test]
fn policies_with_ghosts_keep_a_key_that_came_back() {
    for policy in [SimulatedPolicy::TwoQueue, SimulatedPolicy::S3Fifo] {
        assert_eq!(played(policy, 4, "abcdeafghijka"), "abcdeafghijkA", "{policy:?}");
    }
}

#[test]
fn lirs_holds_on_to_part_of_a_loop_that_defeats_lru() {
    assert_eq!(played(SimulatedPolicy::Lru, 4, "abcdeabcdeabcde"), "abcdeabcdeabcde");
    assert_eq!(played(SimulatedPolicy::Lirs, 4, "abcdeabcdeabcde"), "abcdeABCdeABCde");
}

#[test]
fn sampled_lru_comes_close_to_lru() {
    let requests: Vec<TraceRequest> =
        Workload::Zipf { exponent: 0.9 }.requests(2000, 10_000, 1).collect();
    let both = results(
        &requests,
        &[SimulatedPolicy::Lru, SimulatedPolicy::SampledLru],
        &[Capacity::Entries(200)],
    );
    assert!((both[0].hit_ratio - both[1].hit_ratio).abs() < 0.01, "{both:?}");
}

#[test]
fn outcomes_come_in_the_order_asked_and_count_every_batch() {
    let requests: Vec<TraceRequest> =
        (0..=BATCH as u64).map(|turn| TraceRequest::new(&[&[turn as u8 % 2]], 1)).collect();
    let all = results(
        &requests,
        &[SimulatedPolicy::Lfu, SimulatedPolicy::Fifo],
        &[Capacity::Entries(2), Capacity::Entries(1)],
    );
    let seen: Vec<_> = all.iter().map(|result| (result.policy.as_str(), result.hits)).collect();
    assert_eq!(seen, [("lfu", 65_535), ("fifo", 65_535), ("lfu", 0), ("fifo", 0)]);
}

#[test]
fn a_fault_in_the_trace_ends_the_replay() {
    let requests = [Ok(TraceRequest::new(&[b"a"], 1)), Err("bad")].into_iter();
    let replayed =
        replay(requests, &[SimulatedPolicy::Lru], &[Capacity::Entries(1)], Optimize::Balanced);
    assert_eq!(replayed.err(), Some("bad"));
}

#[test]
fn sieve_evicts_at_its_hand_and_leaves_survivors_in_place() {
    // The hand passes `a` once, then stays among the newer keys, so `a` needs no second hit.
    assert_eq!(played(SimulatedPolicy::Sieve, 3, "abcadefghiag"), "abcAdefghiAg");
    assert_eq!(played(SimulatedPolicy::Clock, 3, "abcabcda"), "abcABCda");
    assert_eq!(played(SimulatedPolicy::Sieve, 3, "abcabcdbca"), "abcABCdBCa");
}

#[test]
fn gdsf_keeps_small_keys_until_inflation_passes_them() {
    let request = |key: u8, size| TraceRequest::new(&[&[key]], size);
    for (large_keys, expected) in [(5, 1), (15, 0)] {
        // Each large key raises the priority by 1/100, and the small one has 1/10.
        let large = (1..=large_keys).map(|key| request(key, 100));
        let requests: Vec<_> =
            [request(0, 10)].into_iter().chain(large).chain([request(0, 10)]).collect();
        assert_eq!(hits(&requests, SimulatedPolicy::Gdsf, Capacity::Bytes(110)), expected);
    }
}

#[test]
fn s3_fifo_stores_nothing_that_is_larger_than_its_small_queue() {
    for (size, expected) in [(10, 1), (11, 0)] {
        let requests = [TraceRequest::new(&[b"a"], size); 2];
        assert_eq!(hits(&requests, SimulatedPolicy::S3Fifo, Capacity::Bytes(100)), expected);
    }
}

fn live_lru(bytes: u64) -> CacheModel<'static> {
    SimulatedPolicy::Lru.model(Capacity::Bytes(bytes), Optimize::Balanced).unwrap()
}

#[test]
fn a_live_policy_gives_even_a_tiny_object_a_page() {
    let requests: Vec<_> = (0..22).map(|turn| TraceRequest::new(&[&[turn % 11]], 10)).collect();
    assert_eq!(hits(&requests, SimulatedPolicy::Lru, Capacity::Bytes(11 * PAGE)), 11);
    assert_eq!(hits(&requests, SimulatedPolicy::Lru, Capacity::Bytes(10 * PAGE)), 0);
    assert_eq!(hits(&requests, SimulatedPolicy::Fifo, Capacity::Bytes(110)), 11);
}

#[test]
fn an_object_with_a_block_missing_is_a_miss_whose_other_bytes_count() {
    let (mut cache, length) = (live_lru(1 << 30), 3 * BLOCK_SIZE);
    let range = |offset, size| TraceRequest::new(&[b"a"], size).at(offset, Some(length)).unwrap();
    assert_eq!(cache.serve(&range(BLOCK_SIZE, 10)), CachedPart { is_hit: false, bytes: 0 });
    assert_eq!(cache.serve(&range(BLOCK_SIZE + 99, 5)), CachedPart { is_hit: true, bytes: 5 });
    assert_eq!(cache.serve(&range(0, length)), CachedPart { is_hit: false, bytes: BLOCK_SIZE });
    assert_eq!(cache.serve(&range(0, length)), CachedPart { is_hit: true, bytes: length });
}

#[test]
fn blocks_whose_head_was_evicted_serve_nothing() {
    // Room for the two blocks and the head, which the small object then displaces.
    let (mut cache, large) = (live_lru(131 * PAGE), TraceRequest::new(&[b"a"], 2 * BLOCK_SIZE));
    cache.serve(&large);
    assert!(cache.serve(&large).is_hit);
    cache.serve(&TraceRequest::new(&[b"small"], 1));
    assert_eq!(cache.serve(&large), CachedPart { is_hit: false, bytes: 0 });
}

#[test]
fn a_cache_of_whole_responses_tells_ranges_apart() {
    let range = |offset| TraceRequest::new(&[b"a"], 100).at(offset, None).unwrap();
    for policy in [SimulatedPolicy::Fifo, SimulatedPolicy::Belady] {
        assert_eq!(hits(&[range(0), range(100), range(0)], policy, Capacity::Bytes(1000)), 1);
    }
}

/// Zipf traffic whose objects have sizes from 4 KiB to 2 MiB, spread evenly on a logarithmic scale.
fn mixed_sizes() -> Vec<TraceRequest> {
    let requests = Workload::Zipf { exponent: 0.8 }.requests(3000, 25_000, 1);
    let sized = |request: TraceRequest| {
        let size = PAGE << (request.key % 10);
        TraceRequest { size, object_size: size, ..request }
    };
    requests.map(sized).collect()
}

#[test]
fn optimize_trades_hits_for_bytes_and_beats_the_references_at_each_end() {
    let (requests, capacity) = (mixed_sizes(), [Capacity::Bytes(64 << 20)]);
    let [for_requests, balanced, for_bytes] =
        [Optimize::Requests, Optimize::Balanced, Optimize::Bytes].map(|aim| {
            let requests = requests.iter().copied().map(Ok::<_, Infallible>);
            replay(requests, &[SimulatedPolicy::Generational], &capacity, aim)
                .unwrap()
                .results
                .remove(0)
        });
    let references =
        results(&requests, &[SimulatedPolicy::Gdsf, SimulatedPolicy::S3Fifo], &capacity);
    let all = format!("{for_requests:?} {balanced:?} {for_bytes:?} {references:?}");
    assert!(
        for_requests.hit_ratio > balanced.hit_ratio
            && balanced.hit_ratio > for_bytes.hit_ratio + 0.1,
        "{all}"
    );
    assert!(
        for_bytes.byte_hit_ratio > balanced.byte_hit_ratio
            && balanced.byte_hit_ratio > for_requests.byte_hit_ratio,
        "{all}"
    );
    assert!(for_requests.hit_ratio > references[0].hit_ratio, "{all}");
    assert!(for_bytes.byte_hit_ratio > references[1].byte_hit_ratio, "{all}");
}

#[test]
fn large_objects_stay_whole_or_leave_whole() {
    let (capacity, size) = (Capacity::Bytes(400 * BLOCK_SIZE), 8 * BLOCK_SIZE);
    let requests = Workload::Zipf { exponent: 0.8 }.requests(500, 5000, 1);
    let requests: Vec<_> =
        requests.map(|request| TraceRequest { size, object_size: size, ..request }).collect();
    let both =
        results(&requests, &[SimulatedPolicy::Generational, SimulatedPolicy::S3Fifo], &[capacity]);
    // Every byte beyond those of the whole hits came from an object that was partly stored.
    assert!(both[0].byte_hit_ratio - both[0].hit_ratio < 0.02, "{both:?}");
    assert!(both[0].hit_ratio > both[1].hit_ratio - 0.01, "{both:?}");
}
