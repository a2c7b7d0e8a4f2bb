//! The demo's clients: most want a few popular pictures, and a crawler wants each one once.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::future::join_all;
use http::HeaderMap;

use crate::cli::fetch::Fetcher;

/// With the pause, about 300 requests a second.
const CLIENTS: usize = 8;
const PAUSE: Duration = Duration::from_millis(15);

/// Several times what the demo's disk holds.
const PICTURES: u32 = 20_000;

const CRAWLER_SHARE: f64 = 0.05;

pub async fn run(proxy: SocketAddr) {
    match Fetcher::new(&format!("http://{proxy}"), None) {
        Ok(fetcher) => drop(join_all((0..CLIENTS).map(|_| request_pictures(&fetcher))).await),
        Err(error) => tracing::error!("the demo has no traffic: {error}"),
    }
}

/// Ends with the first failure, which is the proxy stopping.
async fn request_pictures(fetcher: &Fetcher) {
    while fetcher.get(&format!("/images/{}.png", choose()), HeaderMap::new()).await.is_ok() {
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
