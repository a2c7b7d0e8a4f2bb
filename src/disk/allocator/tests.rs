use fastrand::Rng;

use super::*;
use crate::disk::{DeviceLayout, Record};

fn run(start: u64, pages: u8) -> PageRun {
    PageRun { start: Page(start), pages }
}

/// The lengths of a model's holes, longest first. A hole that crosses a group's edge counts as two.
fn holes(used: &[bool]) -> Vec<usize> {
    let holes = used.chunks(4096).flat_map(|group| group.split(|&used| used));
    let mut lengths: Vec<_> = holes.map(<[bool]>::len).collect();
    lengths.sort_unstable_by(|a, b| b.cmp(a));
    lengths
}

#[test]
fn it_agrees_with_a_list_of_flags() {
    const FIRST: u64 = 131;
    let span = |run: &PageRun| (run.start.0 - FIRST) as usize..(run.end().0 - FIRST) as usize;
    for seed in 0..6 {
        let mut random = Rng::with_seed(seed);
        let mut used = vec![false; random.usize(200..9000)];
        let area = Page(FIRST)..Page(FIRST + used.len() as u64);
        let mut allocator = Allocator::new(area.clone());
        let mut held: Vec<PageRuns> = Vec::new();
        let mut free = used.len();
        for _ in 0..1200 {
            let largest = [4, 30, Record::MAX_PAGES][random.usize(..3)];
            let pages = random.usize(1..=largest);
            let gained = match random.u8(..10) {
                0..3 if !held.is_empty() => {
                    let runs = held.swap_remove(random.usize(..held.len()));
                    allocator.free(&runs);
                    runs.iter().for_each(|run| used[span(run)].fill(false));
                    free += runs.iter().map(|run| usize::from(run.pages)).sum::<usize>();
                    None
                }
                3 => {
                    let wanted = run(random.u64(FIRST - 5..area.end.0), pages as u8);
                    let possible = wanted.is_within(&area) && !used[span(&wanted)].contains(&true);
                    assert_eq!(allocator.claim(&[wanted]), possible, "seed {seed}");
                    possible.then(|| PageRuns::from_slice(&[wanted]))
                }
                _ => {
                    let given = allocator.allocate(pages, Allocator::most_runs(pages));
                    let reach = |runs| holes(&used).iter().take(runs).sum::<usize>();
                    match &given {
                        None => assert!(reach(Allocator::most_runs(pages)) < pages, "seed {seed}"),
                        Some(runs) => assert!(runs.len() == 1 || reach(1) < pages, "seed {seed}"),
                    }
                    given
                }
            };
            if let Some(runs) = gained {
                assert!(runs.is_sorted() && runs.len() <= Allocator::most_runs(pages));
                assert_eq!(runs.iter().map(|run| usize::from(run.pages)).sum::<usize>(), pages);
                for run in &runs {
                    assert!(!used[span(run)].contains(&true), "seed {seed}: given out twice");
                    used[span(run)].fill(true);
                }
                free -= pages;
                held.push(runs);
            }
            assert_eq!(allocator.free_pages(), free as u64, "seed {seed}");
        }
    }
}

#[test]
fn consecutive_records_are_adjacent_even_across_groups() {
    let mut allocator = Allocator::new(Page(10)..Page(10_000));
    for number in 0..150 {
        assert_eq!(allocator.allocate(65, 1).unwrap()[..], [run(10 + number * 65, 65)]);
    }
}

#[test]
fn the_tightest_hole_is_found_in_any_region() {
    let mut allocator = Allocator::new(Page(0)..Page(1_200_000));
    (0..1_200_000).step_by(100).for_each(|start| assert!(allocator.claim(&[run(start, 100)])));
    allocator.free(&[run(50, 90), run(9000, 20), run(1_100_000, 9), run(1_100_050, 12)]);
    assert_eq!(allocator.allocate(9, 2).unwrap()[..], [run(1_100_000, 9)]);
    assert_eq!(allocator.allocate(13, 3).unwrap()[..], [run(9000, 13)]);
}

#[test]
fn a_claim_that_overlaps_changes_nothing() {
    let mut allocator = Allocator::new(Page(10)..Page(110));
    assert!(allocator.claim(&[run(50, 10)]));
    for runs in [[run(20, 5), run(59, 2)], [run(20, 5), run(24, 1)], [run(20, 5), run(109, 2)]] {
        assert!(!allocator.claim(&runs));
    }
    assert!(!allocator.claim(&[run(u64::MAX, 100)]) && !allocator.claim(&[run(20, 0)]));
    assert_eq!(allocator.free_pages(), 90);
}

#[test]
fn freeing_what_is_not_in_use_changes_nothing() {
    let mut allocator = Allocator::new(Page(10)..Page(110));
    assert!(allocator.claim(&[run(50, 10)]));
    allocator.free(&[run(55, 10), run(0, 5), run(u64::MAX, 9)]);
    assert_eq!(allocator.free_pages(), 90);
}

#[test]
fn the_map_takes_under_its_share_of_an_index_entry() {
    let blocks = 20_000_000;
    assert!(Allocator::memory(blocks * 65) as f64 <= 8.2 * blocks as f64);
}

/// The share of a 128 MiB device that is payload after each phase, with victims chosen at random.
fn payload_after(phases: &[Range<usize>]) -> f64 {
    const SIZE: usize = 128 << 20;
    const HEAD: usize = 600;
    let mut random = Rng::with_seed(1);
    let mut allocator = Allocator::new(DeviceLayout::of(SIZE as u64).unwrap().data());
    let mut held: Vec<(PageRuns, usize)> = Vec::new();
    for sizes in phases {
        for _ in 0..2 * SIZE / sizes.start.midpoint(sizes.end) {
            let body = random.usize(sizes.clone());
            let runs = loop {
                let pages = Record::pages_for(body + HEAD);
                match allocator.allocate(pages, Allocator::most_runs(pages)) {
                    Some(runs) => break runs,
                    None => allocator.free(&held.swap_remove(random.usize(..held.len())).0),
                }
            };
            held.push((runs, body));
        }
    }
    held.iter().map(|(_, body)| body).sum::<usize>() as f64 / SIZE as f64
}

#[test]
fn a_full_device_is_nearly_all_payload() {
    let (images, blocks) = (8 << 10..100 << 10, Record::MAX_BODY..Record::MAX_BODY + 1);
    for (phases, least) in
        [(vec![blocks.clone()], 0.95), (vec![images.clone()], 0.85), (vec![images, blocks], 0.90)]
    {
        let payload = payload_after(&phases);
        assert!(payload >= least, "{payload} after {phases:?}");
    }
}
