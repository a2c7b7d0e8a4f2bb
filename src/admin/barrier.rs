//! Holds back a purge's acknowledgement while a predecessor could still serve what it removed.

use tokio::sync::watch;

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum BarrierState {
    #[default]
    Closed,
    Requested,
    Open,
}

#[derive(Clone, Default)]
pub struct PurgeBarrier(watch::Sender<BarrierState>);

impl PurgeBarrier {
    pub fn open(&self) {
        self.0.send_replace(BarrierState::Open);
    }

    /// Returns once a purge waits.
    pub async fn requested(&self) {
        self.reach(BarrierState::Requested).await;
    }

    pub(super) async fn wait(&self) {
        self.0.send_modify(|state| *state = BarrierState::Requested.max(*state));
        self.reach(BarrierState::Open).await;
    }

    async fn reach(&self, wanted: BarrierState) {
        // The wait fails only without a sender, and `self` is one.
        let _ = self.0.subscribe().wait_for(|&state| state >= wanted).await;
    }
}
