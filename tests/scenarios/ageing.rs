//! What builds up over time: purges, dead content and revalidations.

use serde_json::json;

use crate::harness::*;

fn entries(proxy: &Proxy) -> f64 {
    proxy.metric("tenure_entries", &[])
}

#[test]
fn purged_expired_and_replaced_content_gives_its_room_back() {
    let origin = Origin::start();
    let mortal = Object { tag: None, control: "max-age=2, must-revalidate", ..Object::random(MIB) };
    origin.put("/mortal", mortal);
    origin.put("/tagged", Object::random(MIB).with("Surrogate-Key", "old"));
    origin.put("/named", Object::random(MIB));
    let replaced = origin.put("/replaced", Object::random(MIB));
    let kept = origin.put("/kept", Object::random(MIB));
    let proxy = Setup::new(&origin).start();
    for path in ["/mortal", "/tagged", "/named", "/replaced", "/kept"] {
        proxy.get(path).send();
    }

    proxy.purge(&json!({"tag": "old"}));
    proxy.purge(&json!({"url": proxy.url("/named")}));
    proxy.expire("/replaced");
    replaced.replace(Object::random(1000));
    proxy.get("/replaced").send().assert_whole(&replaced.body());
    eventually("only a head with four blocks and a short object are left", || {
        entries(&proxy) == 6.0
    });
    proxy.get("/kept").send().assert_whole(&kept.body()).assert_hit();

    proxy.purge(&json!({"all": true}));
    eventually("the cache is empty", || proxy.metric("tenure_used_bytes", &[]) == 0.0);
}

#[test]
fn a_download_in_progress_keeps_the_blocks_of_a_version_that_is_purged() {
    let (proxy, object) = serving(Object::random(24 * MIB).with("Surrogate-Key", "old"));
    let old = object.body();
    proxy.get("/o").send();
    let mut download = proxy.get("/o").start();
    download.read(1);

    object.replace(Object::random(1000));
    proxy.purge(&json!({"tag": "old"}));
    eventually("a pass has ended", || proxy.metric("tenure_sweeper_passes_total", &[]) > 0.0);
    download.finish().unwrap().assert_whole(&old);
    eventually("its blocks have gone", || entries(&proxy) == 0.0);
}

#[test]
fn more_purges_than_the_journal_holds_cost_only_what_they_name() {
    let origin = Origin::start();
    let tags = ["kept", "hard", "soft"];
    let objects = tags
        .map(|tag| origin.put(&format!("/{tag}"), Object::random(1000).with("Surrogate-Key", tag)));
    let mut proxy = Setup::new(&origin).set("storage.devices.0.size", "8MiB").start();
    let read_all = |proxy: &Proxy| tags.map(|tag| proxy.get(&format!("/{tag}")).send().is_hit());
    read_all(&proxy);
    proxy.settle();

    proxy.purge(&json!({"tag": "hard"}));
    proxy.purge(&json!({"tag": "soft", "soft": true}));
    std::thread::scope(|scope| {
        for thread in 0..16 {
            let proxy = &proxy;
            scope.spawn(move || {
                (0..260).for_each(|n| {
                    proxy.purge(&json!({"tag": format!("{thread}-{n}"), "soft": n % 2 == 0}))
                });
            });
        }
    });
    proxy.kill();
    proxy.lose_shared_memory();
    proxy.start();
    assert_eq!(read_all(&proxy), [true, false, false]);
    assert_eq!(objects.map(|object| object.sent()), [1000, 2000, 1000]);
}

#[test]
fn a_revalidation_does_not_rewrite_the_body() {
    let (mut proxy, object) = serving(Object { control: "no-cache", ..Object::random(200_000) });
    for _ in 0..20 {
        proxy.get("/o").send().assert_whole(&object.body());
        proxy.settle();
    }
    assert!(proxy.metric("tenure_device_written_bytes_total", &[]) < 320_000.0);
    proxy.restart();
    proxy.get("/o").send().assert_whole(&object.body());
    assert_eq!(object.sent(), 200_000);
}
