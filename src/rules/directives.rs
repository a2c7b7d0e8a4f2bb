//! What a response tells a shared cache: Cache-Control (RFC 9111 §5.2.2), or in its place
//! CDN-Cache-Control (RFC 9213).

use http::header::CACHE_CONTROL;
use http::{HeaderMap, HeaderName};
use sfv::{BareItem, Dictionary, ListEntry, Parser};

use super::syntax::{Members, Quoting, capped_seconds, members, seconds};

const CDN_CACHE_CONTROL: HeaderName = HeaderName::from_static("cdn-cache-control");

/// One member of Cache-Control.
pub struct Directive<'a> {
    name: &'a [u8],
    /// All that follows the name, the equals sign included.
    rest: &'a [u8],
}

impl<'a> Directive<'a> {
    pub fn all(headers: &'a HeaderMap) -> impl Iterator<Item = Self> {
        members(headers, CACHE_CONTROL, Quoting::Strings).map(|member| {
            let in_name = |byte: &&u8| byte.is_ascii_alphanumeric() || b"-_.".contains(byte);
            let (name, rest) = member.split_at(member.iter().take_while(in_name).count());
            Self { name, rest }
        })
    }

    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name.as_bytes())
    }

    pub fn is_bare(&self) -> bool {
        self.rest.is_empty()
    }

    pub fn seconds(&self) -> Option<u32> {
        seconds(self.argument()?)
    }

    fn argument(&self) -> Option<&'a [u8]> {
        match self.rest {
            [b'=', b'"', argument @ .., b'"'] | [b'=', argument @ ..] => Some(argument),
            _ => None,
        }
    }
}

/// How much of a response `private` or `no-cache` covers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum FieldScope {
    #[default]
    Nothing,
    /// Only Set-Cookie is named, as load balancers with sticky sessions do.
    Cookies,
    /// No field is named, or others are: RFC 9111 lets a cache treat the two alike.
    Everything,
}

impl FieldScope {
    fn naming(fields: Option<&[u8]>) -> Self {
        let mut fields = Members::new(fields.unwrap_or_default(), Quoting::None).peekable();
        if fields.peek().is_some() && fields.all(|name| name.eq_ignore_ascii_case(b"set-cookie")) {
            Self::Cookies
        } else {
            Self::Everything
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ResponseDirectives {
    /// They came from CDN-Cache-Control, which also replaces Expires.
    pub targeted: bool,
    pub no_store: bool,
    pub must_understand: bool,
    pub public: bool,
    pub must_revalidate: bool,
    pub proxy_revalidate: bool,
    pub private: FieldScope,
    pub no_cache: FieldScope,
    pub max_age: Option<u32>,
    pub s_maxage: Option<u32>,
    pub stale_while_revalidate: Option<u32>,
    pub stale_if_error: Option<u32>,
}

/// Where a directive's meaning is kept.
enum DirectiveField<'a> {
    Flag(&'a mut bool),
    FieldScope(&'a mut FieldScope),
    Seconds(&'a mut Option<u32>),
}

impl ResponseDirectives {
    pub fn of(response: &HeaderMap) -> Self {
        Self::targeted(response).unwrap_or_else(|| Self::general(response))
    }

    fn general(response: &HeaderMap) -> Self {
        let mut found = Self::default();
        for directive in Directive::all(response) {
            match found.slot(directive.name) {
                Some(DirectiveField::Flag(flag)) => *flag = true,
                Some(DirectiveField::FieldScope(extent)) => {
                    *extent = FieldScope::naming(directive.argument()).max(*extent);
                }
                // The first counts, and one that cannot be read means stale (RFC 9111 §4.2.1).
                Some(DirectiveField::Seconds(slot)) => {
                    *slot = slot.or(directive.seconds()).or(Some(0))
                }
                None => {}
            }
        }
        found
    }

    /// `None` if the field is absent, empty or invalid, for then it is ignored as a whole.
    fn targeted(response: &HeaderMap) -> Option<Self> {
        let lines = response.get_all(CDN_CACHE_CONTROL);
        let lines: Vec<&[u8]> = lines.iter().map(|line| line.as_bytes()).collect();
        if lines.is_empty() {
            return None;
        }
        let dictionary: Dictionary = Parser::new(&lines.join(&b',')).parse().ok()?;
        let mut found = Self { targeted: true, ..Self::default() };
        for (name, entry) in &dictionary {
            let Some(slot) = found.slot(name.as_str().as_bytes()) else { continue };
            let ListEntry::Item(item) = entry else { return None };
            match (slot, &item.bare_item) {
                (DirectiveField::Flag(flag), BareItem::Boolean(value)) => *flag = *value,
                (DirectiveField::FieldScope(_), BareItem::Boolean(false)) => {}
                (DirectiveField::FieldScope(extent), fields) => {
                    *extent = FieldScope::naming(fields.as_string().map(|s| s.as_str().as_bytes()));
                }
                (DirectiveField::Seconds(slot), BareItem::Integer(value)) => {
                    *slot = Some(capped_seconds(u64::try_from(i64::from(*value)).unwrap_or(0)));
                }
                _ => return None,
            }
        }
        (!dictionary.is_empty()).then_some(found)
    }

    fn slot(&mut self, name: &[u8]) -> Option<DirectiveField<'_>> {
        let mut lower = [0; "stale-while-revalidate".len()];
        let lower = lower.get_mut(..name.len())?;
        lower.iter_mut().zip(name).for_each(|(lower, byte)| *lower = byte.to_ascii_lowercase());
        Some(match &*lower {
            b"max-age" => DirectiveField::Seconds(&mut self.max_age),
            b"s-maxage" => DirectiveField::Seconds(&mut self.s_maxage),
            b"stale-while-revalidate" => DirectiveField::Seconds(&mut self.stale_while_revalidate),
            b"stale-if-error" => DirectiveField::Seconds(&mut self.stale_if_error),
            b"private" => DirectiveField::FieldScope(&mut self.private),
            b"no-cache" => DirectiveField::FieldScope(&mut self.no_cache),
            b"public" => DirectiveField::Flag(&mut self.public),
            b"no-store" => DirectiveField::Flag(&mut self.no_store),
            b"must-revalidate" => DirectiveField::Flag(&mut self.must_revalidate),
            b"proxy-revalidate" => DirectiveField::Flag(&mut self.proxy_revalidate),
            b"must-understand" => DirectiveField::Flag(&mut self.must_understand),
            _ => return None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::headers;

    fn control(value: &str) -> ResponseDirectives {
        ResponseDirectives::of(&headers(&format!("Cache-Control: {value}")))
    }

    fn targeted(value: &str) -> ResponseDirectives {
        ResponseDirectives::of(&headers(&format!(
            "Cache-Control: max-age=7\nCDN-Cache-Control: {value}"
        )))
    }

    #[test]
    fn directives_ignore_case_may_be_quoted_and_may_overflow() {
        assert_eq!(control("PriVate").private, FieldScope::Everything);
        assert_eq!(control(r#"Max-Age="60""#).max_age, Some(60));
        assert_eq!(control("s-maxage=123456789012345678901234").s_maxage, Some(1 << 31));
    }

    #[test]
    fn the_first_of_two_lifetimes_counts() {
        assert_eq!(control("max-age=5\nCache-Control: max-age=9").max_age, Some(5));
    }

    #[test]
    fn an_unreadable_lifetime_is_zero() {
        for bad in ["max-age", "max-age=", "max-age=-5", "max-age='5'", "max-age =5", "max-age=\""]
        {
            assert_eq!(control(bad).max_age, Some(0), "{bad}");
        }
    }

    #[test]
    fn text_inside_another_directive_is_not_a_directive() {
        let found =
            control(r#"note="x, no-store, max-age=9", not-private, private_ish, max-age=1"#);
        assert_eq!(found, ResponseDirectives { max_age: Some(1), ..ResponseDirectives::default() });
    }

    #[test]
    fn only_naming_set_cookie_narrows_a_directive() {
        assert_eq!(control(r#"no-cache="Set-Cookie""#).no_cache, FieldScope::Cookies);
        for wide in [r#"private="set-cookie, x""#, r#"private="""#, "private, private=set-cookie"] {
            assert_eq!(control(wide).private, FieldScope::Everything, "{wide}");
        }
    }

    #[test]
    fn a_valid_targeted_field_replaces_cache_control() {
        assert_eq!(targeted("other=(1 2), max-age=60").max_age, Some(60));
        assert_eq!(targeted("other").max_age, None);
        assert!(targeted("public\nCDN-Cache-Control: no-store").no_store);
        assert!(!targeted("no-store=?0").no_store);
    }

    #[test]
    fn an_invalid_or_empty_targeted_field_is_ignored() {
        for bad in ["", "max-age=60, ???", r#"max-age="60""#, "max-age=1.5", "MAX-AGE=60"] {
            assert_eq!(targeted(bad), control("max-age=7"), "{bad}");
        }
    }
}
