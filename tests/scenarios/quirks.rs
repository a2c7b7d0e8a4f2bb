//! Objects of many blocks, against origins that change them or answer ranges badly.

use crate::harness::*;

/// A proxy that holds only the first block of `object`.
fn partly_stored(object: Object) -> (Proxy, Resource) {
    let (proxy, object) = serving(object);
    proxy.get("/o").span(0..BLOCK).send().assert_part(&object.body(), 0..BLOCK);
    (proxy, object)
}

#[test]
fn an_object_that_is_replaced_grows_or_shrinks_is_found_out_before_a_byte_is_sent() {
    for length in [MIB, 2 * MIB, 2 * BLOCK, 1000, 0] {
        let (proxy, object) = partly_stored(Object::random(MIB));
        object.replace(Object::random(length));
        let answer = proxy.get("/o").send().assert_whole(&object.body());
        assert_eq!(answer.header("etag"), Some(object.tag().as_str()));
    }
}

#[test]
fn a_new_length_under_the_old_validator_is_a_new_version() {
    let (proxy, object) = partly_stored(Object::random(MIB));
    object.replace(Object { tag: Some(object.tag()), ..Object::random(MIB + 1) });
    proxy.get("/o").send().assert_whole(&object.body());
}

#[test]
fn a_deleted_object_is_not_found_though_some_blocks_remain() {
    let (proxy, object) = partly_stored(Object::random(MIB));
    object.replace(Object::status(404));
    assert_eq!(proxy.get("/o").send().status, 404);
}

#[test]
fn a_replacement_in_mid_response_cuts_it_and_the_next_request_is_whole() {
    let (proxy, object) = serving(Object::random(4 * BLOCK));
    proxy.get("/o").span(2 * BLOCK..3 * BLOCK).send();
    let gate = Gate::default();
    object.change(|object| object.hold = Some(Hold::Byte(BLOCK, gate.clone())));
    let mut download = proxy.get("/o").start();
    download.read(BLOCK);

    object.replace(Object::random(4 * BLOCK));
    gate.open();
    assert!(download.finish().is_err(), "two versions made one response");
    proxy.get("/o").send().assert_whole(&object.body());
}

#[test]
fn blocks_are_never_joined_under_a_weak_validator_or_none() {
    for tag in [Some("W/\"same\"".to_owned()), None] {
        let (proxy, object) = partly_stored(Object { tag: tag.clone(), ..Object::random(MIB) });
        object.replace(Object { tag, ..Object::random(MIB) });
        proxy.get("/o").send().assert_whole(&object.body());
        proxy.get("/o").range("-9").send().assert_part(&object.body(), MIB - 9..MIB).assert_hit();
    }
}

#[test]
fn an_old_last_modified_is_strong_enough_to_join_blocks() {
    let object = Object { tag: None, ..Object::random(MIB) };
    let (proxy, object) =
        partly_stored(object.with("Last-Modified", "Wed, 01 Jan 2020 00:00:00 GMT"));
    proxy.get("/o").send().assert_whole(&object.body());
    assert_eq!(object.sent(), MIB);
}

#[test]
fn a_200_from_an_origin_that_ignores_range_is_used_and_stored() {
    let (proxy, object) = serving(Object { ranges: Ranges::Ignored, ..Object::random(MIB) });
    proxy.get("/o").range("300000-300099").send().assert_part(&object.body(), 300_000..300_100);
    proxy.get("/o").send().assert_whole(&object.body());
    assert_eq!(object.requests().len(), 1);
}

#[test]
fn an_origin_may_stop_honouring_range() {
    let (proxy, object) = partly_stored(Object::random(MIB));
    object.change(|object| object.ranges = Ranges::Ignored);
    proxy.get("/o").range("600000-").send().assert_part(&object.body(), 600_000..MIB);
    proxy.get("/o").send().assert_whole(&object.body());
    assert_eq!(object.requests().len(), 2);
}

#[test]
fn content_range_is_trusted_over_the_range_asked_and_over_the_status() {
    for ranges in
        [Ranges::Capped(100_000), Ranges::Capped(BLOCK), Ranges::Early(777), Ranges::Mislabelled]
    {
        let (proxy, object) = serving(Object { ranges, ..Object::random(MIB) });
        proxy.get("/o").range("300000-700000").send().assert_part(&object.body(), 300_000..700_001);
        proxy.get("/o").send().assert_whole(&object.body());
        proxy.get("/o").send().assert_whole(&object.body()).assert_hit();
    }
}

#[test]
fn a_fragment_with_no_label_is_never_stored_as_the_whole() {
    let (proxy, object) = serving(Object::random(MIB));
    object.script(|request, answer| {
        if request.header("range") == Some("bytes=262144-524287") {
            (answer.body, answer.ranges) = (answer.body.slice(BLOCK..2 * BLOCK), Ranges::Ignored);
        }
    });
    proxy.get("/o").range("300000-300099").send().assert_part(&object.body(), 300_000..300_100);
    proxy.get("/o").send().assert_whole(&object.body());
}

#[test]
fn a_body_of_unknown_length_is_streamed_and_stored_and_then_serves_ranges() {
    for framing in [Framing::Chunked, Framing::Close] {
        for length in [2000, BLOCK, MIB + 7] {
            let gate = Gate::default();
            let hold = Some(Hold::Byte(1000, gate.clone()));
            let (proxy, object) = serving(Object { framing, hold, ..Object::random(length) });
            let mut download = proxy.get("/o").start();
            download.read(1000);
            gate.open();
            download.finish().unwrap().assert_whole(&object.body());

            proxy.get("/o").range("-500").send().assert_part(&object.body(), length - 500..length);
            assert_eq!(object.requests().len(), 1);
        }
    }
}

#[test]
fn encodings_are_separate_variants_even_under_one_etag() {
    let (proxy, object) = serving(Object::random(MIB).with("Vary", "Accept-Encoding"));
    let packed = blob(MIB, 0);
    let served = packed.clone();
    object.script(move |request, answer| {
        if request.header("accept-encoding").is_some_and(|codings| codings.contains("gzip")) {
            *answer =
                Object { body: served.clone(), ..answer.clone() }.with("Content-Encoding", "gzip");
        }
    });
    let compressed = || proxy.get("/o").header("Accept-Encoding", "gzip");
    compressed().range("0-99").send().assert_part(&packed, 0..100);
    proxy.get("/o").send().assert_whole(&object.body());
    compressed().send().assert_whole(&packed);
    proxy.get("/o").send().assert_whole(&object.body()).assert_hit();
}

#[test]
fn an_encoding_that_appears_without_vary_is_not_joined_to_plain_blocks() {
    let (proxy, object) = partly_stored(Object::random(MIB));
    object.replace(
        Object { tag: Some(object.tag()), ..Object::random(MIB) }.with("Content-Encoding", "gzip"),
    );
    proxy.get("/o").send().assert_whole(&object.body());
}

#[test]
fn a_range_of_an_uncacheable_object_is_still_that_range() {
    let (proxy, object) = serving(Object { control: "no-store", ..Object::random(MIB) });
    for _unknown_then_known_to_be_uncacheable in 0..2 {
        proxy.get("/o").range("300000-300099").send().assert_part(&object.body(), 300_000..300_100);
    }
    assert_eq!(object.requests().len(), 2);
}
