//! Verifying a client's version 4 signature, in its Authorization header or its URL, as S3 does.

use std::borrow::Cow;

use http::header::{AUTHORIZATION, CONNECTION};
use http::request::Parts;
use smallvec::SmallVec;

use super::client_keys::ClientKeys;
use super::payload::{CONTENT_SHA256, PayloadSigning, from_hex, sha256};
use crate::config::ChunkSigningKey;
use crate::route::classes::members;
use crate::route::host::written_host;
use crate::route::parameters::{QueryParameter, query_of};
use crate::route::path::{ESCAPED_IN_BUCKETS, RESERVED, decoded, write_escaped};
use crate::route::presigned::{date, version_4_part};
use crate::route::refusal::Refusal;
use crate::rules::Timestamp;

const X_AMZ_DATE: http::HeaderName = http::HeaderName::from_static("x-amz-date");
const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const EMPTY_SHA256: &str = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";
/// S3's own limits, in seconds: how far a client's clock may be off, and how long a URL may last.
const MOST_SKEW: u64 = 15 * 60;
const LONGEST_LIFETIME: u64 = 7 * 24 * 3600;

const UNSIGNED: Refusal = Refusal::forbidden(
    "this route needs a request signed with AWS4-HMAC-SHA256 (signature version 4)",
);
const MALFORMED: Refusal = Refusal::forbidden(
    "the signature lacks a part or repeats one, or its scope is not DATE/REGION/s3/aws4_request \
     for the day of its X-Amz-Date",
)
.with_code("AuthorizationHeaderMalformed");
const BAD_LIFETIME: Refusal = Refusal::forbidden("X-Amz-Expires must be from 1 to 604800 seconds")
    .with_code("AuthorizationQueryParametersError");
const EXPIRED: Refusal = Refusal::forbidden("the request has expired");
const SKEWED: Refusal =
    Refusal::forbidden("the request's time is over 15 minutes from this proxy's")
        .with_code("RequestTimeTooSkewed");
const UNSIGNED_HEADER: Refusal =
    Refusal::forbidden("the signature must cover Host and every x-amz- header");
const UNKNOWN_PAYLOAD: Refusal =
    Refusal::forbidden("x-amz-content-sha256 is not a SHA-256 or a form that this proxy verifies");
const UNKNOWN_KEY: Refusal =
    Refusal::forbidden("this route knows no such access key id").with_code("InvalidAccessKeyId");
const WRONG: Refusal = Refusal::forbidden("the signature does not match; check the secret key")
    .with_code("SignatureDoesNotMatch");

/// What a request says about its own signature.
struct SignatureFields<'a> {
    /// `key id/date/region/s3/aws4_request`
    credential: Cow<'a, str>,
    /// `20300101T000000Z`
    timestamp: Cow<'a, str>,
    signed_headers: Cow<'a, str>,
    signature: [u8; 32],
    /// In seconds. Only a presigned URL has one.
    lifetime: Option<u64>,
}

pub fn verify(request: &Parts, keys: &ClientKeys, now: Timestamp) -> Result<(), Refusal> {
    let query = query_of(request);
    let fields = SignatureFields::of(request, &query)?;
    let (id, scope) = fields.id_and_scope().ok_or(MALFORMED)?;
    fields.check_time(now.0 / 1000)?;
    fields.check_header_list(request)?;
    fields.check_coverage(request)?;
    PayloadSigning::of(request).ok_or(UNKNOWN_PAYLOAD)?;

    // Most clients sign S3's spelling of the path. Some sign their own, which names the same object.
    let written = request.uri.path().as_bytes();
    let mut canonical = Vec::with_capacity(written.len());
    write_escaped(&decoded(written), ESCAPED_IN_BUCKETS, &mut canonical);
    let is_right = keys.with_key(id, |key| {
        let has_signed = |path| {
            let message = fields.string_to_sign(request, (path, &query), scope);
            message.is_some_and(|message| key.has_signed(scope, &message, &fields.signature))
        };
        has_signed(&canonical) || canonical != written && has_signed(written)
    });
    if is_right.ok_or(UNKNOWN_KEY)? { Ok(()) } else { Err(WRONG) }
}

/// What the chunks of a verified request's body are signed with.
pub fn chunk_signing_key(request: &Parts, keys: &ClientKeys) -> Result<ChunkSigningKey, Refusal> {
    let query = query_of(request);
    let fields = SignatureFields::of(request, &query)?;
    let (id, scope) = fields.id_and_scope().ok_or(MALFORMED)?;
    Ok(ChunkSigningKey {
        key: keys.with_key(id, |key| key.signing_key(scope)).ok_or(UNKNOWN_KEY)?,
        timestamp: fields.timestamp.to_string(),
        scope: scope.to_owned(),
        seed_signature: fields.signature,
    })
}

/// The only item, if there is exactly one.
fn only<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
    items.next().filter(|_| items.next().is_none())
}

impl<'a> SignatureFields<'a> {
    fn of(request: &'a Parts, query: &[QueryParameter<'a>]) -> Result<Self, Refusal> {
        let header = |name| only(request.headers.get_all(name).iter())?.to_str().ok();
        if query.iter().any(|parameter| parameter.is("X-Amz-Signature")) {
            return match request.headers.contains_key(AUTHORIZATION) {
                true => Err(MALFORMED),
                false => Self::in_url(query).ok_or(MALFORMED),
            };
        }
        let signed = header(AUTHORIZATION).and_then(|text| text.split_once(' '));
        let (_, fields) =
            signed.filter(|(algorithm, _)| *algorithm == ALGORITHM).ok_or(UNSIGNED)?;
        let fields: SmallVec<[&str; 3]> = fields.split(',').map(str::trim_ascii).collect();
        let field = |name| only(fields.iter().filter_map(|field| field.strip_prefix(name)));
        let in_header = || {
            Some(Self {
                credential: field("Credential=")?.into(),
                timestamp: header(X_AMZ_DATE)?.into(),
                signed_headers: field("SignedHeaders=")?.into(),
                signature: from_hex(field("Signature=")?.as_bytes())?,
                lifetime: None,
            })
        };
        in_header().ok_or(MALFORMED)
    }

    fn in_url(query: &[QueryParameter<'a>]) -> Option<Self> {
        let field = |name| {
            let parameter = only(query.iter().filter(|parameter| parameter.is(name)))?;
            match decoded(parameter.value) {
                Cow::Borrowed(_) => Some(Cow::Borrowed(parameter.value)),
                Cow::Owned(bytes) => String::from_utf8(bytes).ok().map(Cow::Owned),
            }
        };
        field("X-Amz-Algorithm").filter(|algorithm| algorithm == ALGORITHM)?;
        Some(Self {
            credential: field("X-Amz-Credential")?,
            timestamp: field("X-Amz-Date")?,
            signed_headers: field("X-Amz-SignedHeaders")?,
            signature: from_hex(field("X-Amz-Signature")?.as_bytes())?,
            lifetime: Some(field("X-Amz-Expires")?.parse().ok()?),
        })
    }

    /// Any region will do, since clients of a proxy seldom know the bucket's.
    fn id_and_scope(&self) -> Option<(&str, &str)> {
        let (rest, _region) = self.credential.strip_suffix("/s3/aws4_request")?.rsplit_once('/')?;
        let (id, day) = rest.rsplit_once('/')?;
        let is_that_day = self.timestamp.len() == 16 && self.timestamp.get(..8) == Some(day);
        is_that_day.then(|| (id, &self.credential[id.len() + 1..]))
    }

    fn check_time(&self, now: u64) -> Result<(), Refusal> {
        let signed_at = date(&self.timestamp).ok_or(MALFORMED)?;
        match self.lifetime {
            Some(lifetime) if !(1..=LONGEST_LIFETIME).contains(&lifetime) => Err(BAD_LIFETIME),
            Some(lifetime) if now >= signed_at + lifetime => Err(EXPIRED),
            None if now > signed_at + MOST_SKEW => Err(SKEWED),
            _ if signed_at > now + MOST_SKEW => Err(SKEWED),
            _ => Ok(()),
        }
    }

    /// Each name costs a copy of its header, so a list with repeats could make a huge text to hash.
    fn check_header_list(&self, request: &Parts) -> Result<(), Refusal> {
        let mut names: SmallVec<[&str; 16]> = self.signed_headers.split(';').collect();
        // HTTP/2 has no Host header.
        if names.len() > request.headers.keys_len() + 1 {
            return Err(WRONG);
        }
        names.sort_unstable();
        let has_repeats = names.windows(2).any(|pair| pair[0] == pair[1]);
        let has_capitals = self.signed_headers.bytes().any(|byte| byte.is_ascii_uppercase());
        if has_repeats || has_capitals { Err(MALFORMED) } else { Ok(()) }
    }

    fn signs(&self, name: &[u8]) -> bool {
        let mut listed = self.signed_headers.as_bytes().split(|&byte| byte == b';');
        listed.any(|signed| signed.eq_ignore_ascii_case(name))
    }

    /// Whoever holds a signed request must be unable to add a directive to it, or to have a signed
    /// header dropped by naming it in Connection.
    fn check_coverage(&self, request: &Parts) -> Result<(), Refusal> {
        let is_unsigned_directive = |name: &http::HeaderName| {
            version_4_part(name.as_ref()).is_some()
                && name != CONTENT_SHA256
                && !self.signs(name.as_ref())
        };
        let mut options = request.headers.get_all(CONNECTION).iter().flat_map(members);
        let is_covered = self.signs(b"host")
            && !request.headers.keys().any(is_unsigned_directive)
            && !options.any(|name| self.signs(name));
        if is_covered { Ok(()) } else { Err(UNSIGNED_HEADER) }
    }

    /// `None` if a signed header is missing.
    fn string_to_sign(
        &self,
        request: &Parts,
        (path, query): (&[u8], &[QueryParameter]),
        scope: &str,
    ) -> Option<Vec<u8>> {
        let mut text = Vec::with_capacity(1024);
        for line in [request.method.as_str().as_bytes(), path] {
            text.extend_from_slice(line);
            text.push(b'\n');
        }
        write_canonical_query(query, &mut text);
        text.push(b'\n');
        for name in self.signed_headers.split(';') {
            write_canonical_header(request, name, &mut text)?;
        }
        let stated = request.headers.get(CONTENT_SHA256).map(|value| value.as_bytes());
        let payload = match self.lifetime {
            None => stated.unwrap_or(EMPTY_SHA256.as_bytes()),
            Some(_) => stated
                .filter(|_| self.signs(CONTENT_SHA256.as_bytes()))
                .unwrap_or(b"UNSIGNED-PAYLOAD"),
        };
        for line in [self.signed_headers.as_bytes(), payload] {
            text.push(b'\n');
            text.extend_from_slice(line);
        }

        let mut digest = [0; 64];
        hex::encode_to_slice(sha256(&text), &mut digest).ok()?;
        text.clear();
        for line in [ALGORITHM, &self.timestamp, scope] {
            text.extend_from_slice(line.as_bytes());
            text.push(b'\n');
        }
        text.extend_from_slice(&digest);
        Some(text)
    }
}

/// Every parameter but the signature, escaped in S3's way and sorted. A `+` is a space.
fn write_canonical_query(query: &[QueryParameter], to: &mut Vec<u8>) {
    let mut escaped = Vec::with_capacity(query.iter().map(|each| each.written.len()).sum());
    let mut escape = |text: &str| {
        let start = escaped.len();
        for (position, word) in text.as_bytes().split(|&byte| byte == b'+').enumerate() {
            escaped.extend_from_slice(if position == 0 { b"" } else { b"%20" });
            write_escaped(&decoded(word), RESERVED, &mut escaped);
        }
        start..escaped.len()
    };
    let signed = query.iter().filter(|parameter| !parameter.is("X-Amz-Signature"));
    let spans: SmallVec<[_; 8]> = signed
        .map(|each| {
            (escape(each.written.split('=').next().unwrap_or_default()), escape(each.value))
        })
        .collect();
    let mut pairs: SmallVec<[_; 8]> =
        spans.into_iter().map(|(name, value)| (&escaped[name], &escaped[value])).collect();
    pairs.sort_unstable();
    for (position, (name, value)) in pairs.into_iter().enumerate() {
        let separator: &[u8] = if position == 0 { b"" } else { b"&" };
        [separator, name, b"=", value].iter().for_each(|piece| to.extend_from_slice(piece));
    }
}

/// `name:value,value` and a line feed, with each run of white space as one space.
fn write_canonical_header(request: &Parts, name: &str, to: &mut Vec<u8>) -> Option<()> {
    to.extend_from_slice(name.as_bytes());
    if name == "host" {
        [":", written_host(request), "\n"]
            .iter()
            .for_each(|piece| to.extend_from_slice(piece.as_bytes()));
        return Some(());
    }
    let mut separator = b':';
    for value in request.headers.get_all(name) {
        to.push(std::mem::replace(&mut separator, b','));
        let words = value.as_bytes().split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        for (position, word) in words.enumerate() {
            to.extend((position > 0).then_some(b' '));
            to.extend_from_slice(word);
        }
    }
    to.push(b'\n');
    (separator == b',').then_some(())
}
