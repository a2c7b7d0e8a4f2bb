//! The headers of a response that was reached through redirects.
//!
//! It will be cached under the first URL, so it lasts no longer than any step on the way, and is
//! as private as the most private step.

use std::time::SystemTime;

use http::header::{self, AGE, AUTHORIZATION, CACHE_CONTROL, DATE, EXPIRES};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, request, response};

use crate::rules::{self, FieldScope, ResponseDirectives, Timestamp, date_in};

/// A target often lasts a year because its URL names its content. A temporary redirect that states
/// no lifetime may lead elsewhere much sooner.
const TEMPORARY_LIFETIME: u64 = 3600;

/// The merged Cache-Control takes the place of all of these.
static LIFETIME_HEADERS: [HeaderName; 5] =
    [AGE, CACHE_CONTROL, DATE, EXPIRES, HeaderName::from_static("cdn-cache-control")];

/// Marks a request whose credentials are its client's. Those that a route sets are everyone's.
#[derive(Clone, Copy)]
pub struct ClientCredentials;

pub struct FollowedRedirect {
    pub head: response::Parts,
    /// Whether its server was sent the request's credentials.
    pub saw_credentials: bool,
}

/// What one response of the chain says about caching.
struct StepPolicy {
    directives: ResponseDirectives,
    lifetime: Option<RemainingLifetime>,
    saw_credentials: bool,
}

/// In seconds.
#[derive(Clone, Copy)]
struct RemainingLifetime {
    shared: u64,
    browser: u64,
}

/// What all the responses of a chain say, and what follows from its request.
struct ChainPolicy {
    steps: Vec<StepPolicy>,
    /// False for an error that states none, which must not inherit one meant for the object.
    has_lifetime: bool,
    max_lifetime: u64,
    /// Whether a redirect that no cache would have stored may have been chosen by a cookie or a
    /// token. Its origin had no need to mark it private.
    depends_on_token: bool,
    has_authorization: bool,
}

/// Rewrites the headers of `target` so that it can stand for the whole chain.
pub fn merge<B>(
    request: &request::Parts,
    redirects: Vec<FollowedRedirect>,
    target: &mut Response<B>,
    target_saw_credentials: bool,
) {
    let last = StepPolicy::of(target.headers(), target_saw_credentials);
    let control = ChainPolicy::new(request, &redirects, last, target.status()).cache_control();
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

impl ChainPolicy {
    fn new(
        request: &request::Parts,
        redirects: &[FollowedRedirect],
        target: StepPolicy,
        status: StatusCode,
    ) -> Self {
        let is_object = status.is_success() || status == StatusCode::NOT_MODIFIED;
        let has_token = request.extensions.get::<ClientCredentials>().is_some()
            && (request.headers.keys())
                .any(|name| name != AUTHORIZATION && rules::carries_credentials(name.as_str()));
        let mut chain = Self {
            has_lifetime: is_object || target.lifetime.is_some(),
            steps: vec![target],
            max_lifetime: u64::MAX,
            depends_on_token: false,
            has_authorization: request.headers.contains_key(AUTHORIZATION),
        };
        for FollowedRedirect { head, saw_credentials } in redirects {
            let step = StepPolicy::of(&head.headers, *saw_credentials);
            if step.lifetime.is_none() && !matches!(head.status.as_u16(), 301 | 308) {
                chain.max_lifetime = TEMPORARY_LIFETIME;
                chain.depends_on_token |= *saw_credentials && has_token;
            }
            chain.steps.push(step);
        }
        chain
    }

    fn cache_control(&self) -> String {
        let mut control: Vec<_> = self.flags().map(str::to_owned).collect();
        control.extend(self.widest("private", |says| says.private));
        // Unlike a lifetime of zero, this holds against a route's `ttl.override`.
        let always = self.depends_on_token.then(|| "no-cache".to_owned());
        control.extend(always.or_else(|| self.widest("no-cache", |says| says.no_cache)));
        if let Some(RemainingLifetime { shared, browser }) = self.shortest_lifetime() {
            let needs_both = shared != browser || self.any(|says| says.s_maxage.is_some());
            control.push(if needs_both && self.may_share() {
                format!("max-age={browser}, s-maxage={shared}")
            } else {
                format!("max-age={}", shared.min(browser))
            });
            control.extend(self.shortest("stale-while-revalidate", |s| s.stale_while_revalidate));
            control.extend(self.shortest("stale-if-error", |says| says.stale_if_error));
        }
        control.join(", ")
    }

    fn flags(&self) -> impl Iterator<Item = &'static str> {
        // These two also permit sharing. Where that is not allowed, only their other meaning stays.
        let implies_revalidation = self.any(|says| says.must_revalidate || says.s_maxage.is_some());
        let proxy_revalidate =
            self.any(|says| says.proxy_revalidate) || implies_revalidation && !self.may_share();
        let flags = [
            ("no-store", self.any(|says| says.no_store)),
            ("public", self.has_lifetime && self.origin_says(|says| says.public)),
            ("must-revalidate", self.any(|says| says.must_revalidate) && self.may_share()),
            ("proxy-revalidate", proxy_revalidate),
        ];
        flags.into_iter().filter_map(|(name, is_set)| is_set.then_some(name))
    }

    /// A signed URL is `public` to whoever has it. Only a server that saw the Authorization can say
    /// that the answer to it is for everyone (RFC 9111 §3.5).
    fn may_share(&self) -> bool {
        !self.has_authorization
            || self
                .origin_says(|says| says.public || says.must_revalidate || says.s_maxage.is_some())
    }

    fn origin_says(&self, holds: fn(&ResponseDirectives) -> bool) -> bool {
        self.steps.iter().filter(|step| step.saw_credentials).all(|step| holds(&step.directives))
    }

    fn any(&self, holds: fn(&ResponseDirectives) -> bool) -> bool {
        self.steps.iter().any(|step| holds(&step.directives))
    }

    fn widest(&self, name: &str, scope: fn(&ResponseDirectives) -> FieldScope) -> Option<String> {
        match self.steps.iter().map(|step| scope(&step.directives)).max()? {
            FieldScope::Nothing => None,
            FieldScope::Cookies => Some(format!("{name}=\"set-cookie\"")),
            FieldScope::Everything => Some(name.to_owned()),
        }
    }

    /// A stale use, if every step that has a lifetime allows it. `None` is less than any number.
    fn shortest(
        &self,
        name: &str,
        seconds: fn(&ResponseDirectives) -> Option<u32>,
    ) -> Option<String> {
        let timed = self.steps.iter().filter(|step| step.lifetime.is_some());
        let seconds = timed.map(|step| seconds(&step.directives)).min()??;
        Some(format!("{name}={seconds}"))
    }

    fn shortest_lifetime(&self) -> Option<RemainingLifetime> {
        let stated = self.steps.iter().filter_map(|step| step.lifetime);
        let all = stated.filter(|_| self.has_lifetime);
        Some(RemainingLifetime {
            shared: all.clone().map(|left| left.shared).min()?.min(self.max_lifetime),
            browser: all.map(|left| left.browser).min()?.min(self.max_lifetime),
        })
    }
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
        let lifetime = shared.map(|shared| RemainingLifetime {
            shared: shared.saturating_sub(age),
            browser: browser.saturating_sub(age),
        });
        Self { directives, lifetime, saw_credentials }
    }
}

#[cfg(test)]
mod tests;
