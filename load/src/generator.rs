//! Sends requests over keep-alive connections, from one thread.
//!
//! In an open loop each request is due at a fixed time, and its latency counts from then. A stall
//! therefore shows in every request that it held up, not only in those that were in flight.
//!
//! The loop is written on epoll and ppoll because an async runtime's timers round to the
//! millisecond, which is many times the latency being measured.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::num::NonZeroU64;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use rustix::buffer::spare_capacity;
use rustix::event::{PollFd, PollFlags, Timespec, epoll, poll};
use rustix::io::Errno;

use crate::object::Object;
use crate::request::RequestKind;
use crate::response::{Outcome, Response};
use crate::stats::Stats;
use crate::{Result, interrupt};

/// How long after a run's end its last responses may take before the run fails.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(30);
/// The longest sleep, so that an interruption or a timeout is noticed soon.
const MAX_WAIT: Duration = Duration::from_millis(100);
/// The largest common body and its head, in one read.
const READ_BUFFER: usize = 260 << 10;

#[derive(Clone, Copy)]
pub enum Schedule {
    /// Each connection sends its next request when the last is answered.
    ClosedLoop,
    /// Requests a second, evenly spaced, whatever the answers do.
    OpenLoop(f64),
}

pub struct Generator {
    /// The connections go to each in turn.
    ports: Vec<u16>,
    request: RequestKind,
    epoll: OwnedFd,
    connections: Vec<Connection>,
    /// Idle connections, least recently used first, so that all connections take part.
    free: VecDeque<usize>,
    buffer: Vec<u8>,
}

struct Connection {
    stream: TcpStream,
    /// The response that is expected, and the time at which its request was due.
    in_flight: Option<(Response, Instant)>,
}

impl Generator {
    pub fn connect(port: u16, connections: usize) -> Result<Self> {
        Self::connect_to_all(&[port], connections)
    }

    pub fn connect_to_all(ports: &[u16], connections: usize) -> Result<Self> {
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        let (free, buffer) = ((0..connections).collect(), vec![0; READ_BUFFER]);
        let (ports, request) = (ports.to_vec(), RequestKind::default());
        let mut generator = Self { ports, request, epoll, connections: Vec::new(), free, buffer };
        for slot in 0..connections {
            generator.connections.push(generator.open_connection(slot)?);
        }
        Ok(generator)
    }

    pub fn sending(self, request: RequestKind) -> Self {
        Self { request, ..self }
    }

    /// Replaces the `count` connections that have been unused longest.
    pub fn reconnect(&mut self, count: usize) -> Result<()> {
        for &slot in self.free.iter().take(count) {
            self.connections[slot] = self.open_connection(slot)?;
        }
        Ok(())
    }

    /// Asks for `objects` until they or the time run out. Wrong bytes end the run with an error.
    pub fn run(
        &mut self,
        objects: impl Iterator<Item = Object>,
        schedule: Schedule,
        limit: Duration,
    ) -> Result<Stats> {
        // The default lets every wait run 50 µs over.
        rustix::thread::set_current_timer_slack(NonZeroU64::new(1))?;
        let mut objects = objects.peekable();
        let (mut stats, mut sent) = (Stats::default(), 0.0);
        let mut events = Vec::with_capacity(256);
        let started = Instant::now();
        loop {
            let now = Instant::now();
            let due = match schedule {
                Schedule::ClosedLoop => now,
                Schedule::OpenLoop(rate) => started + Duration::from_secs_f64(sent / rate),
            };
            let more = due - started < limit && objects.peek().is_some();
            if !more && self.free.len() == self.connections.len() {
                break;
            }
            if now - started > limit + DRAIN_TIMEOUT {
                return Err(format!(
                    "requests were still unanswered {DRAIN_TIMEOUT:?} after the end"
                )
                .into());
            }
            let mut wait = MAX_WAIT;
            if more && !self.free.is_empty() {
                wait = wait.min(due.saturating_duration_since(now));
            }
            if wait.is_zero()
                && let Some((slot, object)) = self.free.pop_front().zip(objects.next())
            {
                self.send(slot, object, due);
                sent += 1.0;
                continue;
            }
            interrupt::check()?;
            self.wait(&mut events, wait)?;
            for event in events.drain(..) {
                self.receive(event.data.u64() as usize, started, &mut stats)?;
            }
        }
        stats.elapsed = started.elapsed();
        Ok(stats)
    }

    fn port_of(&self, slot: usize) -> u16 {
        self.ports[slot % self.ports.len()]
    }

    fn open_connection(&self, slot: usize) -> Result<Connection> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port_of(slot)))?;
        stream.set_nodelay(true)?;
        stream.set_nonblocking(true)?;
        let data = epoll::EventData::new_u64(slot as u64);
        epoll::add(&self.epoll, &stream, data, epoll::EventFlags::IN)?;
        Ok(Connection { stream, in_flight: None })
    }

    fn send(&mut self, slot: usize, object: Object, due: Instant) {
        let request = self.request.format(object, self.port_of(slot));
        let connection = &mut self.connections[slot];
        // It fits the socket's empty buffer, so only a closed connection fails, as its read will.
        drop(connection.stream.write_all(request.as_bytes()));
        connection.in_flight = Some((Response::to(object, self.request), due));
    }

    fn wait(&self, events: &mut Vec<epoll::Event>, time: Duration) -> Result<()> {
        let timeout = Timespec::try_from(time)?;
        let mut gather = |timeout| epoll::wait(&self.epoll, spare_capacity(events), Some(&timeout));
        // epoll alone rounds its timeout up to the millisecond, which would make a request late.
        let woken = if time == MAX_WAIT {
            gather(timeout)
        } else {
            poll(&mut [PollFd::new(&self.epoll, PollFlags::IN)], Some(&timeout))
                .and_then(|ready| if ready == 0 { Ok(0) } else { gather(Timespec::default()) })
        };
        match woken {
            Ok(_) | Err(Errno::INTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    fn receive(&mut self, slot: usize, started: Instant, stats: &mut Stats) -> Result<()> {
        let connection = &mut self.connections[slot];
        let outcome = match (connection.stream.read(&mut self.buffer), &mut connection.in_flight) {
            (Err(error), _) if error.kind() == ErrorKind::WouldBlock => Outcome::Incomplete,
            (Err(error), _) => Outcome::Failed(error.to_string()),
            (Ok(0), _) => Outcome::Failed("the connection was closed".into()),
            (Ok(_), None) => Outcome::Failed("bytes arrived unasked".into()),
            (Ok(read), Some((response, _))) => response.take(&self.buffer[..read]),
        };
        if outcome == Outcome::Incomplete {
            return Ok(());
        }
        let in_flight = connection.in_flight.take();
        self.free.extend(in_flight.is_some().then_some(slot));
        match (outcome, in_flight) {
            (Outcome::Failed(reason), in_flight) => {
                let due = in_flight.map_or_else(Instant::now, |(_, due)| due);
                stats.record_failure(due - started, reason);
                self.connections[slot] = self.open_connection(slot)?;
            }
            (Outcome::Corrupt, Some((response, _))) => {
                return Err(format!("{} came back with the wrong bytes", response.object).into());
            }
            (_, Some((response, due))) => {
                stats.record_answer(due - started, due.elapsed(), response.body_length());
            }
            (_, None) => {}
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::origin::Origin;
    use crate::workload::ObjectSet;

    #[test]
    fn every_object_is_fetched_once_and_checked() {
        let origin = Origin::start().unwrap();
        let set = ObjectSet { first: 0, count: 20, size: 600_000 };
        let mut generator = Generator::connect(origin.port, 3).unwrap();
        let stats = generator.run(set.once(), Schedule::ClosedLoop, DRAIN_TIMEOUT).unwrap();
        assert_eq!((stats.answered(), stats.failures(), stats.bytes), (20.0, 0.0, 12_000_000));
        assert_eq!((origin.requests(), origin.bytes()), (20, 12_000_000));
    }

    #[test]
    fn an_open_loop_sends_all_that_was_due_and_counts_the_time_in_the_queue() {
        let origin = Origin::start().unwrap();
        let mut generator = Generator::connect(origin.port, 1).unwrap();
        let (objects, limit) =
            (ObjectSet { first: 0, count: 1, size: 1 }.shuffled_cycle(), Duration::from_micros(50));
        let stats = generator.run(objects, Schedule::OpenLoop(1e6), limit).unwrap();
        assert_eq!(stats.answered(), 50.0);
        assert!(stats.latencies().sum::<Duration>() > stats.elapsed, "the waits overlap");
    }
}
