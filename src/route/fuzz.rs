//! The fuzz target for routing and keys.
#![allow(clippy::unwrap_used, reason = "a panic is how a target reports")]

use std::sync::LazyLock;

use super::*;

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
            &key[routed.target_at..],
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
        for url in [format!("http://{host}{prefix}"), format!("http://{host}{}", request.uri)] {
            let prefixes = ROUTER.prefixes(&url).unwrap();
            assert!(prefixes.iter().any(|prefix| key.starts_with(prefix)), "{url}");
        }
    }
}
