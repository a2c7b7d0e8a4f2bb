//! Which redirects are followed, and what their targets are told.
//!
//! No redirect is remembered. Each read starts at the origin, so the origin judges it and a signed
//! target is always a new one.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;

use http::header::{self, CACHE_CONTROL, LOCATION};
use http::request::Parts;
use http::{HeaderName, HeaderValue, Request, Response, Uri};

use super::location::resolve;
use super::merge::{FollowedRedirect, merge};
use crate::config::{RedirectHost, port_of};
use crate::origin::attempt::{OriginResult, OutgoingRequest, attempt};
use crate::origin::balancer::Balancer;
use crate::origin::body::OriginBody;
use crate::origin::error::OriginError;
use crate::origin::pool::ConnectionPool;
use crate::origin::server::ServerFactory;

const MAX_REDIRECTS: usize = 5;
/// A wildcard matches any number of hosts. Each worker keeps connections to this many.
const MAX_TARGETS: usize = 16;

/// All that another server is told. Any other header may be a credential, ours or the client's.
static FORWARDED: [HeaderName; 12] = [
    header::ACCEPT,
    header::ACCEPT_ENCODING,
    header::ACCEPT_LANGUAGE,
    header::IF_MATCH,
    header::IF_MODIFIED_SINCE,
    header::IF_NONE_MATCH,
    header::IF_RANGE,
    header::IF_UNMODIFIED_SINCE,
    header::RANGE,
    header::USER_AGENT,
    header::VIA,
    HeaderName::from_static("cdn-loop"),
];

/// A client would take these from another server as being about our own host.
static HOST_BOUND: [HeaderName; 5] = [
    header::ALT_SVC,
    header::SET_COOKIE,
    header::STRICT_TRANSPORT_SECURITY,
    header::WWW_AUTHENTICATE,
    HeaderName::from_static("clear-site-data"),
];

pub struct RedirectPolicy {
    hosts: Vec<RedirectHost>,
    factory: ServerFactory,
}

/// One worker's side of a [`RedirectPolicy`].
pub struct RedirectFollower {
    policy: Arc<RedirectPolicy>,
    /// The most recently used first.
    targets: RefCell<VecDeque<Rc<ConnectionPool>>>,
}

/// The last answer of a chain of redirects.
struct ChainEnd {
    response: Response<OriginBody>,
    /// Whether another server refused the URL, as it does once a signature has expired.
    is_refused: bool,
}

impl RedirectPolicy {
    /// `None` if no host is listed.
    pub fn new(hosts: &[RedirectHost], factory: &ServerFactory) -> Option<Arc<Self>> {
        (!hosts.is_empty()).then(|| {
            let trust = factory.trust.with_system_roots();
            // Reads the certificates now, so that no worker has to. HTTP targets need none.
            drop(trust.connector());
            let factory = ServerFactory { trust, ..factory.clone() };
            Arc::new(Self { hosts: hosts.to_vec(), factory })
        })
    }

    fn allows(&self, from: &Uri, to: &Uri) -> bool {
        let leaves_tls = from.scheme_str() == Some("https") && to.scheme_str() != Some("https");
        !leaves_tls && self.hosts.iter().any(|host| host.matches(to))
    }
}

impl RedirectFollower {
    pub fn new(policy: Arc<RedirectPolicy>) -> Self {
        Self { policy, targets: RefCell::default() }
    }

    /// Gets the answer to a read. If its target is refused, the origin is asked for one more.
    pub async fn send(
        &self,
        balancer: &Balancer,
        request: &Parts,
        ask_origin: impl AsyncFn() -> OriginResult,
    ) -> OriginResult {
        let end = self.follow(balancer, request, ask_origin().await?).await?;
        if !(end.is_refused && balancer.set.may_retry()) {
            return Ok(end.response);
        }
        end.response.into_body().discard().await;
        let end = self.follow(balancer, request, ask_origin().await?).await?;
        if !end.is_refused {
            balancer.set.budget.refund_retry();
        }
        Ok(end.response)
    }

    pub fn close_idle_connections(&self) {
        self.targets.borrow().iter().for_each(|pool| pool.sweep());
    }

    async fn follow(
        &self,
        balancer: &Balancer,
        request: &Parts,
        mut response: Response<OriginBody>,
    ) -> Result<ChainEnd, OriginError> {
        let (mut redirects, mut has_left, mut path) = (Vec::new(), false, request.uri.clone());
        while let Some((from, to)) = redirection(&response, &path) {
            if !self.policy.allows(&from, &to) {
                if let Ok(absolute) = HeaderValue::try_from(to.to_string())
                    && !redirects.is_empty()
                {
                    response.headers_mut().insert(LOCATION, absolute);
                }
                break;
            }
            if redirects.len() == MAX_REDIRECTS {
                let error = OriginError::TooManyRedirects;
                balancer.set.metrics.failure(&error, request.uri.path());
                return Err(error);
            }
            let (head, body) = response.into_parts();
            let pool = self.pool_for(&to, body.pool(), balancer)?;
            body.discard().await;
            redirects.push(FollowedRedirect { head, saw_credentials: !has_left });
            has_left |= !balancer.pools.iter().any(|own| Rc::ptr_eq(own, &pool));

            let next = next_request(request, &to, has_left);
            response = attempt(&pool, &OutgoingRequest::new(&next, None), None).await?;
            path = next.uri;
            if has_left {
                HOST_BOUND.iter().for_each(|name| drop(response.headers_mut().remove(name)));
            }
        }
        if !redirects.is_empty() {
            merge(request, redirects, &mut response, !has_left);
        }
        let is_refused = has_left && matches!(response.status().as_u16(), 400 | 401 | 403 | 410);
        if is_refused {
            response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        }
        Ok(ChainEnd { response, is_refused })
    }

    /// `current` goes first, because all Unix sockets have the same host.
    fn pool_for(
        &self,
        url: &Uri,
        current: &Rc<ConnectionPool>,
        balancer: &Balancer,
    ) -> Result<Rc<ConnectionPool>, OriginError> {
        let serves = |pool: &Rc<ConnectionPool>| {
            let own = &pool.server.url;
            (web_scheme(own), port_of(own)) == (web_scheme(url), port_of(url))
                && own.host().zip(url.host()).is_some_and(|(a, b)| a.eq_ignore_ascii_case(b))
        };
        if let Some(pool) = [current].into_iter().chain(&balancer.pools).find(|pool| serves(pool)) {
            return Ok(pool.clone());
        }
        let mut targets = self.targets.borrow_mut();
        let pool = match targets.iter().position(serves).and_then(|at| targets.remove(at)) {
            Some(pool) => pool,
            None => self.new_pool(url)?,
        };
        targets.truncate(MAX_TARGETS - 1);
        targets.push_front(pool.clone());
        Ok(pool)
    }

    fn new_pool(&self, url: &Uri) -> Result<Rc<ConnectionPool>, OriginError> {
        let factory = &self.policy.factory;
        // A server's URL appears in the log, so it must not keep the signed path and query.
        let server = resolve(url, b"/").ok_or_else(|| "its URL is not valid".to_owned());
        let server = server.and_then(|server| factory.server(&server)).map_err(|cause| {
            factory.metrics.failure(&OriginError::UnusableRedirect, cause);
            OriginError::UnusableRedirect
        })?;
        Ok(ConnectionPool::new(Arc::new(server)))
    }
}

/// If the answer for `path` is a redirect, the URL that gave it and the URL that it leads to.
fn redirection(response: &Response<OriginBody>, path: &Uri) -> Option<(Uri, Uri)> {
    let is_redirect = matches!(response.status().as_u16(), 301 | 302 | 303 | 307 | 308);
    let location = response.headers().get(LOCATION).filter(|_| is_redirect)?;
    let server = &response.body().pool().server.url;
    let from = format!("{}://{}{}", web_scheme(server), server.authority()?, path.path());
    let from = from.parse().ok()?;
    resolve(&from, location.as_bytes()).map(|to| (from, to))
}

/// A Unix socket counts as `http://localhost`.
fn web_scheme(url: &Uri) -> &'static str {
    if url.scheme_str() == Some("https") { "https" } else { "http" }
}

/// The `original` request for another URL. It is never signed: our signature is only for the paths
/// that a route allows.
fn next_request(original: &Parts, url: &Uri, has_left_origin: bool) -> Parts {
    let (mut next, ()) = Request::new(()).into_parts();
    next.method = original.method.clone();
    next.uri = url.path_and_query().cloned().map(Uri::from).unwrap_or_default();
    let kept =
        original.headers.iter().filter(|(name, _)| !has_left_origin || FORWARDED.contains(name));
    next.headers = kept.map(|(name, value)| (name.clone(), value.clone())).collect();
    next
}
