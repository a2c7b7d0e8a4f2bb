//! The settings of routes: what each matches, and what it does to requests and responses.

mod access;
mod headers;
mod lifetimes;
mod matching;
mod query;

#[cfg(test)]
mod tests;

use http::{HeaderName, Method};

pub use self::access::{Authorize, PurgeAccess};
pub use self::headers::HeaderEdits;
use self::headers::{confidential, header_edits, header_name, media_types};
pub use self::lifetimes::{Stale, Ttl};
use self::matching::{covers, host_pattern, one_or_more, path_prefix, path_suffix};
pub use self::query::{Query, QueryFilter};
use super::field::{Checked, Field};
use super::origins::Origin;
use super::partitions::Partition;

#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    /// The `route` label of metrics.
    pub name: String,
    /// In lower case, without a port. A leading `*.` matches any subdomain. Empty for any host.
    pub hosts: Vec<String>,
    pub prefix: Option<String>,
    /// The path ends with one of these, unless there are none.
    pub suffixes: Vec<String>,
    /// Other methods get 405. Empty for any method.
    pub methods: Vec<Method>,
    pub strip_prefix: bool,
    pub preserve_host: bool,
    /// A position in [`Config::origins`].
    pub origin: usize,
    /// A position in [`Config::partitions`].
    pub partition: usize,
    pub ttl: Ttl,
    pub stale: Stale,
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
    /// Whether it also signs a write's `x-amz-acl` and `x-amz-grant-*`.
    pub sign_acls: bool,
    /// Whether it also signs writes that can hold an ACL in their body. Unless `sign_acls` says,
    /// they count among the sub-resources of `sign_everything` only on a route that is open to all.
    pub sign_acl_bodies: bool,
    /// Whether a route that signs also signs listings.
    pub listings: bool,
    /// The file that a read of a path with a final slash gets.
    pub index_document: Option<String>,
    /// Whether a Location that names the origin is mapped back to the route.
    pub rewrite_redirects: bool,
    pub authorize: Authorize,
    /// Without it, PURGE is a method like any other.
    pub purge: Option<PurgeAccess>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SetCookie {
    /// Only the client whose request fetched the response gets the cookie.
    #[default]
    Strip,
    Bypass,
    Store,
}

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
    let includes_host = |first: &str, later: &str| {
        first.strip_prefix('*').map_or(first == later, |domain| later.ends_with(domain))
    };
    let [first_prefix, later_prefix] =
        [first, later].map(|route| route.prefix.as_deref().unwrap_or("/"));
    covers(&first.hosts, &later.hosts, includes_host)
        && later_prefix.starts_with(first_prefix)
        && covers(&first.suffixes, &later.suffixes, |first, later| later.ends_with(first))
}

pub(super) fn catch_all(position: usize, origin: &Origin) -> Route {
    Route {
        name: origin.name.clone(),
        hosts: Vec::new(),
        prefix: None,
        suffixes: Vec::new(),
        methods: Vec::new(),
        strip_prefix: false,
        preserve_host: false,
        origin: position,
        partition: 0,
        ttl: Ttl::default(),
        stale: Stale::default(),
        query: Query::default(),
        accept_classes: Vec::new(),
        set_cookie: SetCookie::default(),
        vary: Vec::new(),
        request_headers: HeaderEdits::default(),
        response_headers: HeaderEdits::default(),
        read_only: false,
        client_refresh: false,
        sign_everything: false,
        sign_acls: false,
        sign_acl_bodies: true,
        listings: false,
        index_document: None,
        rewrite_redirects: true,
        authorize: Authorize::Anyone,
        purge: None,
    }
}

fn route(field: &Field, origins: &[Origin], partitions: &[Partition]) -> Checked<Route> {
    let [
        name,
        host,
        prefix,
        suffix,
        methods,
        strip_prefix,
        preserve_host,
        origin,
        partition,
        ttl,
        stale,
        query,
        accept_classes,
        set_cookie,
        vary,
        request_headers,
        response_headers,
        read_only,
        client_refresh,
        sign_everything,
        sign_acls,
        listings,
        index_document,
        rewrite_redirects,
        authorize,
        purge,
    ] = field.keys([
        "name",
        "host",
        "prefix",
        "suffix",
        "methods",
        "strip_prefix",
        "preserve_host",
        "origin",
        "partition",
        "ttl",
        "stale",
        "query",
        "accept_classes",
        "set_cookie",
        "vary",
        "request_headers",
        "response_headers",
        "read_only",
        "client_refresh",
        "sign_everything",
        "sign_acls",
        "listings",
        "index_document",
        "rewrite_redirects",
        "authorize",
        "purge",
    ])?;
    let origin_names: Vec<&str> = origins.iter().map(|origin| origin.name.as_str()).collect();
    let origin = origin.position("origin", &origin_names)?;
    let hosts = one_or_more(&host, host_pattern)?;
    let prefix = prefix.not_blank()?.optional(|field| field.parse(path_prefix))?;
    let suffixes = one_or_more(&suffix, path_suffix)?;
    let ending = suffixes.first().map(|suffix| format!("*{suffix}"));
    let parts = [hosts.first(), prefix.as_ref(), ending.as_ref()];
    let matched: String = parts.into_iter().flatten().map(String::as_str).collect();
    let usual_name = if matched.is_empty() { origins[origin].name.clone() } else { matched };
    let cookies =
        [("strip", SetCookie::Strip), ("bypass", SetCookie::Bypass), ("store", SetCookie::Store)];
    let route = Route {
        name: name.optional(Field::text)?.unwrap_or(usual_name),
        hosts,
        prefix,
        suffixes,
        methods: matching::methods(&methods)?,
        strip_prefix: strip_prefix.flag()?,
        preserve_host: preserve_host.flag()?,
        origin,
        partition: partition_of(&partition, partitions)?,
        ttl: lifetimes::ttl(&ttl)?,
        stale: lifetimes::stale(&stale)?,
        query: query::read(&query)?,
        accept_classes: media_types(&accept_classes)?,
        set_cookie: set_cookie.optional(|field| field.choice(&cookies))?.unwrap_or_default(),
        vary: vary.each(|field| field.parse(header_name))?,
        request_headers: confidential(header_edits(&request_headers)?),
        response_headers: header_edits(&response_headers)?,
        read_only: read_only.flag()?,
        client_refresh: client_refresh.flag()?,
        sign_everything: sign_everything.flag()?,
        sign_acls: sign_acls.flag()?,
        sign_acl_bodies: sign_acls.optional(Field::flag)?.unwrap_or(!authorize.is_set()),
        listings: listings.flag()?,
        index_document: index_document.optional(|field| field.parse(file_name))?,
        rewrite_redirects: rewrite_redirects.optional(Field::flag)?.unwrap_or(true),
        authorize: access::authorize(&authorize)?,
        purge: purge.not_blank()?.optional(access::purge)?,
    };
    let signs = origins[origin].s3.is_some();
    let sets_host = route.request_headers.set.iter().any(|(name, _)| name == http::header::HOST);
    if route.strip_prefix && route.prefix.is_none() {
        Err(strip_prefix.fault("needs a `prefix` to strip"))
    } else if route.sign_everything && !signs {
        Err(sign_everything.fault("needs an origin with `s3`"))
    } else if route.sign_acls && !route.sign_everything {
        Err(sign_acls.fault("needs `sign_everything`"))
    } else if route.authorize == Authorize::Origin && signs {
        Err(authorize.fault(
            "would let everyone in, because an origin with `s3` sees only this proxy's signature; \
             use {s3_keys: FILE}, or an origin without `s3`",
        ))
    } else if route.preserve_host && sets_host {
        Err(preserve_host.fault("cannot be used with a Host in `request_headers`"))
    } else if route.preserve_host && signs && route.hosts.is_empty() {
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

fn file_name(text: &str) -> Result<String, String> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._~".contains(c);
    if text.chars().all(is_plain) && !matches!(text, "." | "..") {
        return Ok(text.to_owned());
    }
    Err("is not a plain file name, like index.html".to_owned())
}
