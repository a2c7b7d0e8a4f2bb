//! A scripted origin on loopback, and a client set up to talk to it.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::io::{BufReader, DuplexStream};
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::watch;
use tokio::task::spawn_local;
use tokio_rustls::TlsAcceptor;

use crate::config::{self, Credentials, Limits, S3};
use crate::origin::dns::DnsResolver;
use crate::origin::origins::LastingOriginState;
use crate::origin::shared::HostEnvironment;
use crate::origin::{Client, OriginBody, OriginError, Origins, SetupError};
use crate::telemetry::Metrics;

/// For a timeout that a test waits out.
pub const BRIEF: Duration = Duration::from_millis(50);
/// For a timeout that must not happen.
const AMPLE: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug)]
pub struct SeenRequest {
    /// Counts from 0, as does `number`.
    pub connection: usize,
    pub number: usize,
    pub head: String,
    pub body: String,
}

impl SeenRequest {
    pub fn line(&self) -> &str {
        self.head.lines().next().unwrap().trim_end_matches(" HTTP/1.1")
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }
}

pub enum MockReply {
    /// Writes this and waits for another request.
    Send(String),
    Close(String),
}

pub fn reply(status: &str, body: &str) -> MockReply {
    MockReply::Send(format!("HTTP/1.1 {status}\r\nContent-Length: {}\r\n\r\n{body}", body.len()))
}

pub fn ok(body: &str) -> MockReply {
    reply("200 OK", body)
}

/// Never answers.
pub fn silence() -> MockReply {
    MockReply::Send(String::new())
}

/// An error document, as a bucket or STS sends it.
pub fn refusal(status: &str, code: &str) -> MockReply {
    reply(status, &format!("<Error><Code>{code}</Code><Token>session</Token></Error>"))
}

#[derive(Clone)]
pub struct MockOrigin {
    pub address: SocketAddr,
    seen: Rc<RefCell<Vec<SeenRequest>>>,
    closed: watch::Sender<usize>,
    script: Rc<dyn Fn(&SeenRequest) -> MockReply>,
}

impl MockOrigin {
    pub fn start(script: impl Fn(&SeenRequest) -> MockReply + 'static) -> Self {
        Self::on(reserve().listen(512).unwrap(), None, script)
    }

    pub fn on(
        listener: TcpListener,
        tls: Option<TlsAcceptor>,
        script: impl Fn(&SeenRequest) -> MockReply + 'static,
    ) -> Self {
        let (address, script) = (listener.local_addr().unwrap(), Rc::new(script));
        let mock = Self { address, seen: Rc::default(), closed: watch::Sender::new(0), script };
        let shared = mock.clone();
        spawn_local(async move {
            for connection in 0.. {
                let (tcp, _) = listener.accept().await.unwrap();
                let (mock, tls) = (shared.clone(), tls.clone());
                spawn_local(async move {
                    match tls {
                        Some(tls) => mock.serve(tls.accept(tcp).await.ok()?, connection).await,
                        None => mock.serve(tcp, connection).await,
                    };
                    mock.closed.send_modify(|closed| *closed += 1);
                    Some(())
                });
            }
        });
        mock
    }

    async fn serve(
        &self,
        io: impl AsyncRead + AsyncWrite + Unpin,
        connection: usize,
    ) -> Option<()> {
        let mut io = BufReader::new(io);
        loop {
            let head = read_until(&mut io, "\r\n\r\n").await?;
            let mut seen = SeenRequest { connection, number: 0, head, body: String::new() };
            if let Some(length) = seen.header("content-length").map(|text| text.parse().unwrap()) {
                (&mut io).take(length).read_to_string(&mut seen.body).await.ok()?;
            } else if seen.header("transfer-encoding").is_some() {
                seen.body = read_until(&mut io, "0\r\n\r\n").await?;
            }
            seen.number = self.seen.borrow().len();
            self.seen.borrow_mut().push(seen.clone());
            match (self.script)(&seen) {
                MockReply::Send(text) => io.write_all(text.as_bytes()).await.ok()?,
                MockReply::Close(text) => return io.write_all(text.as_bytes()).await.ok(),
            }
        }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn seen(&self) -> Vec<SeenRequest> {
        self.seen.borrow().clone()
    }

    /// The connection that each request came on.
    pub fn connections(&self) -> Vec<usize> {
        self.seen().iter().map(|seen| seen.connection).collect()
    }

    /// Waits until that many connections have ended.
    pub async fn closed(&self, count: usize) {
        self.closed.subscribe().wait_for(|closed| *closed >= count).await.unwrap();
    }
}

pub async fn read_until(io: &mut (impl AsyncBufReadExt + Unpin), end: &str) -> Option<String> {
    let mut text = String::new();
    while !text.ends_with(end) {
        io.read_line(&mut text).await.ok().filter(|&read| read > 0)?;
    }
    Some(text)
}

/// A port of ours that refuses connections until it is told to listen.
pub fn reserve() -> TcpSocket {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    socket
}

pub fn url_of(socket: &TcpSocket) -> String {
    format!("http://{}", socket.local_addr().unwrap())
}

/// Moves the runtime's clock on without waiting.
pub async fn skip(time: Duration) {
    tokio::time::pause();
    tokio::time::advance(time).await;
    tokio::time::resume();
}

/// Waits for something that announces itself to nobody.
pub async fn until(has_happened: impl Fn() -> bool) {
    let wait = async {
        while !has_happened() {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), wait).await.unwrap();
}

pub fn scenario(body: impl Future<Output = ()>) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    tokio::task::LocalSet::new().block_on(&runtime, body);
}

/// The settings of an origin that has only defaults.
pub fn origin_named(name: &str) -> config::Origin {
    let config = config::Config::for_origin("http://unused.test", None, Some("/".as_ref()), None);
    config::Origin { name: name.into(), ..config.unwrap().origins.remove(0) }
}

pub struct ClientSetup {
    pub origin: config::Origin,
    pub resolver: DnsResolver,
    pub variables: Vec<(&'static str, String)>,
    pub upload_timeout: Duration,
}

impl ClientSetup {
    pub fn new(urls: &[String]) -> Self {
        let origin = config::Origin {
            servers: urls.iter().map(|url| url.parse().unwrap()).collect(),
            connect_timeout: AMPLE,
            read_timeout: AMPLE,
            queue_timeout: AMPLE,
            ..origin_named("main")
        };
        let resolver: DnsResolver = Arc::new(|_, _| Err(std::io::Error::other("no such name")));
        Self { origin, resolver, variables: Vec::new(), upload_timeout: AMPLE }
    }

    pub fn signing(bucket: &MockOrigin, credentials: Credentials) -> Self {
        let mut setup = Self::new(&[bucket.url()]);
        setup.origin.s3 = Some(S3 { region: "eu-west-1".into(), credentials, path_style: true });
        setup
    }

    /// Signs with an access key from the environment.
    pub fn with_key(bucket: &MockOrigin) -> Self {
        let mut setup = Self::signing(bucket, Credentials::Environment);
        setup.variables = vec![
            ("AWS_ACCESS_KEY_ID", "KEY".into()),
            ("AWS_SECRET_ACCESS_KEY", "hush\n".into()),
            ("AWS_SESSION_TOKEN", "session".into()),
        ];
        setup
    }

    pub fn try_start(self) -> Result<TestClient, SetupError> {
        let variable = |name: &str| Some(self.variables.iter().find(|v| v.0 == name)?.1.clone());
        let environment =
            HostEnvironment { resolver: self.resolver, variable: &variable, roots: <_>::default() };
        let metrics = Metrics::new();
        let limits = Limits { idle_timeout: self.upload_timeout, ..Limits::default() };
        let lasting = LastingOriginState::new(&metrics);
        let origins = Origins::build(&environment, &[self.origin], &limits, &metrics, lasting)?;
        Ok(TestClient { client: origins.client(), metrics, _origins: origins })
    }

    pub fn start(self) -> TestClient {
        self.try_start().unwrap()
    }
}

pub struct TestClient {
    pub client: Client,
    pub metrics: Metrics,
    /// Health checks run for as long as these exist.
    _origins: Origins,
}

impl TestClient {
    pub fn to(mock: &MockOrigin) -> Self {
        ClientSetup::new(&[mock.url()]).start()
    }

    /// `line` is a method and a target.
    pub async fn ask(&self, line: &str) -> Result<Response<String>, OriginError> {
        whole(self.client.fetch(0, &request(line)).await?).await
    }

    pub async fn get(&self) -> Result<String, OriginError> {
        self.ask("GET /").await.map(Response::into_body)
    }

    pub async fn send(&self, upload: Request<Incoming>) -> Result<Response<String>, OriginError> {
        let (parts, body) = upload.into_parts();
        whole(self.client.send(0, parts, body).await?).await
    }

    /// Waits until a gauge of the origin has that value.
    pub async fn await_gauge(&self, what: &str, value: usize) {
        let line = format!("tenure_origin_{what}{{origin=\"main\"}} {value}\n");
        until(|| self.metrics.render().contains(&line)).await;
    }

    pub fn count(&self, what: &str) -> u64 {
        let name = format!("tenure_origin_{what}_total");
        self.metrics.counter(&name, "", &[("origin", "main")]).get()
    }
}

async fn whole(response: Response<OriginBody>) -> Result<Response<String>, OriginError> {
    let (head, body) = response.into_parts();
    let body = body.collect().await?.to_bytes();
    Ok(Response::from_parts(head, String::from_utf8(body.into()).unwrap()))
}

pub fn request(line: &str) -> Parts {
    let (method, target) = line.split_once(' ').unwrap();
    Request::builder().method(method).uri(target).body(()).unwrap().into_parts().0
}

/// The request of a client that has written `text` so far, and the way to write more.
pub async fn incoming(text: &str) -> (Request<Incoming>, DuplexStream) {
    let (mut client, server) = tokio::io::duplex(4096);
    client.write_all(text.as_bytes()).await.unwrap();
    let (sender, mut received) = tokio::sync::mpsc::unbounded_channel();
    let service = hyper::service::service_fn(move |request| {
        sender.send(request).unwrap();
        std::future::pending::<std::io::Result<Response<String>>>()
    });
    let builder = hyper::server::conn::http1::Builder::new();
    spawn_local(builder.serve_connection(TokioIo::new(server), service));
    (received.recv().await.unwrap(), client)
}
