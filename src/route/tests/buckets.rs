use super::*;

#[test]
fn only_reads_of_objects_are_signed_by_default() {
    let router = router("{origin: bucket}");
    for line in ["GET /a.jpg", "HEAD /a//b", "GET /a?versionId=3&v=2"] {
        assert!(key(&router, line).is_ok(), "{line}");
    }
    for line in [
        "PUT /a",
        "DELETE /a",
        "POST /a",
        "GET /",
        "GET //",
        "GET /%2F",
        "GET /folder/",
        "GET /?list-type=2",
        "GET /a?acl",
        "GET /a?v=1&%61cl",
        "GET /a?response-content-type=x",
    ] {
        assert_eq!(key(&router, line), Err(403), "{line}");
    }
}

#[test]
fn a_path_style_bucket_cannot_be_listed() {
    let router = router("{prefix: /s/, strip_prefix: true, origin: store}");
    assert!(key(&router, "GET /s/photos/a").is_ok());
    for path in ["/s/", "/s/photos", "/s//photos", "/s/photos/", "/s/photos%2f", "/s/%2F/photos"] {
        assert_eq!(key(&router, &format!("GET {path}")), Err(403), "{path}");
    }
}

#[test]
fn a_route_may_ignore_or_vouch_for_other_parameters() {
    let router = router("{origin: bucket, query: {keep: [rev, 'a*']}}");
    assert_eq!(sent(&router, "GET /a?rev=1&utm=2", &[]).uri, "/a?rev=1");
    assert_eq!(key(&router, "GET /a?acl"), Err(403));
}

#[test]
fn every_spelling_of_an_objects_name_shares_one_entry() {
    let router = router("{origin: bucket}");
    assert_eq!(key(&router, "GET /a+(1)%7e%2fé"), key(&router, "GET /a%2b%281%29~/%C3%A9"));
    assert_eq!(sent(&router, "HEAD /a+b%20c%", &[]).uri, "/a%2Bb%20c%25");
}

#[test]
fn a_clients_credentials_and_directives_are_never_signed() {
    let router = router(
        "{origin: bucket, sign_everything: true, request_headers: {set: {x-amz-request-payer: requester}}}",
    );
    let own = [("authorization", "AWS4"), ("x-amz-date", "1"), ("x-amz-security-token", "t")];
    let copy = [("x-amz-copy-source", "/other/secret")];
    for (line, headers) in [("PUT /a", &own[..]), ("GET /?list-type=2", &own), ("GET /a", &copy)] {
        let upstream = sent(&router, line, headers).headers;
        assert!(headers.iter().all(|(name, _)| !upstream.contains_key(*name)), "{upstream:?}");
        assert_eq!(upstream["x-amz-request-payer"], "requester");
    }
    assert_eq!(key_of(&router, &request("PUT /a", &copy)), Err(403));
    assert_eq!(key(&router, "PUT /a?X-Amz-Acl=public-read"), Err(403));
}
