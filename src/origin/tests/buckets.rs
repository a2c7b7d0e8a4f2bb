//! Requests to a bucket: what is signed, and what happens when it refuses or fails.

use super::mock::*;
use crate::origin::OriginError;
use crate::origin::budget::RETRY_RESERVE;

fn with_key(bucket: &MockOrigin) -> TestClient {
    ClientSetup::with_key(bucket).start()
}

#[test]
fn a_request_goes_out_in_canonical_spelling_with_its_amazon_headers_signed() {
    scenario(async {
        let bucket = MockOrigin::start(|_| ok(""));
        let mut asked = request("HEAD //a+b(1).jpg");
        asked.headers.insert("x-amz-request-payer", "requester".parse().unwrap());
        with_key(&bucket).client.fetch(0, &asked).await.unwrap();
        let seen = &bucket.seen()[0];
        assert_eq!(seen.line(), "HEAD //a%2Bb%281%29.jpg");
        assert_eq!(seen.header("x-amz-security-token"), Some("session"));
        let covered = "/eu-west-1/s3/aws4_request, SignedHeaders=host;x-amz-content-sha256;\
                       x-amz-date;x-amz-request-payer;x-amz-security-token,";
        assert!(seen.header("authorization").unwrap().contains(covered), "{}", seen.head);
    });
}

#[test]
fn a_rejected_secret_is_an_error_that_quotes_nothing_from_the_bucket() {
    scenario(async {
        let bucket = MockOrigin::start(|_| refusal("403 Forbidden", "SignatureDoesNotMatch"));
        let error = with_key(&bucket).get().await.unwrap_err();
        let words = "the origin rejected the proxy's credentials: SignatureDoesNotMatch \
                     (the secret key is wrong)";
        assert_eq!((error.status().as_u16(), error.to_string()), (502, words.into()));
        assert_eq!(bucket.seen().len(), 1, "the same credentials are not sent twice");
    });
}

#[test]
fn any_other_refusal_passes_whole_but_may_not_be_stored() {
    scenario(async {
        let document = format!("<Error><Code>AccessDenied</Code>{}</Error>", " ".repeat(100_000));
        let sent = document.clone();
        let bucket =
            MockOrigin::start(move |_| reply("403 Forbidden\r\nCache-Control: max-age=9", &sent));
        let response = with_key(&bucket).ask("GET /a").await.unwrap();
        assert_eq!((response.status().as_u16(), response.body()), (403, &document));
        assert_eq!(response.headers()["cache-control"], "no-store");
    });
}

#[test]
fn a_bucket_that_throttles_is_asked_again_on_the_same_connection() {
    scenario(async {
        let bucket = MockOrigin::start(|seen| match seen.number {
            0 => refusal("503 Slow Down", "SlowDown"),
            1 => reply("429 Too Many Requests", "wait"),
            _ => ok("object"),
        });
        let rig = with_key(&bucket);
        assert_eq!(rig.get().await.unwrap(), "object");
        assert_eq!((bucket.connections(), rig.count("retries")), (vec![0; 3], 2));
    });
}

#[test]
fn back_off_is_bounded_and_only_for_reads_from_a_bucket() {
    scenario(async {
        for (signs, line, status, requests) in [
            (true, "GET /a", "503 Slow Down", 4),
            (true, "GET /a", "503 Slow Down\r\nRetry-After: 18446744073709551615", 1),
            (true, "GET /a", "500 Internal Error", 4),
            (true, "GET /a", "502 Bad Gateway", 4),
            (true, "GET /a", "504 Gateway Timeout", 4),
            (true, "GET /a", "501 Not Implemented", 1),
            (true, "POST /a", "500 Internal Error", 1),
            (true, "DELETE /a", "503 Slow Down", 1),
            (false, "GET /a", "503 Slow Down", 1),
        ] {
            let origin = MockOrigin::start(|_| reply(status, "later"));
            let rig = if signs { with_key(&origin) } else { TestClient::to(&origin) };
            assert_eq!(rig.ask(line).await.unwrap().body(), "later");
            assert_eq!(origin.seen().len(), requests, "{line} and {status}");
        }
    });
}

#[test]
fn a_bucket_that_is_down_is_retried_only_within_the_budget() {
    scenario(async {
        let bucket = MockOrigin::start(|_| refusal("500 Internal Error", "InternalError"));
        let rig = with_key(&bucket);
        futures_util::future::join_all((0..100).map(|_| rig.get())).await;
        assert_eq!(bucket.seen().len(), 100 + 10 + RETRY_RESERVE as usize);
        assert_eq!(rig.count("retries_denied"), 100);
    });
}

#[test]
fn a_wrong_region_is_an_error_that_names_the_right_one() {
    scenario(async {
        let malformed = "<Code>AuthorizationHeaderMalformed</Code><Region>us-west-2</Region>";
        for (status, document, region) in [
            ("301 Moved\r\nx-amz-bucket-region: us-west-2", "", "us-west-2"),
            ("301 Moved", "<Code>PermanentRedirect</Code>", "another region"),
            ("400 Bad Request\r\nx-amz-bucket-region: us-west-2", "", "us-west-2"),
            ("400 Bad Request", malformed, "us-west-2"),
        ] {
            let rig = with_key(&MockOrigin::start(move |_| reply(status, document)));
            assert_eq!(rig.get().await, Err(OriginError::WrongRegion(region.into())), "{status}");
        }
        for status in ["400 Bad\r\nx-amz-bucket-region: eu-west-1", "301 Moved\r\nLocation: /b"] {
            let rig = with_key(&MockOrigin::start(move |_| reply(status, "passed on")));
            assert_eq!(rig.get().await.unwrap(), "passed on");
        }
    });
}

#[test]
fn a_denial_does_not_name_the_account() {
    scenario(async {
        let document = "<Error><Code>AccessDenied</Code><Message>User: arn:aws:iam::123456789012:\
                        user/u is not authorized to perform: s3:ListBucket</Message></Error>";
        let bucket = MockOrigin::start(|_| reply("403 Forbidden", document));
        let response = with_key(&bucket).ask("GET /a").await.unwrap();
        let text = response.body();
        assert!(text.contains("<Code>AccessDenied</Code>") && !text.contains("1234"), "{text}");
        assert_eq!(response.headers()["content-length"], text.len().to_string());
    });
}

/// Uploads `body` with these header lines, and returns what the bucket saw.
async fn upload(lines: &str, body: &str) -> Result<SeenRequest, OriginError> {
    let bucket = MockOrigin::start(|_| ok(""));
    let text =
        format!("PUT /k HTTP/1.1\r\n{lines}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    let (request, _client) = incoming(&text).await;
    with_key(&bucket).send(request).await.map(|_| bucket.seen().remove(0))
}

#[test]
fn an_upload_is_signed_with_the_payload_hash_that_its_client_declared() {
    scenario(async {
        for hash in [&"ab".repeat(32), "UNSIGNED-PAYLOAD", "STREAMING-UNSIGNED-PAYLOAD-TRAILER"] {
            let lines = format!("x-amz-content-sha256: {hash}\r\nx-amz-meta-name: żółw");
            let seen = upload(&lines, "body").await.unwrap();
            assert_eq!((seen.header("x-amz-content-sha256"), &*seen.body), (Some(hash), "body"));
            assert!(seen.header("authorization").unwrap().contains(";x-amz-meta-name;"));
        }
        let unknown = upload("x-amz-content-sha256: STREAMING-NEW", "body").await.unwrap_err();
        assert_eq!(unknown.status(), 400);
    });
}

#[test]
fn signed_chunks_reach_the_bucket_as_a_plain_body_or_not_at_all() {
    scenario(async {
        let lines = "x-amz-content-sha256: STREAMING-AWS4-HMAC-SHA256-PAYLOAD\r\n\
                     content-encoding: aws-chunked, gzip\r\nx-amz-decoded-content-length: 3";
        let body = "3;chunk-signature=1\r\nabc\r\n0;chunk-signature=2\r\n\r\n";
        let seen = upload(lines, body).await.unwrap();
        let names = ["x-amz-content-sha256", "content-encoding", "content-length"];
        assert_eq!(names.map(|name| seen.header(name).unwrap()), ["UNSIGNED-PAYLOAD", "gzip", "3"]);
        assert_eq!((seen.header("x-amz-decoded-content-length"), &*seen.body), (None, "abc"));
        assert_eq!(upload(lines, &body[..26]).await.unwrap_err(), OriginError::UploadFailed);
    });
}
