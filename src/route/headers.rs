//! What a route does to headers, on the way to the origin and back.

use http::header::{
    ACCEPT, ACCEPT_ENCODING, AUTHORIZATION, CONNECTION, CONTENT_ENCODING, HOST, VARY, VIA,
};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use smallvec::{SmallVec, smallvec};

use super::Refusal;
use super::classes::{MediaClasses, encoding_class, members};
use super::hop::{self, CDN_LOOP, Hop, X_FORWARDED_FOR};
use super::host::Host;
use super::peer::Peer;
use super::presigned::version_4_part;
use crate::config::{HeaderEdits, Origin, Route};

type Values = SmallVec<[HeaderValue; 1]>;

const TOO_MANY: Refusal =
    Refusal::new(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, "the request has too many headers");

/// Headers that go upstream whether or not the client sent them.
static GENERATED: [&HeaderName; 5] = [&HOST, &ACCEPT, &ACCEPT_ENCODING, &VIA, &CDN_LOOP];

pub struct Headers {
    request: HeaderEdits,
    response: HeaderEdits,
    media: Option<MediaClasses>,
    /// What every response is taken to vary by.
    vary: Vec<HeaderName>,
    preserve_host: bool,
    signs: bool,
}

/// What becomes of one header of a request.
enum Fate<'a> {
    Passed,
    Dropped,
    Set(&'a HeaderValue),
    ClientsHost,
    MediaClass(&'a MediaClasses),
    EncodingClass,
    /// HTTP/2 splits cookies, and HTTP/1.1 wants them in one line.
    Joined,
    WithOurVia,
    WithOurMark,
    /// Made from the connection's address, which no variant can be chosen by.
    ForwardedFor,
}

impl Headers {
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

    fn fate(&self, name: &HeaderName, method: &Method) -> Fate<'_> {
        if let Some((_, value)) = self.request.set.iter().find(|(set, _)| set == name) {
            return Fate::Set(value);
        }
        let is_read = matches!(*method, Method::GET | Method::HEAD);
        let is_credential = || name == AUTHORIZATION || version_4_part(name.as_ref()).is_some();
        if self.request.remove.contains(name) || self.signs && is_credential() {
            return Fate::Dropped;
        }
        match name.as_str() {
            "host" if self.preserve_host => Fate::ClientsHost,
            "accept" => self.media.as_ref().map_or(Fate::Passed, Fate::MediaClass),
            "accept-encoding" => Fate::EncodingClass,
            "cookie" => Fate::Joined,
            "via" => Fate::WithOurVia,
            "cdn-loop" => Fate::WithOurMark,
            "x-forwarded-for" => Fate::ForwardedFor,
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
            | "upgrade" => Fate::Dropped,
            // A read goes upstream without a body, and as the read that it is stored as.
            "content-length" | "x-http-method" | "x-http-method-override" | "x-method-override"
                if is_read =>
            {
                Fate::Dropped
            }
            text if speaks_for_a_proxy(text) && !self.vary.contains(name) => Fate::Dropped,
            text if self.is_disguised(text, method) => Fate::Dropped,
            _ => Fate::Passed,
        }
    }

    /// Origins in the manner of CGI read `X_Forwarded_Host` as `X-Forwarded-Host`.
    fn is_disguised(&self, name: &str, method: &Method) -> bool {
        name.contains('_')
            && HeaderName::try_from(name.replace('_', "-")).is_ok_and(|plain| {
                self.vary.contains(&plain) || !matches!(self.fate(&plain, method), Fate::Passed)
            })
    }

    pub fn values(&self, hop: &Hop, request: &Parts, name: &HeaderName) -> Values {
        let mut options = request.headers.get_all(CONNECTION).iter().flat_map(members);
        let is_for_us = options.any(|option| option.eq_ignore_ascii_case(name.as_ref()));
        let sent = request.headers.get_all(name).iter().filter(|_| !is_for_us);
        match self.fate(name, &request.method) {
            Fate::Passed => sent.cloned().collect(),
            Fate::Dropped | Fate::ForwardedFor => Values::new(),
            Fate::Set(value) => smallvec![value.clone()],
            Fate::ClientsHost => {
                Host::of(request).ok().and_then(Host::header).into_iter().collect()
            }
            Fate::MediaClass(media) => smallvec![media.class(sent)],
            Fate::EncodingClass => smallvec![encoding_class(sent)],
            Fate::Joined => joined(sent.cloned().collect(), b"; "),
            Fate::WithOurVia => {
                joined(sent.cloned().chain([hop::via(request.version)]).collect(), b", ")
            }
            Fate::WithOurMark => joined(sent.cloned().chain([hop.mark()]).collect(), b", "),
        }
    }

    pub fn upstream(&self, hop: &Hop, request: &Parts, peer: &Peer) -> Result<HeaderMap, Refusal> {
        let mut headers = HeaderMap::new();
        let set = self.request.set.iter().map(|(name, _)| name);
        for name in GENERATED.into_iter().chain(request.headers.keys()).chain(set) {
            if !headers.contains_key(name) {
                for value in self.values(hop, request, name) {
                    headers.try_append(name, value).map_err(|_| TOO_MANY)?;
                }
            }
        }
        if matches!(self.fate(&X_FORWARDED_FOR, &request.method), Fate::ForwardedFor)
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
            && matches!(self.fate(&X_FORWARDED_FOR, &Method::GET), Fate::ForwardedFor)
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
fn speaks_for_a_proxy(name: &str) -> bool {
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

fn joined(values: Values, separator: &[u8]) -> Values {
    if values.len() < 2 {
        return values;
    }
    let pieces: SmallVec<[&[u8]; 8]> = values.iter().map(HeaderValue::as_bytes).collect();
    HeaderValue::try_from(pieces.join(separator)).into_iter().collect()
}
