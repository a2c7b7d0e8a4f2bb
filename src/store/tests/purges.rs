//! Purged records must stay away, wherever a copy of their entry survives.

use super::*;

#[test]
fn a_purge_after_the_checkpoint_holds_even_once_it_has_left_the_journal() {
    run(async {
        let setup = StoreSetup::on_fakes(&[4], 0);
        let cache = setup.open();
        cache.fill(0..3, KIB).await;
        let variant = RecordKey { object: head(1).object ^ 33, ..head(1) };
        cache.insert(0, cache.record(variant, &[], b"variant"));
        cache.close().await;
        let cache = setup.open();
        cache.purge(1, 10).await.unwrap();
        drop(cache);
        setup.lose_shared_memory();

        let cache = setup.open();
        cache.checkpoint_and_truncate();
        assert_eq!((cache.purges(), cache.latest_sequence()), (vec![], 10));
        assert_eq!((cache.hits(0..3).await, cache.find(0, &variant)), (2, None));
    });
}

#[test]
fn what_was_fetched_again_after_a_purge_survives_a_reboot() {
    run(async {
        let setup = StoreSetup::on_fakes(&[4], 0);
        let cache = setup.open();
        cache.purge(1, 10).await.unwrap();
        cache.fill(1..2, KIB).await;
        cache.close().await;
        setup.lose_shared_memory();
        assert_eq!(setup.open().hits(1..2).await, 1);
    });
}

#[test]
fn a_device_that_was_away_brings_back_nothing_that_was_purged() {
    for truncates in [false, true] {
        run(async {
            let mut setup = StoreSetup::new(&[4, 4]);
            let cache = setup.open();
            for object in 0..20 {
                cache.fill(object..object + 1, KIB).await;
            }
            cache.close().await;

            let away = setup.config.storage.devices.pop().unwrap();
            let cache = setup.open();
            for object in 0..10 {
                cache.purge(object, 100 + object).await.unwrap();
            }
            if truncates {
                cache.checkpoint_and_truncate();
                // The truncation reaches the devices with the next purge, or the next start.
                cache.purge(99, 200).await.unwrap();
            }
            cache.close().await;

            setup.config.storage.devices.push(away);
            let cache = setup.open();
            let kept = if truncates { 5 } else { 10 };
            assert_eq!((cache.hits(0..10).await, cache.hits(10..20).await), (0, kept));
        });
    }
}

#[test]
fn a_flood_of_url_purges_leaves_the_journal_and_never_widens() {
    run(async {
        let setup = StoreSetup::on_fakes(&[4], 0);
        let cache = setup.open();
        cache.fill(0..1, KIB).await;
        let purge = |sequence| {
            cache.store.journal(
                Purge { kind: PurgeKind::Url, hash: sequence << 8, soft: false, sequence },
                true,
            )
        };
        let outcomes = futures_util::future::join_all((1..12_000).map(purge)).await;
        assert!(outcomes.iter().all(Result::is_ok));
        let held = cache.purges();
        assert!(held.len() < 6000 && held.iter().all(|purge| purge.kind == PurgeKind::Url));
        assert_eq!(cache.hits(0..1).await, 1);
    });
}

#[test]
fn a_new_device_with_a_smaller_journal_costs_no_content() {
    run(async {
        let mut setup = StoreSetup::on_fakes(&[256], 0);
        let cache = setup.open();
        cache.fill(0..10, KIB).await;
        cache.checkpoint();
        let purges = (5..4100).map(|object| cache.purge(object, object));
        assert!(futures_util::future::join_all(purges).await.iter().all(Result::is_ok));
        drop(cache);

        setup.add_device(4);
        setup.fakes.push(FakeDisk::new(1));
        let cache = setup.open();
        assert_eq!(cache.purges(), []);
        assert_eq!((cache.hits(0..5).await, cache.hits(5..10).await), (5, 0));
        drop(cache);
        setup.lose_shared_memory();
        assert_eq!(setup.open().hits(5..10).await, 0);
    });
}

#[test]
fn a_replaced_head_does_not_return_beside_its_successor() {
    run(async {
        let mut setup = StoreSetup::new(&[4]);
        let cache = setup.open();
        cache.fill(0..2, KIB).await;
        cache.close().await;
        setup.add_device(4);
        setup.open().close().await;

        let away = setup.config.storage.devices.remove(0);
        let cache = setup.open();
        cache.insert(0, cache.record(head(1), &[], b"successor"));
        cache.close().await;

        setup.config.storage.devices.push(away);
        let cache = setup.open();
        assert_eq!((cache.hits(0..1).await, cache.find(0, &head(1))), (1, None));
        cache.audit().await;
    });
}
