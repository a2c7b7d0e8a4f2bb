//! The client against scripted origins on loopback.

mod buckets;
mod connecting;
mod exchanges;
mod mock;
