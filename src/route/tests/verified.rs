//! `authorize: {s3_keys}`. Requests are signed by Amazon's own crate.

use std::fs;
use std::time::{Duration, SystemTime};

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    PayloadChecksumKind, PercentEncodingMode, SignableBody, SignableRequest, SignatureLocation,
    SigningSettings, UriPathNormalizationMode, sign,
};
use aws_sigv4::sign::v4::SigningParams;
use bytes::Bytes;
use futures_util::{FutureExt, stream};
use http_body::Frame;
use http_body_util::{BodyExt, Empty, StreamBody};

use super::*;
use crate::route::s3::VerifiedBody;
use crate::route::s3::payload::sha256;

const FILE: &str = "[one]\naws_access_key_id = one\naws_secret_access_key = first\n\
                    [role]\nrole_arn = a\n\
                    [two]\naws_access_key_id = two\naws_secret_access_key = \"second\"\n";

#[derive(Clone, Copy)]
struct SigningClient {
    keys: (&'static str, &'static str),
    service: &'static str,
    /// How many seconds ago it signs.
    age: i64,
    /// It presigns if this is set.
    lifetime: Option<u64>,
}

const CLIENT: SigningClient =
    SigningClient { keys: ("one", "first"), service: "s3", age: 0, lifetime: None };
const PRESIGNER: SigningClient = SigningClient { lifetime: Some(600), ..CLIENT };

impl SigningClient {
    fn sign(self, line: &str, headers: &[(&str, &str)]) -> Parts {
        let mut settings = SigningSettings::default();
        settings.percent_encoding_mode = PercentEncodingMode::Single;
        settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
        match self.lifetime {
            None => settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256,
            Some(_) => settings.signature_location = SignatureLocation::QueryParams,
        }
        settings.expires_in = self.lifetime.map(Duration::from_secs);
        let shift = Duration::from_secs(self.age.unsigned_abs());
        let time = if self.age > 0 { SystemTime::now() - shift } else { SystemTime::now() + shift };
        let identity = Credentials::new(self.keys.0, self.keys.1, None, None, "test").into();
        let params = SigningParams::builder().identity(&identity).region("any").name(self.service);
        let params = params.time(time).settings(settings).build().unwrap().into();
        let (method, target) = line.split_once(' ').unwrap();
        let body = if self.lifetime.is_some() {
            SignableBody::UnsignedPayload
        } else {
            SignableBody::Bytes(b"body")
        };
        let url = format!("http://a.example{target}");
        let signable = SignableRequest::new(method, url, headers.iter().copied(), body).unwrap();
        let mut request = Request::from_parts(request(line, headers), ());
        sign(signable, &params).unwrap().into_parts().0.apply_to_request_http1x(&mut request);
        request.into_parts().0
    }
}

fn verifying() -> (Router, tempfile::NamedTempFile) {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, FILE).unwrap();
    let path = file.path().display();
    let router = router(&format!(
        "{{origin: store, sign_everything: true, authorize: {{s3_keys: '{path}'}}}}"
    ));
    router.load_client_keys().unwrap();
    (router, file)
}

/// S3's code for the refusal, if there is one.
fn refusal(router: &Router, request: &Parts) -> Option<&'static str> {
    let refusal = router.route(request, &mut Vec::new()).err()?;
    assert_eq!(refusal.status, StatusCode::FORBIDDEN);
    Some(refusal.s3_code.unwrap_or("AccessDenied"))
}

#[test]
fn rightful_clients_share_a_key_and_their_signatures_stay_here() {
    let (router, _file) = verifying();
    let other = SigningClient { keys: ("two", "second"), ..CLIENT };
    let headers = [("range", "bytes=0-9"), ("x-amz-meta-a", "b   c"), ("x-amz-meta-a", "d")];
    let requests = [
        CLIENT.sign("GET /b/%C3%A9%20%2B?versionId=a%20b", &headers),
        CLIENT.sign("GET /b/%c3%a9%20+?versionId=a%20b", &[]),
        other.sign("HEAD /b/%C3%A9%20%2B?x-id=HeadObject&versionId=a%20b", &[]),
        PRESIGNER.sign("GET /b/%C3%A9%20%2B?versionId=a%20b", &headers),
    ];
    // The second time, the signing key has been cached.
    for request in requests.iter().chain(&requests) {
        assert_eq!(key_of(&router, request), key_of(&router, &requests[0]));
        let upstream = sent_from(&router, request, "192.0.2.1");
        assert_eq!(upstream.uri, "/b/%C3%A9%20%2B?versionId=a%20b");
        assert!(
            !upstream.headers.keys().any(|name| name == "authorization" || name == "x-amz-date")
        );
    }
}

#[test]
fn only_the_signature_is_taken_out_of_a_presigned_url() {
    let (router, _file) = verifying();
    let request = PRESIGNER.sign("GET /b?policy", &[]);
    assert_eq!(
        sent_from(&router, &request, "192.0.2.1")
            .uri
            .query()
            .map(|query| query.trim_end_matches('=')),
        Some("policy")
    );
}

#[test]
fn no_spelling_of_a_protected_path_takes_an_open_route() {
    let router =
        router("{prefix: /b/own/, origin: store, authorize: {s3_keys: keys}}, {origin: store}");
    for path in ["/b/own/k", "/b/%6fwn%2Fk", "/b/./own/k", "//b/own/k", "/b/%2Fown/k", "/b/own%5Ck"]
    {
        assert_eq!(key(&router, &format!("GET {path}")), Err(403), "{path}");
    }
    assert!(key(&router, "GET /b//open/k").is_ok());
}

#[test]
fn a_doubled_slash_does_not_avoid_the_origins_judgement_either() {
    let router = router("{prefix: /own/, origin: web, authorize: origin}, {origin: web}");
    assert_eq!([key(&router, "GET //own/k"), key(&router, "GET /%2Fown/k")], [Err(403), Err(403)]);
}

#[test]
fn a_header_cannot_be_signed_twice() {
    let (router, _file) = verifying();
    for repeat in ["a;a;", "A;a;"] {
        let mut request = CLIENT.sign("GET /b/k", &[("a", "b")]);
        let authorization = request.headers["authorization"].to_str().unwrap();
        let repeated = authorization.replace("=a;", &format!("={repeat}")).parse().unwrap();
        request.headers.insert("authorization", repeated);
        assert_eq!(refusal(&router, &request), Some("AuthorizationHeaderMalformed"));
    }
}

#[test]
fn an_operator_needs_no_signature() {
    let (router, _file) = verifying();
    let operators = key_of(&router, &request_for("http://a.example/b/k").unwrap());
    assert_eq!(operators.unwrap(), key_of(&router, &CLIENT.sign("GET /b/k", &[])).unwrap());
}

#[test]
fn each_wrong_credential_gets_s3s_code() {
    let (router, _file) = verifying();
    for base in [CLIENT, PRESIGNER] {
        assert_eq!(refusal(&router, &base.sign("GET /b/k", &[])), None);
        for (client, code) in [
            (SigningClient { keys: ("one", "second"), ..base }, "SignatureDoesNotMatch"),
            (SigningClient { keys: ("three", "first"), ..base }, "InvalidAccessKeyId"),
            (SigningClient { service: "sts", ..base }, "AuthorizationHeaderMalformed"),
            (SigningClient { age: -1000, ..base }, "RequestTimeTooSkewed"),
        ] {
            assert_eq!(refusal(&router, &client.sign("GET /b/k", &[])), Some(code));
        }
    }
    for line in
        ["GET /b/k", "OPTIONS /b/k", "GET /b/k?AWSAccessKeyId=one&Expires=9999999999&Signature=a"]
    {
        assert_eq!(refusal(&router, &request(line, &[])), Some("AccessDenied"));
    }
}

#[test]
fn a_header_lasts_a_quarter_of_an_hour_and_a_url_as_long_as_it_says() {
    let (router, _file) = verifying();
    for (age, lifetime, code) in [
        (800, None, None),
        (-800, None, None),
        (1000, None, Some("RequestTimeTooSkewed")),
        (600_000, Some(604_800), None),
        (61, Some(60), Some("AccessDenied")),
        (0, Some(604_801), Some("AuthorizationQueryParametersError")),
    ] {
        let request = SigningClient { age, lifetime, ..CLIENT }.sign("GET /b/k", &[]);
        assert_eq!(refusal(&router, &request), code, "{age} {lifetime:?}");
    }
}

#[test]
fn no_change_to_a_signed_request_passes() {
    fn retarget(request: &mut Parts, from: &str, to: &str) {
        request.uri = request.uri.to_string().replace(from, to).parse().unwrap();
    }
    fn add(request: &mut Parts, name: &'static str, value: &'static str) {
        request.headers.append(name, HeaderValue::from_static(value));
    }
    let changes: [fn(&mut Parts); 9] = [
        |request| request.method = http::Method::DELETE,
        |request| retarget(request, "/k", "/j"),
        |request| retarget(request, "v=1", "v=2"),
        |request| retarget(request, "v=1", "v=1&tagging"),
        |request| _ = request.headers.insert("host", HeaderValue::from_static("b.example")),
        |request| _ = request.headers.remove("if-match"),
        |request| add(request, "if-match", "b"),
        |request| add(request, "x-amz-copy-source", "/b/j"),
        |request| add(request, "connection", "if-match"),
    ];
    let (router, _file) = verifying();
    for client in [CLIENT, PRESIGNER] {
        for (position, change) in changes.iter().enumerate() {
            let mut request = client.sign("PUT /b/k?v=1", &[("if-match", "a")]);
            assert_eq!(refusal(&router, &request), None);
            change(&mut request);
            assert!(refusal(&router, &request).is_some(), "change {position}");
        }
    }
}

#[test]
fn the_file_is_read_again_and_an_unusable_one_changes_nothing() {
    let (router, file) = verifying();
    let after = |change: &dyn Fn() -> std::io::Result<()>| {
        change().unwrap();
        router.reload_client_keys();
        let signed =
            |secret| SigningClient { keys: ("one", secret), ..CLIENT }.sign("GET /b/k", &[]);
        ["first", "newer"].map(|secret| refusal(&router, &signed(secret)).is_none())
    };
    let rotated = FILE.replace("first", "newer");
    assert_eq!(after(&|| Ok(())), [true, false]);
    assert_eq!(after(&|| fs::write(&file, &rotated)), [false, true]);
    assert_eq!(after(&|| fs::write(&file, FILE.replace("= two", "= one"))), [false, true]);
    assert_eq!(after(&|| fs::remove_file(&file)), [false, true]);
    assert!(router.load_client_keys().unwrap_err().contains("cannot be read"));
    assert_eq!(after(&|| fs::write(&file, "")), [false, false]);
    assert!(router.load_client_keys().unwrap_err().contains("no profile"));
}

#[test]
fn a_body_that_differs_from_its_signed_hash_never_arrives_whole() {
    let (router, _file) = verifying();
    assert_eq!(router.expected_payload(0, &PRESIGNER.sign("PUT /b/k", &[])), None);
    let expected = router.expected_payload(0, &CLIENT.sign("PUT /b/k", &[])).unwrap();
    assert_eq!(expected, sha256(b"body"));
    assert!(VerifiedBody::new(Empty::<Bytes>::new(), expected).is_err());

    for (pieces, arrived) in [(["bo", "", "dy"], "body"), (["bo", "", "gy"], "bo")] {
        let frames = pieces.map(|piece| Ok::<_, std::io::Error>(Frame::data(Bytes::from(piece))));
        let (mut body, mismatch) =
            VerifiedBody::new(StreamBody::new(stream::iter(frames)), expected).unwrap();
        let mut received = Vec::new();
        while let Some(Ok(frame)) = body.frame().now_or_never().unwrap() {
            received.extend(frame.into_data().unwrap());
        }
        assert_eq!(received, arrived.as_bytes());
        assert_eq!(mismatch().is_some(), arrived != "body");
    }
}
