//! Listeners, workers, signals and hand-over.
