//! The real binary between a scripted origin and real sockets, all on loopback.
//!
//! One test binary, because each one costs a link. Every scenario starts its own origin and proxy.

#![cfg(test)]

mod harness;

mod admin;
mod admission;
mod ageing;
mod authorisation;
mod buckets;
mod checking;
mod commands;
mod crossings;
mod fills;
mod freshness;
mod keys;
mod lifecycle;
mod limits;
mod listeners;
mod origins;
mod protocols;
mod purges;
mod quirks;
mod randomised;
mod ranges;
mod reporting;
mod representations;
mod restarts;
mod routes;
mod s3;
mod sharing;
mod shielding;
mod shortcut;
mod simulation;
mod zero_copy;
