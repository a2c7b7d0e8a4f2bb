//! One route, prepared for use: what it matches, and the key of a request that it takes.

use std::sync::Arc;

use http::request::Parts;
use http::{HeaderMap, Method, StatusCode};

use super::headers::HeaderRules;
use super::hop::ProxyHop;
use super::host::RequestHost;
use super::key::KeyWriter;
use super::parameters::{QueryParameter, QueryParameters, parameters, query_of};
use super::path::{self, RequestPath};
use super::query::{self, SignatureHandling};
use super::refusal::Refusal;
use super::response::ResponseRules;
use super::s3::client_keys::ClientKeys;
use super::s3::operation;
use super::s3::scope::SigningScope;
use super::signature::ClientSignature;
use crate::config::{Authorize, Origin, Query, Route};
use crate::rules::Timestamp;

const METHOD: Refusal =
    Refusal::new(StatusCode::METHOD_NOT_ALLOWED, "this route does not take this method");
const TRACE: Refusal = Refusal::forbidden("TRACE would show the headers that this route adds");

#[derive(Clone, Copy, Debug)]
pub struct RouteMatch {
    /// A position in [`crate::config::Config::routes`].
    pub route: usize,
    /// When a presigned URL that is part of the key expires.
    pub not_after: Option<Timestamp>,
    /// The cache is neither read nor written: the request goes upstream as it is.
    pub bypass: bool,
    /// The client's signature covers Range or a condition, so the origin must get the client's own.
    pub signs_conditions: bool,
    /// Whether a presigned URL's signature reaches the origin.
    pub(super) sends_presigned: bool,
    /// Whether the route itself sends an encryption key.
    sets_encryption_key: bool,
    /// Where in the key the path starts, the query starts, and the query ends.
    pub(super) path_at: usize,
    pub(super) query_at: usize,
    pub(super) query_end: usize,
    /// Whether the upstream query has parameters that the key lacks.
    pub(super) has_unkeyed: bool,
}

impl RouteMatch {
    /// False for a response that was decrypted with a client's key, which is never stored or served
    /// from the cache.
    pub fn may_share(&self, response: &HeaderMap) -> bool {
        self.sets_encryption_key
            || !response.keys().any(|name| operation::is_encryption_key(name.as_ref()))
    }
}

pub struct CompiledRoute {
    pub position: usize,
    pub settings: Route,
    /// The origin's first server, which stands for all.
    pub server: String,
    /// With their escapes decoded.
    pub prefix: Vec<u8>,
    suffixes: Vec<Vec<u8>>,
    /// What every upstream path starts with, decoded.
    pub upstream_prefix: Vec<u8>,
    pub keys: KeyWriter,
    pub headers: HeaderRules,
    pub responses: ResponseRules,
    /// Present if the route signs.
    pub scope: Option<SigningScope>,
    /// Present if the route verifies signatures.
    pub client_keys: Option<Arc<ClientKeys>>,
    pub signature_handling: SignatureHandling,
    /// Whether the route has no query settings, so that a query keeps its exact spelling.
    pub passes_queries: bool,
    sets_encryption_key: bool,
}

/// A request's query as it goes upstream, and the signature that it came with.
pub struct UpstreamQuery<'a> {
    pub parameters: QueryParameters<'a>,
    pub signature: ClientSignature<'a>,
    /// The client's own text, if nothing in it changes.
    unchanged: Option<&'a str>,
}

impl UpstreamQuery<'_> {
    pub fn write_keyed(&self, key: &mut Vec<u8>) {
        match self.unchanged {
            Some(text) => {
                key.push(b'?');
                path::write_ascii(text, key);
            }
            None => query::write(self.parameters.iter().filter(|each| each.is_keyed), key),
        }
    }
}

impl CompiledRoute {
    pub fn new(
        position: usize,
        route: &Route,
        origin: &Origin,
        client_keys: Option<Arc<ClientKeys>>,
    ) -> Self {
        let decoded = |text: &str| path::decoded(text).into_owned();
        let prefix = route.prefix.as_deref().unwrap_or_default();
        let forwarded_prefix = if route.strip_prefix { "" } else { prefix };
        let mut set = route.request_headers.set.iter();
        Self {
            position,
            settings: route.clone(),
            server: origin.servers.first().map(ToString::to_string).unwrap_or_default(),
            prefix: decoded(prefix),
            suffixes: route.suffixes.iter().map(|suffix| decoded(suffix)).collect(),
            upstream_prefix: [decoded(&origin.base_path), decoded(forwarded_prefix)].concat(),
            keys: KeyWriter::new(route, origin),
            headers: HeaderRules::new(route, origin),
            responses: ResponseRules::new(route, origin),
            scope: origin.s3.as_ref().map(|s3| SigningScope::new(route, origin, s3)),
            client_keys,
            signature_handling: match route.authorize {
                Authorize::Origin => SignatureHandling::Unkeyed,
                Authorize::Anyone if origin.s3.is_none() => SignatureHandling::Keyed,
                Authorize::Anyone | Authorize::S3Keys(_) => SignatureHandling::Dropped,
            },
            passes_queries: route.query == Query::default(),
            sets_encryption_key: set.any(|(name, _)| operation::is_encryption_key(name.as_ref())),
        }
    }

    pub fn serves(&self, host: RequestHost) -> bool {
        let hosts = &self.settings.hosts;
        hosts.is_empty() || hosts.iter().any(|pattern| host.matches(pattern))
    }

    pub fn takes_ending(&self, path: RequestPath) -> bool {
        self.suffixes.is_empty() || path.ends_with_any(&self.suffixes)
    }

    pub fn check_method(&self, method: &Method) -> Result<(), Refusal> {
        let Route { methods, request_headers, .. } = &self.settings;
        if !methods.is_empty() && !methods.contains(method) {
            Err(METHOD)
        } else if method == Method::TRACE
            && (self.scope.is_some() || !request_headers.set.is_empty())
        {
            Err(TRACE)
        } else {
            Ok(())
        }
    }

    /// Whether one upstream path names the same object on both routes, for a client of `host`.
    pub fn shares_objects_with(&self, other: &Self, host: RequestHost) -> bool {
        let [ours, theirs] = [self, other].map(|route| &route.settings.request_headers.set);
        let [our_host, their_host] =
            [ours, theirs].map(|set| set.iter().find(|(name, _)| name == "host"));
        // A bucket's objects depend on no header but Host. Another origin's may depend on any.
        let is_bucket = self.scope.is_some() || other.scope.is_some();
        let host_agrees = match (self.settings.preserve_host, other.settings.preserve_host) {
            (false, false) => true,
            (true, false) if is_bucket => true,
            _ => other.serves(host),
        };
        self.server == other.server
            && host_agrees
            && if is_bucket { our_host == their_host } else { ours == theirs }
    }

    /// Writes the upstream path of a request, with the index document if it asks for one.
    pub fn write_path(&self, request: &Parts, [whole, rest]: [RequestPath; 2], to: &mut Vec<u8>) {
        self.keys.write_path(whole, rest, to);
        if let Some(document) = &self.settings.index_document
            && to.ends_with(b"/")
            && is_read(request)
        {
            let query = query_of(request);
            // An SDK that asks for `folder/` wants to know whether that very object exists.
            let lists = self.scope.as_ref().is_none_or(SigningScope::signs_listings)
                && query.iter().any(operation::is_listing);
            if !lists && !ClientSignature::of(request, &query).is_s3() {
                to.extend_from_slice(document.as_bytes());
            }
        }
    }

    /// `path` is the upstream path.
    pub fn query<'a>(&self, request: &'a Parts, path: &[u8]) -> UpstreamQuery<'a> {
        let Some(text) = request.uri.query() else {
            let signature = ClientSignature::of(request, &[]);
            return UpstreamQuery {
                parameters: QueryParameters::new(),
                signature,
                unchanged: None,
            };
        };
        let mut parameters: QueryParameters = parameters(text).collect();
        let (signature, count) = (ClientSignature::of(request, &parameters), parameters.len());
        let is_essential = |parameter: &QueryParameter| {
            let is_from_sdk = signature.is_s3();
            let scope = self.scope.as_ref();
            scope.is_some_and(|scope| scope.needs(parameter, path, is_read(request), is_from_sdk))
        };
        let signing = (&signature, self.signature_handling);
        query::select(&self.settings.query, signing, is_essential, &mut parameters);
        if self.client_keys.is_some() {
            parameters.retain(|parameter| !parameter.is("x-id"));
        }
        let is_unchanged = self.passes_queries
            && parameters.iter().filter(|parameter| parameter.is_keyed).count() == count;
        UpstreamQuery { parameters, signature, unchanged: is_unchanged.then_some(text) }
    }

    /// Writes the request's key, and decides whether the cache may take part in answering it.
    pub fn write_key<'a>(
        &self,
        hop: &ProxyHop,
        request: &'a Parts,
        (host, paths): (RequestHost, [RequestPath; 2]),
        key: &mut Vec<u8>,
    ) -> (RouteMatch, UpstreamQuery<'a>) {
        key.clear();
        let path_at = self.keys.write_start(host, key);
        self.write_path(request, paths, key);
        let (query_at, query) = (key.len(), self.query(request, &key[path_at..]));
        let bypass = self.bypasses_cache(hop, request, &key[path_at..], &query);
        query.write_keyed(key);
        let (query_end, signature) = (key.len(), &query.signature);
        let is_keyed = self.signature_handling == SignatureHandling::Keyed;
        if is_keyed && signature.needs_headers() {
            key.extend_from_slice(b" signed=");
            key.extend_from_slice(signature.header_digest(request).as_bytes());
        }
        let is_forwarded = self.signature_handling != SignatureHandling::Dropped;
        let routed = RouteMatch {
            route: self.position,
            not_after: signature.not_after.filter(|_| is_keyed),
            bypass,
            signs_conditions: is_forwarded && signature.covers_conditions(),
            sends_presigned: is_forwarded && signature.not_after.is_some(),
            sets_encryption_key: self.sets_encryption_key,
            path_at,
            query_at,
            query_end,
            has_unkeyed: query.parameters.iter().any(|parameter| !parameter.is_keyed),
        };
        (routed, query)
    }

    fn bypasses_cache(
        &self,
        hop: &ProxyHop,
        request: &Parts,
        path: &[u8],
        query: &UpstreamQuery,
    ) -> bool {
        let UpstreamQuery { parameters, signature, .. } = query;
        let is_for_object_store = self.scope.is_some() || signature.scheme.is_some();
        let is_container = match &self.scope {
            Some(scope) => scope.is_container(path),
            None => signature.is_s3() && path.ends_with(b"/"),
        };
        // A URL is signed for one method, and an entry that a GET stored would also answer a HEAD.
        let is_presigned_head = request.method == Method::HEAD
            && self.signature_handling == SignatureHandling::Keyed
            && signature.not_after.is_some()
            && signature.is_s3();
        let changes_the_body = |name: &http::HeaderName| {
            operation::changes_the_body(name.as_ref())
                && self.headers.forwards(name, &request.method)
        };
        !is_read(request)
            || is_container
            || is_presigned_head
            || operation::is_not_a_whole_object(parameters, is_for_object_store)
            || request.headers.keys().any(changes_the_body)
            || signature.scheme.is_some()
                && self.headers.signed_originals(hop, request, signature).next().is_some()
    }
}

pub fn is_read(request: &Parts) -> bool {
    matches!(request.method, Method::GET | Method::HEAD)
}
