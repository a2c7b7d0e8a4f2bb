//! Origin fetches that fill the cache, and that any number of clients follow.
//!
//! A fill is its own task, so no client can stall or cancel it for the others. It knows only a
//! [`FetchSpec`], not the request that caused it. There are two kinds:
//!
//! - A [`head_fetch`] asks for an object that has no usable head. Requests for the same object
//!   [`collapse`] into one, whose client is the leader.
//! - A [`gap`] fill asks for missing blocks of a known version.
//!
//! Either way a [`body_fetch`] then moves the body into a [`channel`] for the followers and, block by
//! block, into the cache. The [`table`] lets requests find the fills in progress.

mod answer;
mod ask;
mod body_fetch;
mod channel;
mod collapse;
mod context;
mod extent;
mod gap;
mod head_fetch;
mod hints;
mod pacing;
mod probe;
mod range_fetch;
mod ranged_body;
mod replay_buffer;
mod spec;
mod storing;
mod table;

pub use answer::{Delivery, FillAnswer, LeaderOnly, SharedAnswer};
pub use channel::{FillRead, Follower};
pub use context::FillContext;
pub use extent::BodyExtent;
pub use gap::{GapFill, fill_gap, is_far};
pub use head_fetch::FetchOrder;
pub use probe::Probe;
pub use ranged_body::RangedBody;
pub use spec::FetchSpec;
pub use table::FillTable;
