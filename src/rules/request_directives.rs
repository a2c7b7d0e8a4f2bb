//! What a client asks of the cache (RFC 9111 §5.2.1).

use http::HeaderMap;
use http::header::{CACHE_CONTROL, PRAGMA};

use super::directives::Directive;
use super::syntax::{Quoting, members};

/// A request's Cache-Control and Pragma. Times are in seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RequestDirectives {
    pub only_if_cached: bool,
    /// The response to this request must not be stored. One that is stored already may answer it.
    pub no_store: bool,
    pub(super) no_cache: bool,
    pub(super) max_age: Option<u32>,
    pub(super) min_fresh: u32,
    pub(super) max_stale: u32,
    pub(super) stale_if_error: u32,
}

impl RequestDirectives {
    /// Without `may_force_origin`, directives that would turn a hit into origin traffic are dropped.
    pub fn parse(request: &HeaderMap, may_force_origin: bool) -> Self {
        let mut asked = Self::default();
        if request.contains_key(CACHE_CONTROL) {
            Directive::all(request).for_each(|directive| asked.add(&directive, may_force_origin));
        } else if may_force_origin {
            let mut pragmas = members(request, PRAGMA, Quoting::Strings);
            asked.no_cache = pragmas.any(|pragma| pragma.eq_ignore_ascii_case(b"no-cache"));
        }
        asked
    }

    /// Whether the client wants a response that is younger than its lifetime alone requires.
    pub fn narrows_freshness(&self) -> bool {
        self.no_cache || self.max_age.is_some() || self.min_fresh > 0
    }

    fn add(&mut self, directive: &Directive<'_>, may_force_origin: bool) {
        if directive.is("only-if-cached") {
            self.only_if_cached = true;
        } else if directive.is("no-store") {
            self.no_store = true;
        } else if directive.is("max-stale") {
            self.max_stale =
                if directive.is_bare() { u32::MAX } else { directive.seconds().unwrap_or(0) };
        } else if directive.is("stale-if-error") {
            self.stale_if_error = directive.seconds().unwrap_or(0);
        } else if may_force_origin {
            if directive.is("no-cache") {
                self.no_cache = true;
            } else if directive.is("max-age") {
                self.max_age = self.max_age.or(directive.seconds());
            } else if directive.is("min-fresh") {
                self.min_fresh = directive.seconds().unwrap_or(0);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::headers;

    #[test]
    fn a_client_cannot_force_origin_traffic_unless_allowed() {
        for request in ["Cache-Control: no-cache, max-age=0, min-fresh=9", "Pragma: no-cache"] {
            assert_eq!(
                RequestDirectives::parse(&headers(request), false),
                RequestDirectives::default()
            );
            assert!(RequestDirectives::parse(&headers(request), true).no_cache);
        }
    }

    #[test]
    fn cache_control_silences_pragma() {
        assert!(
            !RequestDirectives::parse(&headers("Pragma: no-cache\nCache-Control: x"), true)
                .no_cache
        );
    }

    #[test]
    fn directives_that_spare_the_origin_always_count() {
        let request = headers("Cache-Control: Only-If-Cached, no-store, max-stale");
        let asked = RequestDirectives::parse(&request, false);
        assert!(asked.only_if_cached && asked.no_store);
        assert_eq!(asked.max_stale, u32::MAX);
    }
}
