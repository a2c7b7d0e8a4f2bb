//! What purges and writes reach.

use super::*;

/// The scopes that a successful write makes out of date.
fn after(router: &Router, line: &str, body: &str) -> Result<Vec<KeyScope>, u16> {
    let request = request(line, &[]);
    let status = |refusal: Refusal| refusal.status.as_u16();
    let route = router.route(&request, &mut Vec::new()).map_err(status)?.route;
    let deleted = match Router::is_bulk_delete(&request) {
        true => router.bulk_deleted(route, &request, body.as_bytes()).map_err(status)?,
        false => None,
    };
    let response = (StatusCode::OK, &HeaderMap::new());
    let changed = router.invalidations(route, &request, response, deleted.as_deref(), true);
    let scopes = changed.iter().map(|changed| match changed {
        Invalidation::Url(url) => router.url_scopes(url).unwrap(),
        Invalidation::Prefix(prefix) => router.prefix_scopes(prefix).unwrap(),
    });
    Ok(scopes.flatten().collect())
}

#[test]
fn a_purge_reaches_the_usual_spellings_of_its_url_and_no_other_url() {
    let router = router("{origin: web}");
    let spellings = [
        "/caf%C3%A9(1)~.jpg?q=%C3%A9",
        "/caf%c3%a9(1)~.jpg?q=%c3%a9",
        "/caf%C3%A9%281%29%7E.jpg?q=é",
    ];
    for purged in spellings.into_iter().chain(["/café(1)~.jpg?q=é"]) {
        let url = format!("http://a.example{purged}");
        for scopes in [router.url_scopes(&url).unwrap(), router.prefix_scopes(&url).unwrap()] {
            assert!(spellings.iter().all(|stored| covers(&router, &scopes, stored)), "{purged}");
            assert!(!covers(&router, &scopes, "/caf%C3%A9(1)~.jpg"));
        }
    }
    assert_eq!(router.url_scopes("http://a.example/a/b-c.jpg?w=1").unwrap().len(), 1);
    assert!(!covers(&router, &router.url_scopes("http://a.example/a%2Fb").unwrap(), "/a/b"));
}

#[test]
fn a_prefix_reaches_routes_that_match_by_suffix_and_those_after_them() {
    let router =
        router("{suffix: .m3u8, origin: deep}, {prefix: /live/, origin: web, vary: origin}");
    let scopes = router.prefix_scopes("http://a.example/live/").unwrap();
    assert!(covers(&router, &scopes, "/live/a.m3u8") && covers(&router, &scopes, "/live/a.ts"));
    assert!(!covers(&router, &scopes, "/other/a.m3u8"));
}

#[test]
fn a_purge_reaches_other_routes_to_the_same_object_but_not_another_tenants() {
    let router = router(
        "{prefix: /own/, strip_prefix: true, origin: web, authorize: origin}, \
         {prefix: /tenant/, strip_prefix: true, origin: web, request_headers: {set: {x-tenant: a}}}, \
         {origin: web}",
    );
    for scopes in
        [router.url_scopes("http://a.example/k"), router.prefix_scopes("http://a.example/k")]
    {
        let reached = ["/k", "/own/k", "/tenant/k"]
            .map(|path| covers(&router, scopes.as_ref().unwrap(), path));
        assert_eq!(reached, [true, true, false]);
    }
}

#[test]
fn a_write_to_an_object_reaches_every_query_of_it_on_every_route() {
    let router = router(
        "{prefix: /public/, strip_prefix: true, origin: store, vary: origin, query: {keep: [v]}}, \
         {origin: store, sign_everything: true}",
    );
    for (line, body) in [
        ("PUT /b/a%26b?x-id=PutObject", ""),
        ("POST /b/a&b?uploadId=1", ""),
        ("DELETE /b/a&b?versionId=1", ""),
        ("POST /b?delete", "<Delete><Object><Key>a&amp;b</Key></Object></Delete>"),
    ] {
        let scopes = after(&router, line, body).unwrap();
        for stale in
            ["/b/a&b", "/b/a%26b?x-id=GetObject", "/b/a&b?versionId=1", "/public/b/a&b?v=2"]
        {
            assert!(covers(&router, &scopes, stale), "{line} left {stale}");
        }
        for other in ["/b/a&bc", "/public/b/a&b/c", "/b/a"] {
            assert!(!covers(&router, &scopes, other), "{line} took {other}");
        }
    }
    for staging in
        ["POST /b/k?uploads", "PUT /b/k?partNumber=1&uploadId=1", "DELETE /b/k?uploadId=1"]
    {
        assert_eq!(after(&router, staging, ""), Ok(Vec::new()));
    }
}

#[test]
fn a_presigned_write_reaches_presigned_reads_and_a_plain_one_only_its_url() {
    let router = router("{origin: web, preserve_host: true}");
    let signed = |signature| {
        format!("/b/k?X-Amz-Date=20300101T000000Z&X-Amz-Expires=9&X-Amz-Signature={signature}")
    };
    let scopes = after(&router, &format!("PUT {}", signed("a")), "").unwrap();
    assert!(covers(&router, &scopes, &signed("b")) && covers(&router, &scopes, "/b/k"));
    let scopes = after(&router, "DELETE /jobs?uploadId=1", "").unwrap();
    assert!(covers(&router, &scopes, "/jobs?uploadId=1"));
    let scopes = after(&router, "POST /b/k?page=1", "").unwrap();
    assert!(covers(&router, &scopes, "/b/k?page=1") && !covers(&router, &scopes, "/b/k"));
}

#[test]
fn a_bulk_delete_may_name_only_what_its_client_could_delete_alone() {
    let router =
        router("{prefix: /b/kept/, origin: store}, {origin: store, sign_everything: true}");
    let list = |key| {
        format!("<Delete><Object><Key>a</Key></Object><Object><Key>{key}</Key></Object></Delete>")
    };
    assert!(after(&router, "POST /b?delete", &list("b")).is_ok());
    assert_eq!(after(&router, "POST /b?delete", &list("kept/a")), Err(403));
    assert_eq!(after(&router, "POST /b?delete", &list("x/../kept/a")), Err(403));
    for bucket in ["/b%2F", "/b//", "/%62/%2f"] {
        assert_eq!(after(&router, &format!("POST {bucket}?delete"), &list("kept/a")), Err(403));
    }
    assert_eq!(after(&router, "POST /b/x?delete", &list("b")), Err(403));
    assert_eq!(after(&router, "POST /b?delete", "<Delete>"), Err(400));
}

#[test]
fn purge_needs_all_that_the_route_asks_for() {
    let router = router(
        "{prefix: /a, origin: web, purge: {from: 192.0.2.0/24, header: {x-key: k}}}, {origin: web}",
    );
    let answer = |line, headers: &[_], address| {
        let answer = router.authorize_purge(&request(line, headers), &peer(address));
        answer.map(|answer| answer.map_err(|refusal| refusal.status.as_u16()))
    };
    let (key, forwarded) = (("x-key", "k"), ("x-forwarded-for", "192.0.2.1"));
    assert_eq!(answer("PURGE /a", &[key], "::ffff:192.0.2.1"), Some(Ok(())));
    assert_eq!(answer("PURGE /a", &[key, forwarded], "10.0.0.1"), Some(Ok(())));
    assert_eq!(answer("PURGE /a", &[key, forwarded], "198.51.100.1"), Some(Err(403)));
    assert_eq!(answer("PURGE /a", &[("x-key", "kk")], "192.0.2.1"), Some(Err(403)));
    assert_eq!(answer("PURGE /a", &[], "192.0.2.1"), Some(Err(403)));
    assert_eq!(answer("PURGE /b", &[key], "192.0.2.1"), None);
    assert_eq!(answer("GET /a", &[key], "192.0.2.1"), None);
}

#[test]
fn a_prefix_purge_needs_the_consent_of_every_route_under_it() {
    let router = router(
        "{prefix: /a/, origin: web, purge: {header: {x-a: a}}}, {prefix: /closed/, origin: web}, \
         {origin: web, purge: {header: {x-b: b}}}",
    );
    let is_allowed = |target: &str, headers: &[_]| {
        let request = request(&format!("PURGE {target}"), headers);
        router.authorize_purge(&request, &peer("192.0.2.1")).unwrap().is_ok()
    };
    let (a, b) = (("x-a", "a"), ("x-b", "b"));
    assert!(is_allowed("/b*", &[b]) && is_allowed("/a/*", &[a]) && is_allowed("/a*", &[a, b]));
    assert!(!is_allowed("/a*", &[b]) && !is_allowed("/./a*", &[b]) && !is_allowed("/*", &[a, b]));
}
