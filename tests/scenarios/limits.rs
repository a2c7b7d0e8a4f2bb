//! Clients that send too much, too slowly, or in a way that could be read twice.

use std::fs;

use rustix::process::{Resource::Nofile, Rlimit, prlimit};

use crate::harness::*;

const GET: &[u8] = b"GET /o HTTP/1.1\r\nHost: a\r\n\r\n";

fn limited(key: &str, value: &str, object: Object) -> (Proxy, Resource) {
    let origin = Origin::start();
    (Setup::new(&origin).set(&format!("limits.{key}"), value).start(), origin.put("/o", object))
}

#[test]
fn a_head_past_the_limit_is_refused_and_one_within_it_is_served() {
    let (proxy, object) = serving(Object::of("x"));
    assert_eq!(proxy.get("/o").header("Cookie", &"a".repeat(300_000)).send().status, 431);
    assert!(object.requests().is_empty());
    proxy.get("/o").header("Cookie", &"a".repeat(60_000)).send().assert_whole(b"x");
}

#[test]
fn ambiguous_framing_is_refused_and_nothing_after_it_is_read() {
    let origin = Origin::start();
    let proxy = Setup::new(&origin).start();
    for framing in [
        "Content-Length: 5\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding: chunked\r\nContent-Length: 5",
        "Content-Length: 5\r\nContent-Length: 6",
        "Content-Length: +5",
        "Transfer-Encoding: gzip, chunked",
        "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding: identity",
        "Transfer-Encoding : chunked",
        "Transfer-Encoding:\r\n chunked",
    ] {
        let mut client = Connection::open(proxy.address);
        let request = format!("POST /o HTTP/1.1\r\nHost: a\r\n{framing}\r\n\r\n0\r\n\r\n");
        client.write(&[request.as_bytes(), GET].concat());
        assert_eq!(client.finish().unwrap().status, 400, "{framing}");
        assert!(client.finish().is_err(), "{framing}");
    }
    assert!(origin.requests().is_empty());
}

#[test]
fn each_request_on_a_connection_has_its_own_framing() {
    let (proxy, object) = serving(Object::status(204));
    let mut client = Connection::open(proxy.address);
    for rest in
        ["Content-Length: 2\r\n\r\nab", "Transfer-Encoding: chunked\r\n\r\n2\r\nab\r\n0\r\n\r\n"]
    {
        client.write(format!("PUT /o HTTP/1.1\r\nHost: a\r\n{rest}").as_bytes());
        assert_eq!(client.finish().unwrap().status, 204);
    }
    assert!(object.requests().iter().map(|request| &request.body).eq([b"ab", b"ab"]));
}

#[test]
fn an_unfinished_head_is_told_that_it_is_late_and_silence_is_just_closed() {
    let (proxy, _) = limited("head_timeout", "1s", Object::of("x"));
    let (mut late, mut silent) = (Connection::open(proxy.address), Connection::open(proxy.address));
    late.write(b"GET /o HTTP/1.1\r\nHo");
    assert_eq!(late.finish().unwrap().status, 408);
    assert!(silent.finish().is_err());
    assert_eq!(proxy.metric("tenure_client_timeouts_total", &[]), 2.0);
}

#[test]
fn idle_and_stalled_clients_go_while_one_that_waits_for_the_origin_stays() {
    let (origin, gate) = (Origin::start(), Gate::default());
    origin.put("/slow", Object { hold: Some(Hold::Head(gate.clone())), ..Object::of("at last") });
    origin.put("/large", Object { control: "no-store", ..Object::of(vec![0; 32 * MIB]) });
    let proxy = Setup::new(&origin).set("limits.idle_timeout", "1s").start();
    let mut waiting = proxy.get("/slow").start();
    gate.await_arrivals(1);

    let mut idle = proxy.get("/missing").start();
    assert_eq!(idle.finish().unwrap().status, 404);
    let mut stalled = proxy.get("/large").start();
    stalled.read(1);
    assert!(idle.finish().is_err());
    eventually("the stalled client is cut", || proxy.metric("tenure_connections", &[]) == 1.0);
    assert!(stalled.finish().is_err());

    gate.open();
    waiting.finish().unwrap().assert_whole(b"at last");
}

#[test]
fn a_connection_past_the_limit_is_told_why_and_admin_still_answers() {
    let (proxy, _) = limited("connections", "2", Object::of("x"));
    let mut seated = [proxy.get("/o").start(), proxy.get("/o").start()];
    seated.iter_mut().for_each(|client| drop(client.finish().unwrap().assert_whole(b"x")));
    let refused = proxy.get("/o").send();
    assert_eq!((refused.status, refused.text()), (503, "too many connections\n"));
    assert_eq!(proxy.metric("tenure_connections_refused_total", &[]), 1.0);

    drop(seated);
    eventually("there is room", || proxy.get("/o").send().status == 200);
}

#[test]
fn running_out_of_descriptors_only_makes_clients_wait() {
    let (proxy, _) = serving(Object::of("x"));
    proxy.get("/o").send().assert_whole(b"x");
    let open = fs::read_dir(format!("/proc/{}/fd", proxy.id().as_raw_nonzero())).unwrap().count();
    let most = Some(open as u64 + 4);
    prlimit(Some(proxy.id()), Nofile, Rlimit { current: most, maximum: most }).unwrap();

    let crowd: Vec<_> = (0..12).map(|_| proxy.get("/o").start()).collect();
    proxy.says("Too many open files");
    for mut client in crowd {
        client.finish().unwrap().assert_whole(b"x");
    }
}

#[test]
fn a_request_that_loops_back_is_stopped() {
    let mut proxy = Setup::new(&Origin::start()).start();
    let itself = proxy.url("");
    proxy.reconfigure(|setup| setup.set("origins.main.url", &itself));
    proxy.reload();
    assert_eq!(proxy.get("/o").send().status, 508);
}

#[test]
fn a_cut_body_is_a_reset_for_a_client_that_reads_until_the_close() {
    let gate = Gate::default();
    let (hold, cut_at) = (Some(Hold::Byte(1000, gate.clone())), Some(1000));
    let object =
        Object { framing: Framing::Chunked, tag: None, hold, cut_at, ..Object::random(2000) };
    let (proxy, _) = serving(object);
    let mut client = Connection::open(proxy.address);
    client.write(b"GET /o HTTP/1.0\r\nHost: a\r\n\r\n");
    client.read(1000);
    gate.open();
    assert!(client.finish().is_err());
}
