use std::path::Path;
use std::time::Duration;

use crate::config::{Config, Origin, RedirectHost, aws_profiles, socket_path};

fn origin(settings: &str) -> Result<Origin, String> {
    let text = format!("origins: {{a: {{{settings}}}}}\nroutes: [{{origin: a}}]");
    let config = Config::from_yaml(&text, Path::new("/etc/tenure"));
    config.map(|mut config| config.origins.remove(0)).map_err(|error| error.to_string())
}

#[test]
fn a_socket_has_one_url_however_it_is_written() {
    for url in ["unix:/etc/tenure/a b.sock", "UNIX:///etc/tenure/a b.sock", "unix:./a b.sock"] {
        let servers = origin(&format!("url: '{url}'")).unwrap().servers;
        assert_eq!(servers[0].to_string(), "unix://localhost/etc/tenure/a%20b.sock");
        assert_eq!(socket_path(&servers[0]).unwrap(), Path::new("/etc/tenure/a b.sock"));
    }
    let mixed = origin("url: ['unix:/run/a.sock:/images/', http://b/images]").unwrap();
    assert_eq!((mixed.base_path.as_str(), socket_path(&mixed.servers[1])), ("/images", None));
}

#[test]
fn limits_and_checks_have_defaults() {
    let read = origin("url: http://a, concurrency: 8, health_check: {path: '/up?x=1'}").unwrap();
    assert_eq!((read.concurrency, read.queue_size), (Some(8), 4096));
    assert_eq!((read.queue_timeout, read.hedge), (Duration::from_secs(10), false));
    let check = read.health_check.unwrap();
    assert_eq!((check.path.to_string(), check.interval.as_secs()), ("/up?x=1".into(), 5));
}

#[test]
fn a_wrong_setting_is_refused_with_advice() {
    let long = format!("url: unix:/{}", "x".repeat(107));
    for (settings, advice) in [
        ("url: 'unix:'", "unix:/run/app.sock"),
        ("url: 'http://unix:/run/a.sock'", "without http://"),
        (&long, "longer than 107 bytes"),
        ("url: http://a, concurrency: 0", "from 1 to"),
        ("url: http://a, health_check: /up", "{path: /health"),
        ("url: http://a, health_check: {path: up}", "like /health"),
        ("url: http://a, follow_redirects: true", "is not a host"),
        ("url: http://a, follow_redirects: ['*']", "is not a host"),
        ("url: http://a, follow_redirects: ['https://cdn.test']", "is not a host"),
        ("url: http://a, follow_redirects: ['cdn.test:x']", "is not a host"),
    ] {
        let error = origin(settings).unwrap_err();
        assert!(error.contains(advice), "{settings}: {error}");
    }
}

#[test]
fn a_redirect_host_matches_whole_labels_and_its_port() {
    for (pattern, url, expected) in [
        ("CDN.test", "http://cdn.TEST:81/", true),
        ("cdn.test", "http://a.cdn.test/", false),
        ("*.cdn.test", "https://a.b.cdn.test/", true),
        ("*.cdn.test", "https://cdn.test/", false),
        ("*.cdn.test", "https://evilcdn.test/", false),
        ("*.cdn.test", "https://a.cdn.test.evil.test/", false),
        ("cdn.test:443", "https://cdn.test/", true),
        ("cdn.test:443", "http://cdn.test/", false),
        ("[::1]", "http://[::1]:9/", true),
    ] {
        let matches = RedirectHost::parse(pattern).unwrap().matches(&url.parse().unwrap());
        assert_eq!(matches, expected, "{pattern} and {url}");
    }
}

#[test]
fn quotes_and_comments_are_not_part_of_a_key() {
    for (written, secret) in [
        ("a/b+c=", "a/b+c="),
        ("\"a/b\"", "a/b"),
        ("'a #b' ; note", "a #b"),
        ("a#b;c\t# note", "a#b;c"),
        ("a\"b", "a\"b"),
    ] {
        let text = format!(
            "[profile \"p\"]\r\naws_access_key_id = \"ID\"\r\n[q]\r[p] # again\n\
             aws_secret_access_key = {written}\n;aws_secret_access_key = old"
        );
        let profiles = aws_profiles(&text);
        assert_eq!(profiles.iter().map(|profile| &profile.name).collect::<Vec<_>>(), ["p", "q"]);
        let keys = profiles[0].keys().unwrap();
        assert_eq!((keys.id.as_str(), keys.secret.as_str()), ("ID", secret));
    }
}
