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
use super::zero_copy::SocketWriter;
use crate::config::Limits;
use crate::proxy::Peer;
use crate::telemetry::Counter;

/// Timeouts are kept to within this, or to within a quarter of themselves if that is less.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// Checks are this frequent during a stop or a hand-over, since the exit waits for the last one.
const CLOSING_CHECK_INTERVAL: Duration = Duration::from_millis(20);

/// What a thread serves. It is made on that thread and never leaves it.
pub trait Application: 'static {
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

struct AcceptedConnection {
    socket: net::TcpStream,
    address: net::SocketAddr,
    tls: Option<TlsAcceptor>,
    guard: ConnectionGuard,
}

/// Counts a connection against its thread for as long as it lasts.
struct ConnectionGuard(Arc<AtomicUsize>);

impl Drop for ConnectionGuard {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

struct WorkerHandle {
    sender: mpsc::UnboundedSender<AcceptedConnection>,
    connections: Arc<AtomicUsize>,
}

/// Dropping the pool resets its connections and ends its threads.
pub struct WorkerPool {
    workers: Vec<WorkerHandle>,
    /// Where the search for the least busy starts, so that equals take turns.
    next: AtomicUsize,
    /// Each thread holds a receiver until it has finished.
    phase: watch::Sender<Phase>,
}

impl WorkerPool {
    /// Returns once every thread has made its application.
    pub async fn start<S: Application>(
        name: &str,
        threads: usize,
        limits: Limits,
        counters: ConnectionCounters,
        application: impl FnOnce() -> S + Clone + Send + 'static,
    ) -> io::Result<Self> {
        let phase = watch::Sender::new(Phase::Serving);
        let mut pool = Self { workers: Vec::new(), next: AtomicUsize::new(0), phase };
        let (report, mut reports) = mpsc::unbounded_channel();
        for number in 0..threads {
            let (sender, queue) = mpsc::unbounded_channel();
            let phase = pool.phase.subscribe();
            let worker_loop =
                WorkerLoop { queue, phase: phase.clone(), limits, counters: counters.clone() };
            let (application, report) = (application.clone(), report.clone());
            thread::Builder::new().name(format!("{name}-{number}")).spawn(move || {
                match runtime() {
                    Ok(runtime) => {
                        runtime.block_on(async {
                            let application = application();
                            let _ = report.send(Ok(()));
                            drop(report);
                            worker_loop.run(application).await;
                        });
                        // A name look-up that hangs must not hold up the exit.
                        runtime.shutdown_background();
                    }
                    Err(error) => drop(report.send(Err(error))),
                }
                drop(phase);
            })?;
            pool.workers.push(WorkerHandle { sender, connections: Arc::default() });
        }
        drop(report);
        for _ in 0..threads {
            reports.recv().await.unwrap_or_else(|| Err(io::Error::other("a thread died")))?;
        }
        Ok(pool)
    }

    pub fn connections(&self) -> usize {
        self.workers.iter().map(|worker| worker.connections.load(Relaxed)).sum()
    }

    pub fn serve(
        &self,
        socket: net::TcpStream,
        address: net::SocketAddr,
        tls: Option<TlsAcceptor>,
    ) {
        let count = self.workers.len();
        let first = self.next.fetch_add(1, Relaxed) % count;
        let workers = self.workers[first..].iter().chain(&self.workers[..first]);
        if let Some(worker) = workers.min_by_key(|worker| worker.connections.load(Relaxed)) {
            worker.connections.fetch_add(1, Relaxed);
            let guard = ConnectionGuard(worker.connections.clone());
            // A thread that has ended can only let the connection close.
            let _ = worker.sender.send(AcceptedConnection { socket, address, tls, guard });
        }
    }

    /// Moves on to `phase`, unless the pool is already past it. Past [`Phase::Serving`], a thread
    /// ends with its last connection, so the listeners must have stopped first.
    pub fn enter(&self, phase: Phase) {
        self.phase.send_modify(|current| *current = phase.max(*current));
    }

    pub async fn ended(&self) {
        self.phase.closed().await;
    }
}

impl Drop for WorkerPool {
    fn drop(&mut self) {
        self.enter(Phase::Aborting);
    }
}

/// The event loop of one worker thread.
struct WorkerLoop {
    queue: mpsc::UnboundedReceiver<AcceptedConnection>,
    phase: watch::Receiver<Phase>,
    limits: Limits,
    counters: ConnectionCounters,
}

impl WorkerLoop {
    async fn run(mut self, application: impl Application) {
        let protocols = Rc::new(Protocols::new(
            &self.limits,
            SocketWriter::for_worker(self.counters.zero_copy_bytes.clone()),
        ));
        let shortest = self.limits.head_timeout.min(self.limits.idle_timeout);
        let mut checks =
            tokio::time::interval((shortest / 4).clamp(CLOSING_CHECK_INTERVAL, CHECK_INTERVAL));
        let mut connections = Vec::<Weak<Activity>>::new();
        loop {
            tokio::select! {
                biased;
                Ok(()) = self.phase.changed() => checks = tokio::time::interval(CLOSING_CHECK_INTERVAL),
                _ = checks.tick() => {}
                Some(accepted) = self.queue.recv() => {
                    connections.push(spawn_connection(accepted, &application, protocols.clone()));
                    continue;
                }
            }
            let (now, phase) = (Instant::now(), *self.phase.borrow());
            connections.retain(|connection| {
                let Some(activity) = connection.upgrade() else { return false };
                if activity.check_timeouts(now, phase, &self.limits) {
                    self.counters.timeouts.inc();
                }
                true
            });
            if phase != Phase::Serving && connections.is_empty() && self.queue.is_empty() {
                break;
            }
        }
        application.finish().await;
    }
}

fn spawn_connection(
    accepted: AcceptedConnection,
    application: &impl Application,
    protocols: Rc<Protocols>,
) -> Weak<Activity> {
    let AcceptedConnection { socket, address, tls, guard } = accepted;
    let service = application.connection(Peer { address });
    let activity = Rc::new(Activity::new(Instant::now()));
    let tracked = Rc::downgrade(&activity);
    tokio::task::spawn_local(async move {
        match TcpStream::from_std(socket) {
            Ok(socket) => protocols.serve(socket, tls, service, activity).await,
            Err(error) => tracing::warn!("cannot serve a connection from {address}: {error}"),
        }
        drop(guard);
    });
    tracked
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};

    use http_body_util::Full;

    use super::*;

    /// Answers with the name of its thread.
    struct ThreadName;

    impl Application for ThreadName {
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
        let pool = WorkerPool::start(
            "worker",
            3,
            Limits::default(),
            ConnectionCounters::default(),
            || ThreadName,
        );
        let pool = pool.await.unwrap();
        let listener = net::TcpListener::bind("127.0.0.1:0").unwrap();
        let connect = || {
            let mut client = net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
            let (socket, address) = listener.accept().unwrap();
            socket.set_nonblocking(true).unwrap();
            pool.serve(socket, address, None);
            client.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
            let mut answer = [0; 200];
            let length = client.read(&mut answer).unwrap();
            (char::from(answer[length - 1]), client)
        };

        let mut clients: Vec<_> = (0..6).map(|_| connect()).collect();
        assert_eq!(clients.iter().map(|(thread, _)| thread).collect::<String>(), "012012");
        clients.retain(|(thread, _)| *thread != '1');
        while pool.connections() > 4 {
            thread::yield_now();
        }
        assert_eq!([connect(), connect()].map(|(thread, _)| thread), ['1', '1']);
    }
}
