//! Holds back a purge's acknowledgement while a predecessor could still serve what it removed.

use tokio::sync::watch;

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum State {
    #[default]
    Shut,
    Approached,
    Open,
}

#[derive(Clone, Default)]
pub struct Gate(watch::Sender<State>);

impl Gate {
    pub fn open(&self) {
        self.0.send_replace(State::Open);
    }

    /// Returns once a purge waits.
    pub async fn approached(&self) {
        self.reach(State::Approached).await;
    }

    pub(super) async fn pass(&self) {
        self.0.send_modify(|state| *state = State::Approached.max(*state));
        self.reach(State::Open).await;
    }

    async fn reach(&self, wanted: State) {
        // The wait fails only without a sender, and `self` is one.
        let _ = self.0.subscribe().wait_for(|&state| state >= wanted).await;
    }
}
