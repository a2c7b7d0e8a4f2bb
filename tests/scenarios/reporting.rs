//! What the proxy says about itself: Cache-Status, the request metrics, and inspection.

use serde_json::json;

use crate::harness::*;

#[test]
fn cache_status_and_the_metrics_follow_an_object_through_its_life() {
    let (proxy, object) = serving(Object::random(MIB).with("Vary", "Flavour"));
    let expect = |call: Call, status: &str, result: &str| {
        let count = || proxy.metric("tenure_requests_total", &[&format!("result=\"{result}\"")]);
        let before = count();
        assert_eq!(call.send().cache_status(), status);
        eventually(&format!("a {result} is counted"), || count() == before + 1.0);
    };
    let start = || proxy.get("/o").span(0..BLOCK);
    expect(start(), "tenure; fwd=uri-miss", "miss");
    proxy.settle();
    // The first read of a record may find it on its way to the device, or already there.
    eventually("the block is in RAM", || start().send().cache_status().ends_with("=ram"));
    expect(start(), "tenure; hit; detail=ram", "hit");
    expect(proxy.get("/o"), "tenure; fwd=partial", "partial");
    expect(start().header("Flavour", "sour"), "tenure; fwd=vary-miss", "miss");
    proxy.expire("/o");
    expect(start(), "tenure; fwd=stale; fwd-status=304", "revalidated");
    proxy.expire("/o");
    object.replace(Object::random(1000));
    expect(proxy.get("/o"), "tenure; fwd=stale; fwd-status=200", "miss");
    proxy.expire("/o");
    object.change(|object| object.silent = true);
    expect(proxy.get("/o"), "tenure; fwd=stale; detail=unreachable", "stale");
    expect(proxy.get("/o?cold"), "tenure; detail=error", "error");
    expect(proxy.call("POST", "/elsewhere").body("x"), "tenure; fwd=method", "bypass");
}

#[test]
fn via_and_cache_status_are_added_after_those_of_earlier_caches() {
    let (proxy, object) =
        serving(Object::of("text").with("Via", "1.1 far").with("Cache-Status", "far; hit"));
    for _miss_then_hit in 0..2 {
        let answer = proxy.get("/o").send();
        assert_eq!(answer.headers.all("via"), ["1.1 far", "1.1 tenure"]);
        assert_eq!(answer.headers.all("cache-status"), ["far; hit", answer.cache_status()]);
    }
    assert!(object.requests()[0].header("via").unwrap().contains("tenure"));
}

#[test]
fn response_bytes_are_counted_by_where_they_came_from() {
    let (mut proxy, _) = serving(Object::random(MIB));
    let expect = |proxy: &Proxy, source: &str| {
        proxy.get("/o").send();
        let bytes =
            || proxy.metric("tenure_response_bytes_total", &[&format!("source=\"{source}\"")]);
        eventually(&format!("the {source} is credited"), || bytes() == MIB as f64);
    };
    expect(&proxy, "origin");
    proxy.restart();
    expect(&proxy, "ssd");
}

#[test]
fn inspect_shows_freshness_and_which_bytes_are_stored() {
    let (proxy, object) = serving(Object::random(MIB).with("Vary", "Flavour"));
    proxy.get("/o").range("0-262143,600000-").send();
    let report = proxy.inspect("/o");
    let variant = &report["variants"][0];
    assert_eq!(report["stored"], true);
    assert_eq!((&variant["length"], &variant["blocks"]), (&json!(MIB), &json!(4)));
    assert_eq!(variant["stored_bytes"], json!([[0, BLOCK - 1], [2 * BLOCK, MIB - 1]]));
    assert_eq!(variant["vary"], json!(["flavour"]));
    assert_eq!(variant["age"].as_i64().unwrap() + variant["fresh_for"].as_i64().unwrap(), 3600);

    let asked = object.requests().len();
    proxy.expire("/o");
    assert!(proxy.inspect("/o")["variants"][0]["fresh_for"].as_i64().unwrap() <= 0);
    assert_eq!(object.requests().len(), asked);
}

#[test]
fn inspect_says_why_nothing_is_stored() {
    let (proxy, _) = serving(Object { control: "private", ..Object::of("text") });
    let reason = || proxy.inspect("/o")["reason"].as_str().unwrap().to_owned();
    assert!(reason().contains("not been requested"), "{}", reason());
    proxy.get("/o").send();
    assert!(reason().contains("says private"), "{}", reason());
}
