//! When a presigned URL expires: S3 and Google (versions 2 and 4), CloudFront, and Azure.
//!
//! The origin checks the signature. We only see to it that its answer is not reused for longer.

use super::path::decoded;
use super::query::parameters;
use crate::rules::Timestamp;

/// What a URL gets whose expiry cannot be read, so that its response is never reused.
const ALREADY: Timestamp = Timestamp(0);

/// Parameters of the older schemes and of Azure, which share no prefix.
const SIGNATURE_PARTS: [&str; 24] = [
    "awsaccesskeyid",
    "expires",
    "googleaccessid",
    "key-pair-id",
    "policy",
    "se",
    "ses",
    "si",
    "sig",
    "signature",
    "sip",
    "ske",
    "skoid",
    "sks",
    "skt",
    "sktid",
    "skv",
    "sp",
    "spr",
    "sr",
    "srt",
    "ss",
    "st",
    "sv",
];

pub fn is_part_of_signature(name: &[u8]) -> bool {
    version_4_part(name).is_some()
        || SIGNATURE_PARTS.iter().any(|part| name.eq_ignore_ascii_case(part.as_bytes()))
}

/// What follows `X-Amz-` or `X-Goog-`.
pub fn version_4_part(name: &[u8]) -> Option<&[u8]> {
    [&b"x-amz-"[..], b"x-goog-"].iter().find_map(|prefix| {
        let (start, rest) = name.split_at_checked(prefix.len())?;
        start.eq_ignore_ascii_case(prefix).then_some(rest)
    })
}

/// `None` unless the query is presigned. Where it repeats a parameter or mixes schemes, we cannot
/// know which the origin reads, so the earliest counts.
pub fn expiry(query: &str) -> Option<Timestamp> {
    let (mut version_4, mut version_2, mut azure) = (false, false, false);
    let [mut signed_at, mut lifetime, mut expires, mut ends] = [None::<u64>; 4];
    let lower = |least: &mut Option<u64>, seconds: Option<u64>| {
        *least = Some(seconds.unwrap_or(0).min(least.unwrap_or(u64::MAX)));
    };
    for parameter in parameters(query) {
        let part = version_4_part(&parameter.name);
        let is = |name: &str| part.unwrap_or(&parameter.name).eq_ignore_ascii_case(name.as_bytes());
        let number = || str::from_utf8(&decoded(parameter.value)).ok()?.parse().ok();
        match part {
            Some(_) if is("signature") => version_4 = true,
            Some(_) if is("date") => lower(&mut signed_at, date(parameter.value)),
            Some(_) if is("expires") => lower(&mut lifetime, number()),
            None if is("signature") => version_2 = true,
            None if is("expires") => lower(&mut expires, number()),
            // CloudFront's custom policy hides its expiry in a document.
            None if is("policy") => lower(&mut expires, None),
            None if is("sig") => azure = true,
            None if is("se") => lower(&mut ends, date(parameter.value)),
            // So does Azure's stored policy, which can also be revoked.
            None if is("si") => lower(&mut ends, None),
            _ => {}
        }
    }
    let lasts = signed_at.zip(lifetime).map(|(start, lifetime)| start.saturating_add(lifetime));
    let ends = [
        version_4.then(|| lasts.unwrap_or(0)),
        expires.filter(|_| version_2),
        ends.filter(|_| azure),
    ];
    let seconds = ends.into_iter().flatten().min()?;
    Some(seconds.checked_mul(1000).map_or(ALREADY, Timestamp))
}

/// Unix seconds of a UTC time in ISO 8601, with or without its punctuation, time of day or seconds.
fn date(value: &str) -> Option<u64> {
    let value = decoded(value);
    let is_utc = value.ends_with(b"Z") || !value.contains(&b'T');
    let mut digits = value.iter().copied().filter(u8::is_ascii_digit);
    let mut text = *b"0000-00-00T00:00:00Z";
    text.iter_mut()
        .filter(|byte| **byte == b'0')
        .zip(&mut digits)
        .for_each(|(to, from)| *to = from);
    let time = humantime::parse_rfc3339(str::from_utf8(&text).ok()?).ok().filter(|_| is_utc)?;
    Some(time.duration_since(std::time::UNIX_EPOCH).ok()?.as_secs())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 2030-01-01T00:00:00Z
    const NEW_YEAR: Timestamp = Timestamp(1_893_456_000_000);

    #[test]
    fn each_scheme_gives_its_expiry() {
        for query in [
            "X-Amz-Date=20291231T230000Z&X-Amz-Expires=3600&X-Amz-Signature=a",
            "x-goog-signature=a&x-goog-date=20291231T235959Z&x-goog-%65xpires=1",
            "Expires=1893456000&Signature=a&Expires=1893459999",
            "sv=2022-11-02&se=2030-01-01T00%3A00%3A00Z&sig=a",
            "se=2030-01-01&sig=a",
        ] {
            assert_eq!(expiry(query), Some(NEW_YEAR), "{query}");
        }
    }

    #[test]
    fn an_expiry_that_cannot_be_read_has_passed() {
        for query in [
            "X-Amz-Signature=a",
            "X-Amz-Date=20291231T230000Z&X-Amz-Expires=18446744073709551615&X-Amz-Signature=a",
            "Expires=soon&Signature=a",
            "Policy=e30_&Signature=a",
            "se=2030-01-01T00:00:00%2B05:00&sig=a",
        ] {
            assert_eq!(expiry(query), Some(ALREADY), "{query}");
        }
    }

    #[test]
    fn an_ordinary_query_has_no_expiry() {
        for query in ["", "w=1", "expires=5", "sig=a&w=1", "signature=a", "se=2030-01-01"] {
            assert_eq!(expiry(query), None, "{query}");
        }
    }
}
