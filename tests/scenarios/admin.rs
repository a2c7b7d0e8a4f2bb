//! The admin port, and who may use it.

use crate::harness::*;

fn purge(proxy: &Proxy, body: &str) -> Call {
    Call::new(proxy.admin, "POST", "/purge").header("Content-Type", "application/json").body(body)
}

fn warm(proxy: &Proxy, body: &str) -> Call {
    Call::new(proxy.admin, "POST", "/warm").header("Content-Type", "application/json").body(body)
}

fn get(proxy: &Proxy, target: &str) -> Call {
    Call::new(proxy.admin, "GET", target)
}

const ALL: &str = r#"{"all": true}"#;
const OBJECT: &str = r#"{"url": "http://a/o"}"#;
const INSPECT: &str = "/inspect?url=http://a/o";

#[test]
fn a_web_page_can_neither_purge_nor_inspect() {
    let (proxy, _) = serving(Object::of("x"));
    proxy.get("/o").send();
    for (name, value) in
        [("Origin", "http://a.example"), ("Sec-Fetch-Site", "cross-site"), ("Host", "a.example")]
    {
        assert_eq!(purge(&proxy, ALL).header(name, value).send().status, 403, "{name}");
        assert_eq!(warm(&proxy, OBJECT).header(name, value).send().status, 403, "{name}");
        assert_eq!(get(&proxy, INSPECT).header(name, value).send().status, 403, "{name}");
    }
    let form = Call::new(proxy.admin, "POST", "/purge").header("Content-Type", "text/plain");
    assert_eq!(form.body(ALL).send().status, 415);
    let preflight = Call::new(proxy.admin, "OPTIONS", "/purge").send();
    assert_eq!((preflight.status, preflight.header("allow")), (405, Some("POST")));
    assert_eq!(get(&proxy, "/purge?all=true").send().status, 405);
    proxy.get("/o").send().assert_hit();
}

#[test]
fn the_token_guards_all_but_metrics_and_probes_and_can_be_rotated() {
    let mut proxy = Setup::new(&Origin::start()).set("admin.token", "first-secret").start();
    for open in ["/metrics", "/healthz", "/readyz"] {
        assert_eq!(get(&proxy, open).send().status, 200, "{open}");
    }
    let guarded =
        [get(&proxy, "/"), get(&proxy, INSPECT), purge(&proxy, ALL), warm(&proxy, OBJECT)];
    let statuses = |token: &str| {
        guarded
            .clone()
            .map(|call| call.header("Authorization", &format!("Bearer {token}")).send().status)
    };
    assert_eq!(guarded.clone().map(|call| call.send().status), [401; 4]);
    assert_eq!(statuses("first-secret"), [200; 4]);

    proxy.reconfigure(|setup| setup.set("admin.token", "second-secret"));
    proxy.reload();
    assert_eq!((statuses("first-secret"), statuses("second-secret")), ([401; 4], [200; 4]));
    assert!(!proxy.log().concat().contains("-secret"));
}

#[test]
fn a_purge_that_is_unclear_is_refused_with_its_cause_and_drops_nothing() {
    let (proxy, _) = serving(Object::of("x"));
    proxy.get("/o").send();
    for (body, status, cause) in [
        ("{}", 400, "exactly one"),
        (r#"{"all": false}"#, 400, "exactly one"),
        (r#"{"all": true, "tag": "a"}"#, 400, "exactly one"),
        (r#"{"all": true, "sfot": true}"#, 400, "sfot"),
        (r#"{"tag": ""}"#, 400, "empty"),
        ("[null, null, null, true]", 400, "JSON object"),
        (&" ".repeat(200_000), 413, "longer than"),
    ] {
        let answer = purge(&proxy, body).send();
        assert_eq!(answer.status, status, "{}", answer.text());
        assert!(answer.text().contains(cause), "{}", answer.text());
    }
    proxy.get("/o").send().assert_hit();
}

#[test]
fn warming_sends_the_headers_given_and_refuses_bad_ones() {
    let (proxy, object) = serving(Object::of("x").with("Vary", "X-Theme"));
    let with = |name| format!(r#"{{"url": "http://a/o", "headers": [["{name}", "dark"]]}}"#);
    assert_eq!(warm(&proxy, &with("X Theme")).send().status, 400);
    assert!(warm(&proxy, &with("X-Theme")).send().text().contains(r#""outcome": "stored""#));
    proxy.get("/o").header("X-Theme", "dark").send().assert_hit();
    assert_eq!(object.requests().len(), 1);
}

#[test]
fn the_status_page_may_run_only_its_own_script() {
    let proxy = Setup::new(&Origin::start()).start();
    let page = get(&proxy, "/").send();
    let policy = page.header("content-security-policy").unwrap();
    assert!(policy.starts_with("default-src 'none'") && !policy.contains("unsafe"), "{policy}");
    let nonce = policy.split("'nonce-").nth(1).unwrap().split('\'').next().unwrap();
    assert_eq!(page.text().matches(&format!("nonce=\"{nonce}\"")).count(), 2);
    assert!(!get(&proxy, "/").send().text().contains(nonce));
}
