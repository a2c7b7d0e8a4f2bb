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
    proxy.get("/private").send();
    assert_says(&inspect("/private"), &["is not stored: the last response could not be stored"]);
}

#[test]
fn warm_reads_any_encoding_and_sums_up_its_failures() {
    let origin = Origin::start();
    let objects = ["/a", "/caf%C3%A9%201"].map(|path| origin.put(path, Object::random(1024)));
    let proxy = Setup::new(&origin).start();
    let (list, server) = (proxy.path("urls.txt"), proxy.url(""));
    let warm = |status| run(&["warm", list.to_str().unwrap(), "--proxy", &server], status);
    let text = "\u{feff}# pictures\r\n/a\r\n\r\nhttp://img.test/café 1\r\n";

    fs::write(&list, text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    assert_says(&warm(0), &["2 fetched (2.0 KiB), 0 already stored, 0 failed"]);
    fs::write(&list, format!("{text}/gone\nnonsense\n")).unwrap();
    let phrases =
        ["2 already stored, 2 failed", "1 answered 404 Not Found:\n  /gone", "  nonsense"];
    assert_says(&warm(1), &phrases);
    assert!(objects.iter().all(|object| object.requests().len() == 1));

    fs::write(&list, format!("{}/a", origin.url())).unwrap();
    assert_says(&run(&["warm", list.to_str().unwrap()], 1), &["did not pass through tenure"]);
}

#[test]
fn warm_keeps_to_its_concurrency() {
    let (origin, gate) = (Origin::start(), Gate::default());
    let object =
        origin.put("/o", Object { hold: Some(Hold::Head(gate.clone())), ..Object::of("x") });
    let proxy = Setup::new(&origin).start();
    let list = proxy.path("urls.txt");
    fs::write(&list, (0..9).map(|n| proxy.url(&format!("/o?{n}\n"))).collect::<String>()).unwrap();
    let warm =
        Program::start(tenure(&["warm", "-j", "3", "-"]).stdin(fs::File::open(list).unwrap()));
    gate.await_arrivals(3);
    assert_eq!(proxy.metric("tenure_connections", &[]), 3.0);
    gate.open();
    warm.exits_with(0);
    assert_eq!(object.requests().len(), 9);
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
        demo.exits_with(0);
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
