//! Ranges and conditions, against an origin that behaves.

use crate::harness::*;

#[test]
fn bodies_around_the_block_size_are_whole_on_the_miss_and_on_the_hit() {
    let origin = Origin::start();
    let proxy = Setup::new(&origin).start();
    for length in [0, 1, BLOCK - 1, BLOCK, BLOCK + 1, 3 * BLOCK] {
        let path = format!("/{length}");
        let object = origin.put(&path, Object::random(length));
        proxy.get(&path).send().assert_whole(&object.body());
        let hit = proxy.get(&path).send().assert_whole(&object.body()).assert_hit();
        assert_eq!(hit.header("content-length"), Some(length.to_string().as_str()));
        assert_eq!(object.requests().len(), 1);
        assert_eq!(object.requests()[0].header("range"), None);
    }
}

#[test]
fn every_form_of_range_is_served_cold_and_warm() {
    const LENGTH: usize = 3 * BLOCK + 10;
    let (proxy, object) = serving(Object::random(LENGTH));
    for (range, span) in [
        ("0-0", 0..1),
        ("262143-262144", BLOCK - 1..BLOCK + 1),
        ("262144-524287", BLOCK..2 * BLOCK),
        ("300000-", 300_000..LENGTH),
        ("0-", 0..LENGTH),
        ("-11", LENGTH - 11..LENGTH),
        ("-99999999", 0..LENGTH),
        ("700000-99999999999999999999999", 700_000..LENGTH),
    ] {
        let call = proxy.get(&format!("/o?{range}")).range(range);
        call.clone().send().assert_part(&object.body(), span.clone());
        let asked = object.requests().len();
        call.send().assert_part(&object.body(), span);
        assert_eq!(object.requests().len(), asked, "{range} was not kept");
    }
}

#[test]
fn a_range_past_the_end_gets_416_with_the_length() {
    let (proxy, _) = serving(Object::random(1000));
    for range in ["1000-", "9000000-9000001", "-0"] {
        for _cold_then_warm in 0..2 {
            let answer = proxy.get(&format!("/o?{range}")).range(range).send();
            assert_eq!(
                (answer.status, answer.header("content-range")),
                (416, Some("bytes */1000"))
            );
        }
    }
}

#[test]
fn a_malformed_range_is_ignored() {
    let (proxy, object) = serving(Object::random(1000));
    for range in ["bytes=9-5", "bytes=x", "bytes=", "pages=1-2"] {
        proxy.get("/o").header("Range", range).send().assert_whole(&object.body());
    }
}

#[test]
fn our_own_range_never_causes_a_416_for_an_empty_object() {
    let (proxy, _) = serving(Object::of(""));
    for range in ["0-9", "-5"] {
        proxy.get("/o").range(range).send().assert_whole(b"");
    }
    proxy.get("/o").send().assert_whole(b"").assert_hit();
}

#[test]
fn several_ranges_give_a_multipart_body_and_fetch_only_their_blocks() {
    let (proxy, object) = serving(Object::random(4 * MIB));
    let body = object.body();
    let wanted = [3_000_000..3_000_040, 10..50].map(|span| {
        (format!("bytes {}-{}/{}", span.start, span.end - 1, body.len()), body[span].to_vec())
    });
    for _cold_then_warm in 0..2 {
        let answer = proxy.get("/o").range("3000000-3000039,10-49").send();
        assert_eq!((answer.status, answer.parts()), (206, wanted.to_vec()));
    }
    assert_eq!(object.sent(), 2 * BLOCK);
}

#[test]
fn overlapping_ranges_cannot_multiply_an_object() {
    let (proxy, object) = serving(Object::random(1000));
    proxy.get("/o").range("0-,0-,5-20,-900").send().assert_part(&object.body(), 0..1000);
}

#[test]
fn more_ranges_than_the_limit_are_refused() {
    let origin = Origin::start();
    origin.put("/o", Object::random(1000));
    let proxy = Setup::new(&origin).set("limits.ranges", "2").start();
    assert_eq!(proxy.get("/o").range("0-0,2-2").send().parts().len(), 2);
    let refusal = proxy.get("/o").range("0-0,2-2,4-4").send();
    assert_eq!(refusal.status, 416);
    assert!(refusal.text().contains("limits.ranges"), "{}", refusal.text());
}

#[test]
fn if_range_with_a_weak_or_different_validator_gets_the_whole_object() {
    let (proxy, object) = serving(Object::random(MIB));
    let resume =
        |target: &str, tag: &str| proxy.get(target).range("600000-600009").header("If-Range", tag);
    for (target, tag) in [("/o?a", "\"other\""), ("/o?b", &format!("W/{}", object.tag()))] {
        for _cold_then_warm in 0..2 {
            resume(target, tag).send().assert_whole(&object.body());
        }
    }
    resume("/o", &object.tag()).send().assert_part(&object.body(), 600_000..600_010);
}

#[test]
fn if_match_with_a_weak_or_different_validator_gets_412() {
    let (proxy, object) = serving(Object::random(1000));
    let guarded = |tag: &str| proxy.get("/o").header("If-Match", tag).send();
    assert_eq!(guarded("\"other\"").status, 412);
    guarded(&object.tag()).assert_whole(&object.body());
    assert_eq!(guarded(&format!("W/{}", object.tag())).status, 412);
}

#[test]
fn a_conditional_miss_answers_304_and_still_fills_the_cache() {
    let (proxy, object) = serving(Object::random(1000));
    let answer = proxy.get("/o").header("If-None-Match", &object.tag()).send();
    assert_eq!((answer.status, answer.header("etag")), (304, Some(object.tag().as_str())));
    proxy.get("/o").send().assert_whole(&object.body());
    assert_eq!(object.requests().len(), 1);
}

#[test]
fn a_small_range_of_a_large_object_costs_one_block_and_is_kept() {
    let (proxy, object) = serving(Object::random(4 * MIB));
    let span = |offset| 2 * MIB + offset..2 * MIB + offset + 100;
    proxy.get("/o").span(span(0)).send().assert_part(&object.body(), span(0));
    proxy.get("/o").span(span(200_000)).send().assert_part(&object.body(), span(200_000));
    assert_eq!((object.requests().len(), object.sent()), (1, BLOCK));
}

#[test]
fn a_cold_suffix_is_cheap_and_is_kept() {
    const LENGTH: usize = 4 * MIB + 1234;
    let (proxy, object) = serving(Object::random(LENGTH));
    proxy.get("/o").range("-8").send().assert_part(&object.body(), LENGTH - 8..LENGTH);
    proxy.get("/o").range("-1000").send().assert_part(&object.body(), LENGTH - 1000..LENGTH);
    assert_eq!(object.requests().len(), 1);
    assert!(object.sent() <= 2 * BLOCK, "{} bytes fetched", object.sent());
}

#[test]
fn each_run_of_missing_blocks_costs_one_conditional_request() {
    let (proxy, object) = serving(Object::random(8 * BLOCK));
    proxy.get("/o").span(3 * BLOCK..5 * BLOCK).send();
    proxy.get("/o").send().assert_whole(&object.body());

    let requests = object.requests();
    let holes: Vec<_> = requests[1..].iter().map(|request| request.header("range")).collect();
    assert_eq!(holes, [Some("bytes=0-786431"), Some("bytes=1310720-2097151")]);
    assert!(requests[1..].iter().all(|request| request.header("if-range") == Some(&object.tag())));
}

#[test]
fn a_sequential_reader_is_read_ahead_for() {
    const STEPS: usize = 32;
    let (proxy, object) = serving(Object::random(STEPS * BLOCK));
    for span in (0..STEPS).map(|step| step * BLOCK..(step + 1) * BLOCK) {
        proxy.get("/o").span(span.clone()).send().assert_part(&object.body(), span);
    }
    assert!(object.requests().len() <= STEPS / 4, "{} requests", object.requests().len());
    assert_eq!(object.sent(), STEPS * BLOCK);
}

#[test]
fn one_304_refreshes_every_block() {
    let (proxy, object) = serving(Object::random(2 * MIB));
    proxy.get("/o").send();
    proxy.expire("/o");
    proxy.get("/o").range("0-9").send().assert_part(&object.body(), 0..10);
    proxy.get("/o").send().assert_whole(&object.body()).assert_hit();
    assert_eq!((object.requests().len(), object.sent()), (2, 2 * MIB));
}

#[test]
fn head_is_answered_from_a_stored_get_but_never_the_reverse() {
    let (proxy, object) = serving(Object::random(MIB));
    let head = || proxy.call("HEAD", "/o").send();
    assert_eq!(head().header("content-length"), Some("1048576"));
    proxy.get("/o").send().assert_whole(&object.body());
    assert_eq!(head().assert_hit().header("content-length"), Some("1048576"));
    let methods: Vec<_> = object.requests().into_iter().map(|request| request.method).collect();
    assert_eq!(methods, ["HEAD", "GET"]);
}
