//! What reaches the origin, and which requests count as the same.

use std::time::{SystemTime, UNIX_EPOCH};

use crate::harness::*;

fn targets(origin: &Origin) -> Vec<String> {
    origin.requests().into_iter().map(|request| request.target).collect()
}

#[test]
fn awkward_paths_reach_the_origin_as_written_and_stay_apart() {
    let origin = Origin::start();
    let proxy = Setup::new(&origin).start();
    let paths =
        ["/a+b", "/a%20b", "/a%2Bb", "/(a)'!*@", "/100%25", "/a/b", "/a//b", "/a%2Fb", "/%C3%A9"];
    for path in paths {
        origin.put(path, Object::of(path));
    }
    for path in paths.iter().chain(&paths) {
        proxy.get(path).send().assert_whole(path.as_bytes());
    }
    assert_eq!(targets(&origin), paths);
}

#[test]
fn dot_segments_never_climb_out_of_a_routes_prefix() {
    let origin = Origin::start();
    origin.put("/public/o", Object::of("text"));
    let setup = Setup::new(&origin).set("origins.main.url", &format!("{}/public", origin.url()));
    let proxy = setup.route("prefix", "/img/").route("strip_prefix", "true").start();
    for path in
        ["/img/../secret", "/img/%2e%2E/secret", "/img/a/.%2e/../secret", "/img/..%2Fsecret"]
    {
        assert_eq!(proxy.get(path).send().status, 400, "{path}");
    }
    proxy.get("/img/o").send().assert_whole(b"text");
    assert_eq!(targets(&origin), ["/public/o"]);
}

#[test]
fn ignored_parameters_leave_both_the_key_and_the_request() {
    for (query, sent) in
        [("{ignore: ['utm_*'], sort: true}", "/o?h=2&w=1"), ("{keep: [w]}", "/o?w=1")]
    {
        let origin = Origin::start();
        origin.put("/o", Object::of("text"));
        let proxy = Setup::new(&origin).route("query", query).start();
        proxy.get("/o?w=1&utm_source=a&h=2").send();
        proxy.get("/o?utm_id=b&h=2&w=1").send().assert_hit();
        proxy.get("/o?w=9").send();
        assert_eq!(targets(&origin), [sent, "/o?w=9"]);
    }
}

#[test]
fn host_joins_the_key_only_where_it_is_forwarded() {
    for (preserved, fetches) in [(false, 1), (true, 2)] {
        let origin = Origin::start();
        let object = origin.put("/o", Object::of("text"));
        let proxy = Setup::new(&origin).route("preserve_host", &preserved.to_string()).start();
        for host in ["a.test", "b.test", "a.test"] {
            proxy.get("/o").header("Host", host).send().assert_whole(b"text");
        }
        assert_eq!(object.requests().len(), fetches);
        assert_eq!(object.requests()[0].header("host") == Some("a.test"), preserved);
    }
}

#[test]
fn browsers_share_one_variant_for_each_accept_class() {
    let origin = Origin::start();
    let object = origin.put("/o", Object::of("jpeg").with("Vary", "Accept"));
    object.script(|request, answer| {
        let accept = request.header("accept").unwrap_or_default();
        answer.body = ["avif", "webp"]
            .into_iter()
            .find(|kind| accept.contains(kind))
            .unwrap_or("jpeg")
            .into();
    });
    let proxy = Setup::new(&origin).route("accept_classes", "[image/avif, image/webp]").start();
    for (accept, kind) in [
        ("image/avif,image/webp,image/svg+xml,*/*;q=0.8", "avif"),
        ("image/webp,image/avif,image/jxl", "avif"),
        ("image/avif;q=0,image/webp", "webp"),
        ("image/webp,*/*;q=0.5", "webp"),
        ("image/png,image/*", "jpeg"),
        ("*/*", "jpeg"),
    ] {
        proxy.get("/o").header("Accept", accept).send().assert_whole(kind.as_bytes());
    }
    assert_eq!(object.requests().len(), 3);
}

#[test]
fn spellings_of_accept_encoding_share_a_variant() {
    let (proxy, _) = serving(Object::of("text").with("Vary", "Accept-Encoding"));
    proxy.get("/o").header("Accept-Encoding", "gzip, deflate").send();
    proxy.get("/o").header("Accept-Encoding", "GZIP;q=0.9, compress").send().assert_hit();
    assert!(!proxy.get("/o").header("Accept-Encoding", "gzip;q=0").send().is_hit());
}

#[test]
fn a_route_can_force_the_vary_that_a_bucket_omits() {
    let origin = Origin::start();
    origin.put("/o", Object::of("text")).script(|request, answer| {
        if let Some(site) = request.header("origin") {
            *answer =
                answer.clone().with("Access-Control-Allow-Origin", site).with("Vary", "Origin");
        }
    });
    let proxy = Setup::new(&origin).route("vary", "[Origin]").start();
    proxy.get("/o").send();
    let answer = proxy.get("/o").header("Origin", "https://app.test").send();
    assert_eq!(answer.header("access-control-allow-origin"), Some("https://app.test"));
}

#[test]
fn a_route_sets_and_removes_headers_both_ways() {
    let origin = Origin::start();
    let object = origin.put("/o", Object::of("text").with("X-Internal", "1"));
    let proxy = Setup::new(&origin)
        .route("request_headers", "{set: {X-Key: ours}, remove: [Cookie]}")
        .route(
            "response_headers",
            "{set: {Access-Control-Allow-Origin: '*'}, remove: [X-Internal]}",
        )
        .start();
    for _miss_then_hit in 0..2 {
        let answer = proxy.get("/o").header("X-Key", "theirs").header("Cookie", "a=b").send();
        assert_eq!(answer.header("access-control-allow-origin"), Some("*"));
        assert_eq!(answer.header("x-internal"), None);
    }
    let request = &object.requests()[0];
    assert_eq!((request.headers.all("x-key"), request.header("cookie")), (vec!["ours"], None));
}

#[test]
fn a_presigned_url_keeps_its_signature_in_the_key_and_limits_the_lifetime() {
    let origin = Origin::start();
    let object = origin.put("/o", Object::of("text"));
    let proxy = Setup::new(&origin).route("query", "{keep: [w]}").start();
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
    let signed =
        |signature, end| format!("/o?AWSAccessKeyId=K&Expires={end}&Signature={signature}");

    let valid = signed("a", now + 600);
    proxy.get(&valid).send();
    proxy.get(&valid).send().assert_hit();
    assert!(proxy.inspect(&valid)["variants"][0]["fresh_for"].as_i64().unwrap() <= 600);
    for other in [signed("b", now + 600), signed("a", now - 1), signed("a", now - 1)] {
        assert!(!proxy.get(&other).send().is_hit(), "{other}");
    }
    assert_eq!(object.requests()[0].target, valid);
}
