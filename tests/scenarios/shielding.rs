//! Origins that are slow, small or failing get less work, and clients notice least.

mod collapsing;
mod gaps;
mod slow_clients;
mod stale;
