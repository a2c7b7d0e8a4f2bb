//! Threads that serve connections, each on a runtime of its own.
//!
//! A connection stays on one thread, so nothing on a request's path is shared or locked. The threads
//! accept connections themselves, and pass one on only to keep their loads even.

use std::net::TcpListener;
use std::sync::Arc;
use std::{io, thread};

use tokio::runtime::{Builder, LocalOptions, LocalRuntime};
use tokio::sync::{mpsc, watch};

use super::accept::{Acceptor, Rejections};
use super::activity::Phase;
use super::balance::ConnectionCounts;
use super::endpoint::Endpoint;
use super::service::Application;
use super::worker_loop::{ConnectionCounters, PoolState, WorkerLoop, WorkerMessage};
use crate::config::Limits;

/// A new connection wakes every idle thread that accepts, so only the first few do.
const ACCEPTING_THREADS: usize = 4;

pub fn runtime() -> io::Result<LocalRuntime> {
    Builder::new_current_thread().enable_all().build_local(LocalOptions::default())
}

/// Dropping the pool resets its connections and ends its threads.
pub struct WorkerPool {
    state: PoolState,
    rejections: Rejections,
    stop_accepting: watch::Sender<()>,
    /// Each thread holds a receiver until it has finished.
    phase: watch::Sender<Phase>,
}

impl WorkerPool {
    /// Returns once every thread has made its application.
    pub async fn start<A: Application>(
        name: &str,
        threads: usize,
        limits: Limits,
        counters: ConnectionCounters,
        application: impl FnOnce() -> A + Clone + Send + 'static,
    ) -> io::Result<Self> {
        let (senders, queues): (Vec<_>, Vec<_>) =
            (0..threads).map(|_| mpsc::unbounded_channel()).unzip();
        let counts = ConnectionCounts::new(threads, limits.connections);
        let pool = Self {
            rejections: Rejections::new(limits.connections, counters.refused.clone()),
            state: PoolState { senders: senders.into(), counts, limits, counters },
            stop_accepting: watch::Sender::new(()),
            phase: watch::Sender::new(Phase::Serving),
        };
        let (report, mut reports) = mpsc::unbounded_channel();
        for (number, queue) in queues.into_iter().enumerate() {
            let (state, phase) = (pool.state.clone(), pool.phase.subscribe());
            let (application, report) = (application.clone(), report.clone());
            thread::Builder::new().name(format!("{name}-{number}")).spawn(move || {
                match runtime() {
                    Ok(runtime) => {
                        runtime.block_on(async {
                            let worker = WorkerLoop::new(number, state, application());
                            let _ = report.send(Ok(()));
                            drop(report);
                            worker.run(queue, phase.clone()).await;
                        });
                        // A name look-up that hangs must not hold up the exit.
                        runtime.shutdown_background();
                    }
                    Err(error) => drop(report.send(Err(error))),
                }
                drop(phase);
            })?;
        }
        drop(report);
        for _ in 0..threads {
            reports.recv().await.unwrap_or_else(|| Err(io::Error::other("a thread died")))?;
        }
        Ok(pool)
    }

    pub fn counts(&self) -> &Arc<ConnectionCounts> {
        &self.state.counts
    }

    /// Does all that can fail in order to accept from `listener`. The result starts the accepting.
    pub fn prepare(
        &self,
        listener: &TcpListener,
        endpoint: Endpoint,
    ) -> io::Result<impl FnOnce() + use<>> {
        let endpoint = Arc::new(endpoint);
        let mut messages = Vec::new();
        for sender in self.state.senders.iter().take(ACCEPTING_THREADS) {
            let (endpoint, rejections) = (endpoint.clone(), self.rejections.clone());
            let acceptor = Acceptor { listener: listener.try_clone()?, endpoint, rejections };
            messages.push((
                sender.clone(),
                WorkerMessage::Accept(acceptor, self.stop_accepting.subscribe()),
            ));
        }
        Ok(|| messages.into_iter().for_each(|(sender, message)| drop(sender.send(message))))
    }

    /// Returns once no thread accepts, and each connection that was accepted is with its thread.
    pub async fn stop_accepting(&self) {
        self.stop_accepting.send_replace(());
        self.stop_accepting.closed().await;
    }

    /// Moves on to `phase`, unless the pool is already past it. Past [`Phase::Serving`], a thread
    /// ends with its last connection, so the accepting must have stopped first.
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

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::TcpStream;

    use http_body_util::Full;

    use super::*;
    use crate::proxy::Peer;
    use crate::server::service::Responder;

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
    async fn every_thread_gets_its_share_of_connections_until_accepting_stops() {
        let (limits, counters) = (Limits::default(), ConnectionCounters::default());
        let pool = WorkerPool::start("worker", 6, limits, counters, || ThreadName).await.unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        pool.prepare(&listener, Endpoint::default()).unwrap()();
        let address = listener.local_addr().unwrap();
        let connect = || {
            let mut client = TcpStream::connect(address).unwrap();
            client.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
            let mut answer = [0; 200];
            let length = client.read(&mut answer).unwrap();
            (char::from(answer[length - 1]), client)
        };

        let mut clients: Vec<_> = (0..12).map(|_| connect()).collect();
        clients.sort_by_key(|(thread, _)| *thread);
        assert_eq!(clients.iter().map(|(thread, _)| thread).collect::<String>(), "001122334455");
        clients.retain(|(thread, _)| *thread != '5');
        while pool.counts().total() > 10 {
            thread::yield_now();
        }
        assert_eq!([connect(), connect()].map(|(thread, _)| thread), ['5', '5']);

        drop(listener);
        pool.stop_accepting().await;
        assert!(TcpStream::connect(address).is_err());
    }
}
