//! Half-closed clients, and balancers that speak the PROXY protocol.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use crate::harness::*;

const GET: &str = "GET /o HTTP/1.1\r\nHost: a\r\n\r\n";

fn send(proxy: &Proxy, bytes: &[u8]) -> TcpStream {
    let mut client = TcpStream::connect(proxy.address).unwrap();
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    client.write_all(bytes).unwrap();
    client
}

fn half_closed(proxy: &Proxy, request: &str) -> TcpStream {
    let client = send(proxy, request.as_bytes());
    client.shutdown(Shutdown::Write).unwrap();
    client
}

fn rest(mut client: TcpStream) -> String {
    let mut text = String::new();
    client.read_to_string(&mut text).unwrap();
    text
}

fn held(body: &'static str) -> (Proxy, Gate) {
    let gate = Gate::default();
    let (proxy, _) = serving(Object { hold: Some(Hold::Head(gate.clone())), ..Object::of(body) });
    (proxy, gate)
}

#[test]
fn a_client_that_closes_its_sending_side_gets_every_answer() {
    let upload = "PUT /o HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\na";
    for (requests, count) in [("GET /o HTTP/1.0\r\n\r\n", 1), (&GET.repeat(3), 3), (upload, 1)] {
        let (proxy, gate) = held("body");
        let client = half_closed(&proxy, requests);
        // The probe has arrived, so the proxy has seen the close.
        assert_eq!(client.peek(&mut [0; 9]).unwrap(), 1);
        gate.open();
        let answers = rest(client);
        assert!(answers.starts_with("HTTP/1.") && answers.ends_with("body"), "{answers}");
        assert_eq!(answers.matches(" 200 OK\r\n").count(), count, "{answers}");
        assert!(rest(half_closed(&proxy, GET)).ends_with("body"));
    }
}

#[test]
fn a_client_that_has_gone_is_dropped_while_the_origin_is_silent() {
    let (proxy, gate) = held("body");
    let (closed, reset) = (send(&proxy, GET.as_bytes()), send(&proxy, GET.as_bytes()));
    gate.await_arrivals(1);
    eventually("both are accepted", || proxy.metric("tenure_connections", &[]) == 2.0);
    socket2::SockRef::from(&reset).set_linger(Some(std::time::Duration::ZERO)).unwrap();
    drop((closed, reset));
    eventually("both are dropped", || proxy.metric("tenure_connections", &[]) == 0.0);
    assert_eq!(proxy.metric("tenure_requests_total", &["result=\"miss\""]), 0.0);
    gate.open();
}

#[test]
fn bytes_that_follow_the_last_request_do_not_cost_its_response() {
    let gate = Gate::default();
    let (proxy, object) =
        serving(Object { hold: Some(Hold::Head(gate.clone())), ..Object::random(MIB) });
    let mut client = proxy.get("/o").header("Connection", "close").start();
    gate.await_arrivals(1);
    client.write(GET.as_bytes());
    gate.open();
    client.finish().unwrap().assert_whole(&object.body());
    assert_eq!(client.finish().err().unwrap().kind(), std::io::ErrorKind::UnexpectedEof);
}

#[test]
fn an_upload_that_a_close_cuts_short_never_passes_for_whole() {
    let (proxy, object) = serving(Object::status(204));
    let mut client =
        half_closed(&proxy, "PUT /o HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\na");
    let mut answer = String::new();
    drop(client.read_to_string(&mut answer));
    assert!(!answer.contains(" 204 ") && object.requests().is_empty(), "{answer}");
    eventually("the connection ends", || proxy.metric("tenure_connections", &[]) == 0.0);
}

fn behind_balancer(trusted: &str) -> (Proxy, Resource) {
    let origin = Origin::start();
    let setup = Setup::new(&origin).set("listen", "{address: '127.0.0.1:0', proxy_protocol: true}");
    let object = origin.put("/o", Object { control: "no-store", ..Object::of("x") });
    (setup.set("trusted_proxies", trusted).start(), object)
}

#[test]
fn the_address_in_a_proxy_header_is_the_clients() {
    let (proxy, object) = behind_balancer("[127.0.0.0/8]");
    let binary = |rest: &[u8]| [b"\r\n\r\n\0\r\nQUIT\n", rest].concat();
    for (header, client) in [
        (b"PROXY TCP4 192.0.2.7 192.0.2.1 7 80\r\n".to_vec(), "192.0.2.7"),
        (b"PROXY TCP6 2001:db8::7 ::1 7 80\r\n".to_vec(), "2001:db8::7"),
        (binary(&[0x21, 0x11, 0, 12, 192, 0, 2, 8, 192, 0, 2, 1, 0, 7, 0, 80]), "192.0.2.8"),
        (binary(&[0x20, 0, 0, 0]), "127.0.0.1"),
    ] {
        let sent = [&header, GET.as_bytes()].concat();
        for piece in [1, sent.len()] {
            let mut connection = Connection::open(proxy.address);
            sent.chunks(piece).for_each(|piece| connection.write(piece));
            connection.finish().unwrap().assert_whole(b"x");
            assert_eq!(object.requests().last().unwrap().header("x-forwarded-for"), Some(client));
        }
    }
    assert!(proxy.get("/o").start().finish().is_err());
    proxy.says("127.0.0.1 sent no valid PROXY protocol header");
}

#[test]
fn only_a_trusted_peer_may_send_a_proxy_header_and_a_reload_changes_who_is() {
    let (mut proxy, _) = behind_balancer("[10.0.0.0/8]");
    let is_served = |proxy: &Proxy| {
        let mut connection = Connection::open(proxy.address);
        connection.write(format!("PROXY TCP4 10.0.0.1 10.0.0.2 7 80\r\n{GET}").as_bytes());
        connection.finish().is_ok()
    };
    assert!(!is_served(&proxy));
    proxy.says("127.0.0.1 is not in `trusted_proxies`");
    proxy.reconfigure(|setup| setup.set("trusted_proxies", "[127.0.0.1]"));
    proxy.reload();
    assert!(is_served(&proxy));
}

#[test]
fn an_idle_connection_resumes_where_it_was_after_its_buffers_have_been_freed() {
    let origin = Origin::start();
    origin.put("/o", Object::of("x"));
    let proxy = Setup::new(&origin).set("workers", "1").set("limits.head_timeout", "1s").start();
    let (start, end) = GET.split_at(9);
    let mut clients = [("", GET), (start, end)].map(|(pipelined, rest)| {
        let mut connection = Connection::open(proxy.address);
        connection.write(format!("{GET}{pipelined}").as_bytes());
        connection.finish().unwrap().assert_whole(b"x");
        (connection, rest)
    });
    // By the time that this has timed out, the worker has checked the others several times.
    assert!(Connection::open(proxy.address).finish().is_err());
    for (connection, rest) in &mut clients {
        connection.write(rest.as_bytes());
        connection.finish().unwrap().assert_whole(b"x");
    }
}
