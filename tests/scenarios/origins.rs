//! How origins are reached: queues, health checks, redirects and Unix sockets.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixListener;
use std::thread;

use tempfile::TempDir;

use crate::harness::*;

fn await_metric(proxy: &Proxy, name: &str, value: f64) {
    eventually(&format!("{name} is {value}"), || proxy.metric(name, &[]) == value);
}

#[test]
fn concurrency_holds_over_all_workers_and_across_a_reload() {
    let (origin, gate) = (Origin::start(), Gate::default());
    let object =
        origin.put("/o", Object { hold: Some(Hold::Head(gate.clone())), ..Object::of("x") });
    let proxy = Setup::new(&origin).set("origins.main.concurrency", "2").start();
    let miss = |number| proxy.get(&format!("/o?{number}")).start();
    let mut clients: Vec<_> = (0..4).map(miss).collect();
    await_metric(&proxy, "tenure_origin_queued_requests", 2.0);
    proxy.reload();
    clients.extend((4..8).map(miss));
    await_metric(&proxy, "tenure_origin_queued_requests", 6.0);
    gate.await_arrivals(2);
    assert_eq!((object.requests().len(), proxy.metric("tenure_fills", &[])), (2, 2.0));

    gate.open();
    clients.iter_mut().for_each(|client| drop(client.finish().unwrap().assert_whole(b"x")));
    await_metric(&proxy, "tenure_fills", 0.0);
}

#[test]
fn a_client_that_stops_reading_holds_up_no_other_miss() {
    let origin = Origin::start();
    let film = origin.put("/film", Object::random(32 * MIB));
    origin.put("/o", Object::of("x"));
    let proxy = Setup::new(&origin).set("origins.main.concurrency", "1").start();
    let mut paused = proxy.get("/film").start();
    paused.read(1);
    proxy.get("/o").send().assert_whole(b"x");
    paused.finish().unwrap().assert_whole(&film.body());
}

#[test]
fn health_checks_follow_a_reload_without_any_traffic() {
    let origin = Origin::start();
    origin.put("/up", Object::of(""));
    let mut proxy = Setup::new(&origin).start();
    for (path, resting) in [("/down", 1.0), ("/up", 0.0)] {
        let check = format!("{{path: {path}, interval: 20ms}}");
        proxy.reconfigure(|setup| setup.set("origins.main.health_check", &check));
        proxy.reload();
        eventually("it is checked", || origin.requests().iter().any(|seen| seen.target == path));
        await_metric(&proxy, "tenure_origin_resting_servers", resting);
    }
    assert!(proxy.says("fails its health check").contains("404"));
}

/// An origin whose `/o` redirects to a store, which takes each signature only once.
fn behind_a_redirect(object: Object, control: &'static str) -> (Proxy, Resource, Origin) {
    let (origin, store) = (Origin::start(), Origin::start());
    let (blob, url) = (store.put("/blob", object), store.url());
    blob.script(|request, object| {
        if request.target != format!("/blob?signature={}", request.number) {
            *object = Object::status(403);
        }
    });
    origin.put("/o", Object { control, ..Object::status(307) }).script(move |request, object| {
        object.headers.push(("Location", format!("{url}/blob?signature={}", request.number)));
    });
    (Setup::new(&origin).set("origins.main.follow_redirects", "[127.0.0.1]").start(), blob, store)
}

#[test]
fn ranges_missing_blocks_and_revalidation_work_behind_a_redirect() {
    let (proxy, blob, _store) = behind_a_redirect(Object::random(3 * BLOCK), "max-age=600");
    let (body, middle) = (blob.body(), BLOCK + 1..BLOCK + 9);
    proxy.get("/o").span(middle.clone()).send().assert_part(&body, middle);
    proxy.get("/o").send().assert_whole(&body);
    let hit = proxy.get("/o").send().assert_whole(&body).assert_hit();
    assert_eq!(hit.header("location"), None);
    proxy.expire("/o");
    proxy.get("/o").send().assert_whole(&body);
    assert_eq!(blob.requests().last().unwrap().header("if-none-match"), Some(&*blob.tag()));
    assert_eq!(blob.sent(), body.len());

    blob.replace(Object::of("new"));
    proxy.expire("/o");
    proxy.get("/o").send().assert_whole(b"new");
}

#[test]
fn a_public_target_does_not_share_what_the_origin_gave_to_one_client() {
    for (control, header) in [
        ("private", "X-Key"),
        ("max-age=60", "Authorization"),
        ("", "Cookie"),
        ("", "Private-Token"),
    ] {
        let target = Object { control: "public, s-maxage=3600", ..Object::of("x") };
        let (proxy, blob, _store) = behind_a_redirect(target, control);
        proxy.get("/o").header(header, "secret").send().assert_whole(b"x");
        assert_eq!(blob.requests()[0].header(&header.to_lowercase()), None);
        assert!(!proxy.get("/o").send().is_hit(), "{control} and {header}");
        assert_eq!(blob.requests().len(), 2);
    }
}

#[test]
fn a_list_of_servers_may_hold_unix_sockets() {
    let folder = TempDir::new().unwrap();
    let [missing, path] = ["missing.sock", "app.sock"].map(|name| folder.path().join(name));
    let listener = UnixListener::bind(&path).unwrap();
    let server = thread::spawn(move || {
        let (mut socket, _) = listener.accept().unwrap();
        let lines = BufReader::new(&socket).lines().map(Result::unwrap);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        let response = "HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nContent-Length: 1\r\n\r\nx";
        socket.write_all(response.as_bytes()).unwrap();
        head
    });
    let urls = format!("['unix:{}:/base', 'unix:{}:/base']", missing.display(), path.display());
    let proxy = Setup::for_url("").set("origins.main.url", &urls).start();
    proxy.get("/o").send().assert_whole(b"x");
    proxy.get("/o").send().assert_whole(b"x").assert_hit();
    assert_eq!(server.join().unwrap()[..2], ["GET /base/o HTTP/1.1", "host: localhost"]);
}
