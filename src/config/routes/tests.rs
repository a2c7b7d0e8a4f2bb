use std::time::Duration;

use super::*;
use crate::config::{Config, ConfigError};

/// Reads routes to the origins `web` and `bucket`.
fn routes(routes: &str) -> Result<Vec<Route>, ConfigError> {
    let text = format!(
        "storage: {{devices: [{{path: cache, size: 8MiB}}]}}
origins: {{web: {{url: 'http://a'}}, bucket: {{url: 'http://b', s3: {{region: auto}}}}}}
routes: [{routes}]"
    );
    Ok(Config::from_yaml(&text, "/etc/tenure".as_ref())?.routes)
}

fn route(settings: &str) -> Route {
    routes(&format!("{{origin: web, {settings}}}")).unwrap().remove(0)
}

#[test]
fn a_route_matches_several_hosts_suffixes_and_methods() {
    let route = route("host: [A.test, b.test], prefix: /v/, suffix: [.m3u8, .mpd], methods: get");
    assert_eq!(route.hosts, ["a.test", "b.test"]);
    assert_eq!(route.suffixes, [".m3u8", ".mpd"]);
    assert_eq!(route.methods, [Method::GET, Method::HEAD]);
    assert_eq!(route.name, "a.test/v/*.m3u8");
}

#[test]
fn a_route_is_hidden_only_by_one_that_takes_all_its_requests() {
    for (first, later, is_hidden) in [
        ("host: [a.test, '*.b.test']", "host: [x.b.test, a.test]", true),
        ("host: a.test", "host: [a.test, b.test]", false),
        ("suffix: .gz", "suffix: [.tar.gz]", true),
        ("suffix: .gz", "suffix: [.gz, .xz]", false),
        ("suffix: .gz", "prefix: /a/", false),
        ("methods: GET", "methods: PUT", true),
    ] {
        let read = routes(&format!("{{origin: web, {first}}}, {{origin: web, {later}}}"));
        assert_eq!(read.is_err(), is_hidden, "{first}, then {later}");
    }
}

#[test]
fn lifetimes_and_stale_windows_are_read() {
    let Ttl { force, redirect, overriding, .. } = route("ttl: {force: 1h, redirect: 2s}").ttl;
    assert_eq!([force, redirect], [3600, 2].map(|seconds| Some(Duration::from_secs(seconds))));
    assert_eq!(overriding, None);
    let Stale { while_revalidate, if_error } = route("stale: {if_error: 1m}").stale;
    assert_eq!((while_revalidate, if_error), (None, Some(Duration::from_secs(60))));
}

#[test]
fn access_settings_are_read_and_their_secrets_are_not_printed() {
    assert_eq!(route("authorize: origin").authorize, Authorize::Origin);
    let keys = Authorize::S3Keys("/etc/tenure/clients".into());
    assert_eq!(route("authorize: {s3_keys: clients}").authorize, keys);

    let purge = route("purge: {from: 10.0.0.0/8, header: {X-Key: hunter2}}").purge.unwrap();
    assert_eq!(purge.from[0].to_string(), "10.0.0.0/8");
    assert_eq!(purge.headers[0].1, "hunter2");
    assert!(!format!("{purge:?}").contains("hunter2"));
}

#[test]
fn a_setting_that_would_open_a_route_by_mistake_is_refused() {
    for (settings, cause) in [
        ("origin: web, host: []", "empty list"),
        ("origin: web, methods: []", "empty list"),
        ("origin: web, methods: 'GET, HEAD'", "write a list"),
        ("origin: web, methods: [GET, PURGE]", "`purge` setting"),
        ("origin: web, suffix: '*.ts'", "plain text"),
        ("origin: web, authorize: ", "has no value"),
        ("origin: web, authorize: {}", "is required"),
        ("origin: web, authorize: true", "neither"),
        ("origin: bucket, authorize: origin", "let everyone in"),
        ("origin: bucket, sign_acls: true", "needs `sign_everything`"),
        ("origin: web, purge: true", "who may purge"),
        ("origin: web, purge: {}", "who may purge"),
        ("origin: web, purge: {from: [], header: {a: b}}", "is empty"),
        ("origin: web, purge: {header: {a: ''}}", "anyone could send"),
        ("origin: web, index_document: ../a", "file name"),
        ("origin: web, ttl: {force: 1h, override: 1h}", "together"),
        ("origin: web, stale: 1m", "say when"),
    ] {
        let message = routes(&format!("{{{settings}}}")).unwrap_err().to_string();
        assert!(message.contains(cause), "{settings}: {message}");
    }
}
