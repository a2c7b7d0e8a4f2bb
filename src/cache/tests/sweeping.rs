//! What the sweeper drops, and what it must leave.

use super::*;

#[test]
fn a_pass_drops_what_is_purged_or_dead_and_reads_no_body() {
    run(async {
        let setup = StoreSetup::on_fakes(&[16], 0);
        let mut cache = TestCache::open(&setup);
        for (key, tag) in [("/kept", "kept"), ("/purged", "purged")] {
            cache.fetch(key, "", tag, 200 * KIB).await;
            cache.fetch(&format!("{key}/long"), "", tag, 3 * BLOCK).await;
        }
        let revalidated =
            Head { freshness: fresh_for(-1), ..cache.response("/stale", "", "a", KIB) };
        let mut dead =
            Head { freshness: fresh_for(-1), ..cache.response("/dead", "", "a", 2 * BLOCK) };
        dead.headers.remove(ETAG);
        cache.store(&revalidated).await;
        cache.store(&dead).await;
        cache.purge_tag("purged", false).await;

        cache.sweep(PassKind::Paced).await;
        assert_eq!(cache.entries(), 1 + 4 + 1);
        let freed = |reason| {
            cache.running.metric(&format!("tenure_sweeper_freed_bytes_total{{reason=\"{reason}\""))
                / 4096.0
        };
        assert_eq!(["purged", "expired", "orphaned"].map(freed), [52.0, 1.0, 5.0 * 65.0]);
        assert!(cache.running.metric("tenure_device_read_bytes_total") <= 13.0 * 4096.0);
        for key in ["/kept", "/kept/long", "/stale"] {
            assert!(cache.get(key, "").await.is_some());
        }
        cache.audit().await;
    });
}

#[test]
fn applied_purges_leave_the_journal_and_hold_after_a_reboot() {
    run(async {
        let setup = StoreSetup::on_fakes(&[8], 0);
        let mut cache = TestCache::open(&setup);
        for tag in ["hard", "soft", "kept"] {
            cache.fetch(&format!("/{tag}"), "", tag, KIB).await;
        }
        cache.running.checkpoint();
        cache.purge_tag("hard", false).await;
        cache.purge_tag("soft", true).await;
        for (kind, left) in [(PassKind::Paced, 1), (PassKind::Urgent, 0)] {
            cache.sweep(kind).await;
            cache.running.checkpoint_and_truncate();
            assert_eq!(cache.running.purges().len(), left);
        }
        cache.purge_tag("other", false).await;
        drop(cache);

        setup.lose_shared_memory();
        let cache = TestCache::open(&setup);
        let is_fresh = async |key| {
            cache.get(key, "").await.map(|object| object.freshness(now()).remaining(now()) > 0)
        };
        assert_eq!(cache.running.purges().len(), 1);
        assert_eq!(
            [is_fresh("/hard").await, is_fresh("/soft").await, is_fresh("/kept").await],
            [None, Some(false), Some(true)]
        );
        cache.renew("/soft", &cache.get("/soft", "").await.unwrap(), 60).await;
        assert_eq!(is_fresh("/soft").await, Some(true));
    });
}

#[test]
fn a_slow_response_is_covered_by_a_purge_that_has_left_the_journal() {
    run(async {
        let setup = StoreSetup::on_fakes(&[8], 0);
        let mut cache = TestCache::open(&setup);
        let slow =
            ["hard", "soft", "kept"].map(|tag| cache.response(&format!("/{tag}"), "", tag, KIB));
        cache.purge_tag("hard", false).await;
        cache.purge_tag("soft", true).await;
        cache.sweep(PassKind::Urgent).await;
        cache.running.checkpoint_and_truncate();
        for head in &slow {
            cache.store(head).await;
        }
        cache.purge_tag("other", false).await;
        drop(cache);

        let cache = TestCache::open(&setup);
        let is_fresh = async |key| {
            cache.get(key, "").await.map(|object| object.freshness(now()).remaining(now()) > 0)
        };
        assert_eq!(
            [is_fresh("/hard").await, is_fresh("/soft").await, is_fresh("/kept").await],
            [None, Some(false), Some(true)]
        );
    });
}

#[test]
fn a_purge_of_everything_frees_its_room_unread_and_spares_what_came_after() {
    run(async {
        let setup = StoreSetup::on_fakes(&[8], 0);
        let mut cache = TestCache::open(&setup);
        cache.fetch("/short", "", "a", KIB).await;
        cache.fetch("/long", "", "a", 2 * BLOCK).await;
        drop(cache.purge(PurgeScope::All, false));
        cache.fetch("/new", "", "a", 2 * BLOCK).await;
        cache.sweep(PassKind::Paced).await;
        assert_eq!(
            (cache.entries(), cache.running.metric("tenure_sweeper_records_total")),
            (3, 0.0)
        );
        assert!(cache.get("/new", "").await.is_some());
        cache.audit().await;
    });
}

#[test]
fn the_blocks_of_a_head_that_has_gone_follow_it_without_a_pass_once_they_are_unpinned() {
    for way in 0..3 {
        run(async {
            let setup = StoreSetup::on_fakes(&[8], 0);
            let mut cache = TestCache::open(&setup);
            let head = cache.fetch("/a", "", "a", 3 * BLOCK).await;
            cache.drop_suspects().await;
            let pin = cache.pin_body(0, &head);
            match way {
                0 => _ = cache.fetch("/a", "", "a", KIB).await,
                1 => drop(cache.purge(PurgeScope::Object(cache.address("/a").id), false)),
                _ => drop(cache.purge(PurgeScope::All, false)),
            }
            cache.sweep(PassKind::Paced).await;
            cache.drop_suspects().await;
            let pinned = cache.entries();
            drop(pin);
            cache.audit().await;
            assert_eq!(
                (pinned - cache.entries(), cache.entries()),
                (3, u64::from(way == 0)),
                "way {way}"
            );
        });
    }
}

#[test]
fn blocks_that_come_before_their_head_stay_only_if_it_comes() {
    run(async {
        let setup = StoreSetup::on_fakes(&[8], 0);
        let mut cache = TestCache::open(&setup);
        let heads = ["/finished", "/cut"].map(|key| cache.response(key, "jpeg", "a", 2 * BLOCK));
        let pins = heads.each_ref().map(|head| {
            let chunked = Head { length: None, ..head.clone() };
            let pin = cache.pin_body(0, &chunked);
            cache.store_blocks(&chunked, head);
            pin
        });
        cache.sweep(PassKind::Paced).await;
        cache.drop_suspects().await;
        assert_eq!(cache.entries(), 4);

        let address = cache.address("/finished");
        cache.insert_head(address, address.id, &heads[0], &[], Access::Counted);
        drop(pins);
        cache.audit().await;
        assert_eq!(
            heads.map(|head| cache.has_block(0, &head, BlockNumber::holding(BLOCK_SIZE))),
            [true, false]
        );
    });
}

#[test]
fn a_failed_device_holds_purges_in_the_journal_until_the_room_is_needed() {
    run(async {
        let setup = StoreSetup::on_fakes(&[4, 4], 0);
        let mut cache = TestCache::open(&setup);
        for number in 0..10 {
            cache.fetch(&format!("/{number}"), "", "a", KIB).await;
        }
        setup.fakes[0].fail_with(Some(libc::ENODEV));
        cache.purge_tag("b", false).await;
        for (kind, left) in [(PassKind::Paced, 1), (PassKind::Urgent, 0)] {
            cache.sweep(kind).await;
            cache.running.checkpoint_and_truncate();
            assert_eq!((cache.running.purges().len(), cache.entries()), (left, 5));
        }
        cache.audit().await;
    });
}
