use super::*;

/// A connection under the default limits (20 s for a head, 120 s of silence), on a clock of ours.
struct Scene {
    activity: Activity,
    now: Instant,
    phase: Phase,
}

impl Scene {
    fn connected() -> Self {
        let now = Instant::now();
        Self { activity: Activity::new(now), now, phase: Phase::Serving }
    }

    fn answering() -> Self {
        let scene = Self::connected();
        scene.activity.received(b"GET / HTTP/1.1\r\n\r\n");
        scene.activity.request_began();
        scene
    }

    fn answered() -> Self {
        let scene = Self::answering();
        scene.activity.request_ended();
        scene
    }

    /// Sweeps once a second, with `each` happening in between, until an order is given.
    fn first_order(&mut self, each: impl Fn(&Activity)) -> Option<(u32, Order)> {
        let standing = self.activity.order.get();
        (0..1000).find_map(|second| {
            each(&self.activity);
            self.activity.review(self.now, self.phase, &Limits::default());
            self.now += Duration::from_secs(1);
            let order = self.activity.order.get().filter(|&order| Some(order) != standing)?;
            Some((second, order))
        })
    }
}

#[test]
fn a_client_that_never_speaks_gets_the_head_timeout() {
    assert_eq!(Scene::connected().first_order(|_| {}), Some((20, Order::TimeOut)));
}

#[test]
fn trickling_a_head_buys_no_time() {
    let order = Scene::answered().first_order(|activity| activity.received(b"a"));
    assert_eq!(order, Some((20, Order::TimeOut)));
}

#[test]
fn an_idle_client_is_closed_politely_and_then_left() {
    let mut scene = Scene::answered();
    assert_eq!(scene.first_order(|_| {}), Some((120, Order::Close)));
    assert_eq!(scene.first_order(|_| {}), Some((0, Order::Leave)));
}

#[test]
fn a_client_that_waits_for_the_origin_is_never_cut() {
    let mut scene = Scene::answering();
    scene.activity.wait_began();
    assert_eq!(scene.first_order(|_| {}), None);
}

#[test]
fn a_client_that_stops_reading_is_cut_even_while_the_origin_is_slow() {
    let mut scene = Scene::answering();
    scene.activity.wait_began();
    scene.activity.set_blocked(true);
    assert_eq!(scene.first_order(|_| {}), Some((120, Order::Cut)));
}

#[test]
fn a_slow_reader_with_a_pipelined_request_is_left_alone() {
    let mut scene = Scene::answered();
    scene.activity.set_blocked(true);
    scene.activity.received(b"GET /next HTTP/1.1\r\n");
    assert_eq!(scene.first_order(|activity| activity.sent(1000)), None);
}

#[test]
fn pings_do_not_keep_a_stalled_http2_stream() {
    let mut scene = Scene::answering();
    scene.activity.speaks_http2();
    let ping = |activity: &Activity| {
        activity.received(&[0; 17]);
        activity.sent(17);
    };
    assert_eq!(scene.first_order(ping), Some((120, Order::Cut)));
}

#[test]
fn retirement_gives_http1_a_grace_and_http2_its_goaway_at_once() {
    for (http2, second) in [(false, 2), (true, 0)] {
        let mut scene = Scene::answered();
        scene.activity.multiplexed.set(http2);
        scene.phase = Phase::Retiring;
        assert_eq!(scene.first_order(|_| {}), Some((second, Order::Close)));
        assert!(scene.activity.is_retiring());
    }
}

#[test]
fn a_stop_waits_for_a_response_until_time_is_up() {
    let mut scene = Scene::answering();
    scene.activity.wait_began();
    scene.phase = Phase::Stopping;
    assert_eq!(scene.first_order(|_| {}), Some((0, Order::Close)));
    assert_eq!(scene.first_order(|_| {}), None);
    scene.phase = Phase::Cutting;
    assert_eq!(scene.first_order(|_| {}), Some((0, Order::Cut)));
}
