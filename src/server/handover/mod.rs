//! Passing the listeners and the cache to a new process, without a moment when nobody accepts.
//!
//! ```text
//! successor                          running process
//!   TakeOver           ---------->
//!                      <----------   Listeners, with their descriptors
//!   Release            ---------->   makes its cache read-only, and goes on serving
//!                      <----------   Released
//!   opens the cache, accepts
//!   Accepting          ---------->   stops accepting, and drains its connections
//!   Quiesce            ---------->   (before the first purge) reads no further request
//!                      <----------   closes the channel
//! ```
//!
//! If the channel breaks before `Release`, nothing has changed. If it breaks before `Accepting`, the
//! running process opens the cache again. A purge that reaches a process which has released the
//! cache goes, over a new channel, to whichever process holds it by then.

mod channel;
mod listener;
mod successor;

pub use channel::{HandoverAddresses, HandoverChannel, Message};
pub use listener::{HandoverListener, forward};
pub use successor::{inherit, quiesce_on_demand, request_release};
