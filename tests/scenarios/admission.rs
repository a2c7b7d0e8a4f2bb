//! What a full cache admits and keeps, and `tenure warm`.

use std::fs;

use crate::harness::*;

#[track_caller]
fn assert_says(output: &str, phrases: &[&str]) {
    assert!(phrases.iter().all(|phrase| output.contains(phrase)), "not {phrases:?}:\n{output}");
}

/// A cache of 16 MiB, full of objects of 200 kB that were each requested three times.
fn full_cache(origin: &Origin, setup: Setup) -> Proxy {
    origin.put("/popular", Object::random(200_000));
    let proxy = setup.set("storage.devices.0.size", "16MiB").set("workers", "1").start();
    for number in (0..270).map(|turn| turn % 90) {
        proxy.get(&format!("/popular?{number}")).send();
    }
    proxy
}

/// Requests enough new objects to push every young entry out of the window.
fn scan(proxy: &Proxy) {
    (0..20).for_each(|number| _ = proxy.get(&format!("/popular?scan={number}")).send());
}

fn warm(proxy: &Proxy, list: &str, options: &[&str], status: i32) -> String {
    let file = proxy.path("urls.txt");
    fs::write(&file, list).unwrap();
    run(&[&["warm", file.to_str().unwrap()], options].concat(), status)
}

#[test]
fn a_full_cache_stores_what_the_admin_port_warms_and_not_what_a_client_does() {
    let origin = Origin::start();
    let lengths = [("/medium", 200_000), ("/large", 2 * MIB + 1), ("/young", 200_000)];
    let objects = lengths.map(|(path, length)| (path, origin.put(path, Object::random(length))));
    let proxy = full_cache(&origin, Setup::new(&origin));

    let output = warm(&proxy, "/large?public\n", &["--proxy", &proxy.url("")], 0);
    assert_says(&output, &["1 fetched", "a full cache may refuse"]);
    let admin = ["--admin", &proxy.admin.to_string(), "-j", "1"];
    proxy.get("/young").send();
    let output = warm(&proxy, "/young\n/medium\nhttp://img.test/large\n", &admin, 0);
    assert_says(&output, &["2 stored (2.2 MiB), 1 already stored, 0 failed, 0 not cacheable"]);

    scan(&proxy);
    for (path, object) in objects {
        proxy.get(path).send().assert_whole(&object.body()).assert_hit();
    }
    assert!(!proxy.get("/large?public").send().is_hit());
}

#[test]
fn warm_tells_stored_from_not_cacheable_and_failed() {
    let origin = Origin::start();
    let varied = origin.put("/varied", Object::of("x").with("vary", "x-shape"));
    origin.put("/private", Object { control: "private", ..Object::of("x") });
    origin.put("/cut", Object { cut_at: Some(10), tag: None, ..Object::random(MIB) });
    let proxy = Setup::new(&origin).start();
    let list = "/varied\n/private\n/cut\n/gone\nnonsense\n";

    let options = ["--admin", &proxy.admin.to_string(), "-H", "X-Shape: round"];
    let output = warm(&proxy, list, &options, 1);
    assert_says(&output, &["1 stored (1 B), 0 already stored, 3 failed, 1 not cacheable"]);
    assert_says(&output, &["):\n  /private", "1 answered 404 Not Found:\n  /gone", "  /cut"]);
    proxy.get("/varied").header("x-shape", "round").send().assert_hit();
    assert_eq!(varied.requests().len(), 1);
    let output = warm(&proxy, "/private\n", &["--proxy", &proxy.url("")], 0);
    assert_says(&output, &["0 fetched", "1 not cacheable"]);
}

#[test]
fn warming_past_admission_needs_the_admin_port_and_its_token() {
    let (origin, token) = (Origin::start(), tempfile::NamedTempFile::new().unwrap());
    let object = origin.put("/o", Object::of("x"));
    fs::write(&token, "a-long-enough-secret-token").unwrap();
    let token = token.path().to_str().unwrap();
    let proxy = Setup::new(&origin).set("admin.token_file", token).start();

    let admin = proxy.admin.to_string();
    assert_says(&warm(&proxy, "/o\n", &["--admin", &admin], 1), &["pass --token-file"]);
    let output = warm(&proxy, "/o\n", &["--admin", &proxy.url("")], 1);
    assert_says(&output, &["is this the admin port?"]);
    assert!(object.requests().is_empty());
    assert_says(
        &warm(&proxy, "/o\n", &["--admin", &admin, "--token-file", token], 0),
        &["1 stored"],
    );
}

#[test]
fn optimize_decides_whether_a_small_object_displaces_a_more_popular_large_one() {
    for (aim, is_kept) in [("requests", true), ("bytes", false)] {
        let origin = Origin::start();
        origin.put("/small", Object::random(1000));
        let proxy = full_cache(&origin, Setup::new(&origin).set("optimize", aim));
        let small = || (0..200).map(|number| proxy.get(&format!("/small?{number}")).send());
        small().for_each(drop);
        scan(&proxy);
        // A few may fit into the gap that the last large object left.
        let hits = small().filter(Answer::is_hit).count();
        assert_eq!(hits > 100, is_kept, "{aim}: {hits}");
    }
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

    fs::write(&list, b"/a\n/caf\xe9\n").unwrap();
    assert_says(&warm(1), &["line 2 is not UTF-8"]);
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
