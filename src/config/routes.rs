//! The settings of routes: what each matches, and what it does to requests and responses.

use std::net::Ipv6Addr;
use std::time::Duration;

use http::{HeaderName, HeaderValue};

use super::field::{Checked, Field};
use super::origins::Origin;
use super::partitions::Partition;

#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    /// The `route` label of metrics.
    pub name: String,
    /// In lower case, without a port. A leading `*.` matches any subdomain.
    pub host: Option<String>,
    pub prefix: Option<String>,
    pub strip_prefix: bool,
    pub preserve_host: bool,
    /// A position in [`Config::origins`].
    pub origin: usize,
    /// A position in [`Config::partitions`].
    pub partition: usize,
    pub ttl: Ttl,
    pub query: Query,
    pub accept_classes: Vec<String>,
    pub set_cookie: SetCookie,
    /// Added to every response's Vary.
    pub vary: Vec<HeaderName>,
    pub request_headers: HeaderEdits,
    pub response_headers: HeaderEdits,
    /// Reads the cache without adding to it or counting as popularity.
    pub read_only: bool,
    /// Whether a client's `no-cache` or `max-age` may force origin traffic.
    pub client_refresh: bool,
    /// Whether a route that signs also signs writes, listings and sub-resources.
    pub sign_everything: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ttl {
    /// For successes that state no lifetime.
    pub default: Option<Duration>,
    /// For 404 and 410 answers that state no lifetime.
    pub negative: Option<Duration>,
    /// Replaces the lifetime that a success states.
    pub forced: Option<Duration>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Query {
    pub filter: QueryFilter,
    pub sort: bool,
}

/// Names of query parameters, in which `*` matches any text.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum QueryFilter {
    #[default]
    All,
    Ignore(Vec<String>),
    Keep(Vec<String>),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SetCookie {
    /// Only the client whose request fetched the response gets the cookie.
    #[default]
    Strip,
    Bypass,
    Store,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct HeaderEdits {
    pub set: Vec<(HeaderName, HeaderValue)>,
    pub remove: Vec<HeaderName>,
}

/// Ten years, which is for ever to a cache.
const LONGEST_TTL: Duration = Duration::from_secs(10 * 31_557_600);
/// Each combination of classes that clients accept is a variant of its own.
const MOST_ACCEPT_CLASSES: usize = 8;
/// Headers that frame a message or select its bytes, and that keep loops from going unseen.
const MANAGED_HEADERS: [&str; 16] = [
    "cdn-loop",
    "connection",
    "content-length",
    "content-range",
    "if-match",
    "if-modified-since",
    "if-none-match",
    "if-range",
    "if-unmodified-since",
    "keep-alive",
    "proxy-connection",
    "range",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

pub(super) fn read(
    field: &Field,
    origins: &[Origin],
    partitions: &[Partition],
) -> Checked<Vec<Route>> {
    let items = field.items();
    if items.is_empty() {
        return Err(field.fault("needs at least one route, like `- origin: images`"));
    }
    let mut routes: Vec<Route> = Vec::new();
    for item in &items {
        let route = route(item, origins, partitions)?;
        if let Some((_, first)) = routes.iter().zip(&items).find(|(first, _)| hides(first, &route))
        {
            return Err(item.fault(format!(
                "is never reached, because the route on line {} matches first; put this one above it",
                first.line()
            )));
        }
        routes.push(route);
    }
    Ok(routes)
}

/// Whether `first` matches every request that `later` does.
fn hides(first: &Route, later: &Route) -> bool {
    let host = match (first.host.as_deref(), later.host.as_deref()) {
        (None, _) => true,
        (Some(_), None) => false,
        (Some(first), Some(later)) => {
            first.strip_prefix('*').map_or(first == later, |domain| later.ends_with(domain))
        }
    };
    let [first, later] = [first, later].map(|route| route.prefix.as_deref().unwrap_or("/"));
    host && later.starts_with(first)
}

pub(super) fn catch_all(position: usize, origin: &Origin) -> Route {
    Route {
        name: origin.name.clone(),
        host: None,
        prefix: None,
        strip_prefix: false,
        preserve_host: false,
        origin: position,
        partition: 0,
        ttl: Ttl::default(),
        query: Query::default(),
        accept_classes: Vec::new(),
        set_cookie: SetCookie::default(),
        vary: Vec::new(),
        request_headers: HeaderEdits::default(),
        response_headers: HeaderEdits::default(),
        read_only: false,
        client_refresh: false,
        sign_everything: false,
    }
}

fn route(field: &Field, origins: &[Origin], partitions: &[Partition]) -> Checked<Route> {
    let [
        name,
        host,
        prefix,
        strip_prefix,
        preserve_host,
        origin,
        partition,
        ttl,
        query,
        accept_classes,
        set_cookie,
        vary,
        request_headers,
        response_headers,
        read_only,
        client_refresh,
        sign_everything,
    ] = field.keys([
        "name",
        "host",
        "prefix",
        "strip_prefix",
        "preserve_host",
        "origin",
        "partition",
        "ttl",
        "query",
        "accept_classes",
        "set_cookie",
        "vary",
        "request_headers",
        "response_headers",
        "read_only",
        "client_refresh",
        "sign_everything",
    ])?;
    let origin_names: Vec<&str> = origins.iter().map(|origin| origin.name.as_str()).collect();
    let origin = origin.position("origin", &origin_names)?;
    let host = host.not_blank()?.optional(|field| field.parse(host_pattern))?;
    let prefix = prefix.not_blank()?.optional(|field| field.parse(path_prefix))?;
    let matched: String = [host.as_deref(), prefix.as_deref()].into_iter().flatten().collect();
    let usual_name = if matched.is_empty() { origins[origin].name.clone() } else { matched };
    let cookies =
        [("strip", SetCookie::Strip), ("bypass", SetCookie::Bypass), ("store", SetCookie::Store)];
    let route = Route {
        name: name.optional(Field::text)?.unwrap_or(usual_name),
        host,
        prefix,
        strip_prefix: strip_prefix.flag()?,
        preserve_host: preserve_host.flag()?,
        origin,
        partition: partition_of(&partition, partitions)?,
        ttl: lifetimes(&ttl)?,
        query: query_rules(&query)?,
        accept_classes: media_types(&accept_classes)?,
        set_cookie: set_cookie.optional(|field| field.choice(&cookies))?.unwrap_or_default(),
        vary: vary.each(|field| field.parse(header_name))?,
        request_headers: confidential(header_edits(&request_headers)?),
        response_headers: header_edits(&response_headers)?,
        read_only: read_only.flag()?,
        client_refresh: client_refresh.flag()?,
        sign_everything: sign_everything.flag()?,
    };
    let signs = origins[origin].s3.is_some();
    let sets_host = route.request_headers.set.iter().any(|(name, _)| name == http::header::HOST);
    if route.strip_prefix && route.prefix.is_none() {
        Err(strip_prefix.fault("needs a `prefix` to strip"))
    } else if route.sign_everything && !signs {
        Err(sign_everything.fault("needs an origin with `s3`"))
    } else if route.preserve_host && sets_host {
        Err(preserve_host.fault("cannot be used with a Host in `request_headers`"))
    } else if route.preserve_host && signs && route.host.is_none() {
        Err(preserve_host.fault("would let clients choose the bucket; give the route a `host`"))
    } else {
        Ok(route)
    }
}

fn partition_of(field: &Field, partitions: &[Partition]) -> Checked<usize> {
    let names: Vec<&str> = partitions.iter().map(|partition| partition.name.as_str()).collect();
    let position = field.optional(|field| field.position("partition", &names))?.unwrap_or(0);
    if partitions[position].share == 0.0 {
        return Err(field.fault("must name a partition: their shares leave `default` nothing"));
    }
    Ok(position)
}

fn host_pattern(text: &str) -> Result<String, String> {
    let host = text.trim_end_matches('.').to_ascii_lowercase();
    let literal = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    let in_label = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
    let is_label = |label: &str| !label.is_empty() && label.chars().all(in_label);
    if literal.is_some_and(|address| address.parse::<Ipv6Addr>().is_ok())
        || host.strip_prefix("*.").unwrap_or(&host).split('.').all(is_label)
    {
        return Ok(host);
    }
    Err("is not a host name; write it in ASCII with no scheme, port or path, \
         like img.example.com or \"*.example.com\""
        .to_owned())
}

fn path_prefix(text: &str) -> Result<String, String> {
    let complaint = if !text.starts_with('/') {
        "must start with /"
    } else if text.contains(['?', '#']) || text.contains(char::is_control) {
        "must be a path, with no query or fragment"
    } else if text.ends_with('*') {
        "is matched as plain text and covers all that follows it; leave out the *"
    } else if text.contains("/./") || text.contains("/../") {
        "must not hold `.` or `..`"
    } else {
        return Ok(text.to_owned());
    };
    Err(complaint.to_owned())
}

fn lifetimes(field: &Field) -> Checked<Ttl> {
    if field.is_set() && !field.is_map() {
        return Err(field.fault("say which lifetime it is, like {default: 1h} or {override: 1h}"));
    }
    let [default, negative, forced] = field
        .keys(["default", "negative", "override"])?
        .map(|field| field.optional(|field| field.duration(Duration::ZERO..=LONGEST_TTL)));
    Ok(Ttl { default: default?, negative: negative?, forced: forced? })
}

fn query_rules(field: &Field) -> Checked<Query> {
    let [ignore, keep, sort] = field.keys(["ignore", "keep", "sort"])?;
    let parameter = |field: &Field| {
        field.parse(|name| match name.contains([',', '&', '=', '?']) {
            true => Err("is not one parameter's name; write a list like [w, h]".to_owned()),
            false => Ok(name.to_owned()),
        })
    };
    let filter = match (ignore.is_set(), keep.not_blank()?.is_set()) {
        (true, true) => return Err(keep.fault("cannot be set together with `ignore`")),
        (true, false) => QueryFilter::Ignore(ignore.each(parameter)?),
        (false, true) => QueryFilter::Keep(keep.each(parameter)?),
        (false, false) => QueryFilter::All,
    };
    Ok(Query { filter, sort: sort.flag()? })
}

fn media_types(field: &Field) -> Checked<Vec<String>> {
    let is_token = |text: &str| !text.contains('*') && HeaderName::try_from(text).is_ok();
    let types = field.each(|field| {
        field.parse(|text| match text.split_once('/') {
            Some((kind, subtype)) if is_token(kind) && is_token(subtype) => {
                Ok(text.to_ascii_lowercase())
            }
            _ => Err("is not one exact media type, like image/webp".to_owned()),
        })
    })?;
    if types.len() > MOST_ACCEPT_CLASSES {
        return Err(field.fault(format!("takes at most {MOST_ACCEPT_CLASSES} media types")));
    }
    Ok(types)
}

fn header_name(text: &str) -> Result<HeaderName, String> {
    let name = HeaderName::try_from(text).ok().filter(|_| !text.contains('*'));
    let name = name.ok_or("is not one header's name")?;
    if MANAGED_HEADERS.contains(&name.as_str()) {
        return Err("is a header that the proxy manages itself".to_owned());
    }
    Ok(name)
}

fn header_edits(field: &Field) -> Checked<HeaderEdits> {
    let [set, remove] = field.keys(["set", "remove"])?;
    let remove = remove.each(|field| field.parse(header_name))?;
    let mut edits = HeaderEdits { set: Vec::new(), remove };
    for (name, field) in set.entries()? {
        let name = header_name(name).map_err(|complaint| field.fault(complaint))?;
        if edits.remove.contains(&name) || edits.set.iter().any(|(other, _)| *other == name) {
            return Err(field.fault("is already set or removed"));
        }
        // The value may be an origin's API key, so it is not quoted.
        let value = HeaderValue::from_str(field.expanded()?.trim())
            .map_err(|_| field.fault("the value holds a line break or a control character"))?;
        edits.set.push((name, value));
    }
    Ok(edits)
}

/// Keeps the values out of Debug output.
fn confidential(mut edits: HeaderEdits) -> HeaderEdits {
    edits.set.iter_mut().for_each(|(_, value)| value.set_sensitive(true));
    edits
}
