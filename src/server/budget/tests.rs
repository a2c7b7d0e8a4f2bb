//! A real HTTP/2 client and server on a paused clock, with bodies that count their memory.

use std::convert::Infallible;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use http_body::{Body, Frame};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper::{client, server};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::task::{LocalSet, spawn_local};
use tokio::time::timeout;

use super::charges::{CONNECTION_BUDGET, PROCESS_BUDGET};
use super::*;
use crate::server::activity::Activity;
use crate::server::connection::LocalExecutor;
use crate::server::service::{Reread, ResponseBody};

const STREAMS: u8 = 40;
const FRAME: usize = 200_000;

#[derive(Default)]
struct FrameCounts {
    in_memory: AtomicUsize,
    reads: AtomicUsize,
    evicted: AtomicUsize,
}

struct CountedFrame(Vec<u8>, Arc<FrameCounts>);

impl AsRef<[u8]> for CountedFrame {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for CountedFrame {
    fn drop(&mut self) {
        self.1.in_memory.fetch_sub(1, Relaxed);
    }
}

fn content(stream: u8, frame: u8) -> Vec<u8> {
    let mut unit = [0; 1000];
    fastrand::Rng::with_seed(u64::from_le_bytes([stream, frame, 0, 0, 0, 0, 0, 0])).fill(&mut unit);
    unit.repeat(FRAME / unit.len())
}

/// Two frames, which can be read again.
#[derive(Clone)]
struct StoredBody {
    stream: u8,
    frames_sent: u8,
    counts: Arc<FrameCounts>,
}

impl StoredBody {
    fn last_frame(&self) -> Bytes {
        self.counts.in_memory.fetch_add(1, Relaxed);
        self.counts.reads.fetch_add(1, Relaxed);
        Bytes::from_owner(CountedFrame(content(self.stream, self.frames_sent), self.counts.clone()))
    }
}

impl Body for StoredBody {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        self.frames_sent += 1;
        Poll::Ready((self.frames_sent <= 2).then(|| Ok(Frame::data(self.last_frame()))))
    }
}

impl ResponseBody for StoredBody {
    fn reread(&self) -> Option<Reread> {
        let body = self.clone();
        Some(Box::new(move || {
            let is_stored = body.counts.evicted.load(Relaxed) == 0;
            Box::pin(std::future::ready(is_stored.then(|| body.last_frame())))
        }))
    }
}

/// Opens every stream, reads no body, and returns once nothing more can move.
async fn stalled_streams(worker: &WorkerBudget, counts: &Arc<FrameCounts>) -> Vec<Incoming> {
    let activity = Rc::new(Activity::new(std::time::Instant::now()));
    let (budget, counts) = (ConnectionBudget::new(worker.clone(), activity), counts.clone());
    let service = hyper::service::service_fn(move |request: Request<Incoming>| {
        let stream = request.uri().path()[1..].parse().unwrap();
        let body = StoredBody { stream, frames_sent: 0, counts: counts.clone() };
        std::future::ready(Ok::<_, Infallible>(BudgetedBody::wrap(
            Response::new(body),
            budget.clone(),
        )))
    });
    let (near, far) = tokio::io::duplex(1 << 16);
    let server = server::conn::http2::Builder::new(LocalExecutor);
    spawn_local(server.serve_connection(TokioIo::new(far), service));
    let mut client = client::conn::http2::Builder::new(TokioExecutor::new());
    client.initial_stream_window_size(16 << 10).initial_connection_window_size(1 << 30);
    let (mut sender, connection) = client.handshake(TokioIo::new(near)).await.unwrap();
    spawn_local(connection);

    let mut bodies = Vec::new();
    for stream in 0..STREAMS {
        let request = Request::get(format!("http://a/{stream}")).body(Empty::<Bytes>::new());
        bodies.push(sender.send_request(request.unwrap()).await.unwrap().into_body());
    }
    tokio::time::sleep(Duration::from_secs(60)).await;
    bodies
}

async fn run(test: impl Future<Output = ()>) {
    LocalSet::new().run_until(timeout(Duration::from_secs(3600), test)).await.expect("a deadlock");
}

#[tokio::test(start_paused = true)]
async fn stalled_streams_hold_little_and_can_be_read_in_any_order() {
    run(async {
        let (worker, counts) = (WorkerBudget::one_of(16), Arc::default());
        let _other_client = stalled_streams(&worker, &counts).await;
        let mut bodies: Vec<_> = (0..).zip(stalled_streams(&worker, &counts).await).collect();
        let most = PROCESS_BUDGET / 16 / FRAME + 2 * (CONNECTION_BUDGET / FRAME + 1);
        fastrand::Rng::with_seed(1).shuffle(&mut bodies);
        for (stream, body) in bodies {
            assert!(counts.in_memory.load(Relaxed) <= most);
            let received = body.collect().await.unwrap().to_bytes();
            assert!(received == [content(stream, 1), content(stream, 2)].concat(), "{stream}");
        }
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn within_the_budget_nothing_is_read_twice_and_all_of_it_comes_back() {
    run(async {
        let (worker, counts) = (WorkerBudget::one_of(1), Arc::default());
        for body in stalled_streams(&worker, &counts).await {
            body.collect().await.unwrap();
        }
        assert_eq!(counts.reads.load(Relaxed), 2 * usize::from(STREAMS));
        assert_eq!(worker.0.get(), PROCESS_BUDGET);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_frame_that_has_left_the_cache_resets_its_stream_alone() {
    run(async {
        let counts = Arc::default();
        let mut bodies = stalled_streams(&WorkerBudget::one_of(16), &counts).await;
        counts.evicted.store(1, Relaxed);
        assert!(bodies.remove(20).collect().await.is_err());
        assert_eq!(bodies.remove(0).collect().await.unwrap().to_bytes().len(), 2 * FRAME);
    })
    .await;
}
