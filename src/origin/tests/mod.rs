//! The client against scripted origins on loopback.

mod buckets;
mod exchanges;
mod mock;
mod reaching;
