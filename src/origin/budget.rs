//! The allowance for retries and hedges, which keeps them from deepening an outage.
//!
//! Ten requests earn one extra attempt. A retry that succeeds is refunded, so the budget runs out
//! only when retrying does not help.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// The balance counts requests, and an extra attempt costs this many.
const COST: u32 = 10;
/// The retries that an origin starts with. Hedges leave this many untouched.
pub const RETRY_RESERVE: u32 = 20;
/// Bounds the extra attempts at the start of an outage, however long the calm before it.
const MAX_BALANCE: u32 = 50 * COST;

pub struct RetryBudget(AtomicU32);

impl Default for RetryBudget {
    fn default() -> Self {
        Self(AtomicU32::new(RETRY_RESERVE * COST))
    }
}

impl RetryBudget {
    pub fn count_request(&self) {
        self.deposit(1);
    }

    pub fn take_retry(&self) -> bool {
        self.withdraw(0)
    }

    pub fn refund_retry(&self) {
        self.deposit(COST);
    }

    pub fn take_hedge(&self) -> bool {
        self.withdraw(RETRY_RESERVE * COST)
    }

    /// A healthy origin's budget is full, and then this writes nothing.
    fn deposit(&self, amount: u32) {
        let add = |balance| (balance < MAX_BALANCE).then(|| MAX_BALANCE.min(balance + amount));
        _ = self.0.try_update(Relaxed, Relaxed, add);
    }

    fn withdraw(&self, floor: u32) -> bool {
        let take = |balance: u32| balance.checked_sub(COST).filter(|&left| left >= floor);
        self.0.try_update(Relaxed, Relaxed, take).is_ok()
    }
}
