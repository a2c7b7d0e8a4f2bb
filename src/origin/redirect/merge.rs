//! The headers of a response that was reached through redirects.
//!
//! It will be cached under the first URL, so it lasts no longer than any step on the way, and is
//! as private as the most private step.

use std::time::SystemTime;

use http::header::{self, AGE, AUTHORIZATION, CACHE_CONTROL, COOKIE, DATE, EXPIRES};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, response};

use crate::rules::{self, FieldScope, ResponseDirectives, Timestamp, date_in};

/// A target often lasts a year because its URL names its content. A temporary redirect that states
/// no lifetime may lead elsewhere much sooner.
const TEMPORARY_LIFETIME: u64 = 3600;

/// What [`combined_directives`] takes the place of.
static LIFETIME_HEADERS: [HeaderName; 5] =
    [AGE, CACHE_CONTROL, DATE, EXPIRES, HeaderName::from_static("cdn-cache-control")];

pub struct FollowedRedirect {
    pub head: response::Parts,
    /// Whether its server was sent the request's credentials.
    pub saw_credentials: bool,
}

/// What one response of the chain says about caching.
struct StepPolicy {
    directives: ResponseDirectives,
    /// The seconds that it has left in a shared cache, and in a browser.
    lifetimes: Option<(u64, u64)>,
    saw_credentials: bool,
}

/// Rewrites the headers of `target` so that it can stand for the whole chain.
pub fn merge<B>(
    request: &HeaderMap,
    redirects: Vec<FollowedRedirect>,
    target: &mut Response<B>,
    target_saw_credentials: bool,
) {
    let last = StepPolicy::of(target.headers(), target_saw_credentials);
    let control = combined_directives(request, &redirects, last, target.status());
    let headers = target.headers_mut();
    headers.remove(header::CONTENT_LOCATION);
    for FollowedRedirect { mut head, .. } in redirects {
        rules::strip_hop_by_hop(&mut head.headers);
        carry_over(&head.headers, headers);
    }
    LIFETIME_HEADERS.iter().for_each(|name| drop(headers.remove(name)));
    if let Some(control) = HeaderValue::try_from(control).ok().filter(|value| !value.is_empty()) {
        headers.insert(CACHE_CONTROL, control);
    }
}

/// Registries and model hubs put facts about the object, such as its digest, on the redirect.
fn carry_over(redirect: &HeaderMap, target: &mut HeaderMap) {
    for name in redirect.keys() {
        let is_carried = match name.as_str() {
            "vary" | "set-cookie" | "surrogate-key" | "cache-tag" => true,
            "content-disposition" | "content-security-policy" => !target.contains_key(name),
            // These are about the redirect itself.
            "location" | "etag" | "last-modified" | "accept-ranges" | "retry-after" | "digest"
            | "repr-digest" => false,
            text => !text.starts_with("content-") && !target.contains_key(name),
        };
        for value in redirect.get_all(name).iter().filter(|_| is_carried) {
            target.append(name, value.clone());
        }
    }
}

fn combined_directives(
    request: &HeaderMap,
    redirects: &[FollowedRedirect],
    target: StepPolicy,
    status: StatusCode,
) -> String {
    let is_object = status.is_success() || status == StatusCode::NOT_MODIFIED;
    // An error does not inherit a lifetime that was meant for the object.
    let has_lifetime = is_object || target.lifetimes.is_some();
    let (mut steps, mut cap, mut depends_on_cookie) = (vec![target], u64::MAX, false);
    for FollowedRedirect { head, saw_credentials } in redirects {
        let step = StepPolicy::of(&head.headers, *saw_credentials);
        if step.lifetimes.is_none() && !matches!(head.status.as_u16(), 301 | 308) {
            cap = TEMPORARY_LIFETIME;
            // Such a redirect is not cacheable, so its origin had no need to mark it private.
            depends_on_cookie |= *saw_credentials && request.contains_key(COOKIE);
        }
        steps.push(step);
    }
    let any = |says: fn(&ResponseDirectives) -> bool| steps.iter().any(|s| says(&s.directives));
    // A signed URL is `public` to whoever has it. Only a server that saw the credentials can say
    // that the answer to them is for everyone.
    let judges = || steps.iter().filter(|step| step.saw_credentials).map(|step| &step.directives);
    let may_share = !request.contains_key(AUTHORIZATION)
        || judges().all(|says| says.public || says.must_revalidate || says.s_maxage.is_some());
    let (has_s_maxage, must_revalidate) =
        (any(|d| d.s_maxage.is_some()), any(|d| d.must_revalidate));

    let mut control = Vec::new();
    let flags = [
        ("no-store", any(|d| d.no_store)),
        ("public", has_lifetime && judges().all(|says| says.public)),
        ("must-revalidate", must_revalidate && may_share),
        (
            "proxy-revalidate",
            any(|d| d.proxy_revalidate)
                || depends_on_cookie
                || !may_share && (must_revalidate || has_s_maxage),
        ),
    ];
    control.extend(flags.iter().filter(|(_, is_set)| *is_set).map(|(name, _)| (*name).to_owned()));
    let scopes = steps.iter().map(|step| (step.directives.private, step.directives.no_cache));
    let widest = scopes.reduce(|a, b| (a.0.max(b.0), a.1.max(b.1))).unwrap_or_default();
    for (name, scope) in [("private", widest.0), ("no-cache", widest.1)] {
        match scope {
            FieldScope::Nothing => {}
            FieldScope::Cookies => control.push(format!("{name}=\"set-cookie\"")),
            FieldScope::Everything => control.push(name.to_owned()),
        }
    }

    let lifetimes = steps.iter().filter_map(|step| step.lifetimes);
    let lifetimes = lifetimes.chain(depends_on_cookie.then_some((0, 0)));
    let shortest = lifetimes.reduce(|a, b| (a.0.min(b.0), a.1.min(b.1))).filter(|_| has_lifetime);
    if let Some((shared, browser)) = shortest.map(|(a, b)| (a.min(cap), b.min(cap))) {
        if may_share && (has_s_maxage || shared != browser) {
            control.push(format!("max-age={browser}, s-maxage={shared}"));
        } else {
            control.push(format!("max-age={}", shared.min(browser)));
        }
        // Every step with a lifetime must allow a stale use: `None` is less than any number.
        let timed = || steps.iter().filter(|step| step.lifetimes.is_some()).map(|s| &s.directives);
        for (name, seconds) in [
            ("stale-while-revalidate", timed().map(|says| says.stale_while_revalidate).min()),
            ("stale-if-error", timed().map(|says| says.stale_if_error).min()),
        ] {
            control.extend(seconds.flatten().map(|seconds| format!("{name}={seconds}")));
        }
    }
    control.join(", ")
}

impl StepPolicy {
    fn of(headers: &HeaderMap, saw_credentials: bool) -> Self {
        let directives = ResponseDirectives::of(headers);
        let now = Timestamp::from(SystemTime::now());
        let date = date_in(headers, DATE).unwrap_or(now);
        let since_date = |time: Timestamp| time.0.saturating_sub(date.0) / 1000;
        let stated_age = headers.get(AGE).and_then(|age| age.to_str().ok()?.parse().ok());
        let age = since_date(now).max(stated_age.unwrap_or(0));

        let has_expires = headers.contains_key(EXPIRES) && !directives.targeted;
        let expires = has_expires.then(|| date_in(headers, EXPIRES).map_or(0, since_date));
        let general = directives.max_age.map(u64::from).or(expires);
        let shared = directives.s_maxage.map(u64::from).or(general);
        // CDN-Cache-Control says nothing to browsers.
        let browser = general.filter(|_| !directives.targeted).unwrap_or(0);
        let lifetimes =
            shared.map(|shared| (shared.saturating_sub(age), browser.saturating_sub(age)));
        Self { directives, lifetimes, saw_credentials }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn headers(lines: &str) -> HeaderMap {
        let pairs =
            lines.lines().map(|line| line.split_once(": ").unwrap_or(("cache-control", line)));
        pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
    }

    /// A line without a name is a Cache-Control.
    fn merged(request: &str, redirect: (u16, &str), target: (u16, &str)) -> HeaderMap {
        let [redirect, mut target] = [redirect, target].map(|(status, lines)| {
            let mut response = Response::builder().status(status).body(()).unwrap();
            *response.headers_mut() = headers(lines);
            response
        });
        let redirect = FollowedRedirect { head: redirect.into_parts().0, saw_credentials: true };
        merge(&headers(request), vec![redirect], &mut target, false);
        target.into_parts().0.headers
    }

    #[test]
    fn the_shorter_lifetime_and_the_stricter_privacy_hold() {
        for (redirect, target, expected) in [
            ("", "", ""),
            ("max-age=60", "", "max-age=60"),
            ("max-age=60", "max-age=999999, immutable", "max-age=60"),
            ("max-age=600", "max-age=100\nage: 70", "max-age=30"),
            ("", "public, max-age=999999", "max-age=3600"),
            ("expires: 0", "max-age=9", "max-age=0"),
            ("max-age=5, s-maxage=60", "max-age=30", "max-age=5, s-maxage=30"),
            ("no-store", "cdn-cache-control: max-age=9", "no-store, max-age=0, s-maxage=9"),
            ("public, max-age=9", "private", "public, private, max-age=9"),
            ("no-cache", "max-age=9", "no-cache, max-age=9"),
            ("max-age=9", "max-age=9, stale-if-error=5", "max-age=9"),
            ("max-age=9, stale-if-error=5", "", "max-age=9, stale-if-error=5"),
        ] {
            let result = merged("", (302, redirect), (200, target));
            assert_eq!(result, headers(expected), "{redirect} and {target}");
        }
        assert_eq!(merged("", (308, ""), (200, "max-age=999999")), headers("max-age=999999"));
    }

    #[test]
    fn only_the_origin_can_share_an_answer_to_credentials() {
        let target = (200, "public, max-age=60, s-maxage=60, must-revalidate");
        for (request, redirect, expected) in [
            ("authorization: a", "max-age=9", "proxy-revalidate, max-age=9"),
            ("authorization: a", "public", "public, must-revalidate, max-age=60, s-maxage=60"),
            ("cookie: a", "", "must-revalidate, proxy-revalidate, max-age=0, s-maxage=0"),
        ] {
            assert_eq!(merged(request, (307, redirect), target), headers(expected));
        }
    }

    #[test]
    fn an_error_does_not_inherit_the_redirects_lifetime() {
        for status in [404, 503] {
            assert_eq!(merged("", (307, "public, max-age=60"), (status, "")), headers(""));
        }
    }

    #[test]
    fn the_redirect_adds_its_facts_about_the_object_and_none_about_itself() {
        let redirect = "location: /x\ncontent-length: 5\ncontent-type: text/html\netag: \"r\"\n\
                        connection: close\nvary: accept\nx-repo-commit: 1\nserver: origin";
        let result = merged("", (302, redirect), (200, "vary: origin\nserver: store"));
        assert_eq!(result, headers("vary: origin\nvary: accept\nserver: store\nx-repo-commit: 1"));
    }
}
