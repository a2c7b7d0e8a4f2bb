//! Which route a request takes, whether it is allowed, what it is cached under, and what the origin
//! is told.
//!
//! One rule keeps a client from poisoning what others receive: whatever the origin is told is either
//! in the key, or is a header whose value [`Router::header_values`] gives exactly as it is sent, or
//! is a query parameter that the route declares unkeyed. So the upstream URL is read back out of the
//! key, and both views of a header come from one place.
//!
//! A key is the origin's first URL, a digest of the route's settings where they matter, the Host
//! where it is forwarded, and then the path and query, so that a URL prefix is a key prefix. The key
//! of a presigned URL that signs headers ends with a digest of their values.

mod classes;
mod compiled;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod headers;
mod hop;
mod host;
mod invalidation;
mod key;
mod parameters;
mod path;
mod peer;
mod presigned;
mod purge;
mod query;
mod refusal;
mod response;
mod router;
pub mod s3;
mod signature;
mod spellings;

#[cfg(test)]
mod tests;

pub use self::compiled::RouteMatch;
pub use self::host::{client_url, request_for};
pub use self::invalidation::Invalidation;
pub use self::peer::Peer;
pub use self::purge::KeyScope;
pub use self::refusal::Refusal;
pub use self::router::Router;
