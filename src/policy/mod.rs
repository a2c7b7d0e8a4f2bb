//! Admission and eviction. No I/O and no clock.
//!
//! A [`Policy`] is a short-lived view over memory that its caller owns: a [`PolicyState`], a slice
//! of words for the sketch and the ghosts, and one word in each of the caller's [`PolicyEntries`].
//! The proxy keeps all three in shared memory, so a restart forgets nothing; the simulator keeps
//! them on the heap and runs the same code. After a crash that memory may hold anything. No
//! operation panics or spins on it, [`Policy::verify`] says whether it is sound, and
//! [`Policy::rebuild`] makes it so.
//!
//! Start with [`generational`], the default policy. [`classic`] has the other four.

mod admission;
mod aging;
mod classic;
mod entries;
mod estimator;
mod generational;
mod ghosts;
mod hash;
mod key_cache;
mod queue;
mod recovery;
mod score;
mod share;
mod sketch;
mod state;
mod view;
mod window;
mod word;
mod worth;

#[cfg(test)]
mod tests;

pub use entries::{Budget, EvictionCause, Occupancy, PolicyEntries, PolicyEvent, SlotNumber};
pub use estimator::{CAPACITY_FACTORS, Estimator};
pub use key_cache::KeyCache;
pub use state::{PolicyState, words_for};
pub use view::{Policy, is_young};
pub use word::MAX_SLOTS;
pub use worth::ObjectPart;
