//! The shortcut for plain hits answers as the general path does.
//!
//! A proxy with an access log never takes the shortcut, so one of those is the reference.
//! `TENURE_SEEDS=1..200 cargo test --test scenarios shortcut` tries more seeds.

use fastrand::Rng;
use serde_json::json;

use crate::harness::*;

const ROUTES: &str =
    "[{host: other.test, origin: main, query: {ignore: [v]}, prefix: /in, strip_prefix: true},
    {host: ageless.test, origin: main, response_headers: {remove: [Age], set: {Colour: red}}},
    {origin: main, client_refresh: true}]";

const TARGETS: [&str; 14] = [
    "/small",
    "/small",
    "/small",
    "/small?v=1",
    "/in/small",
    "/empty",
    "/block",
    "/long",
    "/long",
    "/varied",
    "/gone",
    "/./small",
    "/small#part",
    "http://other.test/in/small",
];

const HEADERS: [&str; 22] = [
    "Accept: image/webp",
    "ACCEPT: */*",
    "User-Agent: test\tone ",
    "Cookie: id=1",
    "Sec-Fetch-Dest: image",
    "X-Forwarded-For: 192.0.2.1",
    "Accept-Language: \u{e9}",
    "Connection: keep-alive",
    "Connection: Close",
    "Connection: close, accept",
    "Connection: upgrade",
    "Host: second.test",
    "If-Match: \"other\"",
    "Cache-Control: no-cache",
    "Cache-Control: only-if-cached",
    "Content-Length: 0",
    "Authorization: Bearer a",
    "X-Amz-Server-Side-Encryption-Customer-Key: a",
    "Accept : a",
    " folded",
    "Referer: a\0b",
    "Sec-",
];

const CONDITIONS: [&str; 18] = [
    "Range: bytes=1-2",
    "range: bytes=-500",
    "Range: bytes=900-",
    "Range: bytes=262100-262143",
    "Range: bytes=262100-262144",
    "Range: bytes=270000-290000",
    "Range: bytes=300000-999999",
    "Range: bytes=1-5,3-9",
    "Range: lines=1-2",
    "If-Range: \"long\"",
    "If-Range: \"other\"",
    "If-None-Match: *",
    "If-None-Match: \"other\", W/\"long\"",
    "If-None-Match: \"other\"",
    "If-Modified-Since: Fri, 01 Jan 2100 00:00:00 GMT",
    "If-Modified-Since: Sat, 01 Jan 2000 00:00:00 GMT",
    "If-Modified-Since: never",
    "If-Unmodified-Since: Sat, 01 Jan 2000 00:00:00 GMT",
];

fn random_request(random: &mut Rng) -> String {
    let mut usually = |usual: &'static str, others: &[&'static str]| match random.u8(..10) {
        0 => others[random.usize(..others.len())],
        _ => usual,
    };
    let method = usually("GET", &["get", "\r\nGET", "OPTIONS"]);
    let version = usually("HTTP/1.1", &["HTTP/1.0", "HTTP/1.2", "HTTP/1.1 "]);
    let host = usually(
        "Host: a.test",
        &["host:a.test", "Host: other.test", "Host: ageless.test", "A: b", "Host: a b"],
    );
    let end = usually("\r\n", &["\n"]);
    let mut lines =
        vec![format!("{method} {} {version}", random.choice(TARGETS).unwrap()), host.into()];
    for _ in 0..random.usize(..4) {
        let among = if random.u8(..3) == 0 { HEADERS.len() } else { 9 };
        lines.push(HEADERS[random.usize(..among)].into());
    }
    let conditions = [0, 0, 1, 1, 2][random.usize(..5)];
    lines.extend((0..conditions).map(|_| random.choice(CONDITIONS).unwrap().into()));
    lines.join(end) + end + end
}

/// All of an answer that does not depend on when it was made or where the object lay.
fn essence(answer: &Answer) -> (u16, Vec<String>, &[u8]) {
    let line = |(name, value): &(String, String)| match name.as_str() {
        "age" | "date" => name.clone(),
        _ => format!("{name}: {}", value.replace("detail=ssd", "detail=ram")),
    };
    let mut lines: Vec<_> = answer.headers.iter().map(line).collect();
    lines.sort();
    (answer.status, lines, &answer.body)
}

/// Sends requests together, and reads answers until the connection ends.
fn converse(proxy: &Proxy, requests: &[String]) -> Vec<Answer> {
    let mut connection = Connection::open(proxy.address);
    let last = "GET /small HTTP/1.1\r\nHost: a.test\r\nConnection: close\r\n\r\n";
    connection.write((requests.concat() + last).as_bytes());
    std::iter::from_fn(|| connection.finish().ok()).collect()
}

#[test]
fn any_requests_get_the_answers_that_the_general_path_gives() {
    let origin = Origin::start();
    let small = origin.put("/small", Object::random(1000).with("Link", "<b>").with("Link", "<a>"));
    origin.put("/empty", Object::of(""));
    origin.put("/block", Object::random(BLOCK));
    origin.put("/long", Object { tag: Some("\"long\"".into()), ..Object::random(BLOCK * 3 / 2) });
    origin.put("/gone", Object { status: 404, ..Object::of("gone") });
    let varied = origin.put("/varied", Object::of("").with("Vary", "Accept"));
    varied.script(|request, answer| answer.body = format!("{:?}", request.header("accept")).into());
    let setup = Setup::new(&origin).set("workers", "1").set("routes", ROUTES);
    let proxies = [setup.clone().start(), setup.set("access_log", "{path: /dev/null}").start()];

    let (mut answered, mut shortcuts) = (0, Vec::new());
    for seed in seeds("1..3") {
        let mut random = Rng::with_seed(seed);
        for _ in 0..200 {
            if random.u8(..30) == 0 {
                small.replace(Object::random(1000));
                let purge = json!({"all": true, "soft": random.bool()});
                proxies.iter().for_each(|proxy| proxy.purge(&purge));
            }
            let requests: Vec<_> =
                (0..random.usize(1..4)).map(|_| random_request(&mut random)).collect();
            let [ours, reference] = proxies.each_ref().map(|proxy| converse(proxy, &requests));
            assert!(
                ours.iter().map(essence).eq(reference.iter().map(essence)),
                "seed {seed}: {requests:?}\n{:?}\n{:?}",
                ours.iter().map(|answer| &answer.headers).collect::<Vec<_>>(),
                reference.iter().map(|answer| &answer.headers).collect::<Vec<_>>(),
            );
            assert!(!reference.iter().any(Answer::took_shortcut));
            answered += ours.len();
            shortcuts
                .extend(ours.iter().filter(|ours| ours.took_shortcut()).map(|ours| ours.status));
        }
    }
    for (status, least) in [(200, answered / 20), (206, answered / 400), (304, answered / 400)] {
        let count = shortcuts.iter().filter(|&&other| other == status).count();
        assert!(count > least, "{count} of {answered} took the shortcut to a {status}");
    }
    for (name, label) in
        [("tenure_requests_total", "\"hit\""), ("tenure_first_byte_seconds_count", "\"hit\"")]
    {
        let [ours, reference] = proxies.each_ref().map(|proxy| proxy.metric(name, &[label]));
        assert_eq!(ours, reference, "{name}");
    }
}

#[test]
fn a_connection_returns_to_the_shortcut_and_a_reload_takes_effect_on_it() {
    let origin = Origin::start();
    origin.put("/o", Object::of("text"));
    let mut proxy = Setup::new(&origin).set("workers", "1").start();
    let mut connection = Connection::open(proxy.address);
    let mut get = || {
        connection.write(b"GET /o HTTP/1.1\r\nHost: a.test\r\n\r\n");
        connection.finish().unwrap().assert_whole(b"text")
    };
    eventually("the shortcut is taken", || get().took_shortcut());
    proxy.reconfigure(|setup| setup.route("response_headers", "{set: {Colour: red}}"));
    proxy.reload();
    eventually("the shortcut is taken again", || {
        let answer = get();
        assert_eq!(answer.header("colour"), Some("red"));
        answer.took_shortcut()
    });
}
