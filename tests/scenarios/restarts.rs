//! What the cache still holds after its process, its index or its bytes have come to harm.

use std::fs::{self, OpenOptions};
use std::os::unix::fs::FileExt;

use crate::harness::*;

/// `auto` is io_uring wherever the kernel allows it.
const ENGINES: [&str; 2] = ["auto", "threads"];

/// Fills a cache on two devices, lets `interrupt` end the process, and expects only hits after it.
fn assert_warm_after(interrupt: impl Fn(&mut Proxy)) {
    for engine in ENGINES {
        let origin = Origin::start();
        let lengths = (0..30).map(|step| step * 3001).chain([BLOCK, BLOCK + 1, MIB + 5]);
        let put = |length| {
            (format!("/{length}"), origin.put(&format!("/{length}"), Object::random(length)))
        };
        let objects: Vec<_> = lengths.map(put).collect();
        let mut proxy = Setup::new(&origin)
            .set("storage.io", engine)
            .set("storage.devices", "[{path: a.dat, size: 16MiB}, {path: b.dat, size: 32MiB}]")
            .start();
        objects.iter().for_each(|(path, _)| drop(proxy.get(path).send()));

        interrupt(&mut proxy);
        proxy.start();
        for (path, object) in &objects {
            let answer = proxy.get(path).send().assert_whole(&object.body());
            assert_eq!(answer.cache_status(), "tenure; hit; detail=ssd", "{path} with {engine}");
        }
        assert_eq!(origin.requests().len(), objects.len());
    }
}

#[test]
fn the_cache_is_warm_after_sigterm() {
    assert_warm_after(Proxy::stop);
}

#[test]
fn the_cache_is_warm_after_kill_9() {
    assert_warm_after(|proxy| {
        proxy.settle();
        proxy.kill();
    });
}

#[test]
fn the_cache_is_warm_after_a_reboot() {
    assert_warm_after(|proxy| {
        proxy.stop();
        proxy.lose_shared_memory();
    });
}

#[test]
fn the_cache_is_warm_when_its_devices_are_renamed_reordered_and_added_to() {
    assert_warm_after(|proxy| {
        proxy.stop();
        fs::rename(proxy.path("a.dat"), proxy.path("z.dat")).unwrap();
        let devices =
            "[{path: new.dat, size: 8MiB}, {path: b.dat, size: 32MiB}, {path: z.dat, size: 16MiB}]";
        proxy.reconfigure(|setup| setup.set("storage.devices", devices));
    });
}

#[test]
fn the_cache_is_warm_when_its_index_is_overwritten() {
    assert_warm_after(|proxy| {
        proxy.stop();
        for file in fs::read_dir(proxy.path("shm")).unwrap().map(Result::unwrap) {
            if file.file_type().unwrap().is_file() {
                fs::write(file.path(), blob(file.metadata().unwrap().len() as usize, 1)).unwrap();
            }
        }
    });
}

#[test]
fn a_power_loss_keeps_what_the_last_periodic_checkpoint_listed() {
    let origin = Origin::start();
    let object = origin.put("/o", Object::random(MIB));
    let mut proxy = Setup::new(&origin).set("storage.checkpoint_interval", "1s").start();
    let checkpoints =
        |proxy: &Proxy| proxy.metric("tenure_checkpoints_total", &["outcome=\"written\""]);
    proxy.get("/o").send();
    proxy.settle();
    // The first may have begun already. The new objects give each a reason to be written.
    let (wanted, mut round) = (checkpoints(&proxy) + 2.0, 0);
    eventually("two checkpoints are written", || {
        round += 1;
        proxy.call("HEAD", &format!("/o?{}", round / 20)).send();
        checkpoints(&proxy) >= wanted
    });

    proxy.kill();
    proxy.lose_shared_memory();
    proxy.start();
    proxy.get("/o").send().assert_whole(&object.body()).assert_hit();
}

/// Stores `object`, flips one bit of the byte at `offset` on the device, and starts again.
fn damaged_at(offset: usize, object: Object, engine: &str) -> (Proxy, Resource) {
    let origin = Origin::start();
    let object = origin.put("/o", object);
    let setup = Setup::new(&origin).set("storage.devices.0.size", "8MiB");
    let mut proxy = setup.set("storage.io", engine).start();
    proxy.get("/o").send();
    proxy.stop();

    let needle = object.body().slice(offset..offset + 16);
    let content = fs::read(proxy.path("cache.dat")).unwrap();
    let at = content.windows(16).position(|bytes| bytes == needle).expect("not on the device");
    let device = OpenOptions::new().write(true).open(proxy.path("cache.dat")).unwrap();
    device.write_all_at(&[needle[0] ^ 1], at as u64).unwrap();
    device.sync_all().unwrap();
    proxy.start();
    (proxy, object)
}

#[test]
fn a_damaged_small_object_is_a_miss() {
    let (proxy, object) = damaged_at(100, Object::random(1000), "auto");
    assert!(!proxy.get("/o").send().assert_whole(&object.body()).is_hit());
    proxy.get("/o").send().assert_whole(&object.body()).assert_hit();
}

#[test]
fn a_damaged_block_is_fetched_again_in_mid_response() {
    for engine in ENGINES {
        let (proxy, object) = damaged_at(2 * BLOCK + 100, Object::random(MIB), engine);
        for _mended_then_stored in 0..2 {
            proxy.get("/o").send().assert_whole(&object.body());
            assert_eq!(object.sent(), MIB + BLOCK);
        }
        assert_eq!(proxy.metric("tenure_device_checksum_failures_total", &[]), 1.0);
    }
}

#[test]
fn a_damaged_block_fails_no_request_even_without_a_validator() {
    let (proxy, object) =
        damaged_at(2 * BLOCK + 100, Object { tag: None, ..Object::random(MIB) }, "auto");
    proxy.get("/o").send().assert_whole(&object.body());
}

#[test]
fn a_damaged_block_is_never_made_up_for_with_another_version() {
    let unnamed = || Object { tag: None, ..Object::random(MIB) };
    let (proxy, object) = damaged_at(2 * BLOCK + 100, unnamed(), "auto");
    object.replace(unnamed());
    assert!(proxy.get("/o").start().finish().is_err(), "two versions made one response");
    proxy.get("/o").send().assert_whole(&object.body());
}

#[test]
fn a_damaged_block_is_made_up_for_only_by_a_chunked_body_of_the_same_length() {
    for added in [0, 1] {
        let chunked = Object { tag: None, framing: Framing::Chunked, ..Object::random(MIB) };
        let (proxy, object) = damaged_at(2 * BLOCK + 100, chunked, "auto");
        let grown = [&object.body()[..], &blob(added, 0)].concat();
        object.change(|object| object.body = grown.into());
        let answer = proxy.get("/o").start().finish();
        assert_eq!(answer.is_ok(), added == 0);
        answer.into_iter().for_each(|answer| drop(answer.assert_whole(&object.body())));
    }
}
