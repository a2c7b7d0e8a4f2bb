//! How the sizes of objects bear on what stays.

use super::*;

const LARGE: u64 = 1 << 30;

#[test]
fn under_tinylfu_a_large_entry_must_beat_all_that_it_would_displace() {
    for (small_count, is_admitted) in [(0, true), (2, false)] {
        let mut shard = TestShard::new(PolicyKind::TinyLfu, 1000, 4096);

        let mut import = |key, weight, exported| {
            let slot = shard.slots.occupy(key, weight);
            shard.policy().import(slot, exported);
        };
        (0..96).for_each(|key| import(key, 10, 0x10 | small_count));
        import(LARGE, 40, 6);
        shard.request(LARGE + 1, 40);
        assert_eq!(shard.slot(LARGE).is_some(), is_admitted);
    }
}

/// The pages held by small and by large objects, when the large are requested twice as often.
fn pages_held(optimize: Optimize) -> (u64, u64) {
    let mut shard = TestShard { optimize, ..TestShard::new(PolicyKind::Generational, 1000, 4096) };
    let mut dice = Rng::with_seed(1);
    for _ in 0..20_000 {
        match dice.u64(..1080) {
            key @ ..1000 => shard.request(key, 1),
            key => shard.request(LARGE + key / 2, 32),
        };
    }
    let small = shard.slots.by_key.range(..LARGE).count() as u64;
    (small, shard.state.total().weight - small)
}

#[test]
fn optimize_decides_between_many_small_objects_and_few_popular_large_ones() {
    let ((small, _), (_, large)) = (pages_held(Optimize::Requests), pages_held(Optimize::Bytes));
    assert!(small > 900 && large > 600, "{small} and {large}");
}

#[test]
fn small_objects_do_not_take_every_slot_and_leave_the_pages_empty() {
    let mut shard = TestShard::new(PolicyKind::Generational, 4000, 400);
    shard.optimize = Optimize::Requests;
    for key in hotspot(600, 20_000) {
        shard.request(key, if key % 2 == 0 { 1 } else { 24 });
    }
    assert!(shard.state.total().weight > 3000, "{:?}", shard.state.total());
}

#[test]
fn a_block_is_worth_what_its_object_is_and_its_head_a_little_more() {
    let mut shard = TestShard::new(PolicyKind::Generational, 10_000, 4096);
    shard.optimize = Optimize::Requests;
    let (block, head) = (of_pages(641), ObjectPart { is_head_of_blocks: true, ..of_pages(641) });
    let mut key = 0;
    let [full, last, head, alone] =
        [(65, block), (1, block), (1, head), (1, of_pages(1))].map(|(weight, part)| {
            key += 1;
            let slot = shard.slots.occupy(key, weight);
            shard.decide(|policy, mut sink| policy.add(slot, part, &mut sink));
            shard.policy().rank(slot).worth().logarithm()
        });
    assert!(full == last && last < head && head < last + score::DOUBLING && head < alone);
}
