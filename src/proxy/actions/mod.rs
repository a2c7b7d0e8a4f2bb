//! What the driver does for each of the machine's actions, and which event comes of it.

mod authorize;
mod candidate;
mod fetch;
mod look_up;
mod relay;
mod send;

pub use authorize::authorize;
pub use fetch::fetch;
pub use look_up::{LastLookup, look_up};
pub use relay::{pass_through, relayed};
pub use send::{send, send_stale};
