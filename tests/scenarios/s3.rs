//! Object stores and their clients: signatures, writes and listings.

use std::fs;
use std::time::SystemTime;

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    PayloadChecksumKind, SignableBody, SignableRequest, SigningSettings, sign,
};
use aws_sigv4::sign::v4::SigningParams;
use tempfile::NamedTempFile;

use crate::harness::*;

const PRESIGNED: &str = "X-Amz-Date=20990101T000000Z&X-Amz-Expires=60&X-Amz-Signature=ab";

/// A route that signs writes too, to an origin that does not check signatures.
fn writable(origin: &Origin) -> Setup {
    Setup::new(origin)
        .set("origins.main.s3", "{region: auto}")
        .route("sign_everything", "true")
        .route("ttl", "{default: 1h, negative: 1h}")
        .variable("AWS_ACCESS_KEY_ID", "proxy")
        .variable("AWS_SECRET_ACCESS_KEY", "proxy-secret")
}

fn write_keys(file: &NamedTempFile, secret: &str) {
    fs::write(file, format!("[a]\naws_access_key_id=client\naws_secret_access_key={secret}\n"))
        .unwrap();
}

fn verifying(origin: &Origin) -> (Proxy, NamedTempFile) {
    let file = NamedTempFile::new().unwrap();
    write_keys(&file, "right");
    let authorize = format!("{{s3_keys: '{}'}}", file.path().display());
    (writable(origin).route("authorize", &authorize).start(), file)
}

/// A request for `/b/k` whose signature covers `body`. The body itself is not added.
fn signed(proxy: &Proxy, method: &str, secret: &str, body: &[u8]) -> Call {
    let mut settings = SigningSettings::default();
    settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
    let identity = Credentials::new("client", secret, None, None, "test").into();
    let params = SigningParams::builder().identity(&identity).region("auto").name("s3");
    let params = params.time(SystemTime::now()).settings(settings).build().unwrap().into();
    let request = SignableRequest::new(
        method,
        "http://s3.test/b/k",
        [].into_iter(),
        SignableBody::Bytes(body),
    );
    let headers = sign(request.unwrap(), &params).unwrap().into_parts().0.into_parts().0;
    let call = proxy.call(method, "/b/k").header("Host", "s3.test");
    headers.iter().fold(call, |call, header| call.header(header.name(), header.value()))
}

#[test]
fn a_presigned_url_is_a_hit_only_with_the_headers_that_it_signs() {
    let origin = Origin::start();
    origin.put("/b/k", Object::of("text")).script(|request, object| {
        object.status = if request.header("x-amz-token") == Some("right") { 200 } else { 403 };
    });
    let proxy = Setup::new(&origin).start();
    let target = format!("/b/k?X-Amz-SignedHeaders=host%3Bx-amz-token&{PRESIGNED}");
    let with = |token| proxy.get(&target).header("x-amz-token", token).send();
    assert_eq!(with("right").status, 200);
    assert_eq!([with("wrong").status, proxy.get(&target).send().status], [403, 403]);
    with("right").assert_hit();
}

#[test]
fn what_a_clients_key_decrypts_is_never_stored() {
    let origin = Origin::start();
    let object =
        origin.put("/b/k", Object { control: "public, max-age=3600", ..Object::of("text") });
    let proxy = Setup::new(&origin).start();
    for _ in 0..2 {
        proxy.get("/b/k").header("x-amz-server-side-encryption-customer-key", "a").send();
    }
    assert_eq!(object.requests().len(), 2);
    assert_eq!(proxy.inspect("/b/k")["stored"], false);
}

#[test]
fn each_kind_of_write_is_seen_at_once_under_every_query() {
    let origin = Origin::start();
    let object = origin.put("/b/k", Object::of("old"));
    origin.put("/b", Object::of("<DeleteResult/>"));
    let proxy = writable(&origin).start();
    let reads = || ["/b/k", "/b/k?x-id=GetObject"].map(|target| proxy.get(target).send());
    reads();
    for (method, target, body) in [
        ("PUT", "/b/k?x-id=PutObject", "new"),
        ("POST", "/b/k?uploadId=1", "<CompleteMultipartUpload/>"),
        ("DELETE", "/b/k?versionId=1", ""),
        ("POST", "/b?delete", "<Delete><Object><Key>k</Key></Object></Delete>"),
    ] {
        assert!(reads().iter().all(Answer::is_hit));
        object.replace(Object::of(target));
        assert_eq!(proxy.call(method, target).body(body).send().status, 200);
        assert_eq!(origin.requests().last().unwrap().body, body.as_bytes());
        assert!(reads().iter().all(|read| read.text() == target), "{method} {target}");
    }
}

#[test]
fn a_route_that_does_not_sign_drops_more_than_a_url_only_on_the_stores_word() {
    let origin = Origin::start();
    let [bucket, object] = ["/b", "/b/k"].map(|path| origin.put(path, Object::of("")));
    let proxy = Setup::new(&origin).start();
    let list = "<Delete><Object><Key>k</Key></Object></Delete>";
    let presigned = format!("/b/k?{PRESIGNED}");
    for (method, target, body, result) in [
        ("POST", "/b?delete", list, "<?xml version=\"1.0\"?>\n<DeleteResult/>"),
        ("POST", "/b?delete&uploads", "unreadable", "<DeleteResult/>"),
        ("POST", "/b/k?uploadId=1", "<Parts/>", "<CompleteMultipartUploadResult/>"),
        ("PUT", &presigned, "new", ""),
    ] {
        for (answer, framing, survives) in [
            ("<html>a page for any request", Framing::Length, true),
            (result, Framing::Length, false),
            (result, Framing::Chunked, false),
        ] {
            for resource in [&bucket, &object] {
                resource.replace(Object { framing, ..Object::of(answer) });
            }
            proxy.get("/b/k?w=1").send();
            assert_eq!(proxy.call(method, target).body(body).send().text(), answer);
            assert_eq!(proxy.get("/b/k?w=1").send().is_hit(), survives, "{target}: {answer}");
        }
    }
}

/// S3 answers 200 at once, and assembles the object while it holds back the body.
#[test]
fn a_read_during_a_slow_completion_does_not_outlive_it() {
    let (origin, gate) = (Origin::start(), Gate::default());
    let object = origin.put("/b/k", Object::of("old"));
    let hold = Hold::Byte(1, gate.clone());
    object.script(move |request, object| {
        if request.method == "POST" {
            *object = Object {
                framing: Framing::Chunked,
                hold: Some(hold.clone()),
                ..Object::of(" <Done/>")
            };
        }
    });
    let proxy = writable(&origin).start();
    let mut completion = proxy.call("POST", "/b/k?uploadId=1").body("<Parts/>").start();
    completion.read(1);
    assert_eq!(proxy.get("/b/k").send().text(), "old");
    object.replace(Object::of("new"));
    gate.open();
    assert_eq!(completion.finish().unwrap().text(), " <Done/>");
    assert_eq!(proxy.get("/b/k").send().text(), "new");
}

#[test]
fn a_bulk_delete_that_is_too_long_to_check_is_refused() {
    let origin = Origin::start();
    let proxy = writable(&origin).start();
    let length = (2 << 20) + 1;
    let answer =
        proxy.call("POST", "/b?delete").header("Content-Length", &length.to_string()).send();
    assert_eq!((answer.status, origin.requests().len()), (413, 0));
}

#[test]
fn only_verified_clients_get_a_stored_object_and_a_revoked_key_stops_working() {
    let origin = Origin::start();
    let object = origin.put("/b/k", Object::of("text"));
    let (proxy, keys) = verifying(&origin);
    assert_eq!(signed(&proxy, "GET", "right", b"").send().text(), "text");
    signed(&proxy, "GET", "right", b"").send().assert_hit();
    let wrong = signed(&proxy, "GET", "wrong", b"").send();
    assert_eq!((wrong.status, wrong.header("content-type")), (403, Some("application/xml")));
    assert!(wrong.text().contains("<Code>SignatureDoesNotMatch</Code>"), "{}", wrong.text());
    assert_eq!(proxy.get("/b/k").send().status, 403);

    write_keys(&keys, "newer");
    eventually("the new key works", || signed(&proxy, "GET", "newer", b"").send().is_hit());
    assert_eq!(signed(&proxy, "GET", "right", b"").send().status, 403);
    assert_eq!(object.requests().len(), 1);

    // An operator needs no signature.
    assert_eq!(proxy.inspect("/b/k")["stored"], true);
    proxy.purge(&serde_json::json!({"url": proxy.url("/b/k")}));
    assert!(!signed(&proxy, "GET", "newer", b"").send().is_hit());
}

#[test]
fn a_body_that_was_changed_after_signing_is_not_written() {
    let origin = Origin::start();
    let object = origin.put("/b/k", Object::of(""));
    let (proxy, _keys) = verifying(&origin);
    for other in ["evil", ""] {
        let answer = signed(&proxy, "PUT", "right", b"good").body(other).send();
        assert!(answer.text().contains("XAmzContentSHA256Mismatch"), "{}", answer.text());
        assert_eq!((answer.status, object.requests().len()), (400, 0));
    }
    assert_eq!(signed(&proxy, "PUT", "right", b"good").body("good").send().status, 200);
    assert_eq!(object.requests()[0].body, b"good");
}

#[test]
fn the_shortcut_for_hits_verifies_every_request() {
    let origin = Origin::start();
    origin.put("/b/k", Object::of("text"));
    let (proxy, keys) = verifying(&origin);
    let rightful = || signed(&proxy, "GET", "right", b"");
    for _ in 0..10 {
        eventually("the shortcut is taken", || {
            rightful().send().assert_whole(b"text").took_shortcut()
        });
        assert_eq!(signed(&proxy, "GET", "wrong", b"").send().status, 403);
        assert_eq!(proxy.get("/b/k").header("Host", "s3.test").send().status, 403);
        assert_eq!(rightful().header("X-Amz-User-Agent", "unsigned").send().status, 403);
    }
    write_keys(&keys, "newer");
    eventually("the old key is refused", || rightful().send().status == 403);
}
