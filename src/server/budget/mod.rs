//! Bounds the response bytes that HTTP/2 streams hold while their clients do not read.
//!
//! hyper takes a frame from every stream at once and keeps it until the client's window opens, so a
//! hundred unread streams would hold a hundred blocks. Making the later streams wait would deadlock
//! a client that reads the last one first. Instead, a frame that fits no budget is dropped, and is
//! read from the cache again when there is room or when the client is seen to want it:
//!
//! 1. A frame is passed on whole if it fits the worker's budget or else the connection's.
//! 2. Otherwise hyper gets a small copy of its start. That piece is freed when it has been sent.
//! 3. Once it has been, the stream waits for room, or for the connection's one slot. The slot holds
//!    a frame that is sent piece by piece, and a stream that has stalled loses it to the next.
//!
//! A frame that cannot be read again, such as a relayed one, is passed on whole, and the next is not
//! taken until it has been sent.

mod body;
mod charges;
#[cfg(test)]
mod tests;

pub use body::BudgetedBody;
pub use charges::{ConnectionBudget, WorkerBudget};
