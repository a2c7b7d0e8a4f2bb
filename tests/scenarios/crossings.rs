//! Requests that cross each other, a purge or a change at the origin at an awkward moment.

use crate::harness::*;

/// Holds the origin's first answer at a gate.
fn hold_first(object: &Resource, hold: Hold) {
    object.script(move |request, answer| answer.hold = (request.number == 0).then(|| hold.clone()));
}

fn on_one_worker(object: Object) -> (Proxy, Resource) {
    let origin = Origin::start();
    (Setup::new(&origin).set("workers", "1").start(), origin.put("/o", object))
}

#[test]
fn a_far_range_does_not_wait_for_a_download_that_began_with_it() {
    const LENGTH: usize = 12 * MIB;
    let (head, body) = (Gate::default(), Gate::default());
    let (proxy, object) = on_one_worker(Object::random(LENGTH));
    let gates = (head.clone(), body.clone());
    object.script(move |request, answer| {
        if request.number == 0 {
            answer.hold = Some(Hold::Both(gates.0.clone(), 1000, gates.1.clone()));
        }
    });
    let mut whole = proxy.get("/o").start();
    head.await_arrivals(1);
    let mut footer = proxy.get("/o").range("-100").start();
    proxy.await_reading();
    head.open();

    footer.finish().unwrap().assert_part(&object.body(), LENGTH - 100..LENGTH);
    assert_eq!(object.sent(), 1000 + BLOCK);
    body.open();
    whole.finish().unwrap().assert_whole(&object.body());
}

#[test]
fn a_late_answer_does_not_displace_one_that_was_asked_for_after_it() {
    for (length, revalidated) in [(10, false), (10, true), (MIB, false), (MIB, true)] {
        let public = || Object { control: "public, max-age=600", ..Object::random(length) };
        let (gate, (proxy, object)) = (Gate::default(), serving(public()));
        if revalidated {
            proxy.get("/o").send();
            proxy.expire("/o");
        }
        object.change(|object| object.hold = Some(Hold::Head(gate.clone())));
        let (old, mut slow) = (object.body(), proxy.get("/o").start());
        gate.await_arrivals(1);
        object.replace(public());
        assert_ne!(object.body(), old);
        // With credentials it does not wait for the other's answer.
        proxy.get("/o").header("Authorization", "Bearer a").send().assert_whole(&object.body());
        gate.open();
        slow.finish().unwrap().assert_whole(&old);
        proxy.get("/o").send().assert_whole(&object.body()).assert_hit();
    }
}

#[test]
fn a_late_answer_to_head_does_not_displace_a_stored_body() {
    let (gate, (proxy, object)) = (Gate::default(), serving(Object::of("text")));
    hold_first(&object, Hold::Head(gate.clone()));
    let mut head = proxy.call("HEAD", "/o").start();
    gate.await_arrivals(1);
    proxy.get("/o").send();
    gate.open();
    head.finish().unwrap();
    proxy.get("/o").send().assert_whole(b"text").assert_hit();
}

#[test]
fn a_soft_purge_during_a_fill_costs_a_revalidation_and_no_body() {
    let (gate, (proxy, object)) = (Gate::default(), serving(Object::random(MIB)));
    hold_first(&object, Hold::Byte(2 * BLOCK, gate.clone()));
    let mut first = proxy.get("/o").start();
    first.read(2 * BLOCK);
    proxy.expire("/o");
    let mut second = proxy.get("/o").start();
    assert_eq!(second.read(1).cache_status(), "tenure; fwd=stale; fwd-status=304");

    gate.open();
    for mut client in [first, second] {
        client.finish().unwrap().assert_whole(&object.body());
    }
    assert_eq!(object.sent(), MIB);
}

#[test]
fn a_crowd_shares_one_fetch_of_an_object_that_was_missing_until_it_was_written() {
    let (gate, (proxy, object)) = (Gate::default(), on_one_worker(Object::status(404)));
    proxy.get("/o").send();
    object.replace(Object::of("text"));
    proxy.call("PUT", "/o").body("text").send();

    object.change(|object| object.hold = Some(Hold::Head(gate.clone())));
    let crowd = [(); 4].map(|()| proxy.get("/o").start());
    proxy.await_reading();
    gate.open();
    for mut client in crowd {
        client.finish().unwrap().assert_whole(b"text");
    }
    assert_eq!(object.requests().len(), 3);
}

#[test]
fn a_fragment_with_no_label_is_not_stored_when_its_object_has_just_become_public() {
    let (proxy, object) = serving(Object { control: "private", ..Object::of("mine") });
    proxy.get("/o").send();
    object.replace(Object { ranges: Ranges::Ignored, ..Object::of("0123456789") });
    object.script(|request, answer| {
        if request.header("range").is_some() {
            answer.body.truncate(4);
        }
    });
    proxy.get("/o").range("0-3").send();
    proxy.get("/o").send().assert_whole(b"0123456789");
    proxy.get("/o").send().assert_hit();
}

#[test]
fn a_write_invalidates_its_url_though_its_client_has_left() {
    let (gate, (proxy, object)) = (Gate::default(), on_one_worker(Object::of("old")));
    proxy.get("/o").send();
    object.replace(Object { hold: Some(Hold::Head(gate.clone())), ..Object::of("new") });
    let writer = proxy.call("PUT", "/o").body("new").start();
    gate.await_arrivals(1);
    drop(writer);
    proxy.await_reading();
    gate.open();
    eventually("the write shows", || proxy.get("/o").send().body == b"new");
}

#[test]
fn blocks_that_were_meant_for_one_client_never_fill_a_shared_objects_holes() {
    for (credential, control) in [("Cookie", "private"), ("Authorization", "max-age=60")] {
        let (proxy, object) = serving(Object::random(MIB));
        // Like a watermark, it changes neither the length nor the file's validator.
        let personal = blob(MIB, 0);
        let marked = personal.clone();
        object.script(move |request, answer| {
            if request.header(credential).is_some() {
                (answer.body, answer.control) = (marked.clone(), control);
            }
        });
        proxy.get("/o").span(0..BLOCK).send();
        let own = proxy.get("/o").header(credential, "me").send();
        proxy.get("/o").send().assert_whole(&object.body());
        assert!(own.body == personal || own.body == object.body(), "a mixture, for {credential}");
    }
}
