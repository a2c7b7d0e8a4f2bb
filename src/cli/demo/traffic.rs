//! The demo's clients: most want a few popular pictures, and a crawler wants each one once.

use std::error::Error;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use http::Request;
use http::header::HOST;
use http_body_util::{BodyExt, Empty};
use hyper::client::conn::http1::handshake;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

/// With the pause, about 300 requests a second.
const CLIENTS: usize = 8;
const PAUSE: Duration = Duration::from_millis(15);

/// Several times what the demo's disk holds.
const PICTURES: u32 = 20_000;

const CRAWLER_SHARE: f64 = 0.05;

/// Each client ends with its first failure, which is the proxy stopping.
pub async fn run(proxy: SocketAddr) {
    join_all((0..CLIENTS).map(|_| request_pictures(proxy))).await;
}

async fn request_pictures(proxy: SocketAddr) -> Result<(), Box<dyn Error>> {
    let (mut sender, connection) =
        handshake(TokioIo::new(TcpStream::connect(proxy).await?)).await?;
    tokio::task::spawn_local(connection);
    loop {
        let request =
            Request::get(format!("/images/{}.png", choose())).header(HOST, proxy.to_string());
        sender.ready().await?;
        sender.send_request(request.body(Empty::<Bytes>::new())?).await?.collect().await?;
        tokio::time::sleep(PAUSE).await;
    }
}

fn choose() -> u32 {
    if fastrand::f64() < CRAWLER_SHARE {
        return fastrand::u32(PICTURES..);
    }
    // A uniform exponent makes a picture's popularity fall with its number, as Zipf's law has it.
    f64::from(PICTURES).powf(fastrand::f64()) as u32
}
