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

#[test]
fn listings_can_be_allowed_alone_and_bypass_the_cache() {
    let router = router("{origin: store, listings: true, query: {keep: [versionId]}}");
    for target in ["/", "/b", "/b/?list-type=2&prefix=a%2F", "/b?location", "/b/folder/"] {
        assert!(routed(&router, &format!("GET {target}"), &[]).bypass, "{target}");
        assert_eq!(sent(&router, &format!("GET {target}"), &[]).uri, target);
    }
    for line in ["GET /b?policy", "GET /b?acl&list-type=2", "GET /b?uploads", "PUT /b"] {
        assert_eq!(key(&router, line), Err(403), "{line}");
    }
    assert!(!routed(&router, "GET /b/k?prefix=a", &[]).bypass);
}

#[test]
fn no_filter_turns_one_operation_into_another() {
    let router = router("{origin: store, sign_everything: true, query: {keep: []}}");
    for line in [
        "GET /b/k?partNumber=2",
        "GET /b/k?uploadId=u",
        "PUT /b/k?partNumber=2&uploadId=u",
        "DELETE /b/k?tagging",
        "DELETE /b/k?versionId=1",
    ] {
        let upstream = sent(&router, line, &[]);
        assert_eq!(format!("{} {}", upstream.method, upstream.uri), line);
        assert!(routed(&router, line, &[]).bypass, "{line}");
    }
    assert_eq!(key(&router, "PUT /b/./k"), Err(400));
}

#[test]
fn a_write_keeps_the_directives_that_concern_only_its_object() {
    let router = router("{origin: store, sign_everything: true}");
    let directives = [
        ("x-amz-meta-mtime", "1"),
        ("x-amz-checksum-crc32", "g9zvtw=="),
        ("x-amz-content-sha256", "UNSIGNED-PAYLOAD"),
        ("x-amz-storage-class", "STANDARD_IA"),
        ("x-amz-acl", "private"),
    ];
    let upstream = sent(&router, "PUT /b/k", &directives).headers;
    assert!(directives.iter().all(|(name, value)| upstream[*name] == value), "{upstream:?}");
    let read = sent(&router, "GET /b/k", &directives).headers;
    assert!(directives.iter().all(|(name, _)| !read.contains_key(*name)), "{read:?}");
}

#[test]
fn a_directive_that_reaches_further_is_refused_unless_the_route_allows_it() {
    let status = |settings: &str, header| {
        let router = router(&format!("{{origin: store, sign_everything: true, {settings}}}"));
        key_of(&router, &request("PUT /b/k", &[header])).err()
    };
    for acl in [("x-amz-acl", "public-read"), ("x-amz-grant-read", "id=1")] {
        assert_eq!([status("", acl), status("sign_acls: true", acl)], [Some(403), None]);
    }
    for name in [
        "x-amz-bypass-governance-retention",
        "x-amz-server-side-encryption-aws-kms-key-id",
        "x-amz-rename-source",
        "x-goog-copy-source",
    ] {
        assert_eq!(status("sign_acls: true", (name, "a")), Some(403), "{name}");
        assert_eq!(status(&format!("request_headers: {{remove: {name}}}"), (name, "a")), None);
    }
}

#[test]
fn a_copys_source_must_be_readable_by_the_same_client() {
    let router = router(
        "{prefix: /b/secret/, origin: store, authorize: {s3_keys: keys}}, \
         {prefix: /b/web/, origin: web}, {prefix: /b/, origin: store, sign_everything: true}, \
         {prefix: /p/, strip_prefix: true, origin: bucket, sign_everything: true}",
    );
    let source = |line, source| {
        let headers = [("x-amz-copy-source", source)];
        key_of(&router, &request(line, &headers))?;
        Ok(sent(&router, line, &headers).headers["x-amz-copy-source"].clone())
    };
    assert_eq!(source("PUT /b/k", "b%2Fa+b?versionId=1").unwrap(), "/b/a%2Bb?versionId=1");
    assert_eq!(source("PUT /p/k", "/p/a").unwrap(), "/photos/a");
    for foreign in [
        "other/a",
        "b/secret/a",
        "/b/%73ecret/a",
        "b/web/a",
        "b/x/../secret/a",
        "b/./secret/a",
        "b/a?acl",
        "b/",
        "p/a",
        "arn:aws:s3:::b/a",
    ] {
        assert_eq!(source("PUT /b/k", foreign), Err(403), "{foreign}");
    }
    assert_eq!(key(&router, "PUT /b/k?X-Amz-Copy-Source=b/secret/a"), Err(403));
}

#[test]
fn a_write_with_an_acl_in_its_body_is_refused_where_clients_are_told_apart() {
    let is_signed = |settings: &str, line: &str| {
        let router = router(&format!("{{origin: store, sign_everything: true, {settings}}}"));
        let mut request = request(line, &[]);
        request.extensions.insert(host::FromOperator);
        key_of(&router, &request).is_ok()
    };
    let verified = "authorize: {s3_keys: keys}";
    for line in
        ["PUT /b/k?acl", "PUT /b?%61cl", "PUT /b?policy", "DELETE /b?publicAccessBlock", "POST /b"]
    {
        assert!(!is_signed(verified, line) && !is_signed("sign_acls: false", line), "{line}");
        assert!(
            is_signed(&format!("{verified}, sign_acls: true"), line) && is_signed("", line),
            "{line}"
        );
    }
    for line in ["GET /b/k?acl", "PUT /b/k?tagging", "POST /b?delete", "POST /b/k?uploads"] {
        assert!(is_signed(verified, line), "{line}");
    }
}
