//! The demo's origin: a gallery page, and pictures drawn on request.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, ETAG, IF_NONE_MATCH};
use http::{Request, Response, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

use super::picture;
use crate::server;

const GALLERY: &str = include_str!("gallery.html");

/// About what a resizer takes, so that a miss can be told from a hit.
const RENDER_TIME: Duration = Duration::from_millis(30);

/// Pictures share the tags `album-0` to `album-9`.
const ALBUMS: u32 = 10;

pub struct DemoOrigin {
    pub address: SocketAddr,
    admin: Arc<OnceLock<SocketAddr>>,
}

impl DemoOrigin {
    /// Serves on a thread of its own until the process ends.
    pub fn open() -> io::Result<Self> {
        let listener = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        listener.set_nonblocking(true)?;
        let origin = Self { address: listener.local_addr()?, admin: Arc::default() };
        let admin = origin.admin.clone();
        std::thread::Builder::new().name("demo-origin".into()).spawn(move || {
            let served =
                server::runtime().and_then(|runtime| runtime.block_on(serve(listener, admin)));
            if let Err(error) = served {
                tracing::error!("the sample origin has stopped: {error}");
            }
        })?;
        Ok(origin)
    }

    pub fn link_to_status_page(&self, admin: SocketAddr) {
        self.admin.get_or_init(|| admin);
    }
}

async fn serve(
    listener: std::net::TcpListener,
    admin: Arc<OnceLock<SocketAddr>>,
) -> io::Result<()> {
    let listener = TcpListener::from_std(listener)?;
    loop {
        let (socket, _) = listener.accept().await?;
        let admin = admin.clone();
        let service = service_fn(move |request| answer(request, admin.get().copied()));
        tokio::task::spawn_local(
            http1::Builder::new().serve_connection(TokioIo::new(socket), service),
        );
    }
}

async fn answer(
    request: Request<Incoming>,
    admin: Option<SocketAddr>,
) -> io::Result<Response<Full<Bytes>>> {
    let path = request.uri().path();
    let name = path.strip_prefix("/images/").or_else(|| path.strip_prefix("/gallery/"));
    let name = name.and_then(|name| name.strip_suffix(".png"));
    let response = Response::builder();
    let response = match (path, name.and_then(|name| name.parse::<u32>().ok())) {
        ("/", _) => {
            let admin = admin.map(|admin| admin.to_string()).unwrap_or_default();
            let response = response.header(CONTENT_TYPE, "text/html; charset=utf-8");
            response
                .header(CACHE_CONTROL, "no-store")
                .body(GALLERY.replace("{admin}", &admin).into())
        }
        (_, Some(number)) => {
            let version = format!("\"{number}\"");
            let response = response
                .header(CONTENT_TYPE, "image/png")
                .header(CACHE_CONTROL, "public, max-age=86400")
                .header("surrogate-key", format!("album-{}", number % ALBUMS))
                .header(ETAG, &version);
            if request.headers().get(IF_NONE_MATCH).is_some_and(|held| *held == version) {
                response.status(StatusCode::NOT_MODIFIED).body(Full::default())
            } else {
                tokio::time::sleep(RENDER_TIME).await;
                response.body(picture::landscape(number)?.into())
            }
        }
        _ => response.status(StatusCode::NOT_FOUND).body("no such picture\n".into()),
    };
    response.map_err(io::Error::other)
}
