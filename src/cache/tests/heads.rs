//! Renewals, variants, and what stays in RAM.

use super::*;

const WRITTEN: &str = "tenure_device_written_bytes_total";
const READ: &str = "tenure_device_read_bytes_total";

#[test]
fn a_renewal_writes_one_page_and_outlives_a_reboot() {
    run(async {
        let setup = StoreSetup::on_fakes(&[8], 0);
        let mut cache = TestCache::open(&setup);
        cache.running.stop_maintenance();
        let head = cache.fetch("/a", "", "a", 200 * KIB).await;
        let before = cache.running.metric(WRITTEN);
        for seconds in [10, 20, 7200] {
            cache.renew("/a", &cache.get("/a", "").await.unwrap(), seconds).await;
            cache.settle().await;
        }
        assert_eq!(cache.running.metric(WRITTEN) - before, 3.0 * 4096.0);
        cache.sweep(PassKind::Paced).await;
        cache.audit().await;
        cache.running.checkpoint();
        drop(cache);

        setup.lose_shared_memory();
        let mut cache = TestCache::open(&setup);
        let object = cache.get("/a", "").await.unwrap();
        assert!(
            object.head.version == head.version && object.freshness(now()).remaining(now()) > 7000
        );
        cache.fetch("/a", "", "a", KIB).await;
        cache.audit().await;
        assert_eq!(cache.entries(), 1, "the detached body goes with its head");
    });
}

#[test]
fn a_body_that_is_still_in_ram_is_written_once_however_often_it_is_renewed() {
    run(async {
        let setup = StoreSetup::on_fakes(&[8], 0);
        let mut cache = TestCache::open(&setup);
        cache.running.stop_maintenance();
        let (head, address, before) = (
            cache.response("/a", "", "a", 100 * KIB),
            cache.address("/a"),
            cache.running.metric(WRITTEN),
        );
        cache.insert_head(address, address.id, &head, &[body_of(&head)], Access::Counted);
        let stale = cache.get("/a", "").await.unwrap();
        for _ in 0..5 {
            cache.renew("/a", &stale, 10).await;
        }
        cache.audit().await;
        assert!(cache.running.metric(WRITTEN) - before <= 27.0 * 4096.0);
        assert_eq!(cache.version("/a", "").await, Some(head.version));
    });
}

#[test]
fn a_renewal_that_cannot_be_stored_drops_the_head_only_if_that_allows_more() {
    run(async {
        let setup = StoreSetup::on_fakes(&[16], 0);
        let cache = TestCache::open(&setup);
        cache.fetch("/a", "", "a", KIB).await;
        let stale = cache.get("/a", "").await.unwrap();
        cache.running.stop_maintenance();
        setup.fakes[0].hang(true);
        for (number, length) in (0..100).map(|number| (number, if number < 20 { BLOCK } else { 0 }))
        {
            let (key, address) = (format!("/{number}"), cache.address(&format!("/{number}")));
            let head = cache.response(&key, "", "a", length);
            cache.insert_head(address, address.id, &head, &[body_of(&head)], Access::Counted);
        }
        for (seconds, is_kept) in [(900, true), (10, false)] {
            cache.renew("/a", &stale, seconds).await;
            assert_eq!(cache.store.holds(stale.handle), is_kept);
        }
        setup.fakes[0].hang(false);
    });
}

#[test]
fn a_thumbnail_with_a_long_lifetime_stays_one_record() {
    run(async {
        let setup = StoreSetup::on_fakes(&[8], 0);
        let cache = TestCache::open(&setup);
        cache.fetch("/a", "", "a", 16 * KIB).await;
        for (seconds, entries) in [(86_400, 1), (10, 2)] {
            cache.renew("/a", &cache.get("/a", "").await.unwrap(), seconds).await;
            assert_eq!(cache.entries(), entries);
        }
    });
}

#[test]
fn a_variant_never_goes_back_to_an_older_version() {
    for seed in 0..20 {
        run(async {
            let (setup, mut random) =
                (StoreSetup::on_fakes(&[8], seed), fastrand::Rng::with_seed(seed));
            let (mut cache, selectors) = (TestCache::open(&setup), ["jpeg", "avif", "webp"]);
            let mut newest = [None; 3];
            for _ in 0..60 {
                let which = random.usize(..3);
                match random.u8(..10) {
                    0..5 => {
                        newest[which] = Some(
                            cache
                                .fetch(
                                    "/p",
                                    selectors[which],
                                    selectors[which],
                                    random.usize(..20 * KIB),
                                )
                                .await
                                .version,
                        )
                    }
                    5 => newest = [Some(cache.fetch("/p", "", "plain", KIB).await.version); 3],
                    6 => cache
                        .get("/p", selectors[which])
                        .await
                        .into_iter()
                        .for_each(|evicted| cache.forget(&evicted)),
                    7 => cache.sweep(PassKind::Paced).await,
                    _ => cache.purge_tag(selectors[which], false).await,
                }
                for (selector, newest) in selectors.iter().zip(newest) {
                    assert!(
                        cache
                            .version("/p", selector)
                            .await
                            .is_none_or(|found| Some(found) == newest),
                        "seed {seed}"
                    );
                }
            }
        });
    }
}

#[test]
fn a_purge_of_the_first_variant_spares_the_others() {
    for is_swept in [false, true] {
        run(async {
            let setup = StoreSetup::on_fakes(&[8], 0);
            let mut cache = TestCache::open(&setup);
            cache.fetch("/p", "jpeg", "jpeg", KIB).await;
            let avif = cache.fetch("/p", "avif", "avif", KIB).await;
            cache.purge_tag("jpeg", false).await;
            if is_swept {
                cache.sweep(PassKind::Paced).await;
            }
            assert_eq!(
                [cache.version("/p", "jpeg").await, cache.version("/p", "avif").await],
                [None, Some(avif.version)]
            );

            cache.purge_tag("avif", false).await;
            for _ in 0..2 {
                cache.sweep(PassKind::Paced).await;
            }
            assert_eq!(cache.entries(), 0);
        });
    }
}

#[test]
fn a_small_variant_does_not_read_its_large_sibling() {
    run(async {
        let setup = StoreSetup::on_fakes(&[8], 0);
        let cache = TestCache::open(&setup);
        let mut jpeg = cache.fetch("/p", "jpeg", "p", 200 * KIB).await;
        cache.fetch("/p", "avif", "p", 20 * KIB).await;
        drop(cache);

        for _as_stored_and_once_replaced in 0..2 {
            let cache = TestCache::open(&setup);
            assert!(cache.get("/p", "avif").await.is_some());
            assert_eq!(cache.running.metric(READ), 7.0 * 4096.0);
            assert_eq!(cache.version("/p", "jpeg").await, Some(jpeg.version));
            jpeg = cache.fetch("/p", "jpeg", "p", 200 * KIB).await;
        }
    });
}

#[test]
fn a_short_range_reads_its_own_pages_until_it_proves_hot() {
    run(async {
        let setup = StoreSetup::on_fakes(&[8], 0);
        let cache = TestCache::open(&setup);
        let head = cache.fetch("/a", "", "a", 2 * BLOCK).await;
        let mut reads = Vec::new();
        for start in [32 * KIB, 48 * KIB, 32 * KIB, 64 * KIB] {
            let before = cache.running.metric(READ);
            let (part, _) = cache
                .block_range(
                    0,
                    &head,
                    BlockNumber::holding(0),
                    start..start + 16 * KIB,
                    Access::Counted,
                )
                .await
                .unwrap();
            assert!(part == body_of(&head)[start..start + 16 * KIB]);
            reads.push((cache.running.metric(READ) - before) / 4096.0);
        }
        assert_eq!(reads, [6.0, 4.0, 65.0, 0.0]);
    });
}

#[test]
fn short_ranges_of_many_objects_bring_their_heads_into_a_full_ram_tier() {
    run(async {
        let mut setup = StoreSetup::on_fakes(&[32], 0);
        setup.config.storage.memory = 2 << 20;
        let (cache, keys) =
            (TestCache::open(&setup), Vec::from_iter((0..30).map(|n| format!("/{n}"))));
        let mut heads = Vec::new();
        for key in &keys {
            heads.push(cache.fetch(key, "", "long", 2 * BLOCK).await);
        }
        for head in &heads {
            cache.read_span(0, head, &(BLOCK_SIZE..2 * BLOCK_SIZE), Access::Counted).await.unwrap();
        }
        let mut pages_read = 0.0;
        for start in (0..5).map(|round| round * 16 * KIB as u64) {
            let before = cache.running.metric(READ);
            for (key, head) in keys.iter().zip(&heads) {
                let found =
                    cache.look_up(cache.address(key), key.as_bytes(), Access::Counted, |_| {
                        Vec::new()
                    });
                found.await.object.unwrap();
                cache.read_span(0, head, &(start..start + 100), Access::Counted).await.unwrap();
            }
            pages_read = (cache.running.metric(READ) - before) / 4096.0;
        }
        assert!(pages_read < 4.5 * keys.len() as f64, "{pages_read}");
    });
}

#[test]
fn blocks_that_slow_clients_hold_leave_the_hot_set_in_ram() {
    run(async {
        let mut setup = StoreSetup::on_fakes(&[32], 0);
        (setup.config.storage.memory, setup.config.workers) = (4 << 20, 64);
        let (cache, keys) =
            (TestCache::open(&setup), Vec::from_iter((0..100).map(|n| format!("/{n}"))));
        let mut downloads = Vec::new();
        for number in 0..20 {
            downloads.push(cache.fetch(&format!("/long/{number}"), "", "long", 2 * BLOCK).await);
        }
        for key in &keys {
            cache.fetch(key, "", "hot", 20 * KIB).await;
            cache.get(key, "").await.unwrap();
        }

        let mut held = Vec::new();
        for (head, offset) in downloads.iter().flat_map(|head| [(head, 0), (head, BLOCK_SIZE)]) {
            held.push(
                cache
                    .block_range(0, head, BlockNumber::holding(offset), 0..BLOCK, Access::Counted)
                    .await
                    .unwrap(),
            );
        }
        let before = cache.running.metric(READ);
        for key in &keys {
            cache.get(key, "").await.unwrap();
        }
        assert_eq!(cache.running.metric(READ), before);
    });
}
