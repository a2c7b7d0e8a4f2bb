//! Threads that serve connections, each on a runtime of its own.
//!
//! A connection stays on one thread, so nothing on a request's path is shared or locked. It goes
//! to the thread that has the fewest: the kernel's own spreading (SO_REUSEPORT) is uneven for a
//! few busy connections, drops those queued at a socket that closes, and lets a second process
//! share the port by accident.

use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{io, net, thread};

use tokio::net::TcpStream;
use tokio::runtime::{Builder, LocalOptions, LocalRuntime};
use tokio::sync::{mpsc, watch};
use tokio_rustls::TlsAcceptor;

use super::activity::{Activity, Phase};
use super::connection::{Protocols, Responder};
use crate::buffer::Lender;
use crate::config::Limits;
use crate::proxy::Peer;
use crate::telemetry::Counter;

/// Timeouts are kept to within this, or to within a quarter of themselves if that is less.
const SWEEP: Duration = Duration::from_secs(1);

/// Sweeps are this frequent once the end is near, since the process waits for the last of them.
const CLOSING_SWEEP: Duration = Duration::from_millis(20);

/// What a thread serves. It is made on that thread and never leaves it.
pub trait Site: 'static {
    fn connection(&self, peer: Peer) -> impl Responder + use<Self>;

    /// Finishes background work, after the last connection has ended.
    fn finish(&self) -> impl Future<Output = ()>;
}

pub fn runtime() -> io::Result<LocalRuntime> {
    Builder::new_current_thread().enable_all().build_local(LocalOptions::default())
}

#[derive(Clone, Default)]
pub struct ConnectionCounters {
    pub timeouts: Counter,
    pub zero_copy_bytes: Counter,
}

struct Arrival {
    socket: net::TcpStream,
    address: net::SocketAddr,
    tls: Option<TlsAcceptor>,
    seat: Seat,
}

/// Counts a connection against its thread for as long as it lasts.
struct Seat(Arc<AtomicUsize>);

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

struct Member {
    arrivals: mpsc::UnboundedSender<Arrival>,
    connections: Arc<AtomicUsize>,
}

/// Dropping a crew cuts its connections and ends its threads.
pub struct Crew {
    members: Vec<Member>,
    /// Where the search for the least busy starts, so that equals take turns.
    turn: AtomicUsize,
    /// Each thread holds a receiver until it has finished.
    phase: watch::Sender<Phase>,
}

impl Crew {
    /// Returns once every thread has made its site.
    pub async fn start<S: Site>(
        name: &str,
        threads: usize,
        limits: Limits,
        counters: ConnectionCounters,
        site: impl FnOnce() -> S + Clone + Send + 'static,
    ) -> io::Result<Self> {
        let phase = watch::Sender::new(Phase::Serving);
        let mut crew = Self { members: Vec::new(), turn: AtomicUsize::new(0), phase };
        let (report, mut reports) = mpsc::unbounded_channel();
        for number in 0..threads {
            let (arrivals, queue) = mpsc::unbounded_channel();
            let phase = crew.phase.subscribe();
            let shift = Shift { queue, phase: phase.clone(), limits, counters: counters.clone() };
            let (site, report) = (site.clone(), report.clone());
            thread::Builder::new().name(format!("{name}-{number}")).spawn(move || {
                match runtime() {
                    Ok(runtime) => {
                        runtime.block_on(async {
                            let site = site();
                            let _ = report.send(Ok(()));
                            drop(report);
                            shift.work(site).await;
                        });
                        // A name look-up that hangs must not hold up the exit.
                        runtime.shutdown_background();
                    }
                    Err(error) => drop(report.send(Err(error))),
                }
                drop(phase);
            })?;
            crew.members.push(Member { arrivals, connections: Arc::default() });
        }
        drop(report);
        for _ in 0..threads {
            reports.recv().await.unwrap_or_else(|| Err(io::Error::other("a thread died")))?;
        }
        Ok(crew)
    }

    pub fn connections(&self) -> usize {
        self.members.iter().map(|member| member.connections.load(Relaxed)).sum()
    }

    pub fn serve(
        &self,
        socket: net::TcpStream,
        address: net::SocketAddr,
        tls: Option<TlsAcceptor>,
    ) {
        let count = self.members.len();
        let first = self.turn.fetch_add(1, Relaxed) % count;
        let members = self.members[first..].iter().chain(&self.members[..first]);
        if let Some(member) = members.min_by_key(|member| member.connections.load(Relaxed)) {
            member.connections.fetch_add(1, Relaxed);
            let seat = Seat(member.connections.clone());
            // A thread that has ended can only let the connection close.
            let _ = member.arrivals.send(Arrival { socket, address, tls, seat });
        }
    }

    /// Moves on to `phase`, unless the crew is already past it. Past [`Phase::Serving`], a thread
    /// ends with its last connection, so the listeners must have stopped first.
    pub fn enter(&self, phase: Phase) {
        self.phase.send_modify(|current| *current = phase.max(*current));
    }

    pub async fn ended(&self) {
        self.phase.closed().await;
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        self.enter(Phase::Cutting);
    }
}

/// One thread's side of the crew.
struct Shift {
    queue: mpsc::UnboundedReceiver<Arrival>,
    phase: watch::Receiver<Phase>,
    limits: Limits,
    counters: ConnectionCounters,
}

impl Shift {
    async fn work(mut self, site: impl Site) {
        let protocols = Rc::new(Protocols::new(
            &self.limits,
            Lender::for_worker(self.counters.zero_copy_bytes.clone()),
        ));
        let shortest = self.limits.head_timeout.min(self.limits.idle_timeout);
        let mut sweeps = tokio::time::interval((shortest / 4).clamp(CLOSING_SWEEP, SWEEP));
        let mut connections = Vec::<Weak<Activity>>::new();
        loop {
            tokio::select! {
                biased;
                Ok(()) = self.phase.changed() => sweeps = tokio::time::interval(CLOSING_SWEEP),
                _ = sweeps.tick() => {}
                Some(arrival) = self.queue.recv() => {
                    connections.push(welcome(arrival, &site, protocols.clone()));
                    continue;
                }
            }
            let (now, phase) = (Instant::now(), *self.phase.borrow());
            connections.retain(|connection| {
                let Some(activity) = connection.upgrade() else { return false };
                if activity.review(now, phase, &self.limits) {
                    self.counters.timeouts.inc();
                }
                true
            });
            if phase != Phase::Serving && connections.is_empty() && self.queue.is_empty() {
                break;
            }
        }
        site.finish().await;
    }
}

fn welcome(arrival: Arrival, site: &impl Site, protocols: Rc<Protocols>) -> Weak<Activity> {
    let Arrival { socket, address, tls, seat } = arrival;
    let service = site.connection(Peer { address });
    let activity = Rc::new(Activity::new(Instant::now()));
    let watched = Rc::downgrade(&activity);
    tokio::task::spawn_local(async move {
        match TcpStream::from_std(socket) {
            Ok(socket) => protocols.serve(socket, tls, service, activity).await,
            Err(error) => tracing::warn!("cannot serve a connection from {address}: {error}"),
        }
        drop(seat);
    });
    watched
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};

    use http_body_util::Full;

    use super::*;

    /// Answers with the name of its thread.
    struct RollCall;

    impl Site for RollCall {
        fn connection(&self, _: Peer) -> impl Responder + use<> {
            tower::service_fn(|_| {
                let name = thread::current().name().unwrap().to_owned();
                std::future::ready(Ok(http::Response::new(Full::<bytes::Bytes>::from(name))))
            })
        }

        async fn finish(&self) {}
    }

    #[tokio::test]
    async fn a_connection_goes_to_the_thread_with_the_fewest() {
        let crew =
            Crew::start("crew", 3, Limits::default(), ConnectionCounters::default(), || RollCall);
        let crew = crew.await.unwrap();
        let listener = net::TcpListener::bind("127.0.0.1:0").unwrap();
        let connect = || {
            let mut client = net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
            let (socket, address) = listener.accept().unwrap();
            socket.set_nonblocking(true).unwrap();
            crew.serve(socket, address, None);
            client.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
            let mut answer = [0; 200];
            let length = client.read(&mut answer).unwrap();
            (char::from(answer[length - 1]), client)
        };

        let mut clients: Vec<_> = (0..6).map(|_| connect()).collect();
        assert_eq!(clients.iter().map(|(thread, _)| thread).collect::<String>(), "012012");
        clients.retain(|(thread, _)| *thread != '1');
        while crew.connections() > 4 {
            thread::yield_now();
        }
        assert_eq!([connect(), connect()].map(|(thread, _)| thread), ['1', '1']);
    }
}
