//! Purges and invalidations. The origin keeps its ETag throughout, so only a purge can explain a
//! new body.

use serde_json::{Value, json};

use crate::harness::*;

const PATHS: [&str; 3] = ["/cats/small", "/cats/large", "/dogs/small"];

struct Shelter {
    proxy: Proxy,
    objects: [Resource; 3],
}

/// A kind of purge, and which of [`PATHS`] it covers.
type Kind = (fn(&Proxy) -> Value, [bool; 3]);

const KINDS: [Kind; 5] = [
    (|proxy| json!({"url": proxy.url("/cats/large")}), [false, true, false]),
    (|proxy| json!({"prefix": proxy.url("/cats/")}), [true, true, false]),
    (|_| json!({"tag": "small"}), [true, false, true]),
    (|_| json!({"tag": "large"}), [false, true, false]),
    (|_| json!({"all": true}), [true; 3]),
];

impl Shelter {
    fn stocked() -> Self {
        let origin = Origin::start();
        let small = || Object::random(1000).with("Surrogate-Key", "pet small");
        let large = Object::random(3 * BLOCK).with("Cache-Tag", "pet, large");
        let objects = [
            origin.put(PATHS[0], small()),
            origin.put(PATHS[1], large),
            origin.put(PATHS[2], small()),
        ];
        let shelter = Self { proxy: Setup::new(&origin).start(), objects };
        assert_eq!(shelter.fetched(), [(1, true); 3]);
        shelter
    }

    /// Reads each object. For each: the requests that this cost, and whether its body was sent.
    fn fetched(&self) -> [(usize, bool); 3] {
        std::array::from_fn(|at| {
            let object = &self.objects[at];
            let (requests, sent) = (object.requests().len(), object.sent());
            self.proxy.get(PATHS[at]).send().assert_whole(&object.body());
            (object.requests().len() - requests, object.sent() > sent)
        })
    }
}

fn softly(mut request: Value) -> Value {
    request["soft"] = json!(true);
    request
}

fn rewrite(object: &Resource) {
    object.change(|object| object.body = Object::random(object.body.len()).body);
}

#[test]
fn a_hard_purge_drops_what_it_covers_once_and_nothing_else() {
    let shelter = Shelter::stocked();
    for (request, covered) in KINDS {
        shelter.proxy.purge(&request(&shelter.proxy));
        assert_eq!(shelter.fetched(), covered.map(|is| (usize::from(is), is)));
        assert_eq!(shelter.fetched(), [(0, false); 3]);
    }
}

#[test]
fn a_soft_purge_costs_one_revalidation_and_no_body() {
    let shelter = Shelter::stocked();
    for (request, covered) in KINDS {
        shelter.proxy.purge(&softly(request(&shelter.proxy)));
        assert_eq!(shelter.fetched(), covered.map(|is| (usize::from(is), false)));
        assert_eq!(shelter.fetched(), [(0, false); 3]);
    }
}

#[test]
fn a_purge_survives_a_crash_and_a_power_loss() {
    let mut shelter = Shelter::stocked();
    for (request, covered) in KINDS {
        for (soft, power_loss) in [(false, false), (false, true), (true, true)] {
            // The checkpoint that this writes still lists what is about to be purged.
            shelter.proxy.restart();
            let request = request(&shelter.proxy);
            shelter.proxy.purge(&if soft { softly(request) } else { request });
            shelter.proxy.kill();
            if power_loss {
                shelter.proxy.lose_shared_memory();
            }
            shelter.proxy.start();
            assert_eq!(shelter.fetched(), covered.map(|is| (usize::from(is), is && !soft)));
        }
    }
}

#[test]
fn a_purge_replayed_after_a_power_loss_outlives_the_next_checkpoint() {
    let (mut proxy, object) = serving(Object::random(1000));
    proxy.get("/o").send();
    proxy.restart();
    proxy.purge(&json!({"url": proxy.url("/o")}));
    proxy.kill();
    for _ in 0..2 {
        proxy.lose_shared_memory();
        proxy.start();
        proxy.stop();
    }
    rewrite(&object);
    proxy.start();
    proxy.get("/o").send().assert_whole(&object.body());
}

#[test]
fn a_url_purge_covers_every_variant_and_block() {
    let (proxy, object) = serving(Object::random(MIB).with("Vary", "Flavour"));
    let taste = |flavour| proxy.get("/o").header("Flavour", flavour);
    let flavours = ["sweet", "sour", "salt"];
    flavours.iter().for_each(|flavour| drop(taste(flavour).send()));
    rewrite(&object);
    proxy.purge(&json!({"url": proxy.url("/o")}));
    for flavour in &flavours {
        taste(flavour).range("0-9").send().assert_part(&object.body(), 0..10);
        taste(flavour).send().assert_whole(&object.body());
    }
}

/// Runs `interrupt` while a fill of `/cats/large` waits at the origin, before and after its head.
fn assert_fill_is_not_stored(interrupt: impl Fn(&Proxy)) {
    let origin = Origin::start();
    let proxy = Setup::new(&origin).start();
    for (length, before_head) in [(1000, true), (1000, false), (MIB, true), (MIB, false)] {
        let gate = Gate::default();
        let hold =
            if before_head { Hold::Head(gate.clone()) } else { Hold::Byte(500, gate.clone()) };
        let object = Object { hold: Some(hold), ..Object::random(length) };
        let object = origin.put("/cats/large", object.with("Surrogate-Key", "small large"));
        let (old, mut download) = (object.body(), proxy.get("/cats/large").start());
        gate.await_arrivals(1);
        object.change(|object| object.hold = None);
        rewrite(&object);

        interrupt(&proxy);
        if !before_head {
            proxy.get("/cats/large").send().assert_whole(&object.body());
        }
        gate.open();
        download.finish().unwrap().assert_whole(&old);
        proxy.get("/cats/large").send().assert_whole(&object.body());
        proxy.purge(&json!({"all": true}));
    }
}

#[test]
fn a_fill_that_a_purge_overtakes_is_neither_stored_nor_joined() {
    for (request, _) in KINDS {
        assert_fill_is_not_stored(|proxy| proxy.purge(&request(proxy)));
    }
}

#[test]
fn a_fill_that_a_put_overtakes_is_neither_stored_nor_joined() {
    assert_fill_is_not_stored(|proxy| {
        assert_eq!(proxy.call("PUT", "/cats/large").body("new").send().status, 200)
    });
}

#[test]
fn a_write_passes_through_and_invalidates_its_url_only_if_it_succeeds() {
    let (proxy, object) = serving(Object::of("text"));
    object.script(|request, answer| {
        if request.method != "GET" {
            *answer = Object::status(str::from_utf8(&request.body).unwrap().parse().unwrap());
        }
    });
    proxy.get("/o").send();
    for (method, status, kept) in [
        ("PUT", 204, false),
        ("POST", 303, false),
        ("DELETE", 403, true),
        ("BREW", 200, false),
        ("OPTIONS", 200, true),
    ] {
        assert_eq!(proxy.call(method, "/o").body(status.to_string()).send().status, status);
        assert_eq!(proxy.get("/o").send().is_hit(), kept, "after {method}");
    }
}

#[test]
fn a_write_invalidates_the_location_it_names_and_a_crash_does_not_undo_that() {
    let origin = Origin::start();
    let object = origin.put("/albums/7", Object::random(1000));
    origin.put("/albums/new", Object::status(201).with("Location", "7"));
    let mut proxy = Setup::new(&origin).start();
    proxy.get("/albums/7").send();
    proxy.restart();

    rewrite(&object);
    proxy.call("POST", "/albums/new").body("photo").send();
    proxy.kill();
    proxy.lose_shared_memory();
    proxy.start();
    proxy.get("/albums/7").send().assert_whole(&object.body());
}

#[test]
fn a_hard_purge_leaves_nothing_to_serve_stale() {
    let (proxy, object) = serving(Object::of("text"));
    proxy.get("/o").send();
    object.change(|object| object.silent = true);
    proxy.expire("/o");
    proxy.get("/o").send().assert_whole(b"text");
    proxy.purge(&json!({"all": true}));
    assert_eq!(proxy.get("/o").send().status, 502);
}
