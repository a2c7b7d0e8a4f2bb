//! Routes on which the origin judges each request.

use crate::harness::*;

/// The origin lets in those whose token starts with `good`.
fn guarded(object: Object) -> (Proxy, Resource) {
    let origin = Origin::start();
    let routes = "[{host: open.test, origin: main},
        {origin: main, authorize: origin, stale: {while_revalidate: 1h, if_error: 1h}}]";
    let proxy = Setup::new(&origin).set("workers", "1").set("routes", routes).start();
    let object = origin.put("/o", object);
    object.script(|request, answer| {
        if !request.header("authorization").is_some_and(|token| token.starts_with("good")) {
            *answer = Object { hold: answer.hold.take(), ..Object::status(401) };
        }
    });
    (proxy, object)
}

fn as_user(proxy: &Proxy, token: &str) -> Call {
    proxy.get("/o").header("Authorization", token)
}

#[test]
fn each_client_is_judged_and_the_body_is_fetched_once() {
    for length in [0, 1000, MIB] {
        let plain = || Object::random(length);
        for object in [
            plain(),
            Object { control: "", ..plain() },
            Object { control: "private, max-age=600", ..plain() },
            Object { tag: None, ..plain() }.with("Last-Modified", "Wed, 01 Jan 2020 00:00:00 GMT"),
            Object { ignores_validators: true, ..plain() },
        ] {
            let (proxy, object) = guarded(object);
            for token in ["good 1", "good 2"] {
                as_user(&proxy, token).send().assert_whole(&object.body());
                assert_eq!(as_user(&proxy, "bad").send().status, 401);
                assert_eq!(as_user(&proxy, "bad").range("0-0").send().status, 401);
                assert_eq!(proxy.call("HEAD", "/o").send().status, 401);
            }
            assert!(object.sent() <= length + 1, "{} bytes for {length}", object.sent());
        }
    }
}

#[test]
fn a_public_response_needs_the_origins_consent_too_on_this_route_and_on_others() {
    let (proxy, object) =
        guarded(Object { control: "public, max-age=600", ..Object::of("secret") });
    as_user(&proxy, "good").send().assert_whole(&object.body());
    assert_eq!(proxy.get("/o").send().status, 401);
    assert_eq!(proxy.get("/o").header("If-None-Match", &object.tag()).send().status, 401);
    assert_eq!(proxy.get("/o").header("Cache-Control", "only-if-cached").send().status, 504);
    assert_eq!(proxy.get("/o").header("Host", "open.test").send().status, 401);
}

#[test]
fn nothing_is_served_in_an_outage_fresh_or_stale() {
    let (proxy, object) = guarded(Object::of("secret"));
    as_user(&proxy, "good").send().assert_whole(b"secret");
    for _fresh_then_stale in 0..2 {
        object.replace(Object::status(503).with("Retry-After", "600"));
        assert_eq!(as_user(&proxy, "good").send().status, 503);
        object.replace(Object { silent: true, ..Object::of("") });
        let lenient = as_user(&proxy, "good").header("Cache-Control", "max-stale");
        assert_eq!(lenient.send().status, 502);
        proxy.expire("/o");
    }
}

#[test]
fn those_who_share_a_fetch_are_judged_one_by_one() {
    for first in ["good 0", "bad 0"] {
        let gate = Gate::default();
        let (proxy, object) =
            guarded(Object { hold: Some(Hold::Head(gate.clone())), ..Object::random(MIB) });
        let clients = [first, "good 1", "good 2", "good 3"].into_iter();
        let last = (first == "good 0").then_some("bad 4");
        let clients: Vec<_> = (clients.chain(last))
            .map(|token| (token, as_user(&proxy, token).start(), gate.await_arrivals(1)))
            .collect();
        proxy.await_reading();
        gate.open();
        for (token, mut client, ()) in clients {
            match client.finish().unwrap() {
                answer if token.starts_with("good") => drop(answer.assert_whole(&object.body())),
                answer => assert_eq!((answer.status, answer.body.len()), (401, 0)),
            }
        }
        assert_eq!(object.sent(), MIB, "after {first}");
    }
}

#[test]
fn a_replaced_object_is_seen_at_once() {
    let (proxy, object) = guarded(Object::random(MIB));
    as_user(&proxy, "good").send().assert_whole(&object.body());
    for length in [MIB, 0, 10] {
        object.replace(Object::random(length));
        as_user(&proxy, "good").send().assert_whole(&object.body());
    }
}

#[test]
fn a_login_page_is_not_taken_for_consent() {
    let (proxy, object) = guarded(Object::of("secret"));
    as_user(&proxy, "good").send().assert_whole(b"secret");
    object.script(|request, answer| {
        if request.header("authorization").is_none() {
            *answer = Object { body: "log in".into(), ..Object::status(200) };
        }
    });
    proxy.get("/o").send().assert_whole(b"log in");
    let again = as_user(&proxy, "good").send().assert_whole(b"secret");
    assert_eq!(again.cache_status(), "tenure; fwd=request; detail=authorized");
}

#[test]
fn a_body_without_a_validator_is_not_shared() {
    let (proxy, object) = guarded(Object { tag: None, ..Object::of("") });
    object.script(|request, answer| {
        answer.body = request.header("authorization").unwrap().to_owned().into()
    });
    for token in ["alice", "carol"] {
        as_user(&proxy, token).send().assert_whole(token.as_bytes());
    }
}
