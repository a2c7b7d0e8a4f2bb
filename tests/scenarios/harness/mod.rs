//! What every scenario is made of.
//!
//! ```text
//! let origin = Origin::start();
//! let picture = origin.put("/o", Object { tag: None, ..Object::random(MIB) });
//! let proxy = Setup::new(&origin).route("ttl", "{default: 1h}").start();
//! proxy.get("/o").range("0-9").send().assert_part(&picture.body(), 0..10);
//! assert_eq!(picture.requests().len(), 1);
//! ```
//!
//! Everything blocks, and everything that waits gives up after [`PATIENCE`]. To put events in order,
//! hold the origin at a [`Gate`].

mod client;
mod gate;
mod object;
mod origin;
mod program;
mod proxy;
mod setup;
mod wire;

use std::time::Duration;

use bytes::Bytes;

pub use client::{Answer, Call, Connection};
pub use gate::{Gate, eventually};
pub use object::{Framing, Hold, Object, Ranges};
pub use origin::{Origin, Resource};
pub use program::{Program, run, tenure};
pub use proxy::Proxy;
pub use setup::Setup;

pub const MIB: usize = 1 << 20;
pub const BLOCK: usize = 256 << 10;

/// Long enough for a debug build on a busy machine. Only a failing test waits it out.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Bytes that are the same for the same seed, and match no others at any offset.
pub fn blob(length: usize, seed: u64) -> Bytes {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes.into()
}

/// An origin with one object at `/o`, and a proxy with default settings in front of it.
pub fn serving(object: Object) -> (Proxy, Resource) {
    let origin = Origin::start();
    (Setup::new(&origin).start(), origin.put("/o", object))
}

/// The seeds that `TENURE_SEEDS` names, or else `default`.
pub fn seeds(default: &str) -> std::ops::Range<u64> {
    let seeds = std::env::var("TENURE_SEEDS").unwrap_or(default.into());
    let (first, end) = seeds.split_once("..").expect("TENURE_SEEDS is a range, like 1..200");
    first.parse().unwrap()..end.parse().unwrap()
}
