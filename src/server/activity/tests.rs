use super::*;

/// A connection under the default limits (20 s for a head, 120 s of silence), on a clock of ours.
struct TimedConnection {
    activity: Activity,
    now: Instant,
    phase: Phase,
}

impl TimedConnection {
    fn connected() -> Self {
        let now = Instant::now();
        Self { activity: Activity::new(now), now, phase: Phase::Serving }
    }

    fn answering() -> Self {
        let connection = Self::connected();
        connection.activity.received(b"GET / HTTP/1.1\r\n\r\n");
        connection.activity.request_began();
        connection
    }

    fn answered() -> Self {
        let connection = Self::answering();
        connection.activity.request_ended();
        connection
    }

    /// Checks once a second, with `each` happening in between, until the close mode changes.
    fn next_close_mode(&mut self, each: impl Fn(&Activity)) -> Option<(u32, CloseMode)> {
        let current = self.activity.close_mode.get();
        (0..1000).find_map(|second| {
            each(&self.activity);
            self.activity.check_timeouts(self.now, self.phase, &Limits::default());
            self.now += Duration::from_secs(1);
            let close_mode =
                self.activity.close_mode.get().filter(|&close_mode| Some(close_mode) != current)?;
            Some((second, close_mode))
        })
    }
}

#[test]
fn a_client_that_never_speaks_gets_the_head_timeout() {
    assert_eq!(
        TimedConnection::connected().next_close_mode(|_| {}),
        Some((20, CloseMode::HeadTimeout))
    );
}

#[test]
fn trickling_a_head_buys_no_time() {
    let close_mode =
        TimedConnection::answered().next_close_mode(|activity| activity.received(b"a"));
    assert_eq!(close_mode, Some((20, CloseMode::HeadTimeout)));
}

#[test]
fn an_idle_client_is_closed_gracefully_and_then_at_once() {
    let mut connection = TimedConnection::answered();
    assert_eq!(connection.next_close_mode(|_| {}), Some((120, CloseMode::Graceful)));
    assert_eq!(connection.next_close_mode(|_| {}), Some((0, CloseMode::Immediate)));
}

#[test]
fn a_client_that_waits_for_the_origin_is_never_cut() {
    let mut connection = TimedConnection::answering();
    connection.activity.wait_began();
    assert_eq!(connection.next_close_mode(|_| {}), None);
}

#[test]
fn a_client_that_stops_reading_is_cut_even_while_the_origin_is_slow() {
    let mut connection = TimedConnection::answering();
    connection.activity.wait_began();
    connection.activity.set_blocked(true);
    assert_eq!(connection.next_close_mode(|_| {}), Some((120, CloseMode::Reset)));
}

#[test]
fn a_slow_reader_with_a_pipelined_request_is_left_alone() {
    let mut connection = TimedConnection::answered();
    connection.activity.set_blocked(true);
    connection.activity.received(b"GET /next HTTP/1.1\r\n");
    assert_eq!(connection.next_close_mode(|activity| activity.sent(1000)), None);
}

#[test]
fn pings_do_not_keep_a_stalled_http2_stream() {
    let mut connection = TimedConnection::answering();
    connection.activity.set_http2();
    let ping = |activity: &Activity| {
        activity.received(&[0; 17]);
        activity.sent(17);
    };
    assert_eq!(connection.next_close_mode(ping), Some((120, CloseMode::Reset)));
}

#[test]
fn draining_gives_http1_a_grace_and_http2_its_goaway_at_once() {
    for (http2, second) in [(false, 2), (true, 0)] {
        let mut connection = TimedConnection::answered();
        connection.activity.multiplexed.set(http2);
        connection.phase = Phase::Draining;
        assert_eq!(connection.next_close_mode(|_| {}), Some((second, CloseMode::Graceful)));
        assert!(connection.activity.is_draining());
    }
}

#[test]
fn a_stop_waits_for_a_response_until_time_is_up() {
    let mut connection = TimedConnection::answering();
    connection.activity.wait_began();
    connection.phase = Phase::Stopping;
    assert_eq!(connection.next_close_mode(|_| {}), Some((0, CloseMode::Graceful)));
    assert_eq!(connection.next_close_mode(|_| {}), None);
    connection.phase = Phase::Aborting;
    assert_eq!(connection.next_close_mode(|_| {}), Some((0, CloseMode::Reset)));
}

#[test]
fn a_connection_is_told_once_that_it_is_idle_unless_a_request_has_come_meanwhile() {
    let TimedConnection { activity, now, .. } = TimedConnection::answered();
    let check = || activity.check_timeouts(now, Phase::Serving, &Limits::default());
    let told = [(); 3].map(|()| (check(), activity.take_long_idle()).1);
    assert_eq!(told, [false, true, false]);

    activity.sent(100);
    (0..2).for_each(|_| _ = check());
    activity.received(b"G");
    assert!(!activity.take_long_idle());
}
