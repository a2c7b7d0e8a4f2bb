//! Which requests may share a response (RFC 9111 §4.1).

use http::header::{
    ACCEPT_CHARSET, ACCEPT_ENCODING, ACCEPT_LANGUAGE, AUTHORIZATION, COOKIE, ORIGIN, REFERER,
    USER_AGENT, VARY,
};
use http::{HeaderMap, HeaderName, HeaderValue};
use smallvec::SmallVec;

use super::fields::carries_credentials;
use super::syntax::{Members, Quoting, members, split_once};

/// Fields that are not lists, so a space beside a comma may mean something.
const OPAQUE: [HeaderName; 5] = [AUTHORIZATION, COOKIE, ORIGIN, REFERER, USER_AGENT];
/// Lists of tokens with weights, in which neither case nor order means anything.
const WEIGHTED: [HeaderName; 3] = [ACCEPT_CHARSET, ACCEPT_ENCODING, ACCEPT_LANGUAGE];

// No field's name or value can hold these bytes, so a selector has only one reading.
const PRESENT: u8 = b'\r';
const END_OF_MEMBER: u8 = b'\0';
const END_OF_FIELD: u8 = b'\n';

/// The request fields that chose a response: sorted, and each named once.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Vary(Vec<HeaderName>);

impl Vary {
    pub fn of(response: &HeaderMap) -> Self {
        let mut names: Vec<_> = members(response, VARY, Quoting::None).filter_map(field).collect();
        names.sort_unstable_by(|one, other| one.as_str().cmp(other.as_str()));
        names.dedup();
        Self(names)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn names(&self) -> &[HeaderName] {
        &self.0
    }

    /// Bytes that are equal for two requests exactly when they may share the response. They go
    /// into stored keys, so their form is part of the on-disk format.
    pub fn selector(
        &self,
        value_of: impl Fn(&HeaderName) -> SmallVec<[HeaderValue; 1]>,
    ) -> Vec<u8> {
        let mut selector = Vec::new();
        for name in &self.0 {
            selector.extend_from_slice(name.as_str().as_bytes());
            let lines = value_of(name);
            if !lines.is_empty() {
                selector.push(PRESENT);
                write_normalised(name, &lines, &mut selector);
            }
            selector.push(END_OF_FIELD);
        }
        selector
    }

    /// A selector's fields and values, for people to read. Credentials are hidden.
    pub fn describe(selector: &[u8]) -> Vec<(String, String)> {
        let fields = selector.split(|&byte| byte == END_OF_FIELD).filter(|field| !field.is_empty());
        let describe = |field| {
            let (name, value) = split_once(field, PRESENT).unwrap_or((field, b""));
            let name = String::from_utf8_lossy(name).into_owned();
            let members = value.split(|&byte| byte == END_OF_MEMBER).filter(|m| !m.is_empty());
            let value = members.map(String::from_utf8_lossy).collect::<Vec<_>>().join(", ");
            let is_hidden = carries_credentials(&name) && !value.is_empty();
            (name, if is_hidden { "(hidden)".into() } else { value })
        };
        fields.map(describe).collect()
    }
}

fn write_normalised(name: &HeaderName, lines: &[HeaderValue], selector: &mut Vec<u8>) {
    let lines = lines.iter().map(HeaderValue::as_bytes);
    let write = |member: &[u8]| {
        selector.extend_from_slice(member);
        selector.push(END_OF_MEMBER);
    };
    if OPAQUE.contains(name) {
        return lines.for_each(write);
    }
    let members = lines.flat_map(|line| Members::new(line, Quoting::Strings));
    if !WEIGHTED.contains(name) {
        return members.for_each(write);
    }
    let mut choices: SmallVec<[_; 4]> = members.map(normalised_choice).collect();
    choices.sort_unstable();
    choices.iter().map(SmallVec::as_slice).for_each(write);
}

/// A token and its weight, in lower case and without the spaces around the semicolon.
fn normalised_choice(member: &[u8]) -> SmallVec<[u8; 16]> {
    let parts = member.split_inclusive(|&byte| byte == b';');
    parts
        .flat_map(|part| match part.strip_suffix(b";") {
            Some(part) => part.trim_ascii().iter().chain(Some(&b';')),
            None => part.trim_ascii().iter().chain(None),
        })
        .map(u8::to_ascii_lowercase)
        .collect()
}

/// Whether Vary names something that we cannot look up in a request: `*`, or no field at all.
pub fn on_anything(response: &HeaderMap) -> bool {
    members(response, VARY, Quoting::None).any(|member| field(member).is_none())
}

fn field(member: &[u8]) -> Option<HeaderName> {
    HeaderName::from_bytes(member).ok().filter(|_| member != b"*")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::headers;

    fn share(one: &str, other: &str) -> bool {
        let vary = Vary::of(&headers("Vary: A, B, Cookie, Accept-Language"));
        let [one, other] = [headers(one), headers(other)]
            .map(|request| vary.selector(|name| request.get_all(name).iter().cloned().collect()));
        one == other
    }

    #[test]
    fn names_are_a_set() {
        let vary = Vary::of(&headers("Vary: Origin, accept\nVary: , ACCEPT"));
        assert_eq!(vary.names(), ["accept", "origin"]);
        assert!(Vary::of(&headers("Vary:")).is_empty());
    }

    #[test]
    fn a_star_or_a_broken_name_varies_on_anything() {
        assert!(on_anything(&headers("Vary: A\nVary: , *")));
        assert!(on_anything(&headers("Vary: Accept Cookie")));
        assert!(!on_anything(&headers("Vary: Accept")));
    }

    #[test]
    fn requests_that_mean_the_same_share_a_response() {
        assert!(share("A: 1,2\nOther: x", "A: 1\nA: 2"));
        assert!(share("Accept-Language: fr, en-GB;q=0.5", "Accept-Language: EN-gb ; q=0.5,fr"));
    }

    #[test]
    fn requests_that_may_differ_do_not() {
        for (one, other) in [
            ("A: 1", "B: 1"),
            ("A:", ""),
            ("A: 1, 2", "A: 2, 1"),
            ("A: 1, 2", "A: 12"),
            ("A: x", "A: X"),
            ("A: \"1, 2\"", "A: \"1,2\""),
            ("Cookie: a=1, 2", "Cookie: a=1,2"),
            ("Accept-Language: fr, en;q=0.5", "Accept-Language: fr;q=0.5, en"),
            ("Accept-Language: f r", "Accept-Language: fr"),
        ] {
            assert!(!share(one, other), "{one} and {other}");
        }
    }
}
