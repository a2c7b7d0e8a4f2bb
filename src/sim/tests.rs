use std::convert::Infallible;

use clap::ValueEnum;
use fastrand::Rng;

use super::*;

fn results(
    requests: &[TraceRequest],
    policies: &[SimulatedPolicy],
    capacities: &[Capacity],
) -> Vec<SimulationResult> {
    replay(requests.iter().copied().map(Ok::<_, Infallible>), policies, capacities).unwrap()
}

fn hits(requests: &[TraceRequest], policy: SimulatedPolicy, capacity: Capacity) -> u64 {
    results(requests, &[policy], &[capacity])[0].hits
}

/// Skewed, with sizes from 1 to 9 that stay the same for a key.
fn random_requests(seed: u64) -> Vec<TraceRequest> {
    let mut dice = Rng::with_seed(seed);
    let keys = (0..600).map(|_| dice.u8(..60).min(dice.u8(..60)));
    keys.map(|key| TraceRequest::new(&[&[key]], u64::from(key) % 9 + 1)).collect()
}

/// A letter for each request of `keys`, a capital where it hit.
fn played(policy: SimulatedPolicy, entries: u64, keys: &str) -> String {
    let mut cache = policy.cache(Capacity::Entries(entries)).unwrap();
    keys.chars()
        .map(|key| if cache.request(key.into(), 1) { key.to_ascii_uppercase() } else { key })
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
        for capacity in [Capacity::Entries(1 + 3 * seed), Capacity::Bytes(7 + 11 * seed)] {
            let agrees = |policy, expected| {
                assert_eq!(hits(&requests, policy, capacity), expected, "{policy:?}")
            };
            agrees(SimulatedPolicy::Fifo, model(&requests, capacity, |held| (held.entered, 0)));
            agrees(SimulatedPolicy::Lru, model(&requests, capacity, |held| (held.used, 0)));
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
            assert!(result.hits <= best, "{result:?} against {best}");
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
        &[Capacity::Bytes(100)],
    ) {
        assert_eq!(result.hits, 1, "{result:?}");
    }
}

#[test]
fn no_policy_holds_more_bytes_than_its_capacity() {
    for (seed, policy) in (0..8)
        .flat_map(|seed| SimulatedPolicy::value_variants().iter().map(move |each| (seed, each)))
    {
        let capacity = 1 + 9 * seed;
        let Some(mut cache) = policy.cache(Capacity::Bytes(capacity)) else { continue };
        let requests = random_requests(seed);
        let hits: Vec<bool> =
            requests.iter().map(|request| cache.request(request.key, request.size)).collect();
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
    for policy in [Clock, Slru, AdaptiveReplacement, Lirs, S3Fifo, ResidentTwoQueue] {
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
        (0..=BATCH as u64).map(|turn| TraceRequest { key: turn % 2, size: 1 }).collect();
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
    assert_eq!(replay(requests, &[SimulatedPolicy::Lru], &[Capacity::Entries(1)]), Err("bad"));
}
