//! TLS and HTTP/2 for clients.

use std::fs;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::{Request, Version};
use http_body_util::{BodyExt, Empty};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustix::process::Signal;
use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, RootCertStore};
use tempfile::TempDir;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::harness::*;

/// Writes `NAME.crt` and `NAME.key`, for that name and its subdomains.
fn issue(folder: &TempDir, name: &str) -> CertificateDer<'static> {
    let issued =
        rcgen::generate_simple_self_signed([name.to_owned(), format!("*.{name}")]).unwrap();
    fs::write(folder.path().join(format!("{name}.crt")), issued.cert.pem()).unwrap();
    fs::write(folder.path().join(format!("{name}.key")), issued.signing_key.serialize_pem())
        .unwrap();
    issued.cert.der().clone()
}

fn with_tls(origin: &Origin, folder: &TempDir, names: &[&str]) -> Proxy {
    let folder = folder.path().display();
    let files = |name| format!("{{certificate: {folder}/{name}.crt, key: {folder}/{name}.key}}");
    let tls = names.iter().map(files).collect::<Vec<_>>().join(", ");
    Setup::new(origin).set("listen", &format!("[{{address: '127.0.0.1:0', tls: [{tls}]}}]")).start()
}

async fn handshake(
    address: SocketAddr,
    name: &'static str,
    trusted: &CertificateDer<'static>,
    protocol: &str,
) -> std::io::Result<TlsStream<TcpStream>> {
    start_tls(TcpStream::connect(address).await?, name, trusted, protocol).await
}

async fn start_tls(
    socket: TcpStream,
    name: &'static str,
    trusted: &CertificateDer<'static>,
    protocol: &str,
) -> std::io::Result<TlsStream<TcpStream>> {
    let mut roots = RootCertStore::empty();
    roots.add(trusted.clone()).unwrap();
    #[expect(deprecated, reason = "ring is the only provider in this build")]
    let mut config = ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
    config.alpn_protocols = vec![protocol.into()];
    TlsConnector::from(Arc::new(config)).connect(name.try_into().unwrap(), socket).await
}

async fn multiplex(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
) -> http2::SendRequest<Empty<Bytes>> {
    let (sender, connection) =
        http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await.unwrap();
    tokio::spawn(connection);
    sender
}

fn get(url: &str) -> Request<Empty<Bytes>> {
    Request::get(url).header("host", "a.test").body(Empty::new()).unwrap()
}

#[tokio::test]
async fn tls_carries_the_protocol_that_alpn_chose() {
    let (origin, folder) = (Origin::start(), TempDir::new().unwrap());
    let (object, certificate) = (origin.put("/o", Object::random(MIB)), issue(&folder, "a.test"));
    let proxy = with_tls(&origin, &folder, &["a.test"]);

    let stream = handshake(proxy.address, "a.test", &certificate, "http/1.1").await.unwrap();
    let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await.unwrap();
    tokio::spawn(connection);
    let response = sender.send_request(get("/o")).await.unwrap();
    assert!(response.collect().await.unwrap().to_bytes() == object.body());

    let stream = handshake(proxy.address, "a.test", &certificate, "h2").await.unwrap();
    let response = multiplex(stream).await.send_request(get("https://a.test/o")).await.unwrap();
    assert_eq!(response.version(), Version::HTTP_2);
    assert!(response.collect().await.unwrap().to_bytes() == object.body());
    assert_eq!(object.requests().len(), 1);
}

#[tokio::test]
async fn a_proxy_header_comes_before_tls_and_before_the_http2_preface() {
    let (origin, folder) = (Origin::start(), TempDir::new().unwrap());
    let object = origin.put("/o", Object { control: "no-store", ..Object::of("x") });
    let (certificate, folder) = (issue(&folder, "a.test"), folder.path().display());
    let tls = format!("{{certificate: {folder}/a.test.crt, key: {folder}/a.test.key}}");
    for has_tls in [true, false] {
        let setup = Setup::new(&origin).set("trusted_proxies", "127.0.0.1");
        let setup = setup.set("listen", "{address: '127.0.0.1:0', proxy_protocol: true}");
        let proxy = if has_tls { setup.set("listen.tls", &tls) } else { setup }.start();
        let mut socket = TcpStream::connect(proxy.address).await.unwrap();
        socket.write_all(b"PROXY TCP4 192.0.2.7 192.0.2.1 7 443\r\n").await.unwrap();
        let mut sender = match has_tls {
            true => multiplex(start_tls(socket, "a.test", &certificate, "h2").await.unwrap()).await,
            false => multiplex(socket).await,
        };
        assert_eq!(sender.send_request(get("https://a.test/o")).await.unwrap().status(), 200);
        assert_eq!(object.requests().last().unwrap().header("x-forwarded-for"), Some("192.0.2.7"));
    }
}

#[tokio::test]
async fn sni_picks_the_certificate_and_a_reload_renews_it() {
    let (origin, folder) = (Origin::start(), TempDir::new().unwrap());
    let (first, second) = (issue(&folder, "a.test"), issue(&folder, "b.test"));
    let proxy = with_tls(&origin, &folder, &["a.test", "b.test"]);
    let greet = async |name, trusted| handshake(proxy.address, name, trusted, "h2").await.map(drop);
    greet("a.test", &first).await.unwrap();
    greet("img.b.test", &second).await.unwrap();
    let fallback = greet("c.test", &first).await.unwrap_err().to_string();
    assert!(fallback.contains("only valid for") && fallback.contains("a.test"), "{fallback}");

    let renewed = issue(&folder, "b.test");
    proxy.reload();
    greet("b.test", &renewed).await.unwrap();

    fs::copy(folder.path().join("a.test.key"), folder.path().join("b.test.key")).unwrap();
    proxy.signal(Signal::HUP);
    assert!(proxy.says("keeping the old settings").contains("b.test.key: this is not the key of"));
    greet("b.test", &renewed).await.unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn clear_text_http2_streams_are_independent_and_outlive_a_goaway() {
    let (origin, gate) = (Origin::start(), Gate::default());
    origin.put("/slow", Object { hold: Some(Hold::Head(gate.clone())), ..Object::of("slow") });
    origin.put("/cut", Object { cut_at: Some(1000), tag: None, ..Object::random(2000) });
    origin.put("/quick", Object::of("quick"));
    let mut proxy = Setup::new(&origin).start();
    let mut sender = multiplex(TcpStream::connect(proxy.address).await.unwrap()).await;
    let mut fetch = |path: &str| {
        let response = sender.send_request(get(&format!("http://a.test{path}")));
        async { Ok::<_, hyper::Error>(response.await?.collect().await?.to_bytes()) }
    };

    let slow = fetch("/slow");
    gate.await_arrivals(1);
    assert!(fetch("/cut").await.is_err());
    assert_eq!(fetch("/quick").await.unwrap(), "quick");
    proxy.signal(Signal::TERM);
    while fetch("/quick").await.is_ok() {}
    gate.open();
    assert_eq!(slow.await.unwrap(), "slow");
    proxy.await_exit();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn streams_beyond_the_memory_budget_arrive_whole_in_any_order() {
    let origin = Origin::start();
    let sizes = [200_000, 2 * BLOCK + 1].into_iter().cycle().take(40).enumerate();
    let objects: Vec<_> =
        sizes.map(|(n, size)| origin.put(&format!("/{n}"), Object::random(size))).collect();
    // With so many workers, each has a budget of only 2 MiB.
    let proxy = Setup::new(&origin).set("workers", "8").set("storage.memory", "1MiB").start();
    let socket = TokioIo::new(TcpStream::connect(proxy.address).await.unwrap());
    let mut client = http2::Builder::new(TokioExecutor::new());
    client.initial_stream_window_size(32 << 10).initial_connection_window_size(1 << 30);
    let (mut sender, connection) = client.handshake(socket).await.unwrap();
    tokio::spawn(connection);

    // As misses, then as hits, then as ranges.
    for start in [0, 0, 1000] {
        let mut responses = Vec::new();
        for number in 0..objects.len() {
            let mut request = get(&format!("http://a.test/{number}"));
            if start > 0 {
                request.headers_mut().insert("range", format!("bytes={start}-").parse().unwrap());
            }
            responses.push(sender.send_request(request).await.unwrap());
        }
        for (response, object) in responses.into_iter().zip(&objects).rev() {
            let body = tokio::time::timeout(PATIENCE, response.collect()).await.unwrap();
            assert!(body.unwrap().to_bytes() == object.body()[start..]);
        }
        proxy.settle();
    }
}
