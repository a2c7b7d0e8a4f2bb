//! Objects with missing blocks, behind an origin that is slow or fails.

use crate::harness::*;

const LENGTH: usize = 4 * MIB;

/// A proxy that holds the first `stored` bytes of an object.
fn holding_start(stored: usize) -> (Proxy, Resource) {
    let (proxy, object) = serving(Object::random(LENGTH));
    proxy.get("/o").span(0..stored).send().assert_part(&object.body(), 0..stored);
    (proxy, object)
}

#[test]
fn one_error_on_a_missing_block_goes_unnoticed() {
    for stored in [BLOCK, LENGTH - BLOCK] {
        let (proxy, object) = holding_start(stored);
        object.script(|request, answer| {
            if request.number == 1 {
                *answer = Object::status(503);
            }
        });
        proxy.get("/o").send().assert_whole(&object.body());
        assert_eq!(object.sent(), LENGTH);
    }
}

#[test]
fn a_lasting_error_on_a_missing_block_fails_the_request_and_keeps_the_stored_blocks() {
    for (status, most_requests) in [(503, 3), (429, 1)] {
        let (proxy, object) = holding_start(MIB);
        object.script(move |_, answer| *answer = Object::status(status));
        assert_eq!(proxy.get("/o").send().status, status);
        assert!(object.requests().len() <= 1 + most_requests, "{:?}", object.requests());
        proxy.get("/o").span(0..MIB).send().assert_part(&object.body(), 0..MIB).assert_hit();

        object.script(|_, _| {});
        proxy.get("/o").send().assert_whole(&object.body());
        assert_eq!(object.sent(), LENGTH);
    }
}

#[test]
fn a_long_stored_start_is_sent_before_the_origin_answers_for_the_rest() {
    let ((proxy, object), gate) = (holding_start(3 * MIB), Gate::default());
    object.change(|object| object.hold = Some(Hold::Head(gate.clone())));
    let mut player = proxy.get("/o").start();
    assert_eq!(player.read(3 * MIB).cache_status(), "tenure; fwd=partial");
    gate.open();
    player.finish().unwrap().assert_whole(&object.body());
}

/// A proxy that lacks only these blocks of an object of `blocks`.
fn lacking(blocks: usize, missing: &[usize]) -> (Proxy, Resource) {
    let (proxy, object) = serving(Object::random(blocks * BLOCK));
    // From the end, so that nothing is read ahead.
    for block in (0..blocks).rev().filter(|block| !missing.contains(block)) {
        proxy.get("/o").span(block * BLOCK..block * BLOCK + 1).send();
        eventually("the block is stored", || {
            proxy.inspect("/o")["variants"][0]["stored_bytes"][0][0] == block * BLOCK
        });
    }
    (proxy, object)
}

#[test]
fn gaps_that_lie_close_together_cost_one_request() {
    let (proxy, object) = lacking(12, &[0, 2, 5, 7, 10]);
    let before = object.requests().len();
    proxy.get("/o").send().assert_whole(&object.body());
    assert_eq!(object.requests().len(), before + 1);
}

#[test]
fn gaps_that_lie_far_apart_are_fetched_side_by_side() {
    let ((proxy, object), gate) = (lacking(31, &[0, 10, 20, 30]), Gate::default());
    object.change(|object| object.hold = Some(Hold::Head(gate.clone())));
    let mut download = proxy.get("/o").start();
    gate.await_arrivals(4);
    gate.open();
    download.finish().unwrap().assert_whole(&object.body());
    assert_eq!(object.sent(), 31 * BLOCK);
}

#[test]
fn a_range_that_ignores_our_validators_keeps_the_stored_blocks_of_its_version() {
    let (proxy, object) = holding_start(LENGTH);
    proxy.expire("/o");
    object.change(|object| object.ignores_validators = true);
    proxy.get("/o").span(0..10).send().assert_part(&object.body(), 0..10);
    proxy.get("/o").send().assert_whole(&object.body());
    assert_eq!(object.sent(), LENGTH + BLOCK);
}
