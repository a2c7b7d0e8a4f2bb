//! The fuzz targets for routing and keys, for clients' signatures, and for bulk deletes.
#![allow(clippy::unwrap_used, reason = "a panic is how a target reports")]

use std::sync::LazyLock;

use http::Request;

use super::s3::client_keys::ClientKeys;
use super::s3::{bulk_delete, sigv4};
use super::*;
use crate::config::Config;
use crate::rules::Timestamp;

const SETTINGS: &str = "
storage: {devices: [{path: cache, size: 8MiB}]}
origins:
  web: {url: 'http://127.0.0.1:1/base'}
  bucket: {url: 'http://127.0.0.1:2/base', s3: {region: auto}}
routes:
  - {prefix: /kept/, origin: web, preserve_host: true}
  - {prefix: /sorted/, origin: web, query: {ignore: ['utm_*'], sort: true}}
  - {prefix: /bucket, origin: bucket, strip_prefix: true}
  - {prefix: /cut, origin: web, strip_prefix: true}";
const PREFIXES: [&str; 4] = ["/kept/", "/sorted/", "/bucket", "/cut"];

static ROUTER: LazyLock<Router> =
    LazyLock::new(|| Router::new(&Config::from_yaml(SETTINGS, "/nowhere".as_ref()).unwrap(), "n"));

/// The input is what follows a route's prefix in the URL, and on a second line the Host.
pub fn routes(input: &[u8]) {
    let Ok(input) = str::from_utf8(input) else { return };
    let (rest, host) = input.split_once('\n').unwrap_or((input, "a.example"));
    for (route, prefix) in PREFIXES.into_iter().enumerate() {
        let request = Request::get(format!("{prefix}{rest}")).header("host", host).body(());
        let Ok((request, ())) = request.map(Request::into_parts) else { return };
        let mut key = Vec::new();
        let Ok(routed) = ROUTER.route(&request, &mut key) else { continue };
        assert_eq!(routed.route, route);

        let peer = Peer { address: ([127, 0, 0, 1], 1).into() };
        let sent = ROUTER.upstream(&routed, &key, &request, &peer).unwrap().uri;
        assert_eq!(
            sent.to_string().as_bytes(),
            &key[routed.path_at..routed.query_end],
            "the key is what is sent"
        );
        let path = path::decoded(sent.path());
        assert!(path.starts_with(b"/base/"));
        assert!(!path.split(|byte| b"/\\".contains(byte)).any(|segment| segment == b".."));
        if prefix == "/bucket" {
            assert!(!path.ends_with(b"/"), "a listing would be signed");
        }

        // A purge of the URL, or of its route's prefix, reaches this key.
        if request_for(&format!("http://{host}/")).is_err() {
            continue;
        }
        let by_prefix = ROUTER.prefix_scopes(&format!("http://{host}{prefix}"));
        let by_url = ROUTER.url_scopes(&format!("http://{host}{}", request.uri));
        for scopes in [by_prefix, by_url] {
            assert!(scopes.unwrap().iter().any(|scope| scope.covers(&key)));
        }
    }
}

/// The input is a target, and on further lines `name: value` headers. No input knows the secret.
pub fn signatures(input: &[u8]) {
    static KEYS: LazyLock<ClientKeys> = LazyLock::new(|| {
        let keys = ClientKeys::new("/nowhere".as_ref());
        keys.replace("[a]\naws_access_key_id=key\naws_secret_access_key=secret").unwrap();
        keys
    });
    /// 2030-01-01T00:00:00Z
    const NOW: Timestamp = Timestamp(1_893_456_000_000);

    let mut lines = input.split(|&byte| byte == b'\n');
    let target = [b"/", lines.next().unwrap_or_default()].concat();
    let mut request = Request::put(target).header("host", "a.example");
    for line in lines {
        let colon = line.iter().position(|&byte| byte == b':').unwrap_or(line.len());
        request =
            request.header(&line[..colon], line.get(colon + 1..).unwrap_or_default().trim_ascii());
    }
    let Ok((request, ())) = request.body(()).map(Request::into_parts) else { return };
    assert!(sigv4::verify(&request, &KEYS, NOW).is_err());
    _ = sigv4::chunk_signing_key(&request, &KEYS);
    signature::ClientSignature::in_request(&request).header_digest(&request);
}

/// The input is read as a bulk delete's body, and then as the name of an object in one.
pub fn bulk_deletes(input: &[u8]) {
    let names = bulk_delete::object_names(input).unwrap_or_default();
    assert!(names.iter().map(String::len).sum::<usize>() <= input.len());

    let name = String::from_utf8_lossy(input);
    let escape = |c: char| match c.is_ascii_alphanumeric() {
        true => c.to_string(),
        false => format!("&#{};", u32::from(c)),
    };
    let escaped: String = name.chars().map(escape).collect();
    let body = format!("<Delete><Object><Key>{escaped}</Key></Object></Delete>");
    assert_eq!(bulk_delete::object_names(body.as_bytes()).unwrap(), [name]);
}
