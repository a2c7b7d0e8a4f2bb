//! What a route matches, and what it does to requests and responses.

use crate::harness::*;

#[test]
fn a_stored_redirect_is_mapped_for_each_route_and_holds_no_clients_host() {
    let origin = Origin::start();
    let location = format!("{}/new?a=b", origin.url());
    origin.put("/old", Object { status: 301, ..Object::of("") }.with("Location", &location));
    let routes = "[{prefix: /a/, strip_prefix: true, origin: main}, \
                  {prefix: /b/, strip_prefix: true, origin: main}]";
    let proxy = Setup::new(&origin).set("routes", routes).start();
    let first = proxy.get("/a/old").header("Host", "first.test").send();
    assert_eq!(first.header("location"), Some("/a/new?a=b"));
    assert_eq!(proxy.get("/b/old").send().assert_hit().header("location"), Some("/b/new?a=b"));
}

#[test]
fn errors_of_every_source_get_the_routes_headers_but_no_lifetime() {
    let origin = Origin::start();
    origin.put("/found", Object::of("text"));
    origin.put("/silent", Object { silent: true, ..Object::of("") });
    let edits = "{set: {Cache-Control: max-age=999, Access-Control-Allow-Origin: '*'}}";
    let proxy =
        Setup::new(&origin).route("response_headers", edits).route("methods", "GET").start();
    for (method, target, status) in [
        ("GET", "/found", 200),
        ("GET", "/missing", 404),
        ("GET", "/silent", 502),
        ("PUT", "/found", 405),
    ] {
        let answer = proxy.call(method, target).send();
        assert_eq!(
            (answer.status, answer.header("access-control-allow-origin")),
            (status, Some("*"))
        );
        assert_eq!(answer.header("cache-control") == Some("max-age=999"), status == 200);
        assert_eq!(answer.header("allow"), (status == 405).then_some("GET, HEAD"));
    }
}

#[test]
fn an_application_purges_urls_and_prefixes_on_the_public_port() {
    let origin = Origin::start();
    let paths = ["/img/caf%c3%a9", "/img/b", "/other"];
    paths.iter().for_each(|path| _ = origin.put(path, Object::of("text")));
    let setup = Setup::new(&origin).route("purge", "{from: 127.0.0.1, header: {X-Key: right}}");
    let proxy = setup.route("methods", "GET").start();
    let hits = || paths.map(|path| proxy.get(path).send().is_hit());
    hits();
    for (target, key, status, left) in [
        ("/img/b", "wrong", 403, [true, true, true]),
        ("/img/caf%C3%A9", "right", 200, [false, true, true]),
        ("/img/*", "right", 200, [false, false, true]),
    ] {
        assert_eq!(proxy.call("PURGE", target).header("X-Key", key).send().status, status);
        assert_eq!(hits(), left, "{target}");
    }
    assert!(origin.requests().iter().all(|request| request.method == "GET"));
}

#[test]
fn every_block_of_an_object_is_fetched_with_its_clients_unkeyed_parameter() {
    let origin = Origin::start();
    let object = origin.put("/o", Object::random(8 << 20));
    let proxy = Setup::new(&origin).route("query", "{unkeyed: session}").start();
    for (session, start) in [("a", 0), ("b", 6 << 20)] {
        let (target, span) = (format!("/o?session={session}"), start..start + 10);
        proxy.get(&target).span(span.clone()).send().assert_part(&object.body(), span);
        assert_eq!(object.requests().last().unwrap().target, target);
    }
    proxy.get("/o?session=c").span(0..10).send().assert_hit();
}
