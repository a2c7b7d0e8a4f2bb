//! Follows an origin's redirects, so that the body is cached under the URL that was asked for.

mod follow;
mod location;
mod merge;

pub use follow::{RedirectFollower, RedirectPolicy};
#[cfg(any(test, fuzzing))]
pub use location::fuzz::locations;
pub use merge::ClientCredentials;
