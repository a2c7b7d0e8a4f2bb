//! Where a bucket's credentials come from, and how they are renewed.

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use tempfile::NamedTempFile;

use super::mock::*;
use crate::config::Credentials;
use crate::origin::OriginError;

const HOUR: Duration = Duration::from_secs(3600);

fn access_key(seen: &SeenRequest) -> &str {
    seen.header("authorization").unwrap().split(['=', '/']).nth(1).unwrap()
}

/// A bucket that names the key of each request it accepts.
fn bucket_rejecting(rejected: &'static str) -> MockOrigin {
    MockOrigin::start(move |seen| {
        match (access_key(seen) == rejected, seen.line().starts_with("HEAD")) {
            (true, true) => reply("403 Forbidden", ""),
            (true, false) => refusal("403 Forbidden", "InvalidAccessKeyId"),
            (false, true) => ok(""),
            (false, false) => ok(access_key(seen)),
        }
    })
}

fn file_holding(text: &str) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    file
}

fn profile(key: &str) -> String {
    format!(
        "[default]\r\naws_access_key_id = WRONG\r\n[ images ]\r\n# aws_access_key_id = WRONG\r\n\
         aws_access_key_id=\"{key}\"\r\nAWS_SECRET_ACCESS_KEY = hush==\r\n[last]\r\naws_session_token=x"
    )
}

fn from_file(bucket: &MockOrigin, file: &NamedTempFile) -> ClientSetup {
    ClientSetup::signing(
        bucket,
        Credentials::File { path: file.path().into(), profile: "images".into() },
    )
}

fn in_an_hour() -> String {
    humantime::format_rfc3339_millis(SystemTime::now() + HOUR).to_string()
}

/// Issues the keys K0, K1 and so on, while `up` holds.
fn sts(up: Rc<Cell<bool>>) -> MockOrigin {
    MockOrigin::start(move |seen| {
        if !up.get() {
            return refusal("400 Bad Request", "ExpiredTokenException");
        }
        ok(&format!(
            "<Credentials><SessionToken>a/b=</SessionToken><SecretAccessKey>hush</SecretAccessKey>\
             <Expiration>{}</Expiration><AccessKeyId>K{}</AccessKeyId></Credentials>",
            in_an_hour(),
            seen.number
        ))
    })
}

fn web_identity(bucket: &MockOrigin, sts: &MockOrigin, token: &NamedTempFile) -> TestClient {
    let (role_arn, token_file) = ("arn:aws:iam::1:role/r".into(), token.path().into());
    let endpoint = Some(sts.url().parse().unwrap());
    ClientSetup::signing(bucket, Credentials::WebIdentity { role_arn, token_file, endpoint })
        .start()
}

#[test]
fn a_rejection_has_the_file_read_again_at_once() {
    scenario(async {
        for line in ["GET /a", "HEAD /a"] {
            let (bucket, file) = (bucket_rejecting("OLD"), file_holding(&profile("OLD")));
            let rig = from_file(&bucket, &file).start();
            assert!(!rig.ask(line).await.is_ok_and(|response| response.status() == 200));
            std::fs::write(&file, profile("NEW")).unwrap();
            assert_eq!(rig.ask(line).await.unwrap().status(), 200);
            assert!(bucket.seen().iter().all(|seen| seen.line() == line));
        }
    });
}

#[test]
fn a_changed_file_is_noticed_and_a_broken_one_is_not_used() {
    scenario(async {
        let (bucket, file) = (bucket_rejecting(""), file_holding(&profile("OLD")));
        let rig = from_file(&bucket, &file).start();
        for (text, expected) in
            [(profile("OLD"), "OLD"), (profile("NEW"), "NEW"), ("[ima".into(), "NEW")]
        {
            std::fs::write(&file, text).unwrap();
            skip(Duration::from_secs(1)).await;
            assert_eq!(rig.get().await.unwrap(), expected);
        }
        assert_eq!(bucket.seen()[0].header("x-amz-security-token"), None);
    });
}

#[test]
fn missing_credentials_fail_at_start_with_their_cause() {
    scenario(async {
        let bucket = bucket_rejecting("");
        let fault = |setup: ClientSetup| setup.try_start().err().unwrap().to_string();
        assert!(
            fault(ClientSetup::signing(&bucket, Credentials::Environment))
                .contains("set AWS_ACCESS_KEY_ID")
        );
        let file = file_holding("[images]\naws_secret_access_key = hush");
        let expected =
            format!("[images] in {}: there is no aws_access_key_id", file.path().display());
        assert!(fault(from_file(&bucket, &file)).ends_with(&expected));
    });
}

#[test]
fn a_web_identity_is_exchanged_once_and_renewed_before_it_expires() {
    scenario(async {
        let up = Rc::new(Cell::new(true));
        let (bucket, sts, token) = (bucket_rejecting(""), sts(up.clone()), file_holding("one+\n"));
        let rig = web_identity(&bucket, &sts, &token);
        assert_eq!(join_all((0..5).map(|_| rig.get())).await, vec![Ok("K0".into()); 5]);
        assert_eq!(bucket.seen()[0].header("x-amz-security-token"), Some("a/b="));
        let form = "Action=AssumeRoleWithWebIdentity&Version=2011-06-15&RoleArn=\
                    arn%3Aaws%3Aiam%3A%3A1%3Arole%2Fr&RoleSessionName=tenure&WebIdentityToken=one%2B";
        assert_eq!(sts.seen().iter().map(|seen| &seen.body).collect::<Vec<_>>(), [form]);

        std::fs::write(&token, "two").unwrap();
        skip(HOUR - Duration::from_secs(120)).await;
        assert_eq!(rig.get().await.unwrap(), "K0", "no request waits for the renewal");
        sts.closed(2).await;
        assert_eq!(rig.get().await.unwrap(), "K1");
        assert!(sts.seen()[1].body.ends_with("=two"));

        up.set(false);
        skip(HOUR - Duration::from_secs(120)).await;
        rig.get().await.unwrap();
        sts.closed(3).await;
        assert_eq!(rig.get().await.unwrap(), "K1", "the old keys serve while STS fails");
    });
}

#[test]
fn a_crowd_that_is_rejected_asks_the_service_once() {
    scenario(async {
        let (sts, token) = (sts(Rc::new(Cell::new(true))), file_holding("token"));
        let bucket = MockOrigin::start(|_| refusal("400 Bad Request", "ExpiredToken"));
        let rig = web_identity(&bucket, &sts, &token);
        for _ in 0..2 {
            let answers = join_all((0..5).map(|_| rig.get())).await;
            assert!(
                answers.iter().all(|answer| matches!(answer, Err(OriginError::Rejected { .. })))
            );
        }
        assert_eq!(sts.seen().len(), 2);
        assert_eq!(access_key(bucket.seen().last().unwrap()), "K1");
    });
}

#[test]
fn without_credentials_nothing_is_sent_and_the_next_try_can_succeed() {
    scenario(async {
        let up = Rc::new(Cell::new(false));
        let (bucket, sts, token) = (bucket_rejecting(""), sts(up.clone()), file_holding("token"));
        let mut setup = ClientSetup::signing(&bucket, Credentials::Environment);
        setup.variables = vec![
            ("AWS_ROLE_ARN", "role".into()),
            ("AWS_WEB_IDENTITY_TOKEN_FILE", token.path().display().to_string()),
            ("AWS_ENDPOINT_URL_STS", sts.url()),
        ];
        let rig = setup.start();
        assert_eq!(rig.get().await, Err(OriginError::NoCredentials));
        assert!(bucket.seen().is_empty());
        up.set(true);
        skip(Duration::from_secs(1)).await;
        assert_eq!(rig.get().await.unwrap(), "K1");
    });
}

#[test]
fn instance_metadata_is_asked_with_a_session_token() {
    scenario(async {
        let service = MockOrigin::start(|seen| {
            match (seen.line(), seen.header("x-aws-ec2-metadata-token")) {
                ("PUT /latest/api/token", None) => ok("ticket"),
                ("GET /latest/meta-data/iam/security-credentials/", Some("ticket")) => {
                    ok("reader\n")
                }
                ("GET /latest/meta-data/iam/security-credentials/reader", Some("ticket")) => {
                    ok(&format!(
                        r#"{{"AccessKeyId":"ROLE","SecretAccessKey":"s","Token":"t","Expiration":"{}"}}"#,
                        in_an_hour()
                    ))
                }
                _ => reply("401 Unauthorized", ""),
            }
        });
        let endpoint = service.url().parse().unwrap();
        let rig =
            ClientSetup::signing(&bucket_rejecting(""), Credentials::InstanceMetadata { endpoint })
                .start();
        assert!(service.seen().is_empty());
        assert_eq!(rig.get().await.unwrap(), "ROLE");
    });
}

fn temporary_keys(id: &str, expiry: &str) -> MockReply {
    ok(&format!(
        r#"{{"AccessKeyId":"{id}","SecretAccessKey":"s","Token":"t","Expiration":"{expiry}"}}"#
    ))
}

#[test]
fn expired_instance_credentials_are_tried_until_the_service_recovers() {
    scenario(async {
        let phase = Rc::new(Cell::new("stale"));
        let shared = phase.clone();
        let service = MockOrigin::start(move |seen| match shared.get() {
            "down" => reply("500 Internal Server Error", ""),
            _ if !seen.line().ends_with("/role") => ok("role"),
            "stale" => temporary_keys("OLD", "2020-01-01T00:00:00Z"),
            _ => temporary_keys("NEW", &in_an_hour()),
        });
        let source = Credentials::InstanceMetadata { endpoint: service.url().parse().unwrap() };
        let rig = ClientSetup::signing(&bucket_rejecting(""), source).start();
        assert_eq!(rig.get().await.unwrap(), "OLD");
        for (next, calls, expected) in [("down", 4, "OLD"), ("up", 7, "NEW")] {
            phase.set(next);
            skip(Duration::from_secs(1)).await;
            assert_eq!(rig.get().await.unwrap(), "OLD", "no request waits for a failing service");
            service.closed(calls).await;
            assert_eq!(rig.get().await.unwrap(), expected);
        }
    });
}

#[test]
fn a_containers_agent_is_asked_with_its_current_token() {
    scenario(async {
        let agent = MockOrigin::start(|seen| {
            assert_eq!(seen.line(), "GET /v1/credentials?id=7");
            temporary_keys(seen.header("authorization").unwrap_or("NONE"), &in_an_hour())
        });
        let file = file_holding("FILE\n");
        let variables = [
            ("AWS_CONTAINER_CREDENTIALS_FULL_URI", agent.url() + "/v1/credentials?id=7"),
            ("AWS_CONTAINER_AUTHORIZATION_TOKEN", "VARIABLE".into()),
            ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", file.path().display().to_string()),
        ];
        let start = |count| {
            let mut setup = ClientSetup::signing(&bucket_rejecting(""), Credentials::Environment);
            setup.variables = variables[..count].into();
            setup.start()
        };
        assert_eq!(start(1).get().await.unwrap(), "NONE");
        assert_eq!(start(2).get().await.unwrap(), "VARIABLE");
        let rig = start(3);
        assert_eq!(rig.get().await.unwrap(), "FILE");

        std::fs::write(&file, "ROTATED").unwrap();
        skip(HOUR - Duration::from_secs(120)).await;
        rig.get().await.unwrap();
        agent.closed(4).await;
        assert_eq!(rig.get().await.unwrap(), "ROTATED");
    });
}
