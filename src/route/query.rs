//! Filtering and sorting a query. Parameters keep their spelling, and those of one name their order.

use std::borrow::Cow;

use smallvec::SmallVec;

use super::path::{decoded, write_ascii};
use super::presigned;
use crate::config::{Query, QueryFilter};

pub struct QueryParameter<'a> {
    /// With its escapes decoded.
    pub name: Cow<'a, [u8]>,
    pub value: &'a str,
    written: &'a str,
}

pub fn parameters(query: &str) -> impl Iterator<Item = QueryParameter<'_>> {
    query.split('&').filter(|written| !written.is_empty()).map(|written| {
        let (name, value) = written.split_once('=').unwrap_or((written, ""));
        QueryParameter { name: decoded(name), value, written }
    })
}

/// Writes the query that goes upstream, with its question mark. No filter takes a presigned URL's
/// signature out of the key, where it keeps those without it from the object.
pub fn write(rules: &Query, query: &str, is_presigned: bool, key: &mut Vec<u8>) {
    if *rules == Query::default() {
        key.push(b'?');
        return write_ascii(query, key);
    }
    let is_kept = |QueryParameter { name, .. }: &QueryParameter| {
        let is_among = |patterns: &[String]| patterns.iter().any(|pattern| matches(pattern, name));
        let passes = match &rules.filter {
            QueryFilter::All => true,
            QueryFilter::Ignore(patterns) => !is_among(patterns),
            QueryFilter::Keep(patterns) => is_among(patterns),
        };
        passes || is_presigned && presigned::is_part_of_signature(name)
    };
    let mut kept: SmallVec<[QueryParameter; 8]> = parameters(query).filter(is_kept).collect();
    if rules.sort {
        kept.sort_by(|a, b| a.name.cmp(&b.name));
    }
    for (position, parameter) in kept.iter().enumerate() {
        key.push(if position == 0 { b'?' } else { b'&' });
        write_ascii(parameter.written, key);
    }
}

/// In `pattern`, `*` matches any text. Taking each piece at its first place never needs undoing.
fn matches(pattern: &str, name: &[u8]) -> bool {
    let mut pieces = pattern.as_bytes().split(|&byte| byte == b'*');
    let Some(rest) = name.strip_prefix(pieces.next().unwrap_or_default()) else { return false };
    let Some(last) = pieces.next_back() else { return rest.is_empty() };
    let after = |rest: &'_ [u8], piece: &[u8]| {
        rest.windows(piece.len()).position(|window| window == piece).map(|at| at + piece.len())
    };
    let mut middle = pieces.filter(|piece| !piece.is_empty());
    let rest = middle.try_fold(rest, |rest, piece| rest.get(after(rest, piece)?..));
    rest.is_some_and(|rest| rest.ends_with(last))
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn a_star_matches_any_text() {
        for (pattern, name) in
            [("a", "a"), ("*", ""), ("a*", "a"), ("*b", "abb"), ("a*b**c", "axbbc")]
        {
            assert!(matches(pattern, name.as_bytes()), "{pattern} {name}");
        }
        for (pattern, name) in [("a", "ab"), ("a", "A"), ("ab*b", "ab"), ("*b*c", "cb")] {
            assert!(!matches(pattern, name.as_bytes()), "{pattern} {name}");
        }
    }
}
