//! The wall clock, which [`crate::rules`] takes as an argument.

use std::time::SystemTime;

use crate::rules::Timestamp;

pub fn now() -> Timestamp {
    SystemTime::now().into()
}
