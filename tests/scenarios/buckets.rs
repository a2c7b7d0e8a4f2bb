//! Private buckets on a real S3 server that verifies signatures, and origins behind TLS.

use std::fs;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use hyper::service::{Service, service_fn};
use hyper_util::rt::TokioIo;
use rustls::pki_types::PrivateKeyDer;
use s3s::auth::SimpleAuth;
use s3s::host::SingleDomain;
use s3s::service::{S3Service, S3ServiceBuilder};
use tempfile::TempDir;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::runtime::Runtime;
use tokio_rustls::TlsAcceptor;

use crate::harness::*;

const KEY: &str = "AKIDFIRST";
const SECRET: &str = "the/first+secret";

/// An S3 server with one bucket, `photos`.
struct Bucket {
    address: SocketAddr,
    state: Arc<Mutex<State>>,
    _runtime: Runtime,
    folder: TempDir,
}

struct State {
    service: S3Service,
    /// The method and target of each request.
    requests: Vec<String>,
}

impl Bucket {
    fn start() -> Self {
        Self::behind(None)
    }

    fn behind(tls: Option<TlsAcceptor>) -> Self {
        let folder = TempDir::new().unwrap();
        fs::create_dir(folder.path().join("photos")).unwrap();
        let state = State { service: service(&folder, KEY, SECRET), requests: Vec::new() };
        let state = Arc::new(Mutex::new(state));
        let runtime = Runtime::new().unwrap();
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let (address, shared) = (listener.local_addr().unwrap(), state.clone());
        runtime.spawn(async move {
            while let Ok((tcp, _)) = listener.accept().await {
                tcp.set_nodelay(true).unwrap();
                let (tls, state) = (tls.clone(), shared.clone());
                tokio::spawn(async move {
                    match tls {
                        Some(tls) => serve(tls.accept(tcp).await.ok()?, state).await,
                        None => serve(tcp, state).await,
                    }
                });
            }
        });
        Self { address, state, _runtime: runtime, folder }
    }

    fn put(&self, key: &str, content: &[u8]) {
        let path = self.folder.path().join("photos").join(key);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    fn accept_only(&self, key: &str, secret: &str) {
        self.state.lock().unwrap().service = service(&self.folder, key, secret);
    }

    fn requests(&self) -> Vec<String> {
        self.state.lock().unwrap().requests.clone()
    }

    /// A path-style origin that names the bucket, with the right key in the environment.
    fn setup(&self) -> Setup {
        Setup::for_url(&format!("http://{}/photos", self.address))
            .set("origins.main.s3", "{region: eu-west-1}")
            .route("ttl", "{default: 1h, negative: 1h}")
            .variable("AWS_ACCESS_KEY_ID", KEY)
            .variable("AWS_SECRET_ACCESS_KEY", SECRET)
    }

    /// Writes a file beside the bucket, and returns its path.
    fn file(&self, name: &str, text: &str) -> String {
        let path = self.folder.path().join(name);
        fs::write(&path, text).unwrap();
        path.display().to_string()
    }

    fn write_credentials(&self, key: &str, secret: &str) -> String {
        let text = format!("[default]\naws_access_key_id={key}\naws_secret_access_key={secret}\n");
        self.file("credentials", &text)
    }
}

fn service(folder: &TempDir, key: &str, secret: &str) -> S3Service {
    let mut builder = S3ServiceBuilder::new(s3s_fs::FileSystem::new(folder.path()).unwrap());
    builder.set_auth(SimpleAuth::from_single(key, secret));
    builder.set_host(SingleDomain::new("s3.test").unwrap());
    builder.build()
}

async fn serve(io: impl AsyncRead + AsyncWrite + Unpin, state: Arc<Mutex<State>>) -> Option<()> {
    let service = service_fn(move |request: http::Request<hyper::body::Incoming>| {
        let mut state = state.lock().unwrap();
        state.requests.push(format!("{} {}", request.method(), request.uri()));
        Service::call(&state.service, request)
    });
    let builder = hyper::server::conn::http1::Builder::new();
    builder.serve_connection(TokioIo::new(io), service).await.ok()
}

#[test]
fn awkward_keys_are_signed_as_they_are_sent() {
    let bucket = Bucket::start();
    let proxy = bucket.setup().start();
    for (key, target) in [
        ("a+b.jpg", "/a+b.jpg"),
        ("c+d.jpg", "/c%2bd.jpg"),
        ("a b.jpg", "/a%20b.jpg"),
        ("(it's)!*@.jpg", "/(it's)!*@.jpg"),
        ("a=1&b;c,d:e$~.jpg", "/a=1&b;c,d:e$~.jpg"),
        ("100%.jpg", "/100%25.jpg"),
        ("%41.jpg", "/%2541.jpg"),
        ("what?#.jpg", "/what%3F%23.jpg"),
        ("two//slashes.jpg", "/two//slashes.jpg"),
        ("one/slash.jpg", "/one%2Fslash.jpg"),
        ("żółw 猫.jpg", "/%C5%BC%C3%B3%C5%82w%20%E7%8C%AB.jpg"),
        ("é.jpg", "/é.jpg"),
    ] {
        bucket.put(key, key.as_bytes());
        proxy.get(target).send().assert_whole(key.as_bytes());
        proxy.get(target).send().assert_whole(key.as_bytes()).assert_hit();
    }
    assert!(bucket.requests().contains(&"GET /photos/two//slashes.jpg".to_owned()));
}

#[test]
fn a_bucket_named_by_its_host_is_signed_for_that_host() {
    let bucket = Bucket::start();
    bucket.put("a+b.jpg", b"picture");
    let setup = bucket.setup().set("origins.main.url", &format!("http://{}", bucket.address));
    let setup = setup.set("origins.main.s3.path_style", "false");
    let proxy = setup.route("host", "photos.s3.test").route("preserve_host", "true").start();
    proxy.get("/a+b.jpg?v=1+2").header("Host", "photos.s3.test").send().assert_whole(b"picture");
    assert_eq!(bucket.requests(), ["GET /a%2Bb.jpg?v=1%202"]);
}

#[test]
fn ranges_fetch_only_their_blocks_and_then_hit() {
    let (bucket, video) = (Bucket::start(), blob(3 * BLOCK + 100, 1));
    bucket.put("video", &video);
    let proxy = bucket.setup().start();
    let middle = BLOCK + 10..BLOCK + 20;
    proxy.get("/video").span(middle.clone()).send().assert_part(&video, middle.clone());
    proxy.get("/video").range("-50").send().assert_part(&video, video.len() - 50..video.len());
    proxy.get("/video").span(middle.clone()).send().assert_part(&video, middle).assert_hit();
    assert!(proxy.metric("tenure_origin_bytes_total", &[]) < video.len() as f64);
    proxy.get("/video").send().assert_whole(&video);
}

#[test]
fn a_head_stays_a_head() {
    let bucket = Bucket::start();
    bucket.put("o", b"12345");
    let answer = bucket.setup().start().call("HEAD", "/o").send();
    assert_eq!((answer.status, answer.header("content-length")), (200, Some("5")));
    assert_eq!(bucket.requests(), ["HEAD /photos/o"]);
}

#[test]
fn a_replaced_object_is_never_mixed_with_its_stored_blocks() {
    let (bucket, old, new) = (Bucket::start(), blob(3 * BLOCK, 1), blob(3 * BLOCK, 2));
    bucket.put("o", &old);
    let proxy = bucket.setup().start();
    proxy.get("/o").span(BLOCK..BLOCK + 1).send().assert_part(&old, BLOCK..BLOCK + 1);
    bucket.put("o", &new);
    proxy.get("/o").send().assert_whole(&new);
    proxy.get("/o").send().assert_whole(&new).assert_hit();
}

#[test]
fn rotated_credentials_fail_no_request() {
    let bucket = Bucket::start();
    bucket.put("before", b"1");
    bucket.put("after", b"2");
    let file = bucket.write_credentials(KEY, SECRET);
    let proxy = bucket.setup().set("origins.main.s3.credentials.file", &file).start();
    proxy.get("/before").send().assert_whole(b"1");
    bucket.write_credentials("AKIDSECOND", "the second secret");
    bucket.accept_only("AKIDSECOND", "the second secret");
    proxy.get("/after").send().assert_whole(b"2");
}

#[test]
fn a_wrong_secret_is_named_but_neither_shown_nor_stored() {
    let bucket = Bucket::start();
    bucket.put("o", b"picture");
    bucket.accept_only(KEY, "another secret");
    let proxy = bucket.setup().route("ttl", "{override: 1h, negative: 1h}").start();
    let answer = proxy.get("/o").send();
    assert_eq!(answer.status, 502);
    assert!(answer.text().contains("the secret key is wrong"), "{}", answer.text());
    assert_eq!(proxy.call("HEAD", "/o").send().status, 403);
    let explains =
        |line: &String| line.contains("SignatureDoesNotMatch") && line.contains("environment");
    eventually("the log says why", || proxy.log().iter().any(explains));
    assert!(!answer.text().contains(SECRET) && !proxy.log().concat().contains(SECRET));

    bucket.accept_only(KEY, SECRET);
    proxy.get("/o").send().assert_whole(b"picture");
}

#[test]
fn writes_listings_and_escapes_never_reach_the_bucket() {
    let bucket = Bucket::start();
    let proxy = bucket.setup().start();
    for method in ["PUT", "POST", "DELETE"] {
        assert_eq!(proxy.call(method, "/o").body("x").send().status, 403, "{method}");
    }
    for target in ["/", "/?list-type=2", "/folder/", "/%2F", "/folder%2f", "/o?acl", "/o?%61cl"] {
        assert_eq!(proxy.get(target).send().status, 403, "{target}");
    }
    for target in ["/../other/o", "/%2e%2e/other/o", "/..%2Fother/o"] {
        assert_eq!(proxy.get(target).send().status, 400, "{target}");
    }
    assert_eq!(bucket.requests(), [""; 0]);
}

#[test]
fn a_route_that_signs_everything_can_write_and_list() {
    let bucket = Bucket::start();
    bucket.put("a+b", b"old");
    let proxy = bucket.setup().route("sign_everything", "true").start();
    proxy.get("/a+b").send().assert_whole(b"old");
    let written = proxy.call("PUT", "/a+b").header("Content-Type", "image/png").body("new").send();
    assert_eq!(written.status, 200, "{}", written.text());
    proxy.get("/a+b").send().assert_whole(b"new");
    assert!(proxy.get("/?list-type=2&prefix=a%2B").send().text().contains("<Key>a+b</Key>"));
}

#[test]
fn a_wrong_region_is_named_in_the_answer_and_the_log() {
    let origin = Origin::start();
    origin.put("/b/o", Object::status(301).with("x-amz-bucket-region", "us-west-2"));
    let setup = Setup::new(&origin).set("origins.main.s3", "{region: eu-west-1}");
    let setup = setup.variable("AWS_ACCESS_KEY_ID", KEY).variable("AWS_SECRET_ACCESS_KEY", SECRET);
    let proxy = setup.start();
    let answer = proxy.get("/b/o").send();
    assert_eq!(answer.status, 502);
    assert!(answer.text().contains("the bucket is in us-west-2"), "{}", answer.text());
    assert!(proxy.says("the bucket is in us-west-2").contains("s3.region is eu-west-1"));
}

#[test]
fn an_upload_is_stored_whichever_way_an_sdk_protects_its_body() {
    const DIGEST: &str = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
    const CHECKSUM: &str = "x-amz-checksum-crc32:NSRBwg==\r\n";
    let bucket = Bucket::start();
    let proxy = bucket.setup().route("sign_everything", "true").start();
    let chunks = |mark: &str, trailer: &str| format!("3{mark}\r\nabc\r\n0{mark}\r\n{trailer}\r\n");
    let signed = format!(";chunk-signature={DIGEST}");
    let signed_trailer = format!("{CHECKSUM}x-amz-trailer-signature:{DIGEST}\r\n");
    for (method, body) in [
        (DIGEST, "abc".to_owned()),
        ("STREAMING-UNSIGNED-PAYLOAD-TRAILER", chunks("", CHECKSUM)),
        ("STREAMING-AWS4-HMAC-SHA256-PAYLOAD", chunks(&signed, "")),
        ("STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER", chunks(&signed, &signed_trailer)),
    ] {
        let target = format!("/{method}");
        let mut put = proxy.call("PUT", &target).header("x-amz-content-sha256", method);
        put = put.header("x-amz-meta-author", "żółw");
        if method.starts_with("STREAMING") {
            put = put.header("Content-Encoding", "aws-chunked");
            put = put.header("x-amz-decoded-content-length", "3");
        }
        if method.ends_with("TRAILER") {
            put = put.header("x-amz-trailer", "x-amz-checksum-crc32");
        }
        if method != "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" {
            let damaged = put.clone().body(body.replacen("abc", "abd", 1)).send();
            assert!(damaged.status >= 400, "the bucket checks {method}");
        }
        let written = put.body(body).send();
        assert_eq!(written.status, 200, "{method}: {}", written.text());
        proxy.get(&target).send().assert_whole(b"abc");
    }
}

#[test]
fn an_https_origin_is_used_only_under_a_trusted_certificate_for_its_name() {
    let [own, stranger] =
        [(); 2].map(|()| rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap());
    let key = PrivateKeyDer::try_from(own.signing_key.serialize_der()).unwrap();
    #[expect(deprecated, reason = "ring is the only provider in this build")]
    let config = rustls::ServerConfig::builder().with_no_client_auth();
    let config = config.with_single_cert(vec![own.cert.der().clone()], key).unwrap();
    let bucket = Bucket::behind(Some(Arc::new(config).into()));
    bucket.put("o", b"picture");
    let fetch = |host: &str, trusted: &rcgen::Certificate| {
        let url = format!("https://{host}:{}/photos", bucket.address.port());
        let setup = bucket.setup().set("origins.main.url", &url);
        let proxy =
            setup.set("origins.main.ca_file", &bucket.file("ca.pem", &trusted.pem())).start();
        proxy.get("/o").send()
    };
    for (answer, reason) in [
        (fetch("127.0.0.1", &stranger.cert), "no trusted authority issued it"),
        (fetch("localhost", &own.cert), "it is for another name"),
    ] {
        assert_eq!(answer.status, 502);
        assert!(answer.text().contains(reason), "{}", answer.text());
    }
    assert_eq!(bucket.requests(), [""; 0]);
    fetch("127.0.0.1", &own.cert).assert_whole(b"picture");
}
