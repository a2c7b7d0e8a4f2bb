//! The client that talks to origins.
//!
//! [`Origins`] holds what all workers share. Each worker makes its own [`Client`] from it, which
//! owns that worker's connections. A request passes through these layers, from the top:
//!
//! | File | Job |
//! | --- | --- |
//! | `breaker` | While all servers are down, lets only trial requests through |
//! | `limiter` | Waits for a permit. `slow_clients` takes it back if the client is slow |
//! | `redirect` | Follows the redirects of a read, if the origin allows |
//! | `s3` | For a bucket: signs, renews credentials and backs off |
//! | `balancer` | Chooses a server, fails over and hedges, within the `budget` |
//! | `attempt` | Sends the request to one server, on a connection from its `pool` |

mod attempt;
mod balancer;
mod body;
mod breaker;
mod budget;
mod client;
mod connection;
mod dns;
mod error;
mod framing;
mod health;
mod health_check;
mod hedge;
mod limiter;
mod metrics;
mod origins;
mod pool;
mod redirect;
mod s3;
mod server;
mod shared;
mod slow_clients;
mod tls;
mod transport;
mod upload;

#[cfg(test)]
mod tests;

pub use body::OriginBody;
pub use client::Client;
pub use error::{OriginError, SetupError};
pub use origins::Origins;
pub use redirect::ClientCredentials;

#[cfg(any(test, fuzzing))]
pub mod fuzz {
    pub use super::redirect::locations;
    pub use super::s3::aws_chunks;
}
