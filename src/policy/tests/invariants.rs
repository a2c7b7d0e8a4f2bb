//! What holds for every policy, whatever is asked of it and whatever its memory holds.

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
                waiting_room: dice.u64(..40),
            };
        }
        (3, Some(slot)) => shard.policy().supersede(slot),
        (4..=6, Some(slot)) => {
            let former = shard.slots.weight(slot);
            shard.slots.held[slot as usize] = Some((key, weight));
            shard.decide(|policy, mut sink| policy.replace(slot, former, &mut sink));
            return Some((key, weight));
        }
        (_, None) if shard.slots.free.is_empty() => {}
        _ => return (!shard.request(key, weight)).then_some((key, weight)),
    }
    None
}

fn worn(kind: PolicyKind, dice: &mut Rng) -> TestShard {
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
        let mut shard = worn(kind, dice);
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
        let mut shard = worn(kind, dice);
        let odds = dice.u8(1..12);
        let state: &mut [u64] = FromBytes::mut_from_bytes(shard.state.as_mut_bytes()).unwrap();
        for word in state.iter_mut().chain(&mut shard.words).chain(&mut shard.slots.words) {
            // Links that point at real slots are the harder case.
            let plausible = dice.u64(..) & !(0x3f_ffe0 << 22 | 0x3f_ffe0);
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
    let mut sound = TestShard::new(PolicyKind::Generational, 40, 48);
    sound.replay(hotspot(20, 500));
    for &slot in sound.slots.by_key.values() {
        for bit in 0..46 {
            let mut shard = sound.clone();
            shard.slots.words[slot as usize] ^= 1 << bit;
            assert!(!shard.policy().verify(), "slot {slot}, bit {bit}");
        }
    }
    let mut unlinked = sound.clone();
    unlinked.slots.occupy(999, 1);
    assert!(sound.policy().verify() && !unlinked.policy().verify());
}

#[test]
fn changing_the_policy_keeps_the_content() {
    for_each_kind_and_seed(1, |former, dice| {
        for kind in KINDS.into_iter().filter(|&kind| kind != former) {
            let mut shard = TestShard { kind, ..worn(former, dice) };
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
fn standing_survives_a_checkpoint_and_a_rebuild() {
    for_each_kind_and_seed(3, |kind, dice| {
        let (mut shard, mut restored) = (worn(kind, dice), TestShard::new(kind, 200, 4096));
        let mut rebuilt = shard.clone();
        rebuilt.policy().rebuild();
        for (key, slot) in shard.slots.by_key.clone() {
            let (standing, copy) = (shard.policy().standing(slot), restored.slots.occupy(key, 1));
            restored.policy().restore(copy, standing);
            assert_eq!(restored.policy().standing(copy), standing);
            assert_eq!(rebuilt.policy().standing(slot), standing);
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
fn sketch_and_ghosts_take_eleven_bytes_a_slot() {
    assert_eq!(words_for(MAX_SLOTS) * size_of::<u64>(), 11 * MAX_SLOTS as usize);
}
