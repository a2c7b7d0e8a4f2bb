//! What a route does to headers, on the way to the origin and back.

use http::header::{
    ACCEPT, ACCEPT_ENCODING, AUTHORIZATION, CONNECTION, CONTENT_ENCODING, HOST, VARY, VIA,
};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use smallvec::{SmallVec, smallvec};

use super::Refusal;
use super::classes::{MediaClasses, encoding_class, members};
use super::hop::{self, CDN_LOOP, ProxyHop, X_FORWARDED_FOR};
use super::host::RequestHost;
use super::peer::Peer;
use super::presigned::version_4_part;
use crate::config::{HeaderEdits, Origin, Route};

type HeaderValues = SmallVec<[HeaderValue; 1]>;

const TOO_MANY: Refusal =
    Refusal::new(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, "the request has too many headers");

/// Headers that go upstream whether or not the client sent them.
static GENERATED: [&HeaderName; 5] = [&HOST, &ACCEPT, &ACCEPT_ENCODING, &VIA, &CDN_LOOP];

pub struct HeaderRules {
    request: HeaderEdits,
    response: HeaderEdits,
    media: Option<MediaClasses>,
    /// What every response is taken to vary by.
    vary: Vec<HeaderName>,
    preserve_host: bool,
    signs: bool,
}

/// What becomes of one header of a request.
enum Treatment<'a> {
    Passed,
    Dropped,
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
            response: route.response_headers.clone(),
            vary: route.vary.iter().cloned().chain(media.is_some().then_some(ACCEPT)).collect(),
            media,
            preserve_host: route.preserve_host,
            signs: origin.s3.is_some(),
        }
    }

    fn treatment(&self, name: &HeaderName, method: &Method) -> Treatment<'_> {
        if let Some((_, value)) = self.request.set.iter().find(|(set, _)| set == name) {
            return Treatment::Set(value);
        }
        let is_read = matches!(*method, Method::GET | Method::HEAD);
        let is_credential = || name == AUTHORIZATION || version_4_part(name.as_ref()).is_some();
        if self.request.remove.contains(name) || self.signs && is_credential() {
            return Treatment::Dropped;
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

    /// Origins in the manner of CGI read `X_Forwarded_Host` as `X-Forwarded-RequestHost`.
    fn is_underscore_alias(&self, name: &str, method: &Method) -> bool {
        name.contains('_')
            && HeaderName::try_from(name.replace('_', "-")).is_ok_and(|plain| {
                self.vary.contains(&plain)
                    || !matches!(self.treatment(&plain, method), Treatment::Passed)
            })
    }

    pub fn values(&self, hop: &ProxyHop, request: &Parts, name: &HeaderName) -> HeaderValues {
        let mut options = request.headers.get_all(CONNECTION).iter().flat_map(members);
        let is_for_us = options.any(|option| option.eq_ignore_ascii_case(name.as_ref()));
        let sent = request.headers.get_all(name).iter().filter(|_| !is_for_us);
        match self.treatment(name, &request.method) {
            Treatment::Passed => sent.cloned().collect(),
            Treatment::Dropped | Treatment::ForwardedFor => HeaderValues::new(),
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
    ) -> Result<HeaderMap, Refusal> {
        let mut headers = HeaderMap::new();
        let set = self.request.set.iter().map(|(name, _)| name);
        for name in GENERATED.into_iter().chain(request.headers.keys()).chain(set) {
            if !headers.contains_key(name) {
                for value in self.values(hop, request, name) {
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

    pub fn edit_response(&self, response: &mut HeaderMap) {
        for name in &self.response.remove {
            response.remove(name);
        }
        for (name, value) in &self.response.set {
            response.insert(name, value.clone());
        }
    }
}

/// Headers from which frameworks take the URL or the client's address, believing that a proxy set
/// them, and without saying so in Vary. Balancers pass on a client's, so no peer's are believed.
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
