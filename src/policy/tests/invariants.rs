//! What holds for every policy, whatever is asked of it and whatever its memory holds.

use zerocopy::{FromBytes, IntoBytes};

use super::*;

/// One random operation. Returns the key that it inserted or replaced, and its weight.
fn operate(shard: &mut TestShard, dice: &mut Rng) -> Option<(u64, u64)> {
    let (key, weight) = (dice.u64(..90).min(dice.u64(..90)), dice.u64(1..=12));
    match (dice.u8(..20), shard.slot(key)) {
        (0, _) => shard.remove(key),
        (1, _) => _ = shard.decide(|policy, mut sink| policy.evict(&mut sink)),
        (2, _) => {
            shard.budget = Budget {
                weight: dice.u64(..300),
                entries: dice.u32(..48),
                unwritten: dice.u64(..40),
            };
        }
        (3, Some(slot)) => shard.policy().supersede(slot),
        (7, Some(slot)) => shard.decide(|policy, mut sink| policy.promote(slot, &mut sink)),
        (4..=6, Some(slot)) => {
            let former = shard.slots.weight(slot);
            shard.slots.held[slot as usize] = Some((key, weight));
            shard.decide(|policy, mut sink| {
                policy.update(slot, former, of_pages(weight), &mut sink)
            });
            return Some((key, weight));
        }
        (_, None) if shard.slots.free.is_empty() => {}
        _ => return (!shard.request(key, weight)).then_some((key, weight)),
    }
    None
}

fn used(kind: PolicyKind, dice: &mut Rng) -> TestShard {
    let mut shard = TestShard::new(kind, 200, 48);
    for _ in 0..300 {
        operate(&mut shard, dice);
    }
    shard
}

fn for_each_kind_and_seed(seeds: u64, mut check: impl FnMut(PolicyKind, &mut Rng)) {
    for (kind, seed) in KINDS.into_iter().flat_map(|kind| (0..seeds).map(move |seed| (kind, seed)))
    {
        println!("{kind:?}, seed {seed}");
        check(kind, &mut Rng::with_seed(seed));
    }
}

#[test]
fn the_queues_hold_exactly_the_live_entries_within_the_budget() {
    for_each_kind_and_seed(6, |kind, dice| {
        let mut shard = TestShard::new(kind, 200, 48);
        for _ in 0..1500 {
            let newcomer = operate(&mut shard, dice);
            assert!(shard.policy().verify());
            let (total, budget) = (shard.state.total(), shard.budget);
            assert_eq!(
                total.weight,
                shard.slots.held.iter().flatten().map(|(_, weight)| weight).sum::<u64>()
            );
            if let Some((key, weight)) = newcomer {
                assert!(total.weight <= budget.weight && total.entries <= budget.entries.into());
                assert_eq!(
                    shard.slot(key).is_some(),
                    weight <= budget.weight && budget.entries > 0
                );
            }
        }
    });
}

#[test]
fn evicting_on_demand_empties_the_shard() {
    for_each_kind_and_seed(6, |kind, dice| {
        let mut shard = used(kind, dice);
        while let before @ 1.. = shard.slots.by_key.len() {
            assert!(shard.decide(|policy, mut sink| policy.evict(&mut sink)));
            assert!(shard.slots.by_key.len() < before);
        }
        assert!(!shard.decide(|policy, mut sink| policy.evict(&mut sink)));
    });
}

#[test]
fn damaged_memory_is_survived_and_a_rebuild_keeps_the_content() {
    for_each_kind_and_seed(40, |kind, dice| {
        let mut shard = used(kind, dice);
        let odds = dice.u8(1..12);
        let state: &mut [u64] = FromBytes::mut_from_bytes(shard.state.as_mut_bytes()).unwrap();
        for word in state.iter_mut().chain(&mut shard.words).chain(&mut shard.slots.words) {
            // Links that point at real slots are the harder case.
            let plausible = dice.u64(..) & !(0xf_ffe0 << 20 | 0xf_ffe0);
            let garbage =
                [dice.u64(..), plausible, dice.u64(..48) << 32 | dice.u64(..48), 0, u64::MAX]
                    [dice.usize(..5)];
            *word = if dice.u8(..odds) == 0 { garbage } else { *word };
        }
        for _ in 0..60 {
            operate(&mut shard, dice);
        }
        let content = shard.slots.by_key.clone();
        shard.policy().rebuild();
        assert!(shard.policy().verify());
        assert_eq!(shard.slots.by_key, content);
    });
}

#[test]
fn verify_notices_any_broken_link_or_queue() {
    let mut valid = TestShard::new(PolicyKind::Generational, 40, 48);
    valid.replay(hotspot(20, 500));
    for &slot in valid.slots.by_key.values() {
        // The links and the queue.
        for bit in (0..40).chain(44..46) {
            let mut shard = valid.clone();
            shard.slots.words[slot as usize] ^= 1 << bit;
            assert!(!shard.policy().verify(), "slot {slot}, bit {bit}");
        }
    }
    let mut unlinked = valid.clone();
    unlinked.slots.occupy(999, 1);
    assert!(valid.policy().verify() && !unlinked.policy().verify());
}

#[test]
fn changing_the_policy_keeps_the_content() {
    for_each_kind_and_seed(1, |former, dice| {
        for kind in KINDS.into_iter().filter(|&kind| kind != former) {
            let mut shard = TestShard { kind, ..used(former, dice) };
            let content = shard.slots.by_key.clone();
            assert!(!shard.policy().verify());
            shard.policy().rebuild();
            assert_eq!(shard.slots.by_key, content);
            for _ in 0..100 {
                assert!(shard.policy().verify());
                operate(&mut shard, dice);
            }
        }
    });
}

#[test]
fn queue_count_and_worth_survive_a_checkpoint_and_a_rebuild() {
    for_each_kind_and_seed(3, |kind, dice| {
        let (mut shard, mut restored) = (used(kind, dice), TestShard::new(kind, 200, 4096));
        let mut rebuilt = shard.clone();
        rebuilt.policy().rebuild();
        for (key, slot) in shard.slots.by_key.clone() {
            let (exported, copy) = (shard.policy().export(slot), restored.slots.occupy(key, 1));
            restored.policy().import(copy, exported);
            assert_eq!(restored.policy().export(copy), exported);
            assert_eq!(rebuilt.policy().export(slot), exported);
        }
        assert!(restored.policy().verify());
    });
}

#[test]
fn the_sketch_never_understates_and_halving_halves() {
    let (mut words, mut dice, mut model) = (vec![0; 64], Rng::with_seed(1), BTreeMap::new());
    let mut sketch = Sketch::new(&mut words);
    for _ in 0..300 {
        let (key, count) = (dice.u64(..100), dice.u8(..20));
        sketch.raise(key, count);
        model.insert(key, count.min(15).max(model.get(&key).copied().unwrap_or(0)));
    }
    let counts: Vec<u8> = model.keys().map(|&key| sketch.count(key)).collect();
    assert!(model.values().zip(&counts).all(|(least, count)| count >= least));
    assert!(model.values().zip(&counts).filter(|(least, count)| count == least).count() > 90);
    sketch.halve();
    assert!(model.keys().zip(counts).all(|(&key, count)| sketch.count(key) == count / 2));
}

#[test]
fn the_policy_takes_eleven_bytes_a_slot_and_its_state_fits_in_them() {
    for slots in [400, 4096, MAX_SLOTS] {
        let bytes = words_for(slots) * size_of::<u64>() + size_of::<PolicyState>();
        assert_eq!(bytes, 11 * slots as usize + 144);
    }
}

#[test]
fn memory_in_the_first_layout_keeps_each_generation_and_count() {
    let mut shard = TestShard::new(PolicyKind::Generational, 200, 48);
    shard.state = PolicyState::default();
    // Queue, count and what is exported afterwards. The rest of each word was links and clocks.
    let entries = [(0, 1, 0x01), (1, 3, 0x23), (2, 15, 0x2f), (3, 2, 0x32)];
    for (queue, count, _) in entries {
        let slot = shard.slots.occupy(queue, 1);
        shard.slots.words[slot as usize] = 0xa5 << 56 | count << 46 | queue << 44 | 7 << 22 | 9;
        assert_eq!(u64::from(shard.policy().export(slot)), queue << 4 | count);
    }
    assert!(!shard.policy().verify());
    shard.policy().rebuild();
    assert!(shard.policy().verify());
    for (key, _, exported) in entries {
        let slot = shard.slot(key).unwrap();
        assert_eq!(shard.policy().export(slot), exported);
    }
}

#[test]
fn a_promoted_entry_outlasts_the_next_arrivals_under_every_policy() {
    for kind in KINDS {
        let mut shard = TestShard::new(kind, 200, 201);
        shard.replay(hotspot(300, 4000));
        for key in 5000..5050 {
            shard.request(key, 1);
            let slot = shard.slot(key).unwrap();
            shard.decide(|policy, mut sink| policy.promote(slot, &mut sink));
        }
        shard.replay(6000..6050);
        assert_eq!(shard.replay(5000..5050), 1.0, "{kind:?}");
    }
}
