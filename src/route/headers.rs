//! What a route does to a request's headers, and what its responses therefore vary by.

use http::header::{
    ACCEPT, ACCEPT_ENCODING, AUTHORIZATION, CONNECTION, CONTENT_ENCODING, CONTENT_LENGTH, HOST,
    VARY, VIA,
};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use smallvec::{SmallVec, smallvec};

use super::classes::{MediaClasses, encoding_class, members};
use super::hop::{self, CDN_LOOP, ProxyHop, X_FORWARDED_FOR};
use super::host::{RequestHost, written_host};
use super::peer::Peer;
use super::presigned::version_4_part;
use super::refusal::Refusal;
use super::s3::directives;
use super::signature::ClientSignature;
use crate::config::{Authorize, HeaderEdits, Origin, Route};

type HeaderValues = SmallVec<[HeaderValue; 1]>;

const TOO_MANY: Refusal =
    Refusal::new(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, "the request has too many headers");

/// Headers that go upstream whether or not the client sent them.
static GENERATED: [&HeaderName; 5] = [&HOST, &ACCEPT, &ACCEPT_ENCODING, &VIA, &CDN_LOOP];

/// Headers that we normalise, and must leave alone when a client has signed them.
static NORMALIZED: [&HeaderName; 4] = [&HOST, &ACCEPT, &ACCEPT_ENCODING, &CONTENT_LENGTH];

pub struct HeaderRules {
    request: HeaderEdits,
    media: Option<MediaClasses>,
    /// What every response is taken to vary by.
    vary: Vec<HeaderName>,
    preserve_host: bool,
    /// Whether we sign for the client or verify its signature, so that the origin does not see it.
    drops_credentials: bool,
}

/// What becomes of one header of a request.
enum Treatment<'a> {
    Passed,
    Dropped,
    /// An `x-amz-` header that the key does not cover: passed only when the cache is bypassed.
    Directive,
    Set(&'a HeaderValue),
    ClientHost,
    MediaClass(&'a MediaClasses),
    EncodingClass,
    /// HTTP/2 splits cookies, and HTTP/1.1 wants them in one line.
    Joined,
    WithOurVia,
    WithOurLoopId,
    /// Made from the connection's address, which no variant can be chosen by.
    ForwardedFor,
}

impl HeaderRules {
    pub fn new(route: &Route, origin: &Origin) -> Self {
        let media =
            (!route.accept_classes.is_empty()).then(|| MediaClasses::new(&route.accept_classes));
        Self {
            request: route.request_headers.clone(),
            vary: route.vary.iter().cloned().chain(media.is_some().then_some(ACCEPT)).collect(),
            media,
            preserve_host: route.preserve_host,
            drops_credentials: origin.s3.is_some()
                || matches!(route.authorize, Authorize::S3Keys(_)),
        }
    }

    fn treatment(&self, name: &HeaderName, method: &Method) -> Treatment<'_> {
        if let Some((_, value)) = self.request.set.iter().find(|(set, _)| set == name) {
            return Treatment::Set(value);
        }
        let is_read = matches!(*method, Method::GET | Method::HEAD);
        if self.request.remove.contains(name) || self.drops_credentials && name == AUTHORIZATION {
            return Treatment::Dropped;
        }
        if self.drops_credentials && version_4_part(name.as_ref()).is_some() {
            let passes = directives::is_forwarded(name.as_str(), is_read);
            return if passes { Treatment::Directive } else { Treatment::Dropped };
        }
        match name.as_str() {
            "host" if self.preserve_host => Treatment::ClientHost,
            "accept" => self.media.as_ref().map_or(Treatment::Passed, Treatment::MediaClass),
            "accept-encoding" => Treatment::EncodingClass,
            "cookie" => Treatment::Joined,
            "via" => Treatment::WithOurVia,
            "cdn-loop" => Treatment::WithOurLoopId,
            "x-forwarded-for" => Treatment::ForwardedFor,
            "host"
            | "connection"
            | "expect"
            | "http2-settings"
            | "keep-alive"
            | "proxy"
            | "proxy-authorization"
            | "proxy-connection"
            | "te"
            | "trailer"
            | "transfer-encoding"
            | "upgrade" => Treatment::Dropped,
            // A read goes upstream without a body, and as the read that it is stored as.
            "content-length" | "x-http-method" | "x-http-method-override" | "x-method-override"
                if is_read =>
            {
                Treatment::Dropped
            }
            text if is_forwarding_header(text) && !self.vary.contains(name) => Treatment::Dropped,
            text if self.is_underscore_alias(text, method) => Treatment::Dropped,
            _ => Treatment::Passed,
        }
    }

    /// CGI-style origins read `X_Forwarded_Host` as `X-Forwarded-RequestHost`.
    fn is_underscore_alias(&self, name: &str, method: &Method) -> bool {
        name.contains('_')
            && HeaderName::try_from(name.replace('_', "-")).is_ok_and(|plain| {
                self.vary.contains(&plain)
                    || !matches!(self.treatment(&plain, method), Treatment::Passed)
            })
    }

    /// Whether the client's own value can reach the origin.
    pub fn forwards(&self, name: &HeaderName, method: &Method) -> bool {
        !matches!(self.treatment(name, method), Treatment::Dropped | Treatment::Set(_))
    }

    /// The headers that the client has signed and that normalising would change, as it sent them.
    pub fn signed_originals(
        &self,
        hop: &ProxyHop,
        request: &Parts,
        signature: &ClientSignature,
    ) -> impl Iterator<Item = (&'static HeaderName, HeaderValues)> {
        let is_signed =
            |name: &&HeaderName| !self.drops_credentials && signature.covers(name.as_str());
        NORMALIZED.into_iter().filter(is_signed).filter_map(move |name| {
            let sent = || request.headers.get_all(name).iter().cloned().collect::<HeaderValues>();
            let original = match self.treatment(name, &request.method) {
                Treatment::ClientHost => smallvec![written_host(request).try_into().ok()?],
                Treatment::MediaClass(_) | Treatment::EncodingClass => sent(),
                Treatment::Dropped if name == CONTENT_LENGTH && sent()[..] == ["0"] => sent(),
                _ => return None,
            };
            (original != self.values(hop, request, name)).then_some((name, original))
        })
    }

    /// One header as it goes upstream in a request whose response may be stored.
    pub fn values(&self, hop: &ProxyHop, request: &Parts, name: &HeaderName) -> HeaderValues {
        Self::treated(self.treatment(name, &request.method), hop, request, name)
    }

    fn treated(
        treatment: Treatment<'_>,
        hop: &ProxyHop,
        request: &Parts,
        name: &HeaderName,
    ) -> HeaderValues {
        let is_for_us = || {
            let mut options = request.headers.get_all(CONNECTION).iter().flat_map(members);
            options.any(|option| option.eq_ignore_ascii_case(name.as_ref()))
        };
        // Lazy, since several treatments need neither look-up.
        let sent = std::iter::once(name).flat_map(|name| request.headers.get_all(name));
        let sent = sent.take_while(|_| !is_for_us());
        match treatment {
            Treatment::Passed => sent.cloned().collect(),
            Treatment::Dropped | Treatment::Directive | Treatment::ForwardedFor => {
                HeaderValues::new()
            }
            Treatment::Set(value) => smallvec![value.clone()],
            Treatment::ClientHost => {
                RequestHost::of(request).ok().and_then(RequestHost::header).into_iter().collect()
            }
            Treatment::MediaClass(media) => smallvec![media.class(sent)],
            Treatment::EncodingClass => smallvec![encoding_class(sent)],
            Treatment::Joined => joined(sent.cloned().collect(), b"; "),
            Treatment::WithOurVia => {
                joined(sent.cloned().chain([hop::via(request.version)]).collect(), b", ")
            }
            Treatment::WithOurLoopId => {
                joined(sent.cloned().chain([hop.loop_id()]).collect(), b", ")
            }
        }
    }

    pub fn upstream(
        &self,
        hop: &ProxyHop,
        request: &Parts,
        peer: &Peer,
        bypasses_cache: bool,
    ) -> Result<HeaderMap, Refusal> {
        let room = GENERATED.len() + request.headers.keys_len();
        let mut headers = HeaderMap::try_with_capacity(room).map_err(|_| TOO_MANY)?;
        let set = self.request.set.iter().map(|(name, _)| name);
        for name in GENERATED.into_iter().chain(request.headers.keys()).chain(set) {
            if !headers.contains_key(name) {
                let values = match self.treatment(name, &request.method) {
                    Treatment::Directive if bypasses_cache => {
                        request.headers.get_all(name).iter().cloned().collect()
                    }
                    treatment => Self::treated(treatment, hop, request, name),
                };
                for value in values {
                    headers.try_append(name, value).map_err(|_| TOO_MANY)?;
                }
            }
        }
        if matches!(self.treatment(&X_FORWARDED_FOR, &request.method), Treatment::ForwardedFor)
            && let Some(chain) = hop.forwarded_for(&request.headers, peer)
        {
            headers.try_insert(&X_FORWARDED_FOR, chain).map_err(|_| TOO_MANY)?;
        }
        Ok(headers)
    }

    /// Adds to Vary what the route declares and what the response shows. An encoded body suits only
    /// clients of the class that we asked for, whether or not the origin says so.
    pub fn complete_vary(&self, response: &mut HeaderMap) {
        let encoded = response.contains_key(CONTENT_ENCODING).then_some(&ACCEPT_ENCODING);
        for name in self.vary.iter().chain(encoded) {
            if !varies_by(response, name.as_str()) {
                add_to_vary(response, name.clone().into());
            }
        }
        if varies_by(response, X_FORWARDED_FOR.as_str())
            && matches!(self.treatment(&X_FORWARDED_FOR, &Method::GET), Treatment::ForwardedFor)
        {
            response.insert(VARY, HeaderValue::from_static("*"));
        }
    }
}

/// Headers from which frameworks take the URL or the client's address, assuming that a proxy set
/// them, and without saying so in Vary. Balancers pass on a client's, so they are dropped even from
/// trusted peers.
fn is_forwarding_header(name: &str) -> bool {
    name.starts_with("x-forwarded")
        || matches!(
            name,
            "forwarded"
                | "client-ip"
                | "front-end-https"
                | "true-client-ip"
                | "x-client-ip"
                | "x-host"
                | "x-original-host"
                | "x-original-uri"
                | "x-original-url"
                | "x-real-ip"
                | "x-rewrite-url"
                | "x-url-scheme"
        )
}

fn varies_by(response: &HeaderMap, name: &str) -> bool {
    let mut names = response.get_all(VARY).iter().flat_map(members);
    names.any(|listed| listed.eq_ignore_ascii_case(name.as_bytes()))
}

/// In one line, because some caches read only the first.
fn add_to_vary(response: &mut HeaderMap, name: HeaderValue) {
    let listed = response.get_all(VARY).iter().cloned().chain([name]).collect();
    if let Some(line) = joined(listed, b", ").pop() {
        response.insert(VARY, line);
    }
}

fn joined(values: HeaderValues, separator: &[u8]) -> HeaderValues {
    if values.len() < 2 {
        return values;
    }
    let pieces: SmallVec<[&[u8]; 8]> = values.iter().map(HeaderValue::as_bytes).collect();
    HeaderValue::try_from(pieces.join(separator)).into_iter().collect()
}
