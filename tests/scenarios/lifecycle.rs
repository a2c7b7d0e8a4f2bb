//! Starting, reloading, stopping and upgrading.

use std::fs;
use std::net::TcpStream;
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::harness::*;

fn serve_again(proxy: &Proxy, flags: &[&str]) -> Program {
    Program::start(tenure(&["serve", "--config"]).arg(proxy.path("tenure.yaml")).args(flags))
}

fn take_over(proxy: &Proxy) -> Program {
    let mut successor = serve_again(proxy, &["--take-over"]);
    assert_eq!(successor.says("listening on "), proxy.address.to_string());
    assert_eq!(successor.says("admin on "), proxy.admin.to_string());
    proxy.says("handed over");
    successor
}

#[test]
fn a_second_process_is_refused_the_devices_and_the_port() {
    let (mut proxy, _) = serving(Object::of("x"));
    let complaint = serve_again(&proxy, &[]).exits_with(1);
    assert!(complaint.contains("cache.dat"), "{complaint}");

    let address = proxy.address.to_string();
    proxy.reconfigure(|setup| {
        setup.set("listen", &address).set("storage.devices.0.path", "new.dat")
    });
    let complaint = serve_again(&proxy, &[]).exits_with(1);
    assert!(complaint.contains(&format!("{address}: the address is in use")), "{complaint}");
    assert!(!proxy.path("new.dat").exists());
    proxy.get("/o").send().assert_whole(b"x");
}

#[test]
fn a_reload_changes_routes_and_names_what_needs_a_restart() {
    let (mut proxy, _) = serving(Object::of("x"));
    let mut client = proxy.get("/o").start();
    client.finish().unwrap();
    proxy.reconfigure(|setup| {
        setup.route("response_headers", "{set: {X-New: here}}").set("workers", "1")
    });
    proxy.reload();
    assert_eq!(proxy.says("need a restart: "), "workers");

    client.write(b"GET /o HTTP/1.1\r\nHost: a\r\n\r\n");
    assert_eq!(client.finish().unwrap().assert_hit().header("x-new"), Some("here"));
}

#[test]
fn a_faulty_file_keeps_the_old_settings() {
    let (mut proxy, _) = serving(Object::of("x"));
    proxy.reconfigure(|setup| setup.route("origin", "nowhere"));
    proxy.signal(Signal::HUP);
    assert!(proxy.says("keeping the old settings").contains("nowhere"));
    proxy.get("/o").send().assert_whole(b"x");
    assert_eq!(proxy.metric("tenure_reloads_total", &["outcome=\"refused\""]), 1.0);
}

#[test]
fn either_signal_reopens_the_access_log() {
    let proxy = Setup::new(&Origin::start()).set("access_log.path", "access.log").start();
    let log = proxy.path("access.log");
    for signal in [Signal::USR1, Signal::HUP] {
        fs::rename(&log, proxy.path("rotated.log")).unwrap();
        proxy.signal(signal);
        eventually("the new log is written", || {
            proxy.get("/after").send();
            fs::read_to_string(&log).is_ok_and(|text| text.contains("/after"))
        });
    }
}

#[test]
fn a_stop_closes_idle_connections_at_once_and_finishes_busy_ones() {
    let gate = Gate::default();
    let hold = Some(Hold::Byte(1000, gate.clone()));
    let (mut proxy, object) = serving(Object { hold, ..Object::random(2000) });
    let (mut idle, mut busy) = (proxy.get("/missing").start(), proxy.get("/o").start());
    idle.finish().unwrap();
    busy.read(1000);

    proxy.signal(Signal::INT);
    assert!(idle.finish().is_err());
    assert!(TcpStream::connect(proxy.address).is_err());
    assert_eq!(Call::new(proxy.admin, "GET", "/readyz").send().status, 503);
    gate.open();
    busy.finish().unwrap().assert_whole(&object.body());
    proxy.await_exit();
}

#[test]
fn an_upgrade_under_load_fails_no_request_and_loses_no_hit() {
    const OBJECTS: usize = 50;
    let origin = Origin::start();
    let objects: Vec<_> =
        (0..OBJECTS).map(|n| origin.put(&format!("/{n}"), Object::random(9000))).collect();
    let mut proxy = Setup::new(&origin).start();
    (0..OBJECTS).for_each(|n| drop(proxy.get(&format!("/{n}")).send()));

    let (address, answered, done) = (proxy.address, AtomicUsize::new(0), AtomicBool::new(false));
    // A client that never retries, and reconnects only when it is told to or always.
    let client = |keeps_alive: bool| {
        let mut connection = Connection::open(address);
        for n in (0..OBJECTS).cycle().take(1_000_000).take_while(|_| !done.load(SeqCst)) {
            connection.write(format!("GET /{n} HTTP/1.1\r\nHost: a\r\n\r\n").as_bytes());
            let answer = connection.finish().unwrap().assert_whole(&objects[n].body()).assert_hit();
            if !keeps_alive || answer.header("connection") == Some("close") {
                connection = Connection::open(address);
            }
            answered.fetch_add(1, SeqCst);
        }
    };
    let await_more = || {
        let goal = answered.load(SeqCst) + 4 * OBJECTS;
        eventually("more requests are answered", || answered.load(SeqCst) >= goal);
    };
    let _successor = thread::scope(|scope| {
        for keeps_alive in [true, true, false] {
            scope.spawn(move || client(keeps_alive));
        }
        await_more();
        let successor = take_over(&proxy);
        proxy.await_exit();
        await_more();
        done.store(true, SeqCst);
        successor
    });
    assert_eq!(origin.requests().len(), OBJECTS);
}

#[test]
fn the_old_process_finishes_its_download_and_forwards_a_late_invalidation() {
    let (origin, gate) = (Origin::start(), Gate::default());
    let hold = Some(Hold::Byte(MIB, gate.clone()));
    let large = origin.put("/large", Object { hold, ..Object::random(2 * MIB) });
    let changing = origin.put("/o", Object::of("old"));
    let mut proxy = Setup::new(&origin).start();
    proxy.get("/o").send().assert_whole(b"old");
    let (mut download, mut upload) = (proxy.get("/large").start(), proxy.get("/o").start());
    download.read(1);
    upload.finish().unwrap();
    upload.write(b"PUT /o HTTP/1.1\r\nHost: a\r\nContent-Length: 3\r\n\r\nn");

    let _successor = take_over(&proxy);
    proxy.get("/o").send().assert_whole(b"old").assert_hit();
    changing.replace(Object::of("new"));
    upload.write(b"ew");
    assert_eq!(upload.finish().unwrap().status, 200);
    proxy.get("/o").send().assert_whole(b"new");

    gate.open();
    download.finish().unwrap().assert_whole(&large.body());
    drop((download, upload));
    proxy.await_exit();
}

#[test]
fn the_old_process_serves_nothing_that_its_successor_has_purged() {
    let (proxy, _) = serving(Object::of("old").with("Surrogate-Key", "red"));
    let mut lingering = proxy.get("/o").start();
    lingering.finish().unwrap();
    let _successor = take_over(&proxy);
    proxy.purge(&json!({"tag": "red"}));
    lingering.write(b"GET /o HTTP/1.1\r\nHost: a\r\n\r\n");
    assert!(lingering.finish().is_err(), "the old process answered after the purge");
}

#[test]
fn a_successor_that_fails_half_way_leaves_the_old_process_whole() {
    let (mut proxy, _) = serving(Object::of("x"));
    proxy.get("/o").send();
    fs::write(proxy.path("foreign.dat"), blob(MIB, 1)).unwrap();
    let devices = "[{path: cache.dat, size: 64MiB}, {path: foreign.dat, size: 64MiB}]";
    proxy.reconfigure(|setup| setup.set("storage.devices", devices));
    assert!(serve_again(&proxy, &["--take-over"]).exits_with(1).contains("foreign.dat"));
    proxy.says("took the cache back");

    eventually("the cache is still warm", || proxy.get("/o").send().is_hit());
    proxy.purge(&json!({"all": true}));
    assert!(!proxy.get("/o").send().is_hit());
    proxy.get("/o").send().assert_hit();

    proxy.reconfigure(|setup| setup.set("storage.devices", "[{path: cache.dat, size: 64MiB}]"));
    let _successor = take_over(&proxy);
    proxy.await_exit();
    proxy.get("/o").send().assert_whole(b"x").assert_hit();
}

#[test]
fn an_upgrade_may_add_a_device() {
    let (mut proxy, _) = serving(Object::of("x"));
    proxy.get("/o").send();
    proxy.settle();
    let devices = "[{path: new.dat, size: 64MiB}, {path: cache.dat, size: 64MiB}]";
    proxy.reconfigure(|setup| setup.set("storage.devices", devices));
    let _successor = take_over(&proxy);
    proxy.await_exit();
    proxy.get("/o").send().assert_whole(b"x").assert_hit();
}

#[test]
fn sigusr2_starts_the_successor_and_systemd_is_told_of_each_step() {
    struct Orphan(Pid);
    impl Drop for Orphan {
        fn drop(&mut self) {
            kill_process(self.0, Signal::KILL).unwrap();
        }
    }

    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let hear = || {
        let mut message = [0; 100];
        let length = systemd.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).trim().to_owned()
    };
    let origin = Origin::start();
    origin.put("/o", Object::of("x"));
    let mut proxy = Setup::new(&origin).variable("NOTIFY_SOCKET", path.to_str().unwrap()).start();
    assert_eq!(hear(), "READY=1");
    proxy.get("/o").send();
    proxy.reload();
    assert!(hear().starts_with("RELOADING=1\nMONOTONIC_USEC="));
    assert_eq!(hear(), "READY=1");

    let gate = Gate::default();
    origin.put("/slow", Object { hold: Some(Hold::Head(gate.clone())), ..Object::of("x") });
    let _keeps_the_old_process = proxy.get("/slow").start();
    gate.await_arrivals(1);
    proxy.signal(Signal::USR2);
    let id = proxy.says("handed over to process ");
    let _successor = Orphan(Pid::from_raw(id.parse().unwrap()).unwrap());
    assert_eq!(hear(), format!("MAINPID={id}"));
    // systemd would not see the crash of a process that is the old one's child.
    let status = fs::read_to_string(format!("/proc/{id}/status")).unwrap();
    assert!(!status.contains(&format!("PPid:\t{}\n", proxy.id().as_raw_nonzero())), "{status}");
    gate.open();
    proxy.await_exit();
    proxy.get("/o").send().assert_whole(b"x").assert_hit();
}
