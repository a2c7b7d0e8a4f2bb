//! The commands that an operator types.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Stdio;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::harness::*;

#[track_caller]
fn assert_says(output: &str, phrases: &[&str]) {
    for phrase in phrases {
        assert!(output.contains(phrase), "no {phrase:?} in:\n{output}");
    }
}

#[test]
fn serve_needs_no_file_and_a_flag_overrules_a_variable() {
    let (origin, folder) = (Origin::start(), TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap());
    origin.put("/o", Object::of("x"));
    let mut command = tenure(&["serve", "--origin", &origin.url(), "--size", "64MiB"]);
    command.env("TENURE_CONFIG", "missing.yaml").env("TENURE_CACHE_DIR", folder.path());
    command.env("TENURE_LISTEN", "127.0.0.1:0").env("TENURE_ADMIN_LISTEN", "127.0.0.1:0");
    let mut proxy = Program::start(&mut command);
    let call = Call::new(proxy.says("listening on ").parse().unwrap(), "GET", "/o");
    call.clone().send().assert_whole(b"x");
    call.send().assert_hit();

    // The default index is made to outlast the process.
    let maps = fs::read_to_string(format!("/proc/{}/maps", proxy.id())).unwrap();
    if let Some(index) = maps.split_whitespace().find(|word| word.starts_with("/dev/shm/tenure")) {
        fs::remove_dir_all(Path::new(index).parent().unwrap()).unwrap();
    }
}

#[test]
fn serve_says_what_is_wrong_with_its_options() {
    assert_says(&run(&["serve"], 1), &["--origin URL or --config FILE"]);
    assert_says(
        &run(&["serve", "-c", "a.yaml", "--size", "1g"], 1),
        &["--size cannot be used with --config"],
    );
    let exposed = [
        "serve",
        "--origin",
        "http://127.0.0.1:1",
        "--cache-dir",
        "/dev/null",
        "--admin-listen",
        "0.0.0.0:0",
    ];
    assert_says(&run(&exposed, 1), &["needs --token-file"]);
}

#[test]
fn purge_reaches_every_node_that_it_can_and_names_the_others() {
    let origin = Origin::start();
    origin.put("/o", Object::of("x").with("Cache-Tag", "red"));
    let open = Setup::new(&origin).start();
    let locked = Setup::new(&origin).set("admin.token", "sesame").start();
    let nodes = format!("{},{}", locked.admin, open.admin);
    let stored = || [&open, &locked].map(|proxy| proxy.get("/o").send().is_hit());
    assert_eq!(stored(), [false, false]);

    let output = run(&["purge", "--tag", "red", "--admin", &nodes], 1);
    assert_says(&output, &["pass --token-file", &format!("missed 1 of 2 nodes: {}", locked.admin)]);
    assert_eq!(stored(), [false, true]);

    let token = locked.path("token");
    fs::write(&token, "\u{feff}sesame\r\n").unwrap();
    for target in
        [&["http://a/o"][..], &["--prefix", "http://a/"], &["--all"], &["--all", "--soft"]]
    {
        let common = ["purge", "--admin", &nodes, "--token-file", token.to_str().unwrap()];
        run(&[&common, target].concat(), 0);
        assert_eq!(stored(), [false, false], "{target:?}");
    }
    assert!(origin.requests().last().unwrap().header("if-none-match").is_some());
}

#[test]
fn purge_takes_several_urls_and_a_bad_one_does_not_stop_the_rest() {
    let (proxy, _) = serving(Object::of("x"));
    let stored = || ["/o?1", "/o?2", "/o?3"].map(|target| proxy.get(target).send().is_hit());
    let admin = format!("localhost:{}", proxy.admin.port());
    stored();
    let output = run(&["purge", "--admin", &admin, "http://a/o?1", "http://a/o?3"], 0);
    assert_says(&output, &["(127.0.0.1): purged 2 URLs"]);
    assert_eq!(stored(), [false, true, false]);
    assert_says(
        &run(&["purge", "--admin", &admin, "ftp://a/o", "http://a/o?2"], 1),
        &["ftp://a/o: "],
    );
    assert_eq!(stored(), [true, false, true]);
}

#[test]
fn a_star_in_a_purge_is_literal_and_gets_a_warning() {
    let (proxy, _) = serving(Object::of("x"));
    let stored = || ["/o?*", "/o?1"].map(|target| proxy.get(target).send().is_hit());
    stored();
    for target in [&["http://a/o?*"][..], &["--prefix", "http://a/o?*"]] {
        let output = run(&[&["purge", "--admin", &proxy.admin.to_string()], target].concat(), 0);
        assert_says(&output, &["warning: * is not a wildcard", "use --prefix http://a/o?\n"]);
        assert_eq!(stored(), [false, true]);
    }
}

#[test]
fn a_node_that_was_down_takes_the_retried_purge_before_it_serves() {
    let (mut proxy, object) = serving(Object::of("old"));
    proxy.get("/o").send();
    let (address, admin) = (proxy.address.to_string(), proxy.admin.to_string());
    proxy.stop();
    object.replace(Object::of("new"));
    let mut purge = Program::start(&mut tenure(&[
        "purge",
        "http://a/o",
        "--admin",
        &admin,
        "--retry-for",
        "1m",
    ]));
    purge.says("still trying");

    proxy.reconfigure(|setup| {
        let setup = setup.set("listen", &address).set("admin.listen", &admin);
        setup.variable("TENURE_WAIT_FOR_PURGES", "2s")
    });
    proxy.start();
    eventually("the node serves", || {
        proxy.get("/o").start().finish().map(|answer| answer.assert_whole(b"new")).is_ok()
    });
    purge.exits_with(0);
}

#[test]
fn a_node_that_waits_for_purges_is_alive_but_not_ready() {
    let proxy = Setup::new(&Origin::start()).variable("TENURE_WAIT_FOR_PURGES", "1h").start();
    assert!(Connection::open(proxy.address).finish().is_err());
    assert_says(&run(&["health", "--admin", &proxy.admin.to_string()], 1), &["missed purges"]);
    assert_eq!(Call::new(proxy.admin, "GET", "/healthz").send().status, 200);
}

#[test]
fn purge_is_not_fooled_by_the_client_port() {
    let origin = Origin::start();
    origin.put("/purge", Object::of("welcome"));
    let proxy = Setup::new(&origin).start();
    let output = run(&["purge", "--all", "--admin", &proxy.address.to_string()], 1);
    assert_says(&output, &["is this the admin port?"]);
}

#[test]
fn inspect_says_what_is_stored_or_why_not() {
    let origin = Origin::start();
    origin.put("/a%20b", Object::random(4 * BLOCK));
    origin.put("/private", Object { control: "private", ..Object::of("x") });
    let proxy = Setup::new(&origin).start();
    let inspect =
        |target| run(&["inspect", &proxy.url(target), "--admin", &proxy.admin.to_string()], 0);
    proxy.get("/a%20b?w=1&h=2").span(BLOCK..2 * BLOCK).send();
    let phrases = ["is stored", "fresh for another", "1 of 4 blocks", "bytes 262144-524287"];
    assert_says(&inspect("/a%20b?w=1&h=2"), &phrases);
    origin.put("/varied", Object::of("x").with("Vary", "Accept-Language, X-Theme"));
    proxy.get("/varied").header("Accept-Language", "fr").send();
    assert_says(&inspect("/varied"), &["chosen by accept-language: fr and no x-theme."]);
    proxy.get("/private").send();
    assert_says(&inspect("/private"), &["is not stored: the last response could not be stored"]);
}

#[test]
fn health_follows_readiness() {
    let gate = Gate::default();
    let (proxy, _) = serving(Object { hold: Some(Hold::Head(gate.clone())), ..Object::of("x") });
    let health = ["health", "--admin", &proxy.admin.to_string()];
    run(&health, 0);
    let _busy = proxy.get("/o").start();
    gate.await_arrivals(1);
    proxy.signal(Signal::TERM);
    proxy.says("stopping");
    assert_says(&run(&health, 1), &["is not ready: stopping"]);
    gate.open();
}

#[test]
fn two_demos_serve_pictures_side_by_side_and_leave_nothing() {
    let folder = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let demos = [(); 2].map(|()| {
        let mut demo = Program::start(tenure(&["demo"]).env("TMPDIR", folder.path()));
        let gallery = demo.says("Gallery      http://");
        let address: SocketAddr = gallery.trim_end_matches('/').parse().unwrap();
        assert_says(Call::new(address, "GET", "/").send().text(), &[&demo.says("Status page")]);
        let picture = Call::new(address, "GET", "/images/1.png");
        let body = picture.clone().send().body;
        assert!(body.starts_with(b"\x89PNG"));
        picture.send().assert_whole(&body).assert_hit();
        demo
    });
    for demo in demos {
        demo.signal(Signal::INT);
        let output = demo.exits_with(0);
        let stop = output.split_once("stopping").unwrap().1;
        assert!(!stop.contains("WARN") && !stop.contains("ERROR"), "{output}");
    }
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
}

#[test]
fn a_closed_pipe_is_no_fault() {
    for arguments in [&["completions", "bash"][..], &["--help"]] {
        let (_, writer) = std::io::pipe().unwrap();
        let output = tenure(arguments).stdout(writer).stderr(Stdio::piped()).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    }
    assert_says(&run(&["completions", "fish"], 0), &["-l take-over"]);
}
