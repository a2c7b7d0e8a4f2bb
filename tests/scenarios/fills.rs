//! Many clients and one fetch, and fetches that go wrong.

use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};

use crate::harness::*;

const CROWD: usize = 12;

fn held_at(offset: usize, gate: &Gate, length: usize) -> Object {
    Object { hold: Some(Hold::Byte(offset, gate.clone())), ..Object::random(length) }
}

fn crowd(call: &Call) -> Vec<Connection> {
    (0..CROWD).map(|_| call.clone().start()).collect()
}

#[test]
fn a_crowd_gets_bytes_as_they_arrive_from_one_fetch() {
    let gate = Gate::default();
    let (proxy, object) = serving(held_at(1000, &gate, MIB));
    let mut clients = crowd(&proxy.get("/o"));
    let is_collapsed =
        |client: &mut Connection| client.read(1000).cache_status().ends_with("; collapsed");
    assert_eq!(clients.iter_mut().map(is_collapsed).filter(|&is| is).count(), CROWD - 1);

    gate.open();
    for mut client in clients {
        client.finish().unwrap().assert_whole(&object.body());
    }
    assert_eq!(object.requests().len(), 1);
}

#[test]
fn ranges_share_a_fetch_that_is_about_to_bring_them() {
    let gate = Gate::default();
    let (proxy, object) = serving(held_at(1000, &gate, MIB));
    let mut whole = proxy.get("/o").start();
    whole.read(1000);
    let mut part = proxy.get("/o").range("500-600000").start();
    part.read(500);

    gate.open();
    part.finish().unwrap().assert_part(&object.body(), 500..600_001);
    whole.finish().unwrap().assert_whole(&object.body());
    assert_eq!(object.requests().len(), 1);
}

#[test]
fn a_crowd_costs_one_fetch_for_each_variant() {
    let gate = Gate::default();
    let hold = Some(Hold::Head(gate.clone()));
    let (proxy, object) = serving(Object { hold, ..Object::of("") }.with("Vary", "Flavour"));
    object.script(|request, answer| {
        answer.body = request.header("flavour").unwrap().to_owned().into()
    });
    let crowds =
        ["sweet", "sour", "salt"].map(|f| (f, crowd(&proxy.get("/o").header("Flavour", f))));
    gate.await_arrivals(1);
    gate.open();

    for (flavour, clients) in crowds {
        for mut client in clients {
            client.finish().unwrap().assert_whole(flavour.as_bytes());
        }
    }
    assert_eq!(object.requests().len(), 3);
}

#[test]
fn a_first_client_that_stalls_holds_nobody_up() {
    let (proxy, object) = serving(Object::random(24 * MIB));
    let mut stalled = proxy.get("/o").start();
    stalled.read(1);
    proxy.get("/o").send().assert_whole(&object.body());
    stalled.finish().unwrap().assert_whole(&object.body());
}

#[test]
fn a_first_client_that_leaves_takes_nothing_with_it() {
    let gate = Gate::default();
    let (proxy, object) = serving(held_at(1000, &gate, MIB));
    let [mut first, mut second] = [(); 2].map(|()| proxy.get("/o").start());
    first.read(1000);
    second.read(1000);
    drop(first);

    gate.open();
    second.finish().unwrap().assert_whole(&object.body());
    assert_eq!(object.requests().len(), 1);
}

#[test]
fn an_abandoned_fill_never_counts_as_whole() {
    let gate = Gate::default();
    let (proxy, object) = serving(Object { tag: None, ..held_at(BLOCK + 5, &gate, 12 * MIB) });
    proxy.get("/o").start().read(BLOCK + 5);
    gate.open();
    proxy.get("/o").send().assert_whole(&object.body());
}

#[test]
fn a_cut_body_is_resumed_unnoticed_under_a_strong_validator() {
    for framing in [Framing::Length, Framing::Chunked] {
        let (proxy, object) = serving(Object { framing, ..Object::random(MIB) });
        object
            .script(|request, answer| answer.cut_at = [1000, 600_000].get(request.number).copied());
        proxy.get("/o").send().assert_whole(&object.body());
        proxy.get("/o").send().assert_whole(&object.body()).assert_hit();
        assert_eq!((object.requests().len(), object.sent()), (3, MIB));
    }
}

#[test]
fn a_cut_body_without_a_validator_is_a_transport_error_and_is_not_kept() {
    for framing in [Framing::Length, Framing::Chunked] {
        for length in [2000, MIB] {
            let gate = Gate::default();
            let cut_at = Some(length - 1);
            let (proxy, object) =
                serving(Object { tag: None, framing, cut_at, ..held_at(1000, &gate, length) });
            let mut download = proxy.get("/o").start();
            download.read(1000);
            gate.open();
            assert!(download.finish().is_err(), "a cut body looked whole: {framing:?}, {length}");

            object.change(|object| object.cut_at = None);
            proxy.get("/o").send().assert_whole(&object.body());
        }
    }
}

#[test]
fn an_origin_that_always_cuts_at_one_byte_is_given_up_on() {
    let (proxy, object) = serving(Object { cut_at: Some(600_000), ..Object::random(MIB) });
    assert!(proxy.get("/o").start().finish().is_err());
    assert!(object.requests().len() <= 4, "{} requests", object.requests().len());
}

#[test]
fn waiters_for_a_private_response_are_released_together_each_to_its_own_request() {
    let (first, others) = (Gate::default(), Gate::default());
    let (proxy, object) = serving(Object { control: "private", ..Object::of("") });
    let gates = [first.clone(), others.clone()];
    object.script(move |request, answer| {
        answer.hold = Some(Hold::Head(gates[request.number.min(1)].clone()));
        answer.body = request.header("user").unwrap().to_owned().into();
    });
    let users = (0..CROWD).map(|user| user.to_string());
    let clients: Vec<_> =
        users.map(|user| (proxy.get("/o").header("User", &user).start(), user)).collect();
    first.await_arrivals(1);
    first.open();

    others.await_arrivals(CROWD - 1);
    others.open();
    for (mut client, user) in clients {
        client.finish().unwrap().assert_whole(user.as_bytes());
    }
}

#[test]
fn get_and_head_are_retried_when_an_idle_connection_turns_out_closed() {
    let origin = Origin::start();
    let object = origin.put("/o", Object::of("text"));
    object.script(|request, answer| answer.silent = request.reused);
    let proxy = Setup::new(&origin).set("workers", "1").start();
    for round in 0..4 {
        proxy.get(&format!("/o?get{round}")).send().assert_whole(b"text");
        proxy.call("HEAD", &format!("/o?head{round}")).send().assert_whole(b"");
    }
    assert!(object.requests().iter().any(|request| request.reused), "nothing was reused");
}

#[test]
fn a_post_is_never_sent_twice() {
    let (proxy, object) = serving(Object { silent: true, ..Object::of("") });
    assert_eq!(proxy.call("POST", "/o").body("order").send().status, 502);
    assert_eq!(object.requests().len(), 1);
}

/// A port that is ours and refuses connections.
fn closed_port() -> (Socket, String) {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    let url = format!("http://{}", socket.local_addr().unwrap().as_socket().unwrap());
    (socket, url)
}

#[test]
fn an_origin_that_refuses_connections_gives_a_502_that_says_so() {
    let (_held, url) = closed_port();
    let answer = Setup::for_url(&url).start().get("/o").send();
    assert_eq!(answer.status, 502);
    assert!(answer.text().contains("refused"), "{}", answer.text());
}

#[test]
fn a_dead_server_is_passed_over_for_its_equal() {
    let ((_held, dead), origin) = (closed_port(), Origin::start());
    origin.put("/o", Object::of("text"));
    let proxy =
        Setup::new(&origin).set("origins.main.url", &format!("[{dead}, {}]", origin.url())).start();
    for round in 0..4 {
        proxy.get(&format!("/o?{round}")).send().assert_whole(b"text");
    }
}

#[test]
fn an_origin_that_stays_silent_gives_504() {
    let (origin, gate) = (Origin::start(), Gate::default());
    origin.put("/o", Object { hold: Some(Hold::Head(gate.clone())), ..Object::of("late") });
    let proxy = Setup::new(&origin).set("origins.main.read_timeout", "50ms").start();
    assert_eq!(proxy.get("/o").send().status, 504);
    gate.open();
}
