//! Capacities, and ranges of them, as the user writes them.

use std::fmt::{self, Display};
use std::str::FromStr;

use bytesize::ByteSize;

use super::request::TraceRequest;
use crate::config;

/// Beyond any cache, and small enough that the policies' sums of weights cannot overflow.
const LARGEST: u64 = 1 << 56;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Capacity {
    Entries(u64),
    Bytes(u64),
}

impl Capacity {
    pub fn amount(self) -> u64 {
        let (Capacity::Entries(amount) | Capacity::Bytes(amount)) = self;
        amount
    }

    pub fn is_bytes(self) -> bool {
        matches!(self, Capacity::Bytes(_))
    }

    /// An empty object still takes room.
    pub(super) fn weight(self, request: &TraceRequest) -> u64 {
        if self.is_bytes() { request.size.clamp(1, LARGEST + 1) } else { 1 }
    }

    pub(super) fn with_amount(self, amount: u64) -> Capacity {
        if self.is_bytes() { Capacity::Bytes(amount) } else { Capacity::Entries(amount) }
    }
}

impl FromStr for Capacity {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim().replace('_', "");
        let capacity = if text.ends_with(char::is_alphabetic) {
            config::parse_size(&text).ok().map(Capacity::Bytes)
        } else {
            text.parse().ok().map(Capacity::Entries)
        };
        match capacity {
            Some(capacity) if (1..=LARGEST).contains(&capacity.amount()) => Ok(capacity),
            Some(_) => {
                Err(format!("a capacity must be above zero and at most {}", ByteSize(LARGEST)))
            }
            None => {
                Err("write a whole number of entries, like 5000, or a size, like 10GiB".to_owned())
            }
        }
    }
}

impl Display for Capacity {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Capacity::Entries(entries) => entries.fmt(formatter),
            Capacity::Bytes(bytes) => ByteSize(bytes).fmt(formatter),
        }
    }
}

/// One capacity, or `LOW..HIGH`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sweep {
    low: Capacity,
    high: Capacity,
}

impl Sweep {
    /// Both ends, and the doublings of the low end between them.
    pub fn capacities(self) -> impl Iterator<Item = Capacity> {
        let doublings =
            std::iter::successors(Some(self.low.amount()), |amount| amount.checked_mul(2));
        let below = doublings.take_while(move |&amount| amount < self.high.amount());
        below.map(move |amount| self.low.with_amount(amount)).chain([self.high])
    }
}

impl FromStr for Sweep {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (low, high) = text.split_once("..").unwrap_or((text, text));
        let (low, high): (Capacity, Capacity) = (low.parse()?, high.parse()?);
        if low.is_bytes() != high.is_bytes() {
            return Err("give both ends a unit, or neither".to_owned());
        }
        if low.amount() > high.amount() {
            return Err("the smaller end comes first".to_owned());
        }
        Ok(Sweep { low, high })
    }
}

#[cfg(test)]
mod tests {
    use super::Capacity::{Bytes, Entries};
    use super::*;

    fn swept(text: &str) -> Vec<Capacity> {
        text.parse::<Sweep>().unwrap().capacities().collect()
    }

    #[test]
    fn a_bare_number_counts_entries_and_a_unit_counts_bytes() {
        assert_eq!(swept("2_000"), [Entries(2000)]);
        assert_eq!(swept("3042135B"), [Bytes(3_042_135)]);
        assert_eq!(swept("1.5 GiB"), [Bytes(3 << 29)]);
    }

    #[test]
    fn a_range_doubles_and_keeps_both_ends() {
        assert_eq!(swept("100..500"), [100, 200, 400, 500].map(Entries));
        assert_eq!(swept("1KiB..4KiB"), [1024, 2048, 4096].map(Bytes));
    }

    #[test]
    fn nonsense_is_refused_with_its_cause() {
        let cases = [
            ("0", "above zero"),
            ("999PiB", "at most"),
            ("1.5", "whole number"),
            ("-3", "whole number"),
            ("lots", "whole number"),
            ("10..", "whole number"),
            ("1..4GiB", "both ends"),
            ("9..3", "smaller end"),
        ];
        for (text, cause) in cases {
            assert!(text.parse::<Sweep>().unwrap_err().contains(cause), "{text}");
        }
    }
}
