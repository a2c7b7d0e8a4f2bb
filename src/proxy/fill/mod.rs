//! Origin fetches that feed the cache, and that any number of clients follow.
//!
//! A fill is its own task, so no client can stall or cancel it for the others. It is either an
//! [`opening`], which asks for an object that has no usable head, or a [`hole`], which asks for
//! missing blocks of a known version. Either way a [`pump`] then moves the body into a [`feed`] for
//! its followers and, block by block, into the cache. The [`table`] lets requests find each other.

mod feed;
mod hole;
mod opening;
mod pump;
mod table;
mod window;

pub use feed::{Answer, Follower, Next};
pub use hole::{Hole, follow, is_far};
pub use opening::{Lead, Opened, Opening, Shape};
pub use table::FillTable;

/// How much of a body is still fetched once nobody is reading it. Whole pictures are worth
/// finishing for the next client; an abandoned film is not.
pub const CARRY_ON: u64 = 8 << 20;
