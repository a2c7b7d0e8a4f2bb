//! The router: finds a request's route, checks that the request is allowed, and builds the request
//! for the origin.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, StatusCode};
use smallvec::SmallVec;

use super::compiled::{CompiledRoute, RouteMatch, is_read};
use super::hop::ProxyHop;
use super::host::{FromOperator, RequestHost};
use super::path::{self, RequestPath};
use super::peer::Peer;
use super::query;
use super::refusal::Refusal;
use super::response::signed_location;
use super::s3::client_keys::ClientKeys;
use super::s3::directives::COPY_SOURCE;
use super::s3::payload::PayloadSigning;
use super::s3::{operation, sigv4};
use super::signature::ClientSignature;
use crate::config::{Authorize, Config};
use crate::rules::{self, Timestamp};

const LOOP: Refusal =
    Refusal::new(StatusCode::LOOP_DETECTED, "the request has come back to this proxy");
const TUNNEL: Refusal = Refusal::new(StatusCode::NOT_IMPLEMENTED, "this proxy opens no tunnels");
const EVASION: Refusal =
    Refusal::forbidden("without its repeated slashes, this path needs authorisation");
const FOREIGN_SOURCE: Refusal =
    Refusal::forbidden("x-amz-copy-source names no object that this route may read");
const SIGNED_CHUNKS: Refusal = Refusal::new(
    StatusCode::NOT_IMPLEMENTED,
    "signed chunks are verified only on the way to an origin with `s3`",
);

pub struct Router {
    pub(super) routes: Vec<CompiledRoute>,
    pub(super) hop: ProxyHop,
    url_length: usize,
    key_files: Vec<Arc<ClientKeys>>,
    /// Whether any route has `authorize`.
    authorizes: bool,
}

impl Router {
    /// `node` is this process's random token, by which it knows its own requests. Routes with
    /// `s3_keys` refuse everyone until [`Self::load_client_keys`] has been called.
    pub fn new(config: &Config, node: &str) -> Self {
        let mut key_files = BTreeMap::new();
        let routes = config.routes.iter().enumerate().map(|(position, route)| {
            let client_keys = match &route.authorize {
                Authorize::S3Keys(file) => {
                    let keys =
                        key_files.entry(file).or_insert_with(|| Arc::new(ClientKeys::new(file)));
                    Some(keys.clone())
                }
                Authorize::Anyone | Authorize::Origin => None,
            };
            CompiledRoute::new(position, route, &config.origins[route.origin], client_keys)
        });
        Self {
            routes: routes.collect(),
            hop: ProxyHop::new(node, config.trusted_proxies.clone()),
            url_length: config.limits.url_length,
            key_files: key_files.into_values().collect(),
            authorizes: config.routes.iter().any(|route| route.authorize != Authorize::Anyone),
        }
    }

    /// Reads the routes' `s3_keys` files. Each must hold a key.
    pub fn load_client_keys(&self) -> Result<(), String> {
        self.key_files.iter().try_for_each(|keys| keys.load())
    }

    /// Reads them again, and logs any change.
    pub fn reload_client_keys(&self) {
        self.key_files.iter().for_each(|keys| keys.reload());
    }

    /// Finds the request's route, checks that the route allows it, and writes its key.
    pub fn route(&self, request: &Parts, key: &mut Vec<u8>) -> Result<RouteMatch, Refusal> {
        if request.method == Method::CONNECT {
            return Err(TUNNEL);
        }
        if self.hop.has_seen(&request.headers) {
            return Err(LOOP);
        }
        let mut normalized = String::new();
        let (route, host, paths) = self.find(request, &mut normalized)?;
        route.check_method(&request.method)?;
        if let Some(keys) = &route.client_keys
            && request.extensions.get::<FromOperator>().is_none()
        {
            sigv4::verify(request, keys, SystemTime::now().into())?;
        }
        let (routed, query) = route.write_key(&self.hop, request, (host, paths), key);
        // To a bucket `a/./b` and `a/b` are two objects, and its clients mean what they write.
        let had_dots = paths[0].as_str().len() != request.uri.path().len();
        if had_dots && (query.signature.is_s3() || route.scope.is_some() && !is_read(request)) {
            return Err(Refusal::DOT_SEGMENT);
        }
        if let Some(scope) = &route.scope {
            scope.check(request, &key[routed.path_at..routed.query_at], &query.parameters)?;
            if !is_read(request) {
                self.copy_source(route, request)?;
            }
        }
        Ok(routed)
    }

    /// The route that matches a request, whether or not it allows the request.
    pub fn route_of(&self, request: &Parts) -> Option<usize> {
        Some(self.find(request, &mut String::new()).ok()?.0.position)
    }

    /// The request's route and host, its whole path, and the part after the route's prefix.
    pub(super) fn find<'a>(
        &self,
        request: &'a Parts,
        normalized: &'a mut String,
    ) -> Result<(&CompiledRoute, RequestHost<'a>, [RequestPath<'a>; 2]), Refusal> {
        if request.uri.path_and_query().map_or(0, |target| target.as_str().len()) > self.url_length
        {
            return Err(Refusal::TOO_LONG);
        }
        let host = RequestHost::of(request)?;
        let path = RequestPath::of(request.uri.path(), normalized)?;
        path.refuse_dot_segments()?;
        let (route, rest) = self.first_match(host, path).ok_or(Refusal::NO_ROUTE)?;
        if self.evades_authorization(route, host, path) {
            return Err(EVASION);
        }
        if route.settings.strip_prefix {
            // Stripping `/img` from `/img../x` would make a dot segment that was not there.
            rest.refuse_dot_segments()?;
        }
        Ok((route, host, [path, rest]))
    }

    pub(super) fn first_match<'a>(
        &self,
        host: RequestHost,
        path: RequestPath<'a>,
    ) -> Option<(&CompiledRoute, RequestPath<'a>)> {
        self.routes.iter().filter(|route| route.serves(host)).find_map(|route| {
            Some((route, path.after(&route.prefix).filter(|_| route.takes_ending(path))?))
        })
    }

    /// Whether `path` takes `route` only because of repeated slashes or backslashes, and would
    /// otherwise take one with another `authorize`. Some origins read `//a` as `/a`.
    fn evades_authorization(
        &self,
        route: &CompiledRoute,
        host: RequestHost,
        path: RequestPath,
    ) -> bool {
        if !self.authorizes {
            return false;
        }
        let Some(merged) = path::with_merged_slashes(path.as_str()) else { return false };
        let other =
            RequestPath::verbatim(&merged).ok().and_then(|path| self.first_match(host, path));
        other.is_some_and(|(other, _)| {
            ![&Authorize::Anyone, &route.settings.authorize].contains(&&other.settings.authorize)
        })
    }

    /// The upstream path of another object that a request on `route` names, if the same client
    /// could use `method` on that object directly.
    pub(super) fn reachable(
        &self,
        route: &CompiledRoute,
        (host, path): (RequestHost, &str),
        method: &Method,
    ) -> Option<Vec<u8>> {
        let path = RequestPath::verbatim(path).ok()?;
        let (other, rest) = self.first_match(host, path)?;
        let [ours, theirs] = [route, other].map(|route| &route.settings);
        path.refuse_dot_segments().and(rest.refuse_dot_segments()).ok()?;
        let mut upstream = Vec::new();
        other.keys.write_path(path, rest, &mut upstream);
        let is_allowed = theirs.origin == ours.origin
            && (theirs.authorize == Authorize::Anyone || theirs.authorize == ours.authorize)
            && !self.evades_authorization(other, host, path)
            && other.check_method(method).is_ok()
            && (method.is_safe() || theirs.sign_everything);
        is_allowed.then_some(upstream)
    }

    /// A write's `x-amz-copy-source`, in the origin's terms.
    fn copy_source(
        &self,
        route: &CompiledRoute,
        request: &Parts,
    ) -> Result<Option<HeaderValue>, Refusal> {
        let mut sources = request.headers.get_all(&COPY_SOURCE).iter();
        let (Some(scope), Some(source)) = (&route.scope, sources.next()) else { return Ok(None) };
        let host = RequestHost::of(request)?;
        let reach = |path: &str| self.reachable(route, (host, path), &Method::GET);
        let mapped = scope.map_copy_source(source, (host, request.uri.path()), reach);
        mapped.filter(|_| sources.next().is_none()).map(Some).ok_or(FOREIGN_SOURCE)
    }

    /// One header as it would go upstream.
    pub fn header_values(
        &self,
        route: usize,
        request: &Parts,
        name: &HeaderName,
    ) -> SmallVec<[HeaderValue; 1]> {
        self.routes[route].headers.values(&self.hop, request, name)
    }

    /// Whether the origin learns who the client is, so that its answer may be for that client only.
    pub fn sends_credentials(&self, routed: &RouteMatch, request: &Parts) -> bool {
        let route = &self.routes[routed.route];
        let is_sent_credential = |name: &HeaderName| {
            rules::carries_credentials(name.as_str())
                && route.headers.forwards(name, &request.method)
        };
        // A bucket that we sign for reads no credential but ours.
        routed.sends_presigned
            || route.scope.is_none() && request.headers.keys().any(is_sent_credential)
    }

    /// The request to send to the origin. Its Range and conditions are still the client's.
    pub fn upstream(
        &self,
        routed: &RouteMatch,
        key: &[u8],
        request: &Parts,
        peer: &Peer,
    ) -> Result<Parts, Refusal> {
        let route = &self.routes[routed.route];
        let path = key.get(routed.path_at..routed.query_at).unwrap_or_default();
        let query = route.query(request, path);
        let mut target = key.get(routed.path_at..routed.query_end).unwrap_or_default().to_vec();
        if routed.has_unkeyed {
            target.truncate(path.len());
            query::write(query.parameters.iter(), &mut target);
        }

        let (mut upstream, ()) = Request::new(()).into_parts();
        upstream.method = request.method.clone();
        upstream.uri = PathAndQuery::try_from(target).map_err(|_| Refusal::TOO_LONG)?.into();
        upstream.headers = route.headers.upstream(&self.hop, request, peer, routed.bypass)?;
        for (name, values) in route.headers.signed_originals(&self.hop, request, &query.signature) {
            upstream.headers.remove(name);
            upstream.headers.extend(values.into_iter().map(|value| (name.clone(), value)));
        }
        if is_read(request) {
            return Ok(upstream);
        }
        if route.headers.forwards(&COPY_SOURCE, &request.method)
            && let Some(source) = self.copy_source(route, request)?
        {
            upstream.headers.insert(&COPY_SOURCE, source);
        }
        if let Some(keys) = &route.client_keys
            && PayloadSigning::of(request) == Some(PayloadSigning::Chunks)
        {
            route.scope.as_ref().ok_or(SIGNED_CHUNKS)?;
            upstream.extensions.insert(sigv4::chunk_signing_key(request, keys)?);
        }
        Ok(upstream)
    }

    /// Completes the Vary of an origin's response, before it is assessed or stored.
    pub fn received(&self, route: usize, response: &mut HeaderMap) {
        self.routes[route].headers.complete_vary(response);
    }

    /// Applies the route's edits to a response on its way to the client.
    pub fn edit_response(
        &self,
        route: usize,
        request: &Parts,
        status: StatusCode,
        response: &mut HeaderMap,
    ) {
        self.routes[route].responses.apply(request, status, response);
    }

    /// When the signed URL that a response redirects to expires.
    pub fn redirect_expiry(response: &HeaderMap) -> Option<Timestamp> {
        signed_location(response).map(|url| url.not_after)
    }

    /// Whether the client is likely to be an S3 SDK, which shows an error only if it is S3's XML.
    pub fn expects_s3_errors(&self, route: Option<usize>, request: &Parts) -> bool {
        route.is_some_and(|route| self.routes[route].client_keys.is_some())
            || operation::has_sdk_headers(&request.headers)
            || ClientSignature::in_request(request).is_s3()
    }

    /// The client's address: the peer's, or the one that trusted proxies report.
    pub fn client(&self, request: &Parts, peer: &Peer) -> IpAddr {
        self.hop.client(&request.headers, peer)
    }
}
