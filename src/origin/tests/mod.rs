//! The client against scripted origins on loopback.

mod buckets;
mod connecting;
mod credentials;
mod exchanges;
mod failover;
mod mock;
mod queueing;
mod redirects;
