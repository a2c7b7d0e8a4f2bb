//! Which answers a crowd shares.

use crate::harness::*;

const CROWD: usize = 6;

fn on_one_worker(object: Object) -> (Proxy, Resource) {
    let origin = Origin::start();
    (Setup::new(&origin).set("workers", "1").start(), origin.put("/o", object))
}

/// Sends the calls so that all wait for the first one's fetch. Returns their answers, and how many
/// origin requests they cost.
fn together(
    proxy: &Proxy,
    object: &Resource,
    calls: impl IntoIterator<Item = Call>,
) -> (Vec<Answer>, usize) {
    let (gate, before) = (Gate::default(), object.requests().len());
    object.change(|object| object.hold = Some(Hold::Head(gate.clone())));
    let start = |call: Call| {
        let client = call.start();
        gate.await_arrivals(1);
        client
    };
    let clients: Vec<_> = calls.into_iter().map(start).collect();
    proxy.await_reading();
    gate.open();
    let answers = clients.into_iter().map(|mut client| client.finish().unwrap()).collect();
    (answers, object.requests().len() - before)
}

/// The origin requests that a crowd costs, all of whom must get the object as it is.
fn cost_of_a_crowd(proxy: &Proxy, object: &Resource, status: u16) -> usize {
    let (answers, cost) = together(proxy, object, vec![proxy.get("/o"); CROWD]);
    for answer in answers {
        assert_eq!((answer.status, &answer.body[..]), (status, &object.body()[..]));
    }
    cost
}

fn error(status: u16, control: &'static str) -> Object {
    Object { body: "sorry".into(), control, ..Object::status(status) }
}

#[test]
fn an_earlier_error_does_not_stop_collapsing() {
    for (method, first) in [
        ("HEAD", error(400, "")),
        ("HEAD", error(200, "private")),
        ("GET", error(404, "")),
        ("GET", error(404, "no-store")),
        ("GET", error(403, "")),
        ("GET", error(503, "")),
    ] {
        let (proxy, object) = on_one_worker(first);
        proxy.call(method, "/o").send();
        object.replace(Object::of("text"));
        assert_eq!(cost_of_a_crowd(&proxy, &object, 200), 1);
    }
}

#[test]
fn those_who_waited_get_an_answer_however_short_its_lifetime() {
    let late = || Object { control: "max-age=1", ..Object::of("text") }.with("Age", "5");
    let never_fresh = Object { control: "max-age=0", ..Object::of("text") };
    for object in [late(), Object { tag: None, ..late() }, never_fresh] {
        let (proxy, object) = on_one_worker(object);
        for _cold_then_stale in 0..2 {
            assert_eq!(cost_of_a_crowd(&proxy, &object, 200), 1);
        }
    }
}

#[test]
fn a_lifetime_under_a_second_is_shared() {
    let origin = Origin::start();
    let object = origin.put("/o", Object { control: "", ..Object::of("text") });
    let proxy = Setup::new(&origin).set("workers", "1").route("ttl", "{default: 1ms}").start();
    for _cold_then_stale in 0..2 {
        assert_eq!(cost_of_a_crowd(&proxy, &object, 200), 1);
    }
}

#[test]
fn an_answer_that_must_be_validated_is_validated_for_each_who_waited() {
    for control in ["no-cache", "s-maxage=0", "max-age=0, must-revalidate"] {
        let (proxy, object) = on_one_worker(Object { control, ..Object::of("text") });
        assert_eq!(cost_of_a_crowd(&proxy, &object, 200), CROWD, "{control}");
    }
}

#[test]
fn an_error_is_shared_by_those_who_waited_unless_it_is_personal() {
    for (answer, cost) in [
        (error(503, ""), 1),
        (error(500, "no-cache"), 1),
        (error(429, ""), 1),
        (error(404, ""), 1),
        (Object { framing: Framing::Chunked, ..error(502, "") }, 1),
        (error(503, "private"), CROWD),
        (error(503, "").with("Set-Cookie", "id=1"), CROWD),
        (error(401, ""), CROWD),
        (error(403, ""), CROWD),
    ] {
        let status = answer.status;
        let (proxy, object) = on_one_worker(answer);
        assert_eq!(cost_of_a_crowd(&proxy, &object, status), cost, "{status}");
        object.replace(Object::of("text"));
        proxy.get("/o").send().assert_whole(b"text");
    }
}

#[test]
fn an_answer_to_one_clients_credentials_leaves_the_others_to_share_one_fetch() {
    for (name, status, control) in [
        ("Cookie", 200, "private"),
        ("Cookie", 404, ""),
        ("X-Api-Key", 429, ""),
        ("X-Api-Key", 403, ""),
    ] {
        let (proxy, object) = on_one_worker(Object::of("text"));
        object.script(move |request, answer| {
            if request.header(name).is_some() {
                *answer = Object { hold: answer.hold.take(), ..error(status, control) };
            }
        });
        let first = proxy.get("/o").header(name, "mine");
        let calls = std::iter::once(first).chain(vec![proxy.get("/o"); CROWD]);
        let (mut answers, cost) = together(&proxy, &object, calls);
        assert_eq!((answers.remove(0).text(), cost), ("sorry", 2), "{name} {status}");
        answers.into_iter().for_each(|answer| drop(answer.assert_whole(b"text")));
    }
}

#[test]
fn a_shared_error_reaches_only_the_variant_that_it_is_for() {
    let (proxy, object) = on_one_worker(Object::of("text").with("Vary", "Flavour"));
    object.script(|request, answer| {
        if request.header("flavour") == Some("sour") {
            (answer.status, answer.control, answer.tag) = (404, "", None);
        }
    });
    let calls = ["sour", "sour", "sweet"].map(|flavour| proxy.get("/o").header("Flavour", flavour));
    let (answers, cost) = together(&proxy, &object, calls);
    let statuses: Vec<_> = answers.iter().map(|answer| answer.status).collect();
    assert_eq!((statuses, cost), (vec![404, 404, 200], 2));
}
