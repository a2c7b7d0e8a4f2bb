//! An object's head: everything known about a response but its body.
//!
//! Stored as, in little-endian order:
//!
//! ```text
//! version u64 | purge u64 | length u64 | blocks u128 | freshness | status u16 | flags u8
//! key | selector | header count u16 | (name | value)*      each text is a u32 length, then bytes
//! ```

use bytes::{Buf, BufMut, Bytes};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use zerocopy::{FromBytes, IntoBytes};

use super::names::{BLOCK_SIZE, BlockNumber, LARGEST_OBJECT, ObjectId, PurgeSequence, Version};
use crate::rules::{Freshness, Timestamp, Vary};
use crate::store::RecordKey;

const HAS_LENGTH: u8 = 1;
const HAS_BODY: u8 = 2;
const HAS_STRONG_VALIDATOR: u8 = 4;
const IS_DETACHED: u8 = 8;
const IS_PLACEHOLDER: u8 = 16;

/// How a head is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HeadForm {
    /// With its body, if that is inline.
    Plain,
    /// Without its inline body, which stays in the record of an earlier head of the same version.
    Detached,
    /// In place of a first variant that is gone, only to tell what its siblings vary on.
    Placeholder,
}

/// Far more than an origin's response may carry, and far less than a `HeaderMap` can hold.
const MOST_HEADERS: usize = 4096;

#[derive(Clone, Debug)]
pub struct Head {
    pub key: Bytes,
    /// The request's values for the headers that the response varies on.
    pub selector: Bytes,
    pub status: StatusCode,
    /// Without Content-Length, which `length` stands for.
    pub headers: HeaderMap,
    /// Unknown while a chunked body arrives, or when an answer to HEAD did not say.
    pub length: Option<u64>,
    /// False for an answer to HEAD, which serves no GET.
    pub has_body: bool,
    /// Whether bytes from another response can be proved to belong to this body. It is settled when
    /// the body is fetched: a later Date must not turn a young Last-Modified into a strong one.
    pub has_strong_validator: bool,
    pub freshness: Freshness,
    pub version: Version,
    /// What its blocks are filed under.
    pub blocks: ObjectId,
    /// The last purge made before this response was asked for.
    pub purge_sequence: PurgeSequence,
}

impl Head {
    /// Whether the whole body shares the head's record.
    pub fn is_inline(&self) -> bool {
        self.length.is_some_and(|length| length <= BLOCK_SIZE)
    }

    /// Whether this is the variant for a request, whose selector `select` gives.
    pub fn suits(&self, select: impl Fn(&Vary) -> Vec<u8>) -> bool {
        self.selector.is_empty() || self.selector == select(&Vary::of(&self.headers))
    }

    pub(super) fn block(&self, number: BlockNumber) -> RecordKey {
        self.blocks.block(self.version, number)
    }

    /// When it can no longer be served or revalidated, if that time ever comes.
    pub(super) fn dies_at(&self, freshness: Freshness) -> Option<Timestamp> {
        let has_validator = self.headers.contains_key(header::ETAG)
            || self.headers.contains_key(header::LAST_MODIFIED);
        (!has_validator).then(|| freshness.usable_until())
    }

    pub(super) fn encode(&self, form: HeadForm) -> Vec<u8> {
        fn put_text(out: &mut Vec<u8>, text: &[u8]) {
            out.put_u32_le(text.len() as u32);
            out.put_slice(text);
        }
        let flag = |flag, set| if set { flag } else { 0 };
        let mut out = Vec::with_capacity(1024);
        out.put_u64_le(self.version.0);
        out.put_u64_le(self.purge_sequence.0);
        out.put_u64_le(self.length.unwrap_or(0));
        out.put_u128_le(self.blocks.0);
        out.put_slice(self.freshness.as_bytes());
        out.put_u16_le(self.status.as_u16());
        out.put_u8(
            flag(HAS_LENGTH, self.length.is_some())
                | flag(HAS_BODY, self.has_body)
                | flag(HAS_STRONG_VALIDATOR, self.has_strong_validator)
                | flag(IS_DETACHED, form == HeadForm::Detached)
                | flag(IS_PLACEHOLDER, form == HeadForm::Placeholder),
        );
        put_text(&mut out, &self.key);
        put_text(&mut out, &self.selector);
        out.put_u16_le(u16::try_from(self.headers.len()).unwrap_or(u16::MAX));
        for (name, value) in &self.headers {
            put_text(&mut out, name.as_ref());
            put_text(&mut out, value.as_bytes());
        }
        out
    }

    /// The version of an encoded head.
    pub(super) fn version_of(stored: &[u8]) -> Option<Version> {
        stored.first_chunk().map(|&bytes| Version(u64::from_le_bytes(bytes)))
    }

    /// The texts are slices of one private copy, so a worker that parses a head for itself shares
    /// no reference count with another.
    pub(super) fn decode(stored: &[u8]) -> Option<(Self, HeadForm)> {
        let all = Bytes::copy_from_slice(stored);
        let input = &mut &all[..];
        let version = Version(input.try_get_u64_le().ok()?);
        let purge_sequence = PurgeSequence(input.try_get_u64_le().ok()?);
        let length = input.try_get_u64_le().ok().filter(|&length| length <= LARGEST_OBJECT)?;
        let blocks = ObjectId(input.try_get_u128_le().ok()?);
        let (freshness, rest) = Freshness::read_from_prefix(input).ok()?;
        *input = rest;
        let status = StatusCode::from_u16(input.try_get_u16_le().ok()?).ok()?;
        let flags = input.try_get_u8().ok()?;
        let (length, has_body) =
            ((flags & HAS_LENGTH != 0).then_some(length), flags & HAS_BODY != 0);
        let key = all.slice_ref(take_text(input)?);
        let selector = all.slice_ref(take_text(input)?);

        let count = usize::from(input.try_get_u16_le().ok()?);
        if count > MOST_HEADERS || (has_body && length.is_none()) {
            return None;
        }
        let mut headers = HeaderMap::try_with_capacity(count + ADDED_WHEN_SERVED).ok()?;
        for _ in 0..count {
            let name = HeaderName::from_bytes(take_text(input)?).ok()?;
            let value = HeaderValue::from_maybe_shared(all.slice_ref(take_text(input)?)).ok()?;
            headers.try_append(name, value).ok()?;
        }
        let head = Self {
            key,
            selector,
            status,
            headers,
            length,
            has_body,
            has_strong_validator: flags & HAS_STRONG_VALIDATOR != 0,
            freshness,
            version,
            blocks,
            purge_sequence,
        };
        let form = match flags & (IS_DETACHED | IS_PLACEHOLDER) {
            0 => HeadForm::Plain,
            IS_DETACHED if has_body && head.is_inline() => HeadForm::Detached,
            IS_PLACEHOLDER if !has_body => HeadForm::Placeholder,
            _ => return None,
        };
        input.is_empty().then_some((head, form))
    }
}

/// Room for Age, Via, Cache-Status and Content-Length, so that serving never rehashes the map.
const ADDED_WHEN_SERVED: usize = 4;

fn take_text<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = usize::try_from(input.try_get_u32_le().ok()?).ok()?;
    input.split_off(..length)
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub fn head(key: &str, headers: &[(&'static str, &'static str)]) -> Head {
        let header =
            |&(name, value)| (HeaderName::from_static(name), HeaderValue::from_static(value));
        Head {
            key: Bytes::copy_from_slice(key.as_bytes()),
            selector: Bytes::new(),
            headers: headers.iter().map(header).collect(),
            ..crate::cache::fuzz::sample()
        }
    }

    #[test]
    fn a_head_comes_back_with_repeated_headers_in_order() {
        let head = head("/a", &[("link", "2"), ("x-empty", ""), ("link", "1")]);
        let (decoded, _) = Head::decode(&head.encode(HeadForm::Plain)).unwrap();
        assert_eq!(format!("{decoded:?}"), format!("{head:?}"));
    }

    #[test]
    fn a_cut_or_lengthened_head_is_refused() {
        let mut encoded = head("/a", &[("etag", "\"1\"")]).encode(HeadForm::Plain);
        for cut in 0..encoded.len() {
            assert!(Head::decode(&encoded[..cut]).is_none(), "cut at {cut}");
        }
        encoded.push(0);
        assert!(Head::decode(&encoded).is_none());
    }
}
