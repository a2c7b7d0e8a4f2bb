//! What every simulated policy offers.

/// A cache of keys with no data.
pub trait SimulatedCache {
    /// Requests a key, which is added if it is absent and can fit. True on a hit.
    fn request(&mut self, key: u64, weight: u64) -> bool;
}
