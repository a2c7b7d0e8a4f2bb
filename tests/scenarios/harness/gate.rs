//! Waiting for events.

use std::sync::{Arc, Condvar, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use super::PATIENCE;

/// A point at which the origin stops until the test lets it go on.
#[derive(Clone, Default)]
pub struct Gate(Arc<(Mutex<State>, Condvar)>);

#[derive(Default)]
struct State {
    open: bool,
    arrivals: usize,
}

impl Gate {
    /// For an origin that stalls, where the order of events does not matter.
    pub fn opening_after(pause: Duration) -> Self {
        let gate = Self::default();
        let opener = gate.clone();
        thread::spawn(move || {
            thread::sleep(pause);
            opener.open();
        });
        gate
    }

    pub fn open(&self) {
        self.change(|state| state.open = true);
    }

    /// Returns once so many responses have reached the gate.
    #[track_caller]
    pub fn await_arrivals(&self, count: usize) {
        assert!(self.wait(|state| state.arrivals >= count), "fewer than {count} reached the gate");
    }

    /// False if the gate was never opened.
    pub(super) fn pass(&self) -> bool {
        self.change(|state| state.arrivals += 1);
        self.wait(|state| state.open)
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        let (state, changed) = &*self.0;
        change(&mut state.lock().unwrap());
        changed.notify_all();
    }

    fn wait(&self, done: impl Fn(&State) -> bool) -> bool {
        let (state, changed) = &*self.0;
        let waited = changed.wait_timeout_while(state.lock().unwrap(), PATIENCE, |s| !done(s));
        done(&waited.unwrap().0)
    }
}

/// Waits for something that the proxy does in the background and announces to nobody.
#[track_caller]
pub fn eventually(what: &str, mut has_happened: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !has_happened() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(5));
    }
}
