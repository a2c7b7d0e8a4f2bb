//! Tracks each connection's progress, and decides when to close it.
//!
//! Arming a timer for each request would cost more than the rest of the server put together. So a
//! connection only sets flags, and its worker checks them periodically. Only that check reads the
//! clock.

use std::cell::{Cell, OnceCell};
use std::task::Waker;
use std::time::{Duration, Instant};

use super::framing::HeadScan;
use crate::config::Limits;

/// How long a draining server keeps a quiet connection. Closing one can collide with a request on
/// its way, and a client that has been silent this long is unlikely to be sending one.
pub const DRAIN_GRACE: Duration = Duration::from_secs(2);

/// How long a stopping server waits for an idle HTTP/2 client to acknowledge its GOAWAY.
const GOAWAY_TIMEOUT: Duration = Duration::from_millis(500);

/// HTTP/2's acknowledgements are smaller than this, so pings do not keep a connection alive.
const MIN_PROGRESS: usize = 32;

/// The stages of a server's life, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    Serving,
    /// A successor accepts. Each connection gets one more answer, which tells it to reconnect.
    Draining,
    /// No further request is read.
    Closing,
    /// Like `Closing`, and idle HTTP/2 clients get little time to acknowledge the GOAWAY.
    Stopping,
    /// The deadline has passed, and every connection is reset.
    Aborting,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CloseMode {
    /// Finish the requests in progress and take no other.
    Graceful,
    /// The request's head is overdue: answer 408 and close.
    HeadTimeout,
    /// Close, and let what has been written still arrive.
    Immediate,
    /// Reset the connection, which also frees the kernel's buffers.
    Reset,
}

/// The wait for a request's head.
#[derive(Clone, Copy)]
enum HeadTimer {
    None,
    /// No check has seen it yet.
    Begun,
    Since(Instant),
}

pub struct Activity {
    /// Requests whose response has not been handed over in full.
    requests: Cell<u32>,
    /// Those of them that wait for the origin or the disk rather than for the client.
    waiting: Cell<u32>,
    /// Whether the client has yet to take what we wrote.
    blocked: Cell<bool>,
    /// Whether the newest request may be waiting for that to end.
    pub queued: Cell<bool>,
    /// Whether a response's head waits for the origin or the disk.
    pub head_is_due: Cell<bool>,
    /// Whether the client has closed its sending side.
    pub half_closed: Cell<bool>,
    /// Whether the shortcut could have answered the last request.
    pub had_plain_hit: Cell<bool>,
    /// Whether the last check found it idle since the one before.
    found_idle: Cell<bool>,
    /// Whether the connection has yet to be told of that.
    idle_notice: Cell<bool>,
    progressed: Cell<bool>,
    quiet_since: Cell<Instant>,
    head: Cell<HeadTimer>,
    scan: Cell<HeadScan>,
    multiplexed: Cell<bool>,
    draining: Cell<bool>,
    close_mode: Cell<Option<CloseMode>>,
    task: OnceCell<Waker>,
}

impl Activity {
    pub fn new(now: Instant) -> Self {
        Self {
            requests: Cell::new(0),
            waiting: Cell::new(0),
            blocked: Cell::new(false),
            queued: Cell::new(false),
            head_is_due: Cell::new(false),
            half_closed: Cell::new(false),
            had_plain_hit: Cell::new(false),
            found_idle: Cell::new(false),
            idle_notice: Cell::new(false),
            progressed: Cell::new(false),
            quiet_since: Cell::new(now),
            head: Cell::new(HeadTimer::Since(now)),
            scan: Cell::default(),
            multiplexed: Cell::new(false),
            draining: Cell::new(false),
            close_mode: Cell::new(None),
            task: OnceCell::new(),
        }
    }

    pub fn set_http2(&self) {
        self.multiplexed.set(true);
    }

    pub fn received(&self, bytes: &[u8]) {
        if bytes.is_empty() || self.multiplexed.get() {
            return;
        }
        self.progressed.set(true);
        if self.requests.get() == 0 {
            self.scan.set(self.scan.get().feed(bytes));
            if let HeadTimer::None = self.head.get() {
                self.head.set(HeadTimer::Begun);
            }
        }
    }

    pub fn sent(&self, bytes: usize) {
        if bytes >= MIN_PROGRESS {
            self.progressed.set(true);
        }
    }

    pub fn set_blocked(&self, blocked: bool) {
        self.blocked.set(blocked);
    }

    pub fn is_blocked(&self) -> bool {
        self.blocked.get()
    }

    /// Whether a request waits for the origin or the disk.
    pub fn is_waiting(&self) -> bool {
        self.waiting.get() > 0
    }

    /// Whether the client may have gone while we prepare its response.
    pub fn needs_probe(&self) -> bool {
        self.half_closed.get() && self.head_is_due.get()
    }

    /// Whether more could be written without landing inside an unfinished response.
    pub fn is_between_responses(&self) -> bool {
        self.requests.get() == 0 && !self.blocked.get()
    }

    /// Whether an HTTP/1 connection has been idle for so long that its buffers are not worth keeping.
    /// It is true once for each idle period.
    pub fn take_long_idle(&self) -> bool {
        self.idle_notice.take()
            && self.found_idle.get()
            && !self.progressed.get()
            && self.close_mode.get().is_none()
    }

    /// Whether a response has just left that the shortcut could have sent, as it may the next.
    pub fn take_plain_hit(&self) -> bool {
        self.is_between_responses() && self.close_mode.get().is_none() && self.had_plain_hit.take()
    }

    /// Whether part of an HTTP/1 head has arrived.
    pub fn is_inside_head(&self) -> bool {
        !self.multiplexed.get() && self.scan.get() != HeadScan::default()
    }

    /// Returns what was seen of the request's head as it arrived.
    pub fn request_began(&self) -> HeadScan {
        self.requests.set(self.requests.get() + 1);
        self.head.set(HeadTimer::None);
        self.scan.take()
    }

    pub fn request_ended(&self) {
        self.requests.set(self.requests.get() - 1);
        self.progressed.set(true);
    }

    pub fn wait_began(&self) {
        self.waiting.set(self.waiting.get() + 1);
    }

    pub fn wait_ended(&self) {
        self.waiting.set(self.waiting.get() - 1);
        self.progressed.set(true);
    }

    /// Whether responses should tell the client to reconnect.
    pub fn is_draining(&self) -> bool {
        self.draining.get()
    }

    /// How the connection must close, if it must. `task` is woken when it changes, and must always be the same task.
    pub fn close_mode(&self, task: &Waker) -> Option<CloseMode> {
        self.task.get_or_init(|| task.clone());
        self.close_mode.get()
    }

    /// Reads the flags and closes the connection if they call for it. Returns whether the client
    /// has just timed out.
    pub fn check_timeouts(&self, now: Instant, phase: Phase, limits: &Limits) -> bool {
        let starts_draining = phase >= Phase::Draining && !self.draining.replace(true);
        let delay_is_ours = self.is_waiting() && !self.is_blocked();
        let is_active = self.progressed.take() || delay_is_ours || starts_draining;
        if is_active {
            self.quiet_since.set(now);
        }
        let is_idle = !is_active
            && self.is_between_responses()
            && !self.is_inside_head()
            && !self.multiplexed.get();
        if !self.found_idle.replace(is_idle) && is_idle {
            self.idle_notice.set(true);
            self.wake();
        }
        // A pipelined head is not read until the response before it has left.
        match self.head.get() {
            HeadTimer::Begun => self.head.set(HeadTimer::Since(now)),
            HeadTimer::Since(_) if self.blocked.get() => self.head.set(HeadTimer::Since(now)),
            _ => {}
        }

        let current = self.close_mode.get();
        if current.is_some_and(|close_mode| close_mode != CloseMode::Graceful) {
            return false;
        }
        let close_mode = self.decide(now, phase, limits);
        if close_mode.is_none() || close_mode == current {
            return false;
        }
        self.close_mode.set(close_mode);
        self.wake();
        phase != Phase::Aborting
            && matches!(close_mode, Some(CloseMode::HeadTimeout | CloseMode::Reset))
    }

    fn wake(&self) {
        if let Some(task) = self.task.get() {
            task.wake_by_ref();
        }
    }

    fn decide(&self, now: Instant, phase: Phase, limits: &Limits) -> Option<CloseMode> {
        let quiet = now.saturating_duration_since(self.quiet_since.get());
        let idle = self.is_between_responses();
        let closing = self.close_mode.get() == Some(CloseMode::Graceful);
        let head_age = match self.head.get() {
            HeadTimer::Since(begun) => Some(now.saturating_duration_since(begun)),
            HeadTimer::None | HeadTimer::Begun => None,
        };
        if phase == Phase::Aborting {
            Some(CloseMode::Reset)
        } else if head_age.is_some_and(|age| age >= limits.head_timeout) {
            Some(CloseMode::HeadTimeout)
        } else if quiet >= limits.idle_timeout {
            Some(match (idle, closing) {
                (true, false) => CloseMode::Graceful,
                (true, true) => CloseMode::Immediate,
                (false, _) => CloseMode::Reset,
            })
        } else if phase == Phase::Stopping && closing && idle && quiet >= GOAWAY_TIMEOUT {
            Some(CloseMode::Immediate)
        } else if phase == Phase::Draining {
            // GOAWAY tells an HTTP/2 client which requests to repeat, so it need not wait.
            let long_idle = idle && quiet >= DRAIN_GRACE && !self.is_inside_head();
            (long_idle || self.multiplexed.get()).then_some(CloseMode::Graceful)
        } else {
            (phase >= Phase::Closing).then_some(CloseMode::Graceful)
        }
    }
}

#[cfg(test)]
mod tests;
