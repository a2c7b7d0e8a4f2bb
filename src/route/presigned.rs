//! Presigned URLs: those of S3 and Google (versions 2 and 4), CloudFront, and Azure.
//!
//! The origin checks the signature. We only make sure that its answer is not reused for longer, or
//! for other requests, than the signature allows.

use super::parameters::QueryParameter;
use super::path::decoded;
use crate::rules::Timestamp;

/// What a URL gets whose expiry cannot be read, so that its response is never reused.
const ALREADY: Timestamp = Timestamp(0);

/// The parameters that make up each scheme's signature.
const VERSION_2_PARTS: [&str; 4] = ["awsaccesskeyid", "expires", "googleaccessid", "signature"];
const CLOUDFRONT_PARTS: [&str; 4] = ["expires", "key-pair-id", "policy", "signature"];
const AZURE_PARTS: [&str; 21] = [
    "saoid", "scid", "se", "ses", "si", "sig", "sip", "ske", "skoid", "sks", "skt", "sktid", "skv",
    "sp", "spr", "sr", "srt", "ss", "st", "suoid", "sv",
];

/// What an Azure signature also covers: the response's headers, and which blob is meant.
const AZURE_SIGNED: [&str; 8] =
    ["rscc", "rscd", "rsce", "rscl", "rsct", "sdd", "snapshot", "versionid"];

/// What follows `X-Amz-` in the parameters that describe the client and its signature.
const VERSION_4_PARTS: [&str; 10] = [
    "algorithm",
    "checksum-mode",
    "content-sha256",
    "credential",
    "date",
    "expires",
    "security-token",
    "signature",
    "signedheaders",
    "user-agent",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SignatureScheme {
    /// Covers the method, the whole query, and the headers that it lists.
    Version4,
    /// Covers the method, Content-MD5, Content-Type, all `x-amz-` headers and some parameters.
    Version2,
    /// Covers the URL as it is written.
    CloudFront,
    /// A shared access signature, which covers a fixed set of parameters.
    AzureSas,
    /// Covers the method, the whole query, Range and the conditions. It is never in a URL.
    AzureSharedKey,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Presigned {
    pub scheme: SignatureScheme,
    pub not_after: Timestamp,
}

fn is_among(name: &[u8], names: &[&str]) -> bool {
    names.iter().any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
}

/// Whether a presigned URL's parameter says who asks, rather than what is asked for. That depends
/// on the scheme: `policy` is part of CloudFront's signature, but a sub-resource to S3.
pub fn is_credential(scheme: SignatureScheme, name: &[u8]) -> bool {
    match (version_4_part(name), scheme) {
        (Some(part), _) => is_among(part, &VERSION_4_PARTS),
        (None, SignatureScheme::Version2) => is_among(name, &VERSION_2_PARTS),
        (None, SignatureScheme::CloudFront) => is_among(name, &CLOUDFRONT_PARTS),
        (None, SignatureScheme::AzureSas) => is_among(name, &AZURE_PARTS),
        (None, SignatureScheme::Version4 | SignatureScheme::AzureSharedKey) => false,
    }
}

/// Whether some scheme gives the parameter a meaning, so that a signature is sure to cover it.
pub fn is_part_of_signature(name: &[u8]) -> bool {
    let lists = [&VERSION_2_PARTS[..], &CLOUDFRONT_PARTS, &AZURE_PARTS, &AZURE_SIGNED];
    version_4_part(name).is_some() || lists.iter().any(|names| is_among(name, names))
}

/// Whether the parameter holds the signature itself.
pub fn is_signature(name: &[u8]) -> bool {
    version_4_part(name).unwrap_or(name).eq_ignore_ascii_case(b"signature")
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
pub fn presigned(query: &[QueryParameter]) -> Option<Presigned> {
    let (mut version_4, mut version_2, mut azure) = (false, false, false);
    let mut names_access_key = false;
    let [mut signed_at, mut lifetime, mut expires, mut ends] = [None::<u64>; 4];
    let lower = |least: &mut Option<u64>, seconds: Option<u64>| {
        *least = Some(seconds.unwrap_or(0).min(least.unwrap_or(u64::MAX)));
    };
    for parameter in query {
        let part = version_4_part(&parameter.name);
        let is = |name: &str| part.unwrap_or(&parameter.name).eq_ignore_ascii_case(name.as_bytes());
        let number = || str::from_utf8(&decoded(parameter.value)).ok()?.parse().ok();
        match part {
            Some(_) if is("signature") => version_4 = true,
            Some(_) if is("date") => lower(&mut signed_at, date(parameter.value)),
            Some(_) if is("expires") => lower(&mut lifetime, number()),
            None if is("signature") => version_2 = true,
            None if is("awsaccesskeyid") || is("googleaccessid") => names_access_key = true,
            None if is("expires") => lower(&mut expires, number()),
            // CloudFront's custom policy hides its expiry in a document.
            None if is("policy") => lower(&mut expires, None),
            None if is("sig") => azure = true,
            // A user delegation signature ends with its key, at `ske`.
            None if is("se") || is("ske") => lower(&mut ends, date(parameter.value)),
            // Azure's stored policy hides its expiry too, and can be revoked.
            None if is("si") => lower(&mut ends, None),
            _ => {}
        }
    }
    let lasts = signed_at.zip(lifetime).map(|(start, lifetime)| start.saturating_add(lifetime));
    let older =
        if names_access_key { SignatureScheme::Version2 } else { SignatureScheme::CloudFront };
    let schemes = [
        version_4.then(|| (SignatureScheme::Version4, lasts.unwrap_or(0))),
        expires.filter(|_| version_2).map(|end| (older, end)),
        ends.filter(|_| azure).map(|end| (SignatureScheme::AzureSas, end)),
    ];
    let (scheme, seconds) = schemes
        .into_iter()
        .flatten()
        .reduce(|(scheme, end), (_, other)| (scheme, end.min(other)))?;
    Some(Presigned { scheme, not_after: seconds.checked_mul(1000).map_or(ALREADY, Timestamp) })
}

/// Unix seconds of a UTC time in ISO 8601, with or without its punctuation, time of day or seconds.
pub fn date(value: &str) -> Option<u64> {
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
    use crate::route::parameters::parameters;

    fn expiry(query: &str) -> Option<Timestamp> {
        presigned(&parameters(query).collect::<Vec<_>>()).map(|url| url.not_after)
    }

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
            "se=2031-01-01&ske=2030-01-01T00%3A00%3A00Z&sig=a",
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
