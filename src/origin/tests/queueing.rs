//! The limits on requests in progress, the queue behind them, and slow clients.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, join_all};
use http_body_util::BodyExt;
use tokio::io::AsyncWriteExt;

use super::mock::*;
use crate::config::Origin;
use crate::origin::OriginError;
use crate::origin::limiter::{FillLimiter, FillPermit, OriginLimiter};
use crate::origin::metrics::OriginMetrics;
use crate::telemetry::Metrics;

const HALF_A_BODY: &str = "HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nab";

fn configure<const N: usize>(
    limiter: &FillLimiter,
    origins: [Origin; N],
    fills: usize,
) -> [OriginLimiter; N] {
    limiter.configure(&origins, fills);
    let metrics = Arc::new(OriginMetrics::new("any", &Metrics::new()));
    origins.map(|origin| limiter.origin(&origin, metrics.clone()))
}

fn limited(concurrency: usize) -> Origin {
    Origin { concurrency: Some(concurrency), ..origin_named("a") }
}

fn take_all(origin: &OriginLimiter) -> Vec<FillPermit> {
    std::iter::from_fn(|| origin.try_acquire()).collect()
}

/// A request that is in the queue.
fn queued(origin: &OriginLimiter) -> LocalBoxFuture<'_, Result<FillPermit, OriginError>> {
    let mut waiting = origin.acquire().boxed_local();
    assert!((&mut waiting).now_or_never().is_none());
    waiting
}

fn one_at_a_time(mock: &MockOrigin) -> TestClient {
    let mut setup = ClientSetup::new(&[mock.url()]);
    setup.origin.concurrency = Some(1);
    setup.start()
}

#[test]
fn an_origin_cannot_take_anothers_share() {
    let limiter = FillLimiter::default();
    let [stalled, healthy] = configure(&limiter, ["a", "b"].map(origin_named), 16);
    let held = [take_all(&stalled), take_all(&healthy)];
    assert_eq!((held[0].len(), held[1].len(), limiter.active()), (12, 4, 16));
    drop(held);
    assert_eq!(limiter.active(), 0);
    assert_eq!(take_all(&healthy).len(), 12);
}

#[test]
fn spare_capacity_ends_before_the_permits_do() {
    for (origin, fills, spare) in [(limited(8), 16, 6), (limited(1), 16, 1), (limited(8), 2, 2)] {
        let [origin] = configure(&FillLimiter::default(), [origin], fills);
        let take = || origin.has_spare_capacity().then(|| origin.try_acquire().unwrap());
        let held: Vec<_> = std::iter::from_fn(take).collect();
        assert_eq!(held.len(), spare);
    }
}

#[test]
fn a_common_permit_goes_to_the_origin_that_has_fewest() {
    scenario(async {
        let [large, small] = configure(&FillLimiter::default(), ["a", "b"].map(origin_named), 16);
        let mut held = [take_all(&large), take_all(&small)];
        let _waiting = [queued(&large), queued(&small)];
        held[0].pop();
        assert_eq!((large.load(), small.load()), ((11, 1), (5, 0)));
    });
}

#[test]
fn the_queue_is_in_order_and_a_dropped_request_leaves_it() {
    scenario(async {
        let [origin] = configure(&FillLimiter::default(), [limited(1)], 16);
        let held = take_all(&origin);
        let [leaves, granted_but_leaves, third, fourth] = [(); 4].map(|()| queued(&origin));
        drop(leaves);
        assert_eq!(origin.load(), (1, 3));
        drop(held);
        assert!(origin.try_acquire().is_none(), "a newcomer does not overtake");
        drop(granted_but_leaves);
        let third = third.await.unwrap();
        assert_eq!(origin.load(), (1, 1));
        drop(third);
        drop(fourth.await.unwrap());
        assert_eq!(origin.load(), (0, 0));
    });
}

#[test]
fn a_full_queue_and_a_long_wait_are_overloads() {
    scenario(async {
        let settings = Origin { queue_size: 1, queue_timeout: BRIEF, ..limited(1) };
        let [origin] = configure(&FillLimiter::default(), [settings], 16);
        let (_held, waiting) = (take_all(&origin), queued(&origin));
        let errors = [origin.acquire().await, waiting.await].map(|result| result.err().unwrap());
        assert_eq!(errors, [OriginError::QueueFull, OriginError::QueueTimeout]);
        assert!(errors.iter().all(|error| error.is_overload() && error.status() == 503));
        assert!(!OriginError::ConnectTimeout.is_overload());
        assert_eq!(origin.load(), (1, 0));
    });
}

#[test]
fn new_limits_count_the_requests_begun_under_the_old() {
    scenario(async {
        let limiter = FillLimiter::default();
        let [old] = configure(&limiter, [limited(3)], 16);
        let (mut held, waiting) = (take_all(&old), queued(&old));
        let [_, lower] = configure(&limiter, [origin_named("new"), limited(2)], 4);
        held.pop();
        assert_eq!(lower.load(), (2, 1));
        let [higher] = configure(&limiter, [limited(4)], 16);
        held.push(waiting.await.unwrap());
        assert_eq!(take_all(&higher).len(), 1);
    });
}

#[test]
fn a_burst_passes_through_one_connection() {
    scenario(async {
        let mock = MockOrigin::start(|seen| ok(seen.line()));
        let rig = one_at_a_time(&mock);
        let lines: Vec<_> = (0..20).map(|number| format!("GET /{number}")).collect();
        assert!(join_all(lines.iter().map(|line| rig.ask(line))).await.iter().all(Result::is_ok));
        assert_eq!(mock.connections(), [0; 20]);
        assert!(mock.seen().iter().map(SeenRequest::line).eq(&lines));
    });
}

#[test]
fn a_body_keeps_its_permit_only_while_its_reader_waits_for_the_origin() {
    scenario(async {
        let mock = MockOrigin::start(|seen| match seen.number {
            0 => MockReply::Send(HALF_A_BODY.into()),
            _ => ok("next"),
        });
        let rig = one_at_a_time(&mock);
        let mut body = rig.client.fetch(0, &request("GET /")).await.unwrap().into_body();
        body.frame().await.unwrap().unwrap();
        tokio::time::pause();
        let wait = tokio::time::timeout(std::time::Duration::from_secs(10), body.frame());
        assert!(wait.await.is_err());
        tokio::time::resume();
        assert!(rig.metrics.render().contains("tenure_fills 1\n"));
        // The reader has stopped now, although its last poll found nothing.
        assert_eq!(rig.get().await.unwrap(), "next");
    });
}

#[test]
fn a_download_that_nobody_reads_makes_way_and_is_still_whole() {
    scenario(async {
        let rig = one_at_a_time(&MockOrigin::start(|_| ok(&"x".repeat(1 << 20))));
        let paused = rig.client.fetch(0, &request("GET /")).await.unwrap();
        rig.get().await.unwrap();
        assert_eq!(paused.collect().await.unwrap().to_bytes().len(), 1 << 20);
        rig.await_gauge("active_requests", 0).await;
    });
}

#[test]
fn a_slow_upload_makes_way_and_is_still_whole() {
    scenario(async {
        let rig = one_at_a_time(&MockOrigin::start(|seen| ok(&seen.body)));
        let (upload, mut client) = incoming("PUT / HTTP/1.1\r\nContent-Length: 4\r\n\r\nab").await;
        let (response, ()) = tokio::join!(rig.send(upload), async {
            rig.get().await.unwrap();
            client.write_all(b"cd").await.unwrap();
        });
        assert_eq!(response.unwrap().body(), "abcd");
    });
}
