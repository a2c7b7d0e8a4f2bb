//! The tower service: route, look up, fetch, respond.
//!
//! Start at [`machine`], which decides every step of a read, and [`driver`], which performs them
//! with the [`actions`]. [`fill`] fetches from origins and [`body`] streams to clients.

mod actions;
mod body;
mod clock;
mod content;
mod driver;
mod error;
mod fill;
mod header_kind;
mod inspect;
mod lifecycle;
mod machine;
mod metrics;
mod outcome;
mod plain;
mod purge;
mod purge_request;
mod ready_hits;
mod recorder;
mod reply;
mod request;
mod selection;
mod settings;
mod state;
mod warm;
mod worker;
mod write;

pub use self::body::{ProxyBody, Reread};
pub use self::header_kind::HeaderKind;
pub use self::inspect::{Inspection, Variant};
pub use self::lifecycle::{Proxy, ProxyError, plan};
pub use self::purge_request::{PurgeError, PurgeRequest, PurgeTarget};
pub use self::ready_hits::{PlainHit, PlainUrl};
pub use self::warm::WarmOutcome;
pub use self::worker::Worker;
pub use crate::route::Peer;
