//! What passes from one client's exchange to another's, and what must not.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::thread;

use crate::harness::*;

#[test]
fn an_authorised_response_is_shared_only_when_the_origin_says_so() {
    for (control, stranger_gets) in [
        ("max-age=60", 401),
        ("max-age=60, public", 200),
        ("s-maxage=60", 200),
        ("max-age=60, must-revalidate", 200),
    ] {
        let (proxy, object) = serving(Object { control, ..Object::of("secret") });
        object.script(|request, answer| {
            if request.header("authorization").is_none() {
                *answer = Object::status(401);
            }
        });
        proxy.get("/o").header("Authorization", "Bearer t").send().assert_whole(b"secret");
        assert_eq!(proxy.get("/o").send().status, stranger_gets, "{control}");
    }
}

#[test]
fn a_cookie_reaches_only_the_client_that_fetched_it() {
    let gate = Gate::default();
    let hold = Some(Hold::Byte(1, gate.clone()));
    let (proxy, object) = serving(Object { hold, ..Object::of("text") }.with("Set-Cookie", "id=1"));
    let mut fetcher = proxy.get("/o").start();
    assert_eq!(fetcher.read(1).header("set-cookie"), Some("id=1"));
    let mut waiter = proxy.get("/o").start();
    assert_eq!(waiter.read(1).header("set-cookie"), None);
    gate.open();
    waiter.finish().unwrap();
    assert_eq!(proxy.get("/o").send().assert_hit().header("set-cookie"), None);

    proxy.expire("/o");
    assert_eq!(proxy.get("/o").send().header("set-cookie"), Some("id=1"), "from the 304");
    assert_eq!(proxy.get("/o").send().assert_hit().header("set-cookie"), None);
    assert_eq!(object.requests().len(), 2);
}

#[test]
fn a_route_may_bypass_or_store_responses_with_cookies() {
    for (setting, requests) in [("bypass", 2), ("store", 1)] {
        let origin = Origin::start();
        let object = origin.put("/o", Object::of("text").with("Set-Cookie", "id=1"));
        let proxy = Setup::new(&origin).route("set_cookie", setting).start();
        for _ in 0..2 {
            assert_eq!(proxy.get("/o").send().header("set-cookie"), Some("id=1"));
        }
        assert_eq!(object.requests().len(), requests, "{setting}");
    }
}

#[test]
fn a_clients_cookies_do_not_prevent_hits() {
    let (proxy, _) = serving(Object::of("text"));
    proxy.get("/o").header("Cookie", "id=1").send();
    proxy.get("/o").header("Cookie", "id=2").send().assert_hit();
}

#[test]
fn headers_named_in_connection_go_no_further_and_repeated_ones_keep_their_order() {
    let object = Object::of("text").with("Connection", "Hop").with("Hop", "x");
    let (proxy, object) =
        serving(object.with("Link", "<b>").with("Other", "y").with("Link", "<a>"));
    for _miss_then_hit in 0..2 {
        let answer = proxy.get("/o").header("Connection", "Step").header("Step", "x").send();
        assert_eq!((answer.header("hop"), answer.headers.all("link")), (None, vec!["<b>", "<a>"]));
    }
    assert_eq!(object.requests()[0].header("step"), None);
}

#[test]
fn an_interim_response_is_never_stored() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let proxy = Setup::for_url(&format!("http://{}", listener.local_addr().unwrap())).start();
    thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        BufReader::new(&stream).lines().find(|line| line.as_ref().unwrap().is_empty());
        let hints = "HTTP/1.1 103 Early Hints\r\nLink: <a>\r\nCache-Control: max-age=60\r\n\r\n";
        let last = "HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nContent-Length: 4\r\n\r\ntext";
        write!(stream, "{hints}{last}").unwrap();
    });
    let mut first = proxy.get("/o").start();
    while first.finish().unwrap().status == 103 {}
    assert_eq!(proxy.get("/o").send().assert_whole(b"text").assert_hit().header("link"), None);
}

#[test]
fn variants_are_kept_side_by_side_up_to_a_cap() {
    const ASKED: usize = 100;
    let (proxy, object) = serving(Object::of("").with("Vary", "Flavour"));
    object.script(|request, answer| {
        answer.body = request.header("flavour").unwrap().to_owned().into()
    });
    let taste = |flavour: usize| {
        let flavour = flavour.to_string();
        proxy.get("/o").header("Flavour", &flavour).send().assert_whole(flavour.as_bytes())
    };
    (0..4).for_each(|flavour| drop(taste(flavour)));
    (0..4).for_each(|flavour| drop(taste(flavour).assert_hit()));
    (4..ASKED).for_each(|flavour| drop(taste(flavour)));
    assert!(proxy.inspect("/o")["variants"].as_array().unwrap().len() < ASKED / 2);
}

#[test]
fn a_response_that_varies_on_anything_is_never_reused() {
    let (proxy, object) = serving(Object::of("text").with("Vary", "*"));
    (0..2).for_each(|_| drop(proxy.get("/o").send().assert_whole(b"text")));
    assert_eq!(object.sent(), 8);
}

#[test]
fn a_read_only_route_reads_the_cache_and_adds_nothing() {
    let origin = Origin::start();
    let [stored, partly, cold] =
        ["/stored", "/partly", "/cold"].map(|path| origin.put(path, Object::random(MIB)));
    let routes = "[{host: backup.test, origin: main, read_only: true}, {origin: main}]";
    let proxy = Setup::new(&origin).set("routes", routes).start();
    proxy.get("/stored").send();
    proxy.get("/partly").span(0..BLOCK).send();

    let back_up = |path| proxy.get(path).header("Host", "backup.test").send();
    back_up("/stored").assert_whole(&stored.body()).assert_hit();
    back_up("/partly").assert_whole(&partly.body());
    back_up("/cold").assert_whole(&cold.body());
    assert_eq!(
        proxy.inspect("/partly")["variants"][0]["stored_bytes"],
        serde_json::json!([[0, BLOCK - 1]])
    );
    assert_eq!(proxy.inspect("/cold")["stored"], false);
}
