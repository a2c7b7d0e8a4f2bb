//! When a stale copy stands in for the origin, and what may remove it.

use crate::harness::*;

/// `old` has been stale for 40 seconds.
fn old(control: &'static str) -> Object {
    Object { control, ..Object::of("old") }.with("Age", "100")
}

fn holding(object: Object, change: impl FnOnce(Setup) -> Setup) -> (Proxy, Origin, Resource) {
    let origin = Origin::start();
    let (proxy, object) = (change(Setup::new(&origin)).start(), origin.put("/o", object));
    proxy.get("/o").send().assert_whole(&object.body());
    (proxy, origin, object)
}

#[test]
fn a_route_allows_stale_on_error_unless_the_response_says_otherwise() {
    for (control, error, status) in [
        ("max-age=60", 503, 200),
        ("max-age=60", 429, 200),
        ("max-age=60", 403, 403),
        ("max-age=60, stale-if-error=9", 503, 503),
        ("max-age=60, must-revalidate", 503, 503),
        ("s-maxage=60", 503, 503),
    ] {
        let (proxy, _, object) = holding(old(control), |s| s.route("stale", "{if_error: 1h}"));
        object.replace(Object::status(error));
        assert_eq!(proxy.get("/o").send().status, status, "{control} {error}");
        let sent = proxy.metric("tenure_stale_responses_total", &["origin_error"]);
        assert_eq!(sent, f64::from(status == 200));
    }
}

#[test]
fn a_route_allows_stale_while_revalidating() {
    let (proxy, _, object) =
        holding(old("max-age=60"), |s| s.route("stale", "{while_revalidate: 1h}"));
    object.replace(Object::of("new"));
    proxy.get("/o").send().assert_whole(b"old");
    eventually("the new version is served", || proxy.get("/o").send().body == b"new");
    assert_eq!(object.requests().len(), 2);
}

#[test]
fn retry_after_is_respected_while_a_stale_copy_can_serve() {
    let lenient = "max-age=60, stale-if-error=600";
    let (proxy, origin, object) = holding(old(lenient), |setup| setup);
    let [other, strict] =
        [("/other", lenient), ("/strict", "s-maxage=60")].map(|(path, control)| {
            let object = origin.put(path, old(control));
            proxy.get(path).send();
            object
        });
    object.replace(Object::status(429).with("Retry-After", "600"));
    for path in ["/o", "/o", "/other", "/o"] {
        proxy.get(path).send().assert_whole(b"old");
    }
    assert_eq!((object.requests().len(), other.requests().len()), (2, 1));

    // What has no copy to serve is asked for, and a success ends the pause for the other objects.
    for path in ["/strict", "/other", "/o"] {
        proxy.get(path).send().assert_whole(b"old");
    }
    assert_eq!([&strict, &other, &object].map(|object| object.requests().len()), [2, 2, 2]);
    assert_eq!(proxy.get("/o").send().cache_status(), "tenure; hit; detail=retry-after");
}

#[test]
fn a_full_queue_does_not_pass_for_an_outage() {
    for (control, status) in [("max-age=60", 503), ("max-age=60, stale-if-error=600", 200)] {
        let small = |setup: Setup| {
            setup.set("origins.main.concurrency", "1").set("origins.main.queue_size", "0")
        };
        let ((proxy, origin, object), gate) = (holding(old(control), small), Gate::default());
        origin.put("/slow", Object { hold: Some(Hold::Head(gate.clone())), ..Object::of("") });
        let _slow = proxy.get("/slow").start();
        gate.await_arrivals(1);

        let answer = proxy.get("/o").send();
        assert_eq!((answer.status, object.requests().len()), (status, 1), "{control}");
        assert!(answer.cache_status().ends_with("detail=overloaded"), "{}", answer.cache_status());
        assert_eq!(answer.header("retry-after").is_some(), status == 503);
        gate.open();
    }
}

#[test]
fn an_answer_that_proves_no_new_version_leaves_the_stored_body() {
    for (method, status, control) in [
        ("GET", 401, "no-store"),
        ("GET", 403, "max-age=600"),
        ("GET", 400, ""),
        ("GET", 503, "max-age=600"),
        ("HEAD", 405, "max-age=600"),
    ] {
        let stored = Object { body: blob(MIB, 1), ..old("max-age=60") };
        let (proxy, _, object) = holding(stored.clone(), |setup| setup);
        object.replace(Object { control, ..Object::status(status) });
        assert_eq!(proxy.call(method, "/o").send().status, status);
        object.replace(stored);
        proxy.get("/o").send().assert_whole(&object.body());
        assert_eq!(object.sent(), MIB, "{method} {status}");
    }
}

#[test]
fn what_the_origin_has_refused_or_deleted_is_not_served_in_a_later_outage() {
    for status in [403, 404] {
        let (proxy, _, object) = holding(old("max-age=60, stale-if-error=600"), |setup| setup);
        object.replace(Object::status(status));
        assert_eq!(proxy.get("/o").send().status, status);
        object.replace(Object::status(503));
        assert_eq!(proxy.get("/o").send().status, 503, "after a {status}");
    }
}
