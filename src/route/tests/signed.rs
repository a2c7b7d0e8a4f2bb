//! Requests whose signature the origin checks.

use super::*;

const PRESIGNED: &str = "X-Amz-Date=20300101T000000Z&X-Amz-Expires=60&X-Amz-Signature=ab";
const VERSION_2: &str = "AWSAccessKeyId=k&Expires=1893456000&Signature=ab";

fn signing(names: &str) -> String {
    format!(
        "AWS4-HMAC-SHA256 Credential=k/20300101/r/s3/aws4_request, SignedHeaders={names}, Signature=0"
    )
}

#[test]
fn the_headers_that_a_url_signs_are_in_its_key() {
    let router = router("{origin: web}");
    for query in [&format!("X-Amz-SignedHeaders=host%3Bx-amz-token&{PRESIGNED}"), VERSION_2] {
        let line = format!("GET /k?{query}");
        let key = |headers: &[_]| key_of(&router, &request(&line, headers)).unwrap();
        let right = key(&[("x-amz-token", "hunter2")]);
        assert_eq!(right, key(&[("user-agent", "other"), ("x-amz-token", "hunter2")]));
        assert!(right != key(&[]) && right != key(&[("x-amz-token", "guess")]));
        assert!(!right.contains("hunter2"));
        // Entries that were stored under the URL alone are out of reach.
        assert_ne!(key(&[]), format!("http://web:9000/k?{query}"));
        assert_eq!(sent(&router, &line, &[]).uri, *format!("/k?{query}"));
        let scopes = router.url_scopes(&format!("http://a.example/k?{query}")).unwrap();
        assert!(scopes.iter().any(|scope| scope.covers(right.as_bytes())));
    }
}

#[test]
fn a_url_that_signs_only_the_host_is_its_own_key_and_good_for_one_method() {
    let (router, target) =
        (router("{origin: web}"), format!("/k?X-Amz-SignedHeaders=host&{PRESIGNED}"));
    assert_eq!(key(&router, &format!("GET {target}")), Ok(format!("http://web:9000{target}")));
    let bypasses = |method| routed(&router, &format!("{method} {target}"), &[]).bypass;
    assert_eq!([bypasses("GET"), bypasses("HEAD")], [false, true]);
}

#[test]
fn nothing_that_a_clients_key_decrypts_is_shared() {
    const KEY: &str = "x-amz-server-side-encryption-customer-key";
    for route in ["origin: web", "origin: web, authorize: origin", "origin: bucket"] {
        let router = router(&format!("{{{route}}}"));
        assert!(routed(&router, "GET /k", &[(KEY, "a")]).bypass, "{route}");
        assert_eq!(sent(&router, "GET /k", &[(KEY, "a")]).headers[KEY], "a");
    }
    for name in ["x-goog-encryption-key", "x-ms-encryption-key"] {
        assert!(routed(&router("{origin: web}"), "GET /k", &[(name, "a")]).bypass);
    }
    let decrypted = headers(&[("x-amz-server-side-encryption-customer-algorithm", "AES256")]);
    assert!(!routed(&router("{origin: web}"), "GET /k", &[]).may_share(&decrypted));
    let own_key = router(&format!("{{origin: bucket, request_headers: {{set: {{{KEY}: a}}}}}}"));
    let routed = routed(&own_key, "GET /k", &[(KEY, "b")]);
    assert!(routed.may_share(&decrypted) && !routed.bypass);
}

#[test]
fn no_filter_drops_a_signed_parameter() {
    let target = |rules: &str, query: &str, headers: &[_]| {
        let router = router(&format!("{{origin: web, query: {{{rules}}}}}"));
        sent(&router, &format!("GET /k?{query}"), headers)
            .uri
            .query()
            .unwrap_or_default()
            .to_owned()
    };
    let (signed, authorization) = (format!("a=1&{PRESIGNED}&x-id=GetObject"), signing("host"));
    for rules in ["keep: [w]", "ignore: [a, x-id]"] {
        assert_eq!(target(rules, &signed, &[]), signed);
        assert_eq!(target(rules, "a=1", &[("authorization", &authorization)]), "a=1");
    }
    assert_eq!(target("ignore: ['utm_*']", &format!("{signed}&utm_id=1"), &[]), signed);
    assert_eq!(
        target("keep: []", "a=1&rsct=b&se=2030-01-01&sig=c", &[]),
        "rsct=b&se=2030-01-01&sig=c"
    );
    let cloudfront = "b=1&a=2&Expires=1&Signature=c&Key-Pair-Id=d";
    assert_eq!(target("sort: true", cloudfront, &[]), cloudfront);
    assert_eq!(target("sort: true", "a=1&Signature=c&Expires=1", &[]), "Expires=1&Signature=c&a=1");
}

#[test]
fn a_presigned_urls_parameters_cannot_be_unkeyed() {
    let router = router("{origin: web, query: {unkeyed: ['*']}}");
    assert!(
        key(&router, &format!("GET /k?a=1&{PRESIGNED}"))
            .unwrap()
            .ends_with(&format!("a=1&{PRESIGNED}"))
    );
}

#[test]
fn signed_conditions_are_reported_only_where_the_origin_sees_the_signature() {
    let signs = |route: &str, authorization: &str| {
        routed(&router(route), "GET /k", &[("authorization", authorization)]).signs_conditions
    };
    assert!(signs("{origin: web}", &signing("host;range")));
    assert!(signs("{origin: web}", &signing("host;if-match")));
    assert!(signs("{origin: web}", "SharedKey account:abc"));
    assert!(!signs("{origin: web}", &signing("host;x-amz-date")));
    assert!(!signs("{origin: bucket}", &signing("host;range")));
}

#[test]
fn a_signed_header_is_not_normalised_and_so_bypasses_the_cache() {
    let router = router("{origin: web, preserve_host: true}");
    let authorization = signing("accept-encoding;host");
    for (header, bypasses) in [
        (("accept-encoding", "gzip, deflate"), true),
        (("accept-encoding", "identity"), false),
        (("host", "A.example:80"), true),
    ] {
        let headers = [("authorization", &*authorization), header];
        assert_eq!(sent(&router, "GET /k", &headers).headers[header.0], header.1);
        assert_eq!(routed(&router, "GET /k", &headers).bypass, bypasses, "{header:?}");
    }
}

#[test]
fn where_the_origin_judges_all_clients_share_a_key_and_their_signatures_go_upstream() {
    let router = router("{origin: web, authorize: origin}");
    for query in [&format!("{PRESIGNED}&x-id=GetObject"), VERSION_2, "se=2030-01-01&sig=a"] {
        let line = format!("GET /k?versionId=1&{query}");
        assert_eq!(key(&router, &line), key(&router, "GET /k?versionId=1"));
        assert_eq!(sent(&router, &line, &[]).uri, line[4..]);
        assert_eq!(routed(&router, &line, &[]).not_after, None);
    }
}

#[test]
fn only_unmistakable_listings_and_parts_bypass_an_ordinary_route() {
    let router = router("{origin: web}");
    for (query, bypasses) in [
        ("list-type=2", true),
        ("delimiter=/&prefix=a", true),
        ("restype=container&comp=list", true),
        ("partNumber=2", true),
        ("partNumber=AB-12", false),
        ("prefix=a&location=b", false),
    ] {
        assert_eq!(routed(&router, &format!("GET /b?{query}"), &[]).bypass, bypasses, "{query}");
    }
}

#[test]
fn credentials_count_only_if_the_origin_gets_them() {
    let sends = |route: &str, line: &str, headers: &[_]| {
        let router = router(route);
        router.sends_credentials(&routed(&router, line, headers), &request(line, headers))
    };
    let presigned = format!("GET /k?{PRESIGNED}");
    for (line, headers) in [
        ("GET /k", &[("authorization", "Bearer a")][..]),
        ("GET /k", &[("cookie", "a=b")]),
        ("GET /k", &[("x-api-key", "a")]),
        ("GET /k", &[("private-token", "a")]),
        (&presigned, &[]),
    ] {
        assert!(sends("{origin: web}", line, headers), "{line} {headers:?}");
        assert!(!sends("{origin: bucket}", line, headers), "{line} {headers:?}");
    }
    assert!(!sends(
        "{origin: web, request_headers: {remove: cookie}}",
        "GET /k",
        &[("cookie", "a=b")]
    ));
}
