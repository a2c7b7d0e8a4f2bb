//! Spreads requests over an origin's servers, fails over between them, and hedges late reads.
//!
//! A request that reached no server can always go to the next. One that may have reached a server
//! is repeated only if its method is safe, it has no body, and the retry budget allows.

use std::cell::Cell;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::{Either, select};
use smallvec::{SmallVec, smallvec};
use tokio::time::{Instant, timeout};

use super::attempt::{OriginResult, OutgoingRequest, SignHook, attempt, is_server_failure};
use super::breaker::CircuitBreaker;
use super::budget::RetryBudget;
use super::error::OriginError;
use super::health::Availability;
use super::hedge::HedgeDelay;
use super::limiter::OriginLimiter;
use super::metrics::OriginMetrics;
use super::pool::ConnectionPool;
use super::server::OriginServer;

/// An origin's servers and the limits on asking them, shared by all workers.
pub struct ServerSet {
    /// Never empty.
    pub servers: Vec<Arc<OriginServer>>,
    pub limiter: OriginLimiter,
    pub breaker: CircuitBreaker,
    pub budget: RetryBudget,
    pub hedge_delay: Option<HedgeDelay>,
    pub metrics: Arc<OriginMetrics>,
}

impl ServerSet {
    pub fn is_down(&self) -> bool {
        self.servers.iter().all(|server| server.health.is_down())
    }

    /// Takes a retry from the budget and counts it, if one is left.
    pub fn may_retry(&self) -> bool {
        let allowed = self.budget.take_retry();
        if allowed { &self.metrics.retries } else { &self.metrics.retries_denied }.inc();
        allowed
    }
}

/// One worker's connections to a [`ServerSet`].
pub struct Balancer {
    pub set: Arc<ServerSet>,
    pub pools: Vec<Rc<ConnectionPool>>,
    turn: Cell<usize>,
}

impl Balancer {
    pub fn new(set: Arc<ServerSet>) -> Self {
        let pools = set.servers.iter().cloned().map(ConnectionPool::new).collect();
        Self { set, pools, turn: Cell::new(0) }
    }

    pub async fn send(
        &self,
        request: &OutgoingRequest<'_>,
        sign: Option<SignHook<'_>>,
    ) -> OriginResult {
        let order = self.server_order();
        match self.set.hedge_delay.as_ref().filter(|_| request.is_repeatable) {
            None => self.fail_over(&order, request, sign).await,
            Some(delay) => Box::pin(self.send_hedged(delay, &order, request, sign)).await,
        }
    }

    /// All servers, the most available first. Equally available ones take turns.
    fn server_order(&self) -> SmallVec<[&Rc<ConnectionPool>; 4]> {
        if let [only] = &self.pools[..] {
            return smallvec![only];
        }
        let mut ranked: SmallVec<[_; 4]> =
            self.pools.iter().map(|pool| (pool.server.health.availability(), pool)).collect();
        ranked.sort_by_key(|&(availability, _)| availability);
        let turn = self.turn.replace(self.turn.get().wrapping_add(1));
        for equals in ranked.chunk_by_mut(|a, b| a.0 == b.0) {
            equals.rotate_left(turn % equals.len());
        }
        if let Some((Availability::DueForTrial, pool)) = ranked.first() {
            // Other requests keep away until this one has succeeded.
            pool.server.health.rest();
        }
        ranked.into_iter().map(|(_, pool)| pool).collect()
    }

    /// Tries each server at most once. If all fail, a server's own error response is preferred.
    async fn fail_over(
        &self,
        order: &[&Rc<ConnectionPool>],
        request: &OutgoingRequest<'_>,
        sign: Option<SignHook<'_>>,
    ) -> OriginResult {
        let (mut error_response, mut error, mut was_charged) = (None, OriginError::Closed, false);
        for (position, pool) in order.iter().enumerate() {
            let result = attempt(pool, request, sign).await;
            if !is_server_failure(&result) {
                if was_charged {
                    self.set.budget.refund_retry();
                }
                return result;
            }
            let was_sent = !result.as_ref().is_err_and(OriginError::is_connect_failure);
            match result {
                Ok(response) => error_response = Some(Box::new(response)),
                Err(failure) => error = failure,
            }
            let next = order.get(position + 1).filter(|_| request.is_repeatable || !was_sent);
            let Some(next) = next else { break };
            // Moving the load of a broken server to a sound one deepens no outage, and the
            // requests that were in flight when it broke may far outnumber the budget.
            let is_rerouted = pool.server.health.is_resting() && next.server.health.is_sound();
            was_charged = was_sent && !is_rerouted;
            if !was_charged {
                self.set.metrics.retries.inc();
            } else if !self.set.may_retry() {
                break;
            }
        }
        error_response.map(|response| *response).ok_or(error)
    }

    async fn send_hedged(
        &self,
        delay: &HedgeDelay,
        order: &[&Rc<ConnectionPool>],
        request: &OutgoingRequest<'_>,
        sign: Option<SignHook<'_>>,
    ) -> OriginResult {
        let started = Instant::now();
        let mut first = pin!(self.fail_over(order, request, sign));
        let result = match delay.get() {
            None => first.await,
            Some(delay) => match timeout(delay, first.as_mut()).await {
                Ok(result) => result,
                Err(_) => self.hedge(first, order, request, sign).await,
            },
        };
        if !is_server_failure(&result) {
            delay.record(started.elapsed());
        }
        result
    }

    /// Races a second attempt against the `first`, unless the origin is busy or the budget spent.
    async fn hedge(
        &self,
        first: Pin<&mut impl Future<Output = OriginResult>>,
        order: &[&Rc<ConnectionPool>],
        request: &OutgoingRequest<'_>,
        sign: Option<SignHook<'_>>,
    ) -> OriginResult {
        let permit = self.set.limiter.try_acquire().filter(|_| self.set.budget.take_hedge());
        let Some(permit) = permit else { return first.await };
        self.set.metrics.hedges.inc();
        let other = order.get(1).filter(|pool| !pool.server.health.is_resting());
        let second = pin!(async move {
            let _permit = permit;
            attempt(other.unwrap_or(&order[0]), request, sign).await
        });
        let won = match select(first, second).await {
            Either::Left((result, _)) if !is_server_failure(&result) => return result,
            Either::Left((failure, second)) => match second.await {
                result if is_server_failure(&result) => return failure,
                result => result,
            },
            Either::Right((result, first)) if is_server_failure(&result) => return first.await,
            Either::Right((result, _)) => {
                // A server that hangs never gets as far as a timeout while hedges overtake it.
                if other.is_some() {
                    order[0].server.record_strike("later than a hedge");
                }
                result
            }
        };
        self.set.metrics.hedges_won.inc();
        won
    }
}
