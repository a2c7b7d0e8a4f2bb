//! Validators, checksums and metadata, as object stores send them.

use crate::harness::*;

#[test]
fn the_checksum_of_one_message_goes_out_with_no_other() {
    let checksums = ["x-amz-checksum-crc32", "content-digest", "content-md5"];
    let has_any = |answer: Answer| checksums.iter().any(|name| answer.header(name).is_some());
    for (length, control) in [(1000, "max-age=600"), (MIB, "max-age=600"), (MIB, "no-store")] {
        let object = Object { control, ..Object::random(length) };
        let (proxy, _) =
            serving(checksums.iter().fold(object, |object, name| object.with(name, "x")));
        assert!(!has_any(proxy.get("/o?cold").range("5-9").send()));
        assert!(has_any(proxy.get("/o").send()));
        if control != "no-store" {
            assert!(has_any(proxy.get("/o").send().assert_hit()));
            assert!(!has_any(proxy.get("/o").range("5-9").send()));
            assert!(!has_any(proxy.get("/o").range("5-9,20-29").send()));
            assert_eq!(has_any(proxy.get("/o?cold").send()), length < BLOCK);
        }
    }
}

#[test]
fn a_client_that_names_a_newer_version_gets_it() {
    let (proxy, object) = serving(Object::of("old"));
    let old_tag = object.tag();
    proxy.get("/o").send();
    object.replace(Object::of("new"));
    proxy.get("/o").header("If-Match", &old_tag).send().assert_whole(b"old").assert_hit();
    proxy.get("/o").header("If-Match", &object.tag()).send().assert_whole(b"new");
    assert_eq!(proxy.get("/o").header("If-Match", &old_tag).send().status, 412);

    object.change(|object| object.silent = true);
    assert_eq!(proxy.get("/o").header("If-Match", "\"newest\"").send().status, 502);
}

#[test]
fn a_change_of_metadata_alone_is_seen_and_costs_no_body() {
    for length in [1000, MIB] {
        let object = Object::random(length).with("Last-Modified", "Wed, 01 Jan 2020 00:00:00 GMT");
        let (proxy, object) = serving(object.with("X-Amz-Meta-Old", "1"));
        // Like S3, the origin leaves metadata out of a 304.
        object.script(|request, answer| {
            if request.header("if-none-match").is_some() {
                answer.headers.truncate(1);
            }
        });
        proxy.get("/o").send();
        let date = ("Last-Modified", "Thu, 02 Jan 2020 00:00:00 GMT".into());
        object.change(|object| object.headers = vec![date, ("X-Amz-Meta-New", "2".into())]);
        proxy.expire("/o");
        for _revalidated_then_hit in 0..2 {
            let answer = proxy.get("/o").send().assert_whole(&object.body());
            assert_eq!(
                ["old", "new"].map(|n| answer.header(&format!("x-amz-meta-{n}"))),
                [None, Some("2")]
            );
        }
        assert_eq!((object.requests().len(), object.sent()), (3, length + 1));
    }
}

#[test]
fn a_416_without_a_length_is_passed_on() {
    let (proxy, object) = serving(Object::status(416));
    assert_eq!(proxy.get("/o").range("9000000-").send().status, 416);
    assert_eq!(object.requests().len(), 1);
}

#[test]
fn an_unquoted_etag_joins_blocks_and_tells_versions_apart() {
    let azure = |tag: &str| Object { tag: Some(tag.into()), ..Object::random(MIB) };
    let (proxy, object) = serving(azure("0x8D1"));
    for target in ["/o", "/o?other"] {
        proxy.get(target).span(0..BLOCK).send();
    }
    proxy.get("/o").send().assert_whole(&object.body());
    assert_eq!(object.sent(), MIB + BLOCK);
    object.replace(azure("0x8D2"));
    proxy.get("/o?other").send().assert_whole(&object.body());
}

#[test]
fn a_forced_lifetime_never_applies_to_a_request_with_credentials() {
    let origin = Origin::start();
    let object = origin.put("/o", Object { control: "private, max-age=0", ..Object::of("text") });
    let proxy = Setup::new(&origin).route("ttl", "{force: 1h}").start();
    for name in ["Authorization", "Cookie"] {
        proxy.get("/o").header(name, "mine").send().assert_whole(b"text");
        assert_eq!(proxy.inspect("/o")["stored"], false, "{name}");
    }
    proxy.get("/o").send();
    proxy.get("/o").send().assert_hit();
    assert!(!proxy.get("/o").header("Authorization", "mine").send().is_hit());
    proxy.get("/o").send().assert_hit();
    assert_eq!(object.requests().len(), 4);
}

#[test]
fn a_redirect_is_not_kept_beyond_its_signed_target() {
    let origin = Origin::start();
    let proxy = Setup::new(&origin).route("ttl", "{redirect: 1h}").start();
    for (expires, is_kept) in [(1_000_000_000_u64, false), (9_000_000_000, true)] {
        let target = format!("http://store.test/o?Expires={expires}&Signature=s");
        let path = format!("/{expires}");
        origin.put(&path, Object::status(307).with("Location", &target));
        assert_eq!([(); 2].map(|()| proxy.get(&path).send().is_hit()), [false, is_kept]);
    }
}
