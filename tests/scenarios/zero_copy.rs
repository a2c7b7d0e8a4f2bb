//! Hot bodies, whose pages go to the socket instead of a copy.

use crate::harness::*;

fn one_worker(origin: &Origin) -> Proxy {
    Setup::new(origin).set("workers", "1").start()
}

fn zero_copy_bytes(proxy: &Proxy) -> usize {
    // Once the worker has answered this, it has counted all that it sent before.
    proxy.call("HEAD", "/o").send();
    proxy.metric("tenure_zero_copy_bytes_total", &[]) as usize
}

fn make_hot(proxy: &Proxy, body: &[u8]) {
    proxy.get("/o").send().assert_whole(body);
    eventually("the whole body is sent without a copy", || {
        let before = zero_copy_bytes(proxy);
        proxy.get("/o").send().assert_whole(body);
        zero_copy_bytes(proxy) - before == body.len()
    });
}

#[test]
fn blocks_and_ranges_of_them_are_not_copied_once_hot() {
    let origin = Origin::start();
    let (proxy, object) = (one_worker(&origin), origin.put("/o", Object::random(3 * BLOCK)));
    make_hot(&proxy, &object.body());
    let (span, before) = (BLOCK / 2 + 1..2 * BLOCK + 5, zero_copy_bytes(&proxy));
    proxy.get("/o").span(span.clone()).send().assert_part(&object.body(), span);
    assert_eq!(zero_copy_bytes(&proxy) - before, BLOCK * 3 / 2 - 1);
}

#[test]
fn a_client_that_reads_late_gets_its_own_bytes_though_their_memory_has_been_reused() {
    const SIZE: usize = 60_000;
    let origin = Origin::start();
    let (proxy, object) = (one_worker(&origin), origin.put("/o", Object::random(SIZE)));
    make_hot(&proxy, &object.body());
    let before = zero_copy_bytes(&proxy);
    let mut late = proxy.get("/o").start();
    eventually("the socket has taken the body", || zero_copy_bytes(&proxy) - before == SIZE);

    // Each is read twice from the cache, which earns it a place in RAM.
    for number in 0..24 * MIB / SIZE {
        let (path, body) = (format!("/{number}"), blob(SIZE, number as u64));
        origin.put(&path, Object::of(body.clone()));
        (0..3).for_each(|_| drop(proxy.get(&path).send().assert_whole(&body)));
    }
    late.finish().unwrap().assert_whole(&object.body());
}
