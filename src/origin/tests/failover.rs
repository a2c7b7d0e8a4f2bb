//! Servers that answer badly or late: failover, rests, health checks, hedges and their budget.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;

use super::mock::*;
use crate::config::HealthCheck;
use crate::origin::OriginError;
use crate::origin::budget::RETRY_RESERVE;
use crate::origin::health::{MAX_STRIKES, REST};
use crate::origin::hedge::UPDATE_EVERY;

fn answering(status: &'static str) -> MockOrigin {
    MockOrigin::start(move |_| reply(status, status))
}

fn pair(first: &MockOrigin, second: &MockOrigin) -> ClientSetup {
    ClientSetup::new(&[first.url(), second.url()])
}

#[test]
fn only_a_read_fails_over_and_only_on_502_503_or_504() {
    scenario(async {
        for (line, status, expected) in [
            ("GET /", "502 A", "200 OK"),
            ("GET /", "503 A", "200 OK"),
            ("GET /", "504 A", "200 OK"),
            ("GET /", "500 A", "500 A"),
            ("GET /", "429 A", "429 A"),
            ("PUT /", "503 A", "503 A"),
            ("DELETE /", "502 A", "502 A"),
        ] {
            let rig = pair(&answering(status), &answering("200 OK")).start();
            assert_eq!(rig.ask(line).await.unwrap().body(), expected, "{line}");
        }
    });
}

#[test]
fn a_servers_own_error_is_preferred_to_no_answer() {
    scenario(async {
        let down = reserve();
        let rig = ClientSetup::new(&[answering("503 Busy").url(), url_of(&down)]).start();
        assert_eq!(rig.get().await.unwrap(), "503 Busy");
    });
}

#[test]
fn a_server_that_keeps_failing_rests_and_then_gets_one_trial() {
    scenario(async {
        let sick = answering("503 A");
        let rig = pair(&sick, &answering("200 OK")).start();
        for _ in 0..20 {
            assert_eq!(rig.get().await.unwrap(), "200 OK");
        }
        assert_eq!(sick.seen().len() as u64, MAX_STRIKES);
        rig.await_gauge("resting_servers", 1).await;
        skip(REST).await;
        assert_eq!(join_all((0..20).map(|_| rig.get())).await, vec![Ok("200 OK".into()); 20]);
        assert_eq!(sick.seen().len() as u64, MAX_STRIKES + 1);
    });
}

#[test]
fn all_that_was_in_flight_to_a_broken_server_moves_to_a_sound_one() {
    scenario(async {
        let rig = pair(&answering("503 A"), &answering("200 OK")).start();
        assert_eq!(join_all((0..100).map(|_| rig.get())).await, vec![Ok("200 OK".into()); 100]);
    });
}

#[test]
fn an_outage_of_all_servers_gets_few_retries() {
    scenario(async {
        let rig = pair(&answering("503 A"), &answering("503 A")).start();
        for _ in 0..100 {
            assert_eq!(rig.get().await.unwrap(), "503 A");
        }
        assert_eq!(rig.count("requests"), u64::from(100 + 10 + RETRY_RESERVE));
        assert!(!rig.client.may_retry(0));
    });
}

#[test]
fn a_server_gets_no_requests_while_it_fails_its_health_check() {
    scenario(async {
        let is_up = Rc::new(Cell::new(false));
        let shared = is_up.clone();
        let checked = MockOrigin::start(move |seen| match (seen.line(), shared.get()) {
            ("GET /health", false) => reply("500 Down", ""),
            _ => ok("checked"),
        });
        let mut setup = pair(&checked, &answering("200 OK"));
        let path = "/health".parse().unwrap();
        setup.origin.health_check = Some(HealthCheck { path, interval: BRIEF });
        let rig = setup.start();
        rig.await_gauge("resting_servers", 1).await;
        assert_eq!(join_all([rig.get(), rig.get()]).await, vec![Ok("200 OK".into()); 2]);
        is_up.set(true);
        rig.await_gauge("resting_servers", 0).await;
        assert!(join_all([rig.get(), rig.get()]).await.contains(&Ok("checked".into())));
    });
}

#[test]
fn checks_of_a_server_that_hangs_hold_no_permit() {
    scenario(async {
        let hangs = MockOrigin::start(|_| silence());
        let mut setup = ClientSetup::new(&[hangs.url()]);
        setup.origin.health_check =
            Some(HealthCheck { path: "/".parse().unwrap(), interval: BRIEF });
        let rig = setup.start();
        until(|| hangs.seen().len() >= 2).await;
        assert!(rig.metrics.render().contains("tenure_fills 0\n"));
    });
}

/// A client whose only server answers with `status`, once the health check has failed.
async fn during_an_outage(status: Rc<Cell<&'static str>>) -> TestClient {
    let mock = MockOrigin::start(move |seen| match status.get() {
        "" => silence(),
        _ if seen.line() == "GET /health" && seen.number == 0 => ok(""),
        status => reply(status, status),
    });
    let mut setup = ClientSetup::new(&[mock.url()]);
    let (path, interval) = ("/health".parse().unwrap(), Duration::from_secs(3600));
    setup.origin.health_check = Some(HealthCheck { path, interval });
    let rig = setup.start();
    mock.closed(1).await;
    for _ in 0..MAX_STRIKES {
        rig.get().await.unwrap();
    }
    // The failures have brought the second check forward.
    mock.closed(2).await;
    rig
}

#[test]
fn an_origin_that_is_down_gets_only_trials_and_its_recovery_fails_nobody() {
    scenario(async {
        let status = Rc::new(Cell::new("503 A"));
        let rig = during_an_outage(status.clone()).await;
        let answers = join_all((0..50).map(|_| rig.get())).await;
        let refused = answers.iter().filter(|answer| **answer == Err(OriginError::Down)).count();
        let trials = rig.count("requests") - MAX_STRIKES;
        assert!((1..=2).contains(&trials), "{trials} trials");
        assert_eq!([refused as u64, rig.count("suppressed")], [50 - trials; 2]);
        assert!(!OriginError::Down.is_overload());

        status.set("200 OK");
        assert_eq!(join_all((0..50).map(|_| rig.get())).await, vec![Ok("200 OK".into()); 50]);
    });
}

#[test]
fn a_queue_is_not_emptied_into_an_origin_that_has_gone_down() {
    scenario(async {
        let mock =
            MockOrigin::start(|seen| if seen.number == 0 { silence() } else { reply("503 A", "") });
        let mut setup = ClientSetup::new(&[mock.url()]);
        let (path, interval) = ("/health".parse().unwrap(), Duration::from_millis(1));
        setup.origin.health_check = Some(HealthCheck { path, interval });
        setup.origin.concurrency = Some(1);
        let rig = setup.start();
        // The first check holds the only permit until it times out, and the requests queue.
        until(|| mock.seen().len() == 1).await;
        join_all((0..50).map(|_| rig.get())).await;
        assert!((1..=2).contains(&(rig.count("requests") - MAX_STRIKES)));
    });
}

#[test]
fn requests_do_not_wait_for_a_trial_that_hangs() {
    scenario(async {
        let status = Rc::new(Cell::new("503 A"));
        let rig = during_an_outage(status.clone()).await;
        status.set("");
        tokio::select! {
            biased;
            answer = rig.get() => panic!("the trial ended with {answer:?}"),
            answer = rig.get() => assert_eq!(answer, Err(OriginError::Down)),
        }
    });
}

/// A client that has learnt its origin's usual latency.
async fn hedging(mut setup: ClientSetup) -> TestClient {
    setup.origin.hedge = true;
    let rig = setup.start();
    for _ in 0..UPDATE_EVERY {
        rig.get().await.unwrap();
    }
    rig
}

#[test]
fn a_late_read_is_sent_to_another_server_and_the_first_is_abandoned() {
    scenario(async {
        let hangs =
            MockOrigin::start(|seen| if seen.line() == "GET /" { ok("") } else { silence() });
        let rig = hedging(pair(&hangs, &answering("200 OK"))).await;
        assert_eq!(rig.ask("GET /late").await.unwrap().body(), "200 OK");
        assert_eq!(["hedges", "hedges_won", "retries"].map(|name| rig.count(name)), [1, 1, 0]);
        hangs.closed(1).await;
        rig.await_gauge("active_requests", 0).await;
    });
}

#[test]
fn no_hedge_is_sent_for_a_write_or_beyond_the_concurrency_or_the_budget() {
    scenario(async {
        for (line, concurrency, retries, hedges) in
            [("GET /x", 2, 0, 1), ("PUT /x", 2, 0, 0), ("GET /x", 1, 0, 0), ("GET /x", 2, 3, 0)]
        {
            let mock = MockOrigin::start(|seen| match seen.number < UPDATE_EVERY {
                true => ok(""),
                false => silence(),
            });
            let mut setup = ClientSetup::new(&[mock.url()]);
            setup.origin.concurrency = Some(concurrency);
            let rig = hedging(setup).await;
            assert!((0..retries).all(|_| rig.client.may_retry(0)));
            tokio::time::pause();
            assert!(tokio::time::timeout(Duration::from_secs(60), rig.ask(line)).await.is_err());
            tokio::time::resume();
            assert_eq!(rig.count("hedges"), hedges, "{line}, {concurrency}, {retries}");
        }
    });
}
