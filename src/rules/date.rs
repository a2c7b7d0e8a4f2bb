//! Points in time, and the three ways HTTP writes them (RFC 9110 §5.6.7).
//!
//! Servers get the letter case and the weekday wrong, and neither changes what a date means, so
//! both are forgiven. Any other departure could, and makes the date invalid.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::HeaderMap;
use http::header::{AsHeaderName, DATE};

use super::syntax::{composed, number, single, split_once};

const WEEKDAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
const MONTHS: [&[u8]; 12] = [
    b"jan", b"feb", b"mar", b"apr", b"may", b"jun", b"jul", b"aug", b"sep", b"oct", b"nov", b"dec",
];

/// The end of the year 9999, after which HTTP cannot write a date.
const LAST_SECOND: u64 = 253_402_300_799;

/// Milliseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(pub u64);

impl Timestamp {
    pub(super) fn plus_seconds(self, seconds: u64) -> Self {
        Self(self.0.saturating_add(seconds.saturating_mul(1000)))
    }

    pub(super) fn minus_seconds(self, seconds: u64) -> Self {
        Self(self.0.saturating_sub(seconds.saturating_mul(1000)))
    }

    /// Whole seconds, and zero if `earlier` is later.
    pub(super) fn seconds_since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0) / 1000
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let elapsed = time.duration_since(UNIX_EPOCH).unwrap_or_default();
        Self(elapsed.as_secs().saturating_mul(1000).saturating_add(elapsed.subsec_millis().into()))
    }
}

/// Dates a response that came without a date, as a cache must before it stores or forwards one
/// (RFC 9110 §6.6.1).
pub fn add_date(response: &mut HeaderMap, received: Timestamp) {
    response.entry(DATE).or_insert_with(|| {
        let elapsed = Duration::from_secs((received.0 / 1000).min(LAST_SECOND));
        composed(httpdate::fmt_http_date(UNIX_EPOCH + elapsed))
    });
}

/// The date in a field, if it holds exactly one.
pub fn date_in(headers: &HeaderMap, name: impl AsHeaderName) -> Option<Timestamp> {
    parse(single(headers, name)?.as_bytes())
}

pub fn parse(text: &[u8]) -> Option<Timestamp> {
    let (weekday, rest) = split_once(text.trim_ascii(), b' ')?;
    let Some(weekday) = weekday.strip_suffix(b",") else {
        return is_short_weekday(weekday).then(|| asctime(rest))?;
    };
    let (rest, zone) = rest.split_last_chunk::<4>()?;
    if !zone.eq_ignore_ascii_case(b" GMT") {
        None
    } else if is_short_weekday(weekday) {
        fixdate(rest)
    } else {
        WEEKDAYS
            .iter()
            .any(|day| weekday.eq_ignore_ascii_case(day.as_bytes()))
            .then(|| rfc850(rest))?
    }
}

fn is_short_weekday(text: &[u8]) -> bool {
    WEEKDAYS.iter().any(|day| text.eq_ignore_ascii_case(&day.as_bytes()[..3]))
}

/// `06 Nov 1994 08:49:37`
fn fixdate(text: &[u8]) -> Option<Timestamp> {
    let &[d1, d2, b' ', m1, m2, m3, b' ', y1, y2, y3, y4, b' ', ref time @ ..] = text else {
        return None;
    };
    assemble(number(&[y1, y2, y3, y4])?, [m1, m2, m3], number(&[d1, d2])?, time)
}

/// `06-Nov-94 08:49:37`
fn rfc850(text: &[u8]) -> Option<Timestamp> {
    let &[d1, d2, b'-', m1, m2, m3, b'-', y1, y2, b' ', ref time @ ..] = text else { return None };
    let year = number(&[y1, y2])?;
    let century = if year < 70 { 2000 } else { 1900 };
    assemble(century + year, [m1, m2, m3], number(&[d1, d2])?, time)
}

/// `Nov  6 08:49:37 1994`
fn asctime(text: &[u8]) -> Option<Timestamp> {
    let &[m1, m2, m3, b' ', d1, d2, b' ', ref time @ .., b' ', y1, y2, y3, y4] = text else {
        return None;
    };
    let day = number([d1, d2].trim_ascii_start())?;
    assemble(number(&[y1, y2, y3, y4])?, [m1, m2, m3], day, time)
}

fn assemble(year: u64, month: [u8; 3], day: u64, time: &[u8]) -> Option<Timestamp> {
    let &[h1, h2, b':', m1, m2, b':', s1, s2] = time else { return None };
    let (hour, minute, second) = (number(&[h1, h2])?, number(&[m1, m2])?, number(&[s1, s2])?);
    let month = MONTHS.iter().position(|name| name.eq_ignore_ascii_case(&month))?;
    let leap_day = leap_years_before(year + 1) - leap_years_before(year);
    let lengths = [31, 28 + leap_day, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
    // A 60th second is a leap second.
    if !(1..=lengths[month]).contains(&day) || hour > 23 || minute > 59 || second > 60 {
        return None;
    }
    let Some(years) = year.checked_sub(1970) else { return Some(Timestamp(0)) };
    let leap_days = leap_years_before(year) - leap_years_before(1970);
    let days = years * 365 + leap_days + lengths[..month].iter().sum::<u64>() + day - 1;
    Some(Timestamp((((days * 24 + hour) * 60 + minute) * 60 + second) * 1000))
}

fn leap_years_before(year: u64) -> u64 {
    year.div_ceil(4) - year.div_ceil(100) + year.div_ceil(400)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::headers;

    const EXAMPLE: Timestamp = Timestamp(784_111_777_000);

    #[test]
    fn three_formats_are_read_in_any_case_and_with_any_weekday() {
        for text in [
            "Sun, 06 Nov 1994 08:49:37 GMT",
            "Sunday, 06-Nov-94 08:49:37 GMT",
            "Sun Nov  6 08:49:37 1994",
            "Sun Nov 06 08:49:37 1994",
            "SUN, 06 nOV 1994 08:49:37 gmt",
            "Tue, 06 Nov 1994 08:49:37 GMT",
        ] {
            assert_eq!(parse(text.as_bytes()), Some(EXAMPLE), "{text}");
        }
    }

    #[test]
    fn anything_else_is_invalid() {
        for text in [
            "",
            "0",
            "Sun, 06 Nov 1994 08:49:37 CET",
            "Sun, 06 Nov 94 08:49:37 GMT",
            "Sun, 06-Nov-1994 08:49:37 GMT",
            "Sun 06 Nov 1994 08:49:37 GMT",
            "Sun, 06 Nov 1994 8:49:37 GMT",
            "Sun, 06 Nov 1994 24:00:00 GMT",
            "Sun, 00 Nov 1994 08:49:37 GMT",
            "Sun, 29 Feb 2100 08:49:37 GMT",
            "Day, 06 Nov 1994 08:49:37 GMT",
        ] {
            assert_eq!(parse(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn two_digit_years_lie_between_1970_and_2069() {
        assert_eq!(parse(b"Thursday, 01-Jan-70 00:00:01 GMT"), Some(Timestamp(1000)));
        assert_eq!(parse(b"Monday, 01-Jan-69 00:00:00 GMT"), parse(b"Tue Jan  1 00:00:00 2069"));
    }

    #[test]
    fn a_date_before_1970_is_simply_long_ago() {
        assert_eq!(parse(b"Mon, 01 Jan 0000 00:00:00 GMT"), Some(Timestamp(0)));
    }

    #[test]
    fn every_date_that_is_written_is_read_back() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let time = Timestamp(random.u64(..=LAST_SECOND) * 1000);
            let mut response = HeaderMap::new();
            add_date(&mut response, time);
            assert_eq!(date_in(&response, DATE), Some(time), "{response:?}");
        }
    }

    #[test]
    fn the_origins_own_date_is_kept() {
        let mut response = headers("Date: Sun, 06 Nov 1994 08:49:37 GMT");
        add_date(&mut response, Timestamp(0));
        assert_eq!(date_in(&response, DATE), Some(EXAMPLE));
    }
}
