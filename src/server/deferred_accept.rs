//! Has the kernel hold a new connection back until its first bytes arrive, while many come.
//!
//! That saves a wake-up and the registration with the poller: a quarter of what a connection for one
//! request costs. But a silent connection is then held for a second, unseen by limits, timeouts and
//! metrics. So a listener does it only at a rate at which the saving counts.

use std::io;
use std::net::TcpListener;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const PERIOD: Duration = Duration::from_millis(200);

/// Connections a second.
const HIGH_RATE: f64 = 2000.0;

/// One listener's state, which its acceptors share.
#[derive(Default)]
pub struct DeferredAccept(Mutex<Option<CountingPeriod>>);

struct CountingPeriod {
    start: Instant,
    accepted: usize,
}

impl DeferredAccept {
    pub fn note_accepted(&self, listener: &TcpListener, count: usize, now: Instant) {
        let mut period = self.0.lock();
        let period = period.get_or_insert(CountingPeriod { start: now, accepted: 0 });
        period.accepted += count;
        let elapsed = now.saturating_duration_since(period.start);
        if elapsed >= PERIOD {
            let is_busy = period.accepted as f64 >= HIGH_RATE * elapsed.as_secs_f64();
            *period = CountingPeriod { start: now, accepted: 0 };
            // Connections are served either way.
            _ = set_defer_accept(listener, is_busy.into());
        }
    }
}

#[expect(unsafe_code, reason = "neither socket2 nor rustix has this option")]
fn set_defer_accept(listener: &TcpListener, seconds: libc::c_int) -> io::Result<()> {
    let (value, length) = ((&raw const seconds).cast(), size_of_val(&seconds) as libc::socklen_t);
    let (level, name) = (libc::IPPROTO_TCP, libc::TCP_DEFER_ACCEPT);
    // SAFETY: the kernel only reads the value, which is as long as it is told.
    match unsafe { libc::setsockopt(listener.as_raw_fd(), level, name, value, length) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::net::TcpStream;

    use super::*;

    #[test]
    fn a_silent_connection_is_held_back_only_after_a_busy_period() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (deferred, start) = (DeferredAccept::default(), Instant::now());
        deferred.note_accepted(&listener, 1, start);
        for (periods, count, is_held) in [(1, 10, false), (2, 1000, true), (100, 1000, false)] {
            deferred.note_accepted(&listener, count, start + periods * PERIOD);
            let [mut silent, mut talking] =
                [(); 2].map(|()| TcpStream::connect(listener.local_addr().unwrap()).unwrap());
            talking.write_all(b"G").unwrap();
            let (_, first) = listener.accept().unwrap();
            assert_eq!(first == talking.local_addr().unwrap(), is_held, "after {periods} periods");
            silent.write_all(b"G").unwrap();
            listener.accept().unwrap();
        }
    }
}
