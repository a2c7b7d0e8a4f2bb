//! Filtering and sorting a query. Parameters keep their spelling, and those of one name their order.

use super::parameters::{QueryParameter, QueryParameters};
use super::path::write_ascii;
use super::presigned::{self, SignatureScheme};
use super::s3::operation;
use super::signature::ClientSignature;
use crate::config::{Query, QueryFilter};

/// What a route does with a client's signature.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SignatureHandling {
    /// It goes upstream, and a presigned URL's is keyed.
    Keyed,
    /// It goes upstream, where each request is judged, so it need not be keyed.
    Unkeyed,
    /// It stays here, because we verify it or sign in its place.
    Dropped,
}

/// Removes the parameters that do not go upstream, marks those that are not keyed, and sorts them.
/// Those for which `is_essential` holds pass any filter.
pub fn select(
    rules: &Query,
    (signature, handling): (&ClientSignature, SignatureHandling),
    is_essential: impl Fn(&QueryParameter) -> bool,
    query: &mut QueryParameters,
) {
    let is_presigned = signature.not_after.is_some();
    let forwarded = signature.scheme.filter(|_| handling != SignatureHandling::Dropped);
    let covers_all = forwarded.is_some_and(|scheme| scheme != SignatureScheme::AzureSas);
    let mut follows_signature = false;
    query.retain(|parameter| {
        let name = &*parameter.name;
        let is_among = |patterns: &[String]| patterns.iter().any(|pattern| matches(pattern, name));
        let is_credential = is_presigned
            && signature.scheme.is_some_and(|scheme| presigned::is_credential(scheme, name));
        let is_signed = forwarded.is_some() && presigned::is_part_of_signature(name);
        follows_signature |= is_presigned && presigned::is_signature(name);
        if is_credential && handling == SignatureHandling::Dropped {
            return false;
        }
        if is_credential && handling == SignatureHandling::Unkeyed {
            parameter.is_keyed = false;
            return true;
        }
        // Some SDKs name the operation in `x-id`, which S3 ignores.
        let is_label = handling == SignatureHandling::Unkeyed && covers_all && parameter.is("x-id");
        if is_label || is_among(&rules.unkeyed) {
            // A presigned URL must not unlock an entry once something that it signs is changed.
            parameter.is_keyed =
                handling == SignatureHandling::Keyed && is_presigned && (covers_all || is_signed);
            return true;
        }
        let passes = match &rules.filter {
            QueryFilter::All => true,
            QueryFilter::Keep(patterns) => covers_all || is_among(patterns),
            // What follows the signature and means nothing to S3 was appended later, by a tracker.
            QueryFilter::Ignore(patterns) => {
                let is_appended = follows_signature && !operation::is_known(parameter);
                !is_among(patterns) || covers_all && !is_appended
            }
        };
        passes || is_signed || is_essential(parameter)
    });
    // CloudFront signs the order of all parameters but its own.
    let order_is_signed = || {
        let cloudfront = SignatureScheme::CloudFront;
        let names = query.iter().map(|parameter| &parameter.name);
        forwarded == Some(cloudfront)
            && !names.filter(|name| !presigned::is_credential(cloudfront, name)).is_sorted()
    };
    if rules.sort && !order_is_signed() {
        query.sort_by(|a, b| a.name.cmp(&b.name));
    }
}

/// Writes a query with its question mark, or nothing if there are no parameters.
pub fn write<'a>(query: impl Iterator<Item = &'a QueryParameter<'a>>, to: &mut Vec<u8>) {
    for (position, parameter) in query.enumerate() {
        to.push(if position == 0 { b'?' } else { b'&' });
        write_ascii(parameter.written, to);
    }
}

/// In `pattern`, `*` matches any text. Matching each piece at its first occurrence needs no
/// backtracking.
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
