//! How long responses last, and what happens afterwards. The origin's Age stands in for waiting.

use crate::harness::*;

/// Whether a second request is answered from the cache alone.
fn is_reused(proxy: &Proxy, origin: &Origin, object: Object) -> bool {
    let path = format!("/{}", origin.requests().len());
    let object = origin.put(&path, object);
    let [first, second] = [(); 2].map(|()| proxy.get(&path).send());
    assert_eq!((first.status, &first.body), (second.status, &second.body));
    object.requests().len() == 1
}

fn bare(status: u16, control: &'static str) -> Object {
    Object { control, ..Object::status(status) }
}

#[test]
fn nothing_has_a_lifetime_unless_the_origin_states_or_implies_one() {
    let origin = Origin::start();
    let proxy = Setup::new(&origin).start();
    let old = |object: Object| object.with("Last-Modified", "Wed, 01 Jan 2020 00:00:00 GMT");
    assert!(!is_reused(&proxy, &origin, bare(200, "")));
    assert!(is_reused(&proxy, &origin, old(bare(200, ""))));
    assert!(!is_reused(&proxy, &origin, old(bare(403, ""))));
    assert!(is_reused(&proxy, &origin, old(bare(403, "public"))));
}

#[test]
fn a_routes_ttl_fills_in_or_overrides_but_never_shares_what_is_private() {
    let origin = Origin::start();
    let proxy = Setup::new(&origin).route("ttl", "{default: 1h, negative: 1h}").start();
    for (object, reused) in [
        (bare(200, ""), true),
        (bare(404, ""), true),
        (bare(500, ""), false),
        (bare(200, "max-age=0"), false),
    ] {
        assert_eq!(is_reused(&proxy, &origin, object), reused);
    }
    let proxy = Setup::new(&origin).route("ttl", "{override: 1h}").start();
    assert!(is_reused(&proxy, &origin, bare(200, "max-age=0")));
    assert!(!is_reused(&proxy, &origin, bare(200, "private")));
}

#[test]
fn directives_ages_and_dates_are_read_as_they_are_meant() {
    let origin = Origin::start();
    let proxy = Setup::new(&origin).start();
    for (control, name, value, reused) in [
        ("", "Cache-Control", "MAX-AGE=\"600\"", true),
        ("", "Cache-Control", "max-age=99999999999999999999", true),
        ("max-age=600", "Cache-Control", "Private", false),
        ("max-age=600", "Age", "900, 0", false),
        ("max-age=600", "Age", "0, 900", true),
        ("max-age=600", "Age", "900.5", true),
        ("", "Expires", "mon, 01 JAN 2069 00:00:00 gmt", true),
        ("", "Expires", "Tuesday, 01-Jan-69 00:00:00 GMT", true),
        ("", "Expires", "Tue Jan  1 00:00:00 2069", true),
        ("", "Expires", "2069-01-01", false),
        ("no-store", "CDN-Cache-Control", "max-age=600", true),
        ("max-age=600", "CDN-Cache-Control", "no-store", false),
        ("no-store", "CDN-Cache-Control", "max-age=600, ???", false),
    ] {
        let object = bare(200, control).with(name, value);
        assert_eq!(is_reused(&proxy, &origin, object), reused, "{control}; {name}: {value}");
    }
}

#[test]
fn a_hit_tells_its_age_including_the_time_in_earlier_caches() {
    let (proxy, _) = serving(Object::of("text").with("Age", "100"));
    proxy.get("/o").send();
    let hit = proxy.get("/o").send().assert_hit();
    let [age] = hit.headers.all("age")[..] else { panic!("{:?}", hit.headers) };
    assert!((100..200).contains(&age.parse().unwrap()), "{age}");
}

#[test]
fn no_cache_is_stored_and_revalidated_every_time() {
    let (proxy, object) = serving(Object { control: "no-cache", ..Object::of("text") });
    for _ in 0..3 {
        proxy.get("/o").send().assert_whole(b"text");
    }
    assert_eq!((object.requests().len(), object.sent()), (3, 4));
    object.replace(Object::of("news"));
    proxy.get("/o").send().assert_whole(b"news");
}

#[test]
fn a_304_updates_stored_headers_except_content_length() {
    let (proxy, object) = serving(Object::of("text").with("Colour", "red").with("Shape", "round"));
    proxy.get("/o").send();
    proxy.expire("/o");
    object.change(|o| o.headers = vec![("Colour", "blue".into()), ("Content-Length", "1".into())]);
    for _revalidated_then_hit in 0..2 {
        let answer = proxy.get("/o").send().assert_whole(b"text");
        assert_eq!(
            (answer.header("colour"), answer.header("shape")),
            (Some("blue"), Some("round"))
        );
    }
    assert_eq!(object.requests().len(), 2);
}

/// A proxy that holds `old`, which has been stale for 40 seconds.
fn holding_stale(control: &'static str) -> (Proxy, Resource) {
    let (proxy, object) = serving(Object { control, ..Object::of("old") }.with("Age", "100"));
    proxy.get("/o").send().assert_whole(b"old");
    (proxy, object)
}

#[test]
fn stale_content_serves_when_the_origin_is_unreachable_unless_forbidden() {
    for (control, status) in [
        ("max-age=60", 200),
        ("max-age=60, must-revalidate", 502),
        ("max-age=60, proxy-revalidate", 502),
        ("max-age=60, no-cache", 502),
        ("s-maxage=60", 502),
    ] {
        let (proxy, object) = holding_stale(control);
        object.change(|object| object.silent = true);
        let answer = proxy.get("/o").send();
        assert_eq!((answer.status, answer.body == b"old"), (status, status == 200), "{control}");
    }
}

#[test]
fn stale_if_error_hides_a_server_error_within_its_window() {
    for (control, status) in [
        ("max-age=60, stale-if-error=600", 200),
        ("max-age=60, stale-if-error=9", 503),
        ("max-age=60", 503),
    ] {
        let (proxy, object) = holding_stale(control);
        object.replace(Object::status(503));
        assert_eq!(proxy.get("/o").send().status, status, "{control}");
    }
}

#[test]
fn stale_while_revalidate_answers_at_once_and_refreshes_once() {
    let (proxy, object) = holding_stale("max-age=60, stale-while-revalidate=600");
    let gate = Gate::default();
    object.replace(Object { hold: Some(Hold::Head(gate.clone())), ..Object::of("new") });
    for _ in 0..3 {
        proxy.get("/o").send().assert_whole(b"old");
    }
    gate.open();
    eventually("the new version is served", || proxy.get("/o").send().body == b"new");
    assert_eq!(object.requests().len(), 2);
}

#[test]
fn a_client_cannot_force_origin_traffic_unless_the_route_allows_it() {
    for (allowed, requests) in [("false", 1), ("true", 4)] {
        let origin = Origin::start();
        let object = origin.put("/o", Object::of("text"));
        let proxy = Setup::new(&origin).route("client_refresh", allowed).start();
        proxy.get("/o").send();
        for (name, wish) in [
            ("Cache-Control", "no-cache"),
            ("Cache-Control", "max-age=0"),
            ("Pragma", "no-cache"),
            ("Cache-Control", "no-store"),
        ] {
            proxy.get("/o").header(name, wish).send().assert_whole(b"text");
        }
        assert_eq!(object.requests().len(), requests);
    }
}

#[test]
fn only_if_cached_never_reaches_the_origin() {
    let gate = Gate::default();
    let hold = Some(Hold::Byte(1000, gate.clone()));
    let (proxy, object) = serving(Object { hold, ..Object::random(MIB) });
    let offline = || proxy.get("/o").header("Cache-Control", "only-if-cached");
    assert_eq!(offline().send().status, 504);
    proxy.get("/o").range("0-9").send();
    assert_eq!(offline().send().status, 504, "the running fill brings only the first block");
    gate.open();
    offline().span(0..BLOCK).send().assert_part(&object.body(), 0..BLOCK);
    assert_eq!(offline().send().status, 504);
    assert_eq!(object.requests().len(), 1);
}
