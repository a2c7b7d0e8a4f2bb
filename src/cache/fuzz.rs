//! The fuzz target for stored heads.
#![allow(clippy::unwrap_used, reason = "a panic is how a target reports")]

use bytes::{Buf, Bytes};
use http::{HeaderMap, HeaderValue, StatusCode, header};
use zerocopy::FromZeros;

use super::head::{Head, HeadForm};
use super::names::{BlockNumber, LARGEST_OBJECT, ObjectId, PurgeSequence, Version};
use crate::rules::{Freshness, RequestDirectives, Timestamp, Usability};

/// The input is read as a head, and then as edits to a good one: each an offset and a byte.
pub fn heads(mut input: &[u8]) {
    check(input);
    let mut edited = sample().encode(HeadForm::Plain);
    while let Ok([at, byte]) = input.try_get_u16().map(u16::to_be_bytes) {
        match edited.get_mut(usize::from(at)) {
            Some(old) => *old = byte,
            None => edited.push(byte),
        }
        check(&edited);
    }
}

fn check(stored: &[u8]) {
    let Some((head, form)) = Head::decode(stored) else { return };
    let encoded = head.encode(form);
    assert_eq!(encoded.len(), stored.len(), "bytes were skipped or invented");
    let (again, same_form) = Head::decode(&encoded).unwrap();
    assert_eq!((again.encode(form), same_form), (encoded, form));
    assert_eq!(Head::version_of(stored), Some(head.version));
    assert!(form != HeadForm::Detached || head.has_body && head.is_inline());

    // What serving relies on.
    assert!(head.length.is_some() || !head.has_body);
    let length = head.length.unwrap_or(0);
    assert!(length <= LARGEST_OBJECT);
    assert_eq!(BlockNumber::holding(length).end(length), length);
    for now in [0, 1 << 41, u64::MAX].map(Timestamp) {
        let is_fresh =
            head.freshness.usability(now, &RequestDirectives::default()) == Usability::Fresh;
        assert!(!is_fresh || head.freshness.remaining(now) >= 0);
    }
}

pub(super) fn sample() -> Head {
    let headers = [(header::ETAG, "\"1\""), (header::VARY, "accept"), (header::VARY, "origin")];
    Head {
        key: Bytes::from("/a"),
        selector: Bytes::from("accept\n"),
        status: StatusCode::OK,
        headers: HeaderMap::from_iter(headers.map(|(n, v)| (n, HeaderValue::from_static(v)))),
        length: Some(5),
        has_body: true,
        has_strong_validator: true,
        freshness: Freshness::new_zeroed(),
        version: Version(7),
        blocks: ObjectId(9),
        purge_sequence: PurgeSequence(0),
    }
}
