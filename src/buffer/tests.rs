use std::thread;

use super::*;

const MIB: u64 = 1 << 20;

fn is_in_arena(buffer: &Buffer) -> bool {
    matches!(buffer.0, Some(Allocation { backing: Backing::Arena(_), .. }))
}

fn resident_bytes(pool: &Pool) -> u64 {
    let mapping = &pool.0.as_ref().unwrap().mapping;
    let grain = rustix::param::page_size();
    let mut flags = vec![0u8; mapping.len().div_ceil(grain)];
    // SAFETY: the range is mapped, and `flags` has a byte for each of its pages.
    let status =
        unsafe { libc::mincore(mapping.as_mut_ptr().cast(), mapping.len(), flags.as_mut_ptr()) };
    assert_eq!(status, 0);
    (flags.iter().filter(|&flag| flag & 1 == 1).count() * grain) as u64
}

fn filled(pool: &Pool, pages: usize, byte: u8) -> Buffer {
    let mut buffer = pool.take(pages);
    buffer.fill(byte);
    buffer
}

#[test]
fn buffers_are_aligned_and_never_overlap_even_past_the_arena() {
    let pool = Pool::with_arena(2 * MIB);
    let mut random = fastrand::Rng::with_seed(1);
    let mut held: Vec<(Buffer, u8)> = Vec::new();
    let mut overflowed = false;
    for round in 0..2000 {
        let buffer = filled(&pool, random.usize(1..40), round as u8);
        assert!(buffer.as_ptr().addr().is_multiple_of(PAGE_SIZE));
        overflowed |= !is_in_arena(&buffer);
        held.push((buffer, round as u8));
        if held.len() > 30 {
            let (buffer, byte) = held.swap_remove(random.usize(..held.len()));
            assert!(buffer.chunks(PAGE_SIZE).all(|page| page == [byte; PAGE_SIZE]));
        }
    }
    assert!(overflowed);
}

#[test]
fn the_buffer_freed_last_is_used_next() {
    let pool = Pool::with_arena(2 * MIB);
    let (first, second) = (pool.take(5), pool.take(5));
    let address = second.as_ptr();
    drop((first, second));
    assert_ne!(Pool::with_arena(2 * MIB).take(5).as_ptr(), address);
    assert_eq!(pool.take(5).as_ptr(), address);
}

#[test]
fn a_buffer_dropped_by_a_thread_that_ends_returns_to_the_arena() {
    let pool = Pool::with_arena(2 * MIB);
    let buffer = pool.take(100);
    thread::spawn(|| drop(buffer)).join().unwrap();
    assert_eq!(pool.0.unwrap().regions[0].lock().map.free(), 512);
}

#[test]
fn one_thread_can_use_every_region_and_each_page_returns_to_its_own() {
    let arena = Arena::new(70 * MIB, 32).unwrap();
    let free = || arena.regions.iter().map(|region| region.lock().map.free()).collect::<Vec<_>>();
    let empty = free();
    assert_eq!(empty, [4608, 4608, 4608, 4096]);
    let taken: std::collections::BTreeSet<_> = std::iter::from_fn(|| arena.take(64)).collect();
    assert_eq!((taken.len(), free()), (280, vec![0; 4]));
    taken.into_iter().for_each(|start| arena.give(start, 64));
    assert_eq!(free(), empty);
}

#[test]
fn only_what_is_used_becomes_resident() {
    let pool = Pool::new(1 << 30);
    (0..3000).for_each(|round| drop(filled(&pool, 1 + round % 9, 1)));
    assert!(resident_bytes(&pool) <= 4 * MIB);
}

#[test]
fn holes_too_small_to_use_go_back_to_the_kernel() {
    let pool = Pool(Arena::new(32 * MIB, 8).ok());
    let mut small: Vec<_> = (0..512).map(|_| filled(&pool, 16, 1)).collect();
    let mut position = 0;
    small.retain(|_| {
        position += 1;
        position % 4 == 0
    });
    assert_eq!(resident_bytes(&pool), 32 * MIB);

    let large: Vec<_> = (0..64).map(|_| filled(&pool, 65, 2)).collect();
    assert!(!large.iter().any(is_in_arena));
    assert!(resident_bytes(&pool) <= 8 * MIB + (CACHED_PAGES * PAGE_SIZE) as u64);
    assert!(small.iter().flat_map(|b| b.chunks(PAGE_SIZE)).all(|page| page == [1; PAGE_SIZE]));
}
