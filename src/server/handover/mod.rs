//! Passing the listeners and the cache to a new process, without a moment when nobody accepts.
//!
//! ```text
//! successor                          running process
//!   TakeOver           ---------->
//!                      <----------   Listeners, with their descriptors
//!   Release            ---------->   makes its cache read-only, and goes on serving
//!                      <----------   Released
//!   opens the cache, accepts
//!   Accepting          ---------->   stops accepting, and retires its connections
//!   Hush               ---------->   (before the first purge) reads no further request
//!                      <----------   closes the link
//! ```
//!
//! If the link breaks before `Release`, nothing has changed. If it breaks before `Accepting`, the
//! running process opens the cache again. A purge that reaches a process which has released the
//! cache goes, over a new link, to whichever process holds it by then.

mod door;
mod link;
mod predecessor;

pub use door::{Door, forward};
pub use link::{Doorplates, Link, Message};
pub use predecessor::{hush_on_demand, inherit, request_release};
