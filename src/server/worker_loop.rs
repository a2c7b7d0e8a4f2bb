//! One worker thread: it accepts, starts a task for each connection, and checks their timeouts.

use std::cell::RefCell;
use std::net::{SocketAddr, TcpStream};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, watch};
use tokio::task::spawn_local;

use super::accept::Acceptor;
use super::activity::{Activity, Phase};
use super::balance::{ConnectionCounts, ConnectionGuard, ShortConnections};
use super::budget::WorkerBudget;
use super::connection::Protocols;
use super::endpoint::Endpoint;
use super::service::Application;
use super::socket::ClientSocket;
use super::zero_copy::SocketWriter;
use crate::buffer::trim_heap;
use crate::config::Limits;
use crate::telemetry::Counter;

/// Timeouts are kept to within this, or to within a quarter of themselves if that is less.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// Checks are this frequent during a stop or a hand-over, since the exit waits for the last one.
const CLOSING_CHECK_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Clone, Default)]
pub struct ConnectionCounters {
    pub refused: Counter,
    pub timeouts: Counter,
    pub zero_copy_bytes: Counter,
}

pub struct AcceptedConnection {
    socket: TcpStream,
    peer: SocketAddr,
    endpoint: Arc<Endpoint>,
    guard: ConnectionGuard,
}

pub enum WorkerMessage {
    /// Accept until the receiver sees a change, and then drop it.
    Accept(Acceptor, watch::Receiver<()>),
    Serve(AcceptedConnection),
}

/// What every thread of a pool knows.
#[derive(Clone)]
pub struct PoolState {
    pub senders: Arc<[mpsc::UnboundedSender<WorkerMessage>]>,
    pub counts: Arc<ConnectionCounts>,
    pub limits: Limits,
    pub counters: ConnectionCounters,
}

pub struct WorkerLoop<A> {
    number: usize,
    pool: PoolState,
    application: A,
    protocols: Protocols,
    connections: RefCell<Vec<Weak<Activity>>>,
    short_connections: ShortConnections,
}

impl<A: Application> WorkerLoop<A> {
    pub fn new(number: usize, pool: PoolState, application: A) -> Rc<Self> {
        let writer = SocketWriter::for_worker(pool.counters.zero_copy_bytes.clone());
        let protocols = Protocols::new(
            &pool.limits,
            writer,
            WorkerBudget::one_of(pool.senders.len()),
            application.shortcut(),
        );
        let (connections, short_connections) =
            (RefCell::default(), ShortConnections::new(Instant::now()));
        Rc::new(Self { number, pool, application, protocols, connections, short_connections })
    }

    pub async fn run(
        self: Rc<Self>,
        mut queue: mpsc::UnboundedReceiver<WorkerMessage>,
        mut phases: watch::Receiver<Phase>,
    ) {
        let PoolState { limits, counters, .. } = &self.pool;
        let shortest = limits.head_timeout.min(limits.idle_timeout);
        let mut checks =
            tokio::time::interval((shortest / 4).clamp(CLOSING_CHECK_INTERVAL, CHECK_INTERVAL));
        loop {
            tokio::select! {
                biased;
                Ok(()) = phases.changed() => checks = tokio::time::interval(CLOSING_CHECK_INTERVAL),
                _ = checks.tick() => {}
                Some(message) = queue.recv() => {
                    match message {
                        WorkerMessage::Accept(acceptor, stop) => {
                            spawn_local(self.clone().accept(acceptor, stop));
                        }
                        WorkerMessage::Serve(accepted) => self.serve(accepted, Instant::now()),
                    }
                    continue;
                }
            }
            let (now, phase) = (Instant::now(), *phases.borrow());
            let mut connections = self.connections.borrow_mut();
            connections.retain(|connection| {
                let Some(activity) = connection.upgrade() else { return false };
                if activity.check_timeouts(now, phase, limits) {
                    counters.timeouts.inc();
                }
                true
            });
            if phase != Phase::Serving && connections.is_empty() && queue.is_empty() {
                break;
            }
            trim_heap();
        }
        self.application.finish().await;
    }

    async fn accept(self: Rc<Self>, acceptor: Acceptor, mut stop: watch::Receiver<()>) {
        let admit = |socket, peer| {
            let now = Instant::now();
            let excess = self.short_connections.allowed_excess(now);
            let Some(guard) = self.pool.counts.admit(self.number, excess) else {
                return Err(socket);
            };
            let (worker, endpoint) = (guard.worker, acceptor.endpoint.clone());
            let accepted = AcceptedConnection { socket, peer, endpoint, guard };
            if worker == self.number {
                self.serve(accepted, now);
            } else {
                // If that thread has ended, the connection can only be closed.
                let _ = self.pool.senders[worker].send(WorkerMessage::Serve(accepted));
            }
            Ok(())
        };
        tokio::select! {
            biased;
            _ = stop.changed() => {}
            () = acceptor.run(admit) => {}
        }
        // The port must be closed by the time the pool learns of this.
        drop(acceptor);
        drop(stop);
    }

    fn serve(self: &Rc<Self>, accepted: AcceptedConnection, now: Instant) {
        let (worker, activity) = (self.clone(), Rc::new(Activity::new(now)));
        self.connections.borrow_mut().push(Rc::downgrade(&activity));
        spawn_local(async move {
            let AcceptedConnection { socket, peer, endpoint, guard } = accepted;
            let service = |peer| worker.application.connection(peer);
            worker
                .protocols
                .serve(ClientSocket::new(socket), peer, &endpoint, service, activity)
                .await;
            worker.short_connections.record(now, Instant::now());
            drop(guard);
        });
    }
}
