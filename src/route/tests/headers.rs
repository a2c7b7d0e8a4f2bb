use super::*;

#[test]
fn end_to_end_headers_pass_in_order_and_the_hops_own_do_not() {
    let passed =
        [("foo", "2"), ("foo", "1"), ("accept", "a/b"), ("range", "bytes=1-"), ("a_b", "c")];
    let dropped =
        [("connection", "close, Bar"), ("bar", "1"), ("te", "trailers"), ("content-length", "5")];
    let ours = [
        ("accept-encoding", "identity"),
        ("via", "1.1 tenure"),
        ("cdn-loop", "tenure-n1"),
        ("x-forwarded-for", "192.0.2.1"),
    ];
    let upstream = sent(&router("{origin: web}"), "GET /", &[&passed[..], &dropped].concat());
    assert_eq!(upstream.headers, headers(&[&passed[..], &ours].concat()));
}

#[test]
fn a_write_keeps_its_length() {
    let upstream = sent(&router("{origin: web}"), "PUT /", &[("content-length", "5")]);
    assert_eq!(upstream.headers["content-length"], "5");
}

#[test]
fn headers_that_redirect_an_origin_pass_only_when_the_route_varies_by_them() {
    let router = router("{origin: web, vary: [x-forwarded-proto]}");
    for name in [
        "x-forwarded-host",
        "x_forwarded_host",
        "x_forwarded_proto",
        "forwarded",
        "x-original-url",
        "x-real-ip",
        "x-http-method-override",
        "accept_encoding",
        "x-forwarded-proto",
    ] {
        for address in ["192.0.2.1", "10.0.0.1"] {
            let upstream = sent_from(&router, &request("GET /", &[(name, "evil")]), address);
            assert_eq!(upstream.headers.contains_key(name), name == "x-forwarded-proto", "{name}");
        }
    }
}

#[test]
fn connection_cannot_strip_what_we_add() {
    let router = router("{origin: web, preserve_host: true, request_headers: {set: {x-key: k}}}");
    let named = "host, via, cdn-loop, x-key, x-forwarded-for, accept-encoding";
    let upstream = sent(&router, "GET /", &[("connection", named), ("accept-encoding", "br")]);
    assert_eq!(upstream.headers, sent(&router, "GET /", &[]).headers);
}

#[test]
fn a_variant_is_always_chosen_by_what_the_origin_was_sent() {
    let names = [
        "accept",
        "accept-encoding",
        "cookie",
        "via",
        "cdn-loop",
        "origin",
        "x-set",
        "x-removed",
        "x_set",
        "x-forwarded-host",
        "authorization",
        "x-amz-acl",
        "connection",
        "content-length",
    ];
    let values = ["image/webp", "gzip;q=0, br", "cookie, origin", "Accept, x-set, via", ""];
    let edits = "request_headers: {set: {x-set: a}, remove: [x-removed]}";
    let mut random = fastrand::Rng::with_seed(2);
    for route in
        ["origin: web, preserve_host: true", "origin: bucket, accept_classes: [image/webp]"]
    {
        let router = router(&format!("{{{route}, {edits}}}"));
        for _ in 0..300 {
            let pick = |_| random.choice(names).zip(random.choice(values));
            let request = request("GET /a", &(0..8).filter_map(pick).collect::<Vec<_>>());
            let upstream = sent_from(&router, &request, "192.0.2.1").headers;
            for name in names.into_iter().chain(["host"]) {
                let chosen_by = router.header_values(0, &request, &HeaderName::from_static(name));
                assert!(upstream.get_all(name).iter().eq(&chosen_by), "{name} of {request:?}");
            }
        }
    }
}

#[test]
fn split_cookies_are_joined() {
    let upstream = sent(&router("{origin: web}"), "GET /", &[("cookie", "a=1"), ("cookie", "b=2")]);
    assert_eq!(upstream.headers["cookie"], "a=1; b=2");
}

#[test]
fn the_class_is_what_goes_upstream() {
    let router = router("{origin: web, accept_classes: [image/avif, image/webp]}");
    for (name, value, class) in [
        ("accept", "image/webp,IMAGE/AVIF,image/apng,*/*;q=0.8", "image/avif,image/webp,*/*;q=0.8"),
        ("accept", "image/avif; Q=0.000, image/webp;q=0.001", "image/webp,*/*;q=0.8"),
        ("accept", "image/png,image/*;q=0.8,image/webpx", "*/*"),
        ("accept-encoding", "gzip, deflate, br, zstd", "gzip, br, zstd"),
        ("accept-encoding", "br;q=0, GZIP;q=0.5, br", "gzip"),
        ("accept-encoding", "gzip;q=0, *", "identity"),
    ] {
        assert_eq!(sent(&router, "GET /", &[(name, value)]).headers[name], class, "{value}");
    }
}

#[test]
fn our_own_request_is_recognised_when_it_comes_back() {
    let router = router("{origin: web}");
    let upstream = sent(&router, "GET /", &[("cdn-loop", "tenure-n12")]);
    let marks = upstream.headers["cdn-loop"].to_str().unwrap();
    assert_eq!(marks, "tenure-n12, tenure-n1");
    assert_eq!(key_of(&router, &request("GET /", &[("cdn-loop", marks)])), Err(508));
}

#[test]
fn forwarded_addresses_are_believed_only_from_trusted_proxies() {
    let router = router("{origin: web}");
    for (address, reported, believed) in [
        ("192.0.2.1", "198.51.100.7", "192.0.2.1"),
        (
            "::ffff:10.0.0.1",
            "1.1.1.1, 198.51.100.7:4000, 10.0.0.2",
            "198.51.100.7, 10.0.0.2, 10.0.0.1",
        ),
        ("10.0.0.1", "1.1.1.1, unknown", "10.0.0.1"),
    ] {
        let request = request("GET /", &[("x-forwarded-for", reported)]);
        assert_eq!(sent_from(&router, &request, address).headers["x-forwarded-for"], believed);
        let client = router.client(&request, &peer(address)).to_string();
        assert_eq!(Some(client.as_str()), believed.split(',').next());
    }
}

#[test]
fn vary_is_completed_with_what_the_origin_leaves_out() {
    let vary = |route: &str, response: &[(&str, &str)]| {
        let mut response = headers(response);
        router(&format!("{{origin: web, {route}}}")).received(0, &mut response);
        response.get("vary").map(|value| value.to_str().unwrap().to_owned()).unwrap_or_default()
    };
    assert_eq!(vary("", &[]), "");
    assert_eq!(vary("vary: [Origin]", &[("vary", "Foo")]), "Foo, origin");
    assert_eq!(vary("vary: [Origin]", &[("vary", "ORIGIN")]), "ORIGIN");
    assert_eq!(vary("accept_classes: [image/webp]", &[]), "accept");
    assert_eq!(vary("", &[("content-encoding", "gzip")]), "accept-encoding");
    assert_eq!(vary("", &[("vary", "X-Forwarded-For")]), "*");
}

#[test]
fn a_route_edits_its_responses() {
    let router = router("{origin: web, response_headers: {set: {a: new}, remove: [b]}}");
    let mut response = headers(&[("a", "1"), ("a", "2"), ("b", "3"), ("c", "4")]);
    router.edit_response(0, &request("GET /", &[]), StatusCode::OK, &mut response);
    assert_eq!(response, headers(&[("a", "new"), ("c", "4")]));
}
