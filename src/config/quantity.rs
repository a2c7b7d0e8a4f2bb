//! Sizes and durations as people type them.
//!
//! Complaints continue a sentence that begins with the value, and never repeat it.

use std::ops::RangeInclusive;
use std::time::Duration;

use bytesize::ByteSize;
use humantime::format_duration;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;
pub const TIB: u64 = 1 << 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("is not a size; write it like 512MiB, 10GiB or 1.5TB")]
pub struct NotASize;

/// Reads bytes. `GB` is a power of ten; `GiB`, `Gi` and, as in nginx, a lone `g` are powers of two.
pub fn parse_size(text: &str) -> Result<u64, NotASize> {
    let mut text: String = text.trim().to_ascii_lowercase().replace('_', "");
    text = text.replace(char::is_whitespace, " ");
    if text.ends_with(['k', 'm', 'g', 't', 'p']) {
        text.push('i');
    }
    match text.parse() {
        // Where a size overflows, the parser saturates.
        Ok(ByteSize(bytes)) if bytes < u64::MAX => Ok(bytes),
        _ => Err(NotASize),
    }
}

pub fn size_within(bytes: u64, range: RangeInclusive<u64>) -> Result<u64, String> {
    if bytes < *range.start() {
        let unit = if bytes < KIB { " (a number without a unit counts bytes)" } else { "" };
        Err(format!("is too small: the least is {}{unit}", ByteSize(*range.start())))
    } else if bytes > *range.end() {
        Err(format!("is too large: the most is {}", ByteSize(*range.end())))
    } else {
        Ok(bytes)
    }
}

/// A number without a unit counts seconds, as in Cache-Control and nginx.
pub fn parse_duration(text: &str, range: RangeInclusive<Duration>) -> Result<Duration, String> {
    let seconds = text.parse().map(Duration::from_secs);
    let duration = seconds
        .or_else(|_| humantime::parse_duration(text))
        .map_err(|_| "is not a duration; write it like 500ms, 10s, 5m, 1h 30m or 7d")?;
    if duration < *range.start() {
        Err(format!("is too short: the least is {}", format_duration(*range.start())))
    } else if duration > *range.end() {
        Err(format!("is too long: the most is {}", format_duration(*range.end())))
    } else {
        Ok(duration)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_meant() {
        for text in ["10g", "10G", "10Gi", "10GiB", "10 gib", " 10\u{a0}GiB ", "10_240m"] {
            assert_eq!(parse_size(text), Ok(10 * GIB), "{text}");
        }
        assert_eq!(parse_size("10 GB"), Ok(10_000_000_000));
        assert_eq!(parse_size("1.5TiB"), Ok(3 * TIB / 2));
        assert_eq!(parse_size("4096"), Ok(4096));
    }

    #[test]
    fn ambiguous_and_overflowing_sizes_are_refused() {
        for text in ["", "g", "-1g", "1,5GB", "1 000MB", "1.5", "1e3", "10 gigs", "99999999999PiB"]
        {
            assert_eq!(parse_size(text), Err(NotASize), "{text}");
        }
    }

    #[test]
    fn a_bare_duration_counts_seconds() {
        let parse = |text| parse_duration(text, Duration::ZERO..=Duration::MAX);
        for text in ["5400", "90m", "1h 30m", "1.5h"] {
            assert_eq!(parse(text), Ok(Duration::from_secs(5400)), "{text}");
        }
        assert!(parse("-1s").is_err());
    }
}
