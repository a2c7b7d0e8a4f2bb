use http::Version;

use super::*;

#[test]
fn the_first_route_that_matches_host_and_prefix_wins() {
    let router = router(
        "{host: img.example, prefix: /a/, origin: web}, {host: '*.example', origin: web}, \
         {prefix: '/é b/', origin: web}",
    );
    let route = |host, target: &str| {
        let request = request(&format!("GET {target}"), &[("host", host)]);
        router.route(&request, &mut Vec::new()).map(|routed| routed.route).map_err(|r| r.status)
    };
    assert_eq!(route("IMG.example.:8080", "/a/x"), Ok(0));
    assert_eq!(route("img.example", "/%61%2fx"), Ok(0));
    assert_eq!(route("other", "http://img.example/a/x"), Ok(0));
    assert_eq!(route("img.example", "/b"), Ok(1));
    assert_eq!(route("[::1]:80", "/%c3%A9%20b/x"), Ok(2));
    assert_eq!(route("example", "/a/x"), Err(StatusCode::NOT_FOUND));
    assert_eq!(route("notexample", "/a/x"), Err(StatusCode::NOT_FOUND));
}

#[test]
fn the_key_ends_with_the_target_exactly_as_sent() {
    let router = router("{prefix: /p/, strip_prefix: true, origin: deep}, {origin: web}");
    for (target, upstream) in [
        ("/a+b//(c)%2f%zz?b=1&&a=%7e", "/a+b//(c)%2f%zz?b=1&&a=%7e"),
        ("//a?", "//a?"),
        ("/é?é", "/%C3%A9?%C3%A9"),
        ("/p/x.jpg", "/base/x.jpg"),
        ("/p/", "/base/"),
        ("http://a.example", "/"),
    ] {
        let line = format!("GET {target}");
        assert_eq!(key(&router, &line), Ok(format!("http://web:9000{upstream}")));
        assert_eq!(sent(&router, &line, &[]).uri.to_string(), upstream);
    }
}

#[test]
fn writes_and_purges_name_the_key_of_the_get() {
    let router =
        router("{origin: web, preserve_host: true, query: {ignore: ['utm_*'], sort: true}}");
    let get = key(&router, "GET /%C3%A9%20x?b=1&a=2");
    assert_eq!(get.as_deref(), Ok("http://web:9000 host=a.example /%C3%A9%20x?a=2&b=1"));
    assert_eq!(key(&router, "PUT /é%20x?a=2&b=1"), get);
    let typed = request_for(" https://A.example:443/é x?utm_id=3&b=1&a=2#top\r").unwrap();
    assert_eq!(key_of(&router, &typed), get);
    for url in ["/only/a/path", "a.example", "http://", ""] {
        assert_eq!(request_for(url).unwrap_err(), Refusal::NOT_A_URL, "{url}");
    }
}

#[test]
fn the_host_is_keyed_only_where_it_is_forwarded() {
    let router = router("{prefix: /kept, origin: web, preserve_host: true}, {origin: web}");
    let other = [("host", "B.example:81")];
    assert_eq!(key_of(&router, &request("GET /x", &other)), key(&router, "GET /x"));
    assert!(!sent(&router, "GET /x", &other).headers.contains_key("host"));
    assert_ne!(key_of(&router, &request("GET /kept", &other)), key(&router, "GET /kept"));
    assert_eq!(sent(&router, "GET /kept", &other).headers["host"], "b.example:81");
    assert_eq!(sent(&router, "GET http://c.example/kept", &other).headers["host"], "c.example");
}

#[test]
fn routes_share_entries_unless_their_settings_can_change_the_response() {
    let key_under =
        |settings: &str| key(&router(&format!("{{origin: web, {settings}}}")), "GET /x");
    assert_eq!(key_under("read_only: true, ttl: {default: 1h}"), key_under(""));
    let mut keys = [
        "",
        "request_headers: {set: {x-tenant: a}}",
        "request_headers: {set: {x-tenant: b}}",
        "request_headers: {remove: [cookie]}",
        "vary: [origin]",
        "accept_classes: [image/webp]",
        "set_cookie: store",
        "authorize: origin",
        "ttl: {force: 1h}",
        "query: {unkeyed: [session]}",
    ]
    .map(key_under);
    keys.sort();
    assert!(keys.windows(2).all(|pair| pair[0] != pair[1]), "{keys:?}");
}

/// A change here would leave every upgraded cache cold.
#[test]
fn a_digested_key_keeps_its_spelling() {
    let router = router("{origin: web, vary: [origin], request_headers: {set: {a: b}}}");
    assert_eq!(
        key(&router, "GET /x").unwrap(),
        "http://web:9000 #065b58ddb84acde7964067b348a82c99 /x"
    );
}

#[test]
fn no_dot_segment_reaches_the_origin() {
    let router = router("{prefix: /img, strip_prefix: true, origin: deep}, {origin: web}");
    for path in [
        "/a/../b",
        "/a/..",
        "/./../a",
        "/a%2f.%2fb",
        "/a/%2e%2E/b",
        "/a/.%2e%2fb",
        "/a%2F..%2Fb",
        "/a\\..\\b",
        "/a/..%5Cb",
        "/a/..;x/b",
        "/a/..%00",
        "/img../b",
        "/img%2e./b",
        "/img.",
    ] {
        assert_eq!(key(&router, &format!("GET {path}")), Err(400), "{path}");
    }
    for path in ["/.well-known/a", "/a../b", "/a/...", "/a/..b", "/a?b=/../c", "/img.jpg"] {
        assert!(key(&router, &format!("GET {path}")).is_ok(), "{path}");
    }
}

#[test]
fn a_request_must_name_one_valid_host() {
    let router = router("{origin: web}");
    for host in ["a/b", "a b", "u@a", "a:8x", "a:1:2", "[::1", "[a/]", ":81", "a,b"] {
        assert_eq!(key_of(&router, &request("GET /", &[("host", host)])), Err(400), "{host}");
    }
    assert_eq!(key_of(&router, &request("GET /", &[("host", "a"), ("host", "a")])), Err(400));

    let mut hostless = request("GET /", &[]);
    hostless.headers.clear();
    assert_eq!(key_of(&router, &hostless), Err(400));
    hostless.version = Version::HTTP_10;
    assert!(key_of(&router, &hostless).is_ok());

    let mut second = request("GET https://b.example/", &[]);
    second.version = Version::HTTP_2;
    assert_eq!(key_of(&router, &second), Err(400));
    second.headers.clear();
    assert!(key_of(&router, &second).is_ok());
}

#[test]
fn what_cannot_be_proxied_is_refused() {
    let router = router("{origin: web, request_headers: {set: {x-key: secret}}}");
    assert!(key(&router, &format!("GET /{}", "a".repeat((16 << 10) - 1))).is_ok());
    assert_eq!(key(&router, &format!("GET /{}", "a".repeat(16 << 10))), Err(414));
    assert_eq!(key(&router, "CONNECT a.example:443"), Err(501));
    assert_eq!(key(&router, "OPTIONS *"), Err(400));
    assert_eq!(key(&router, "GET ftp://a.example/"), Err(400));
    assert_eq!(key(&router, "TRACE /"), Err(403));
}

#[test]
fn queries_are_filtered_by_decoded_name_and_sorted_stably() {
    let target = |rules: &str, query: &str| {
        let router = router(&format!("{{origin: web, query: {{{rules}}}}}"));
        sent(&router, &format!("GET /?{query}"), &[]).uri.to_string()
    };
    assert_eq!(target("ignore: ['utm_*']", "utm%5Fa=1&w=1&utm_b"), "/?w=1");
    assert_eq!(target("ignore: ['utm_*']", "utm_a=1;w=2"), "/");
    assert_eq!(target("keep: [w, h]", "x=1&w=2&h=3"), "/?w=2&h=3");
    assert_eq!(target("sort: true", "b=2&a=9&b=1&a=1"), "/?a=9&a=1&b=2&b=1");
}

#[test]
fn a_signature_stays_in_the_key_whatever_the_filter() {
    let (router, mut key) = (router("{origin: web, query: {keep: []}}"), Vec::new());
    let signed = "X-Amz-Date=19700101T000100Z&X-Amz-Expires=5&X-Amz-Signature=ab";
    let routed = router.route(&request(&format!("GET /x?{signed}"), &[]), &mut key).unwrap();
    assert_eq!(&key[routed.path_at..], format!("/x?{signed}").as_bytes());
    assert_eq!(routed.not_after, Some(Timestamp(65_000)));
}

#[test]
fn a_url_prefix_covers_every_route_that_it_can_reach() {
    let router = router(
        "{host: b.example, origin: bucket}, {prefix: /img/small/, strip_prefix: true, origin: deep}, \
         {prefix: /img/, origin: web, query: {sort: true}}, {prefix: /i, origin: web}",
    );
    let prefixes = |url: &str| -> Vec<String> {
        let scopes = router.prefix_scopes(&format!("http://a.example{url}")).unwrap();
        let shown = scopes.iter().map(|scope| match scope {
            KeyScope::Prefix(key) => String::from_utf8_lossy(key).into_owned(),
            KeyScope::Exact(key) => format!("={}", String::from_utf8_lossy(key)),
        });
        shown.map(|key| key.replace("http://web:9000", "")).collect()
    };
    assert_eq!(prefixes("/img/small/a"), ["/base/a"]);
    assert_eq!(prefixes("/img/"), ["/base/", "/img/"]);
    assert_eq!(prefixes(""), ["/"]);
    assert_eq!(prefixes("/img/a?w="), ["/img/a?", "=/img/a"]);
    assert_eq!(prefixes("/icon?w="), ["/icon?w="]);
    assert_eq!(router.prefix_scopes("http://a.example/x"), Err(Refusal::NO_ROUTE));
}

#[test]
fn any_target_is_refused_or_stays_under_its_base_path_and_its_prefixes() {
    let router = router("{prefix: /p, strip_prefix: true, origin: deep}");
    let pieces = ["/", ".", "..", "%2e", "%2F", "\\", "%", "a", "é", "?", "&", "=", ";", "%70"];
    let has_single_dot =
        |tail: &str| tail.split(['/', '?']).any(|each| matches!(each, "." | "%2e"));
    let (mut random, mut passed) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..3000 {
        let tail: String = (0..random.usize(..7)).filter_map(|_| random.choice(pieces)).collect();
        let Ok(key) = key(&router, &format!("GET /p{tail}")) else { continue };
        let uri = sent(&router, &format!("GET /p{tail}"), &[]).uri;
        let plain = path::decoded(uri.path());
        assert!(plain.starts_with(b"/base/"), "{tail}");
        assert!(
            plain.split(|byte| b"/\\".contains(byte)).all(|segment| segment != b".."),
            "{tail}"
        );
        let cut = tail.floor_char_boundary(random.usize(..=tail.len()));
        // A prefix that ends within or just after a dot does not yet show that the dot will go.
        let start = tail[..cut].trim_end_matches(['.', '%', '2', 'e']);
        let start = if has_single_dot(&tail) { start } else { &tail[..cut] };
        let scopes = router.prefix_scopes(&format!("http://a.example/p{start}")).unwrap();
        assert!(scopes.iter().any(|scope| scope.covers(key.as_bytes())), "{tail} {cut}");
        passed += 1;
    }
    assert!(passed > 1000);
}

#[test]
fn single_dots_are_removed_before_a_route_is_chosen() {
    let router = router("{prefix: /own/, origin: deep}, {origin: web}");
    for (target, upstream) in [
        ("/deb/./Packages?a=/./", "/deb/Packages?a=/./"),
        ("/././a/%2E/.", "/a/"),
        ("/.", "/"),
        ("/./own/a", "/base/own/a"),
    ] {
        assert_eq!(sent(&router, &format!("GET {target}"), &[]).uri, upstream);
    }
}

#[test]
fn a_route_takes_its_hosts_its_suffixes_and_only_its_methods() {
    let router = router(
        "{host: [a.example, b.example], suffix: [.m3u8, .mpd], methods: GET, origin: web}, {origin: web}",
    );
    let route = |line, host| routed(&router, line, &[("host", host)]).route;
    assert_eq!(route("GET /a.m3u8?b.ts", "b.example"), 0);
    assert_eq!(route("HEAD /a%2empd", "a.example"), 0);
    assert_eq!(route("GET /a.ts?b.m3u8", "a.example"), 1);
    assert_eq!(route("PUT /a.m3u8", "c.example"), 1);
    assert_eq!(key(&router, "PUT /a.m3u8"), Err(405));
}

#[test]
fn an_unkeyed_parameter_goes_upstream_whatever_the_filter() {
    let router = router("{origin: web, query: {keep: [w], unkeyed: ['sess*']}}");
    assert_eq!(key(&router, "GET /a?session=1&x=2&w=3"), key(&router, "GET /a?w=3"));
    assert_eq!(key(&router, "GET /a?session=1"), key(&router, "GET /a"));
    assert_eq!(sent(&router, "GET /a?session=1&x=2&w=3", &[]).uri, "/a?session=1&w=3");
}

#[test]
fn a_folder_is_its_index_document_unless_an_sdk_asks() {
    let router = router("{origin: store, index_document: index.html, listings: true}");
    assert_eq!(key(&router, "GET /b/site/"), key(&router, "GET /b/site/index.html"));
    assert_eq!(sent(&router, "GET /b/?v=2", &[]).uri, "/b/index.html?v=2");
    assert_eq!(sent(&router, "GET /b/?list-type=2", &[]).uri, "/b/?list-type=2");
    let sdk = [("authorization", "AWS4-HMAC-SHA256 Signature=0")];
    assert_eq!(sent(&router, "HEAD /b/site/", &sdk).uri, "/b/site/");
}
