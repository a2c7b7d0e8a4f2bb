//! Clients ask for random ranges while the origin replaces objects, cuts connections, stalls, answers
//! with errors and changes its quirks. Its queue overflows, and a small cache evicts. Every completed
//! response must be a slice of one version, and of none that a purge had already ruled out.
//!
//! The seed fixes what each client and the origin choose, but not how their threads interleave.
//! `TENURE_SEEDS=1..200 cargo test --test scenarios randomised` tries more seeds.

use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use serde_json::json;

use crate::harness::*;

const CLIENTS: u64 = 6;
const STEPS: usize = 80;
/// Together about twice the device.
const OBJECTS: usize = 16;
const LONGEST: usize = 8 * BLOCK;
const STALL: Duration = Duration::from_millis(40);

struct Subject {
    path: String,
    resource: Resource,
    history: Mutex<History>,
}

#[derive(Default)]
struct History {
    versions: Vec<Object>,
    /// Those before this one have been purged.
    oldest_allowed: usize,
}

struct World {
    seed: u64,
    proxy: Proxy,
    subjects: Vec<Subject>,
    /// Each version is a slice of this, from an offset of its own.
    noise: Bytes,
    /// Requests that met a full queue.
    overloads: AtomicUsize,
}

#[test]
fn every_completed_response_is_a_slice_of_exactly_one_version() {
    for seed in seeds("1..3") {
        let world = &World::new(seed);
        let completed: usize = thread::scope(|scope| {
            let spawn = |client| scope.spawn(move || world.run(Rng::with_seed(seed << 8 | client)));
            let clients: Vec<_> = (0..CLIENTS).map(spawn).collect();
            clients.into_iter().map(|client| client.join().unwrap()).sum()
        });
        // A proxy that failed everything, or stored nothing, would have mixed nothing either.
        assert!(completed > CLIENTS as usize * STEPS / 2, "seed {seed}: {completed} completed");
        assert!(world.proxy.metric("tenure_evictions_total", &[]) > 0.0);
        for result in ["result=\"hit\"", "result=\"partial\""] {
            assert!(world.proxy.metric("tenure_requests_total", &[result]) > 0.0, "no {result}");
        }
        assert!(world.overloads.load(Relaxed) > 0, "seed {seed}: the queue was never full");
        world.assert_recovers();
    }
}

impl World {
    fn new(seed: u64) -> Self {
        let (origin, mut random) = (Origin::start(), Rng::with_seed(seed));
        let setup =
            Setup::new(&origin).set("storage.devices.0.size", "8MiB").set("storage.memory", "2MiB");
        let proxy = setup
            .set("origins.main.concurrency", "3")
            .set("origins.main.queue_size", "1")
            .set("storage.io", if seed.is_multiple_of(2) { "threads" } else { "auto" })
            .start();
        let subject = |number| {
            let (path, mut random) = (format!("/{number}"), random.fork());
            let resource = origin.put(&path, Object::of(""));
            resource.script(move |_, answer| misbehave(answer, &mut random));
            Subject { path, resource, history: Mutex::default() }
        };
        let subjects = (0..OBJECTS).map(subject).collect();
        let world =
            Self { seed, proxy, subjects, noise: blob(2 * LONGEST, seed), overloads: 0.into() };
        world.subjects.iter().for_each(|subject| _ = world.replace(subject, &mut random));
        world
    }

    /// One client's life. Returns how many of its responses were completed.
    fn run(&self, mut random: Rng) -> usize {
        let step = |_: &usize| {
            let subject = random.choice(&self.subjects).unwrap();
            match random.u8(..30) {
                0 | 1 => _ = self.replace(subject, &mut random),
                2 => self.replace_and_purge(subject, &mut random),
                3 => self.proxy.expire(&subject.path),
                4 => drop(self.proxy.get(&subject.path).start()),
                _ => {}
            }
            let ranges = [0, 0, 1, 1, 1, 1, 3][random.usize(..7)];
            self.read(subject, &(0..ranges).map(|_| Ask::random(&mut random)).collect::<Vec<_>>())
        };
        (0..STEPS).filter(step).count()
    }

    /// Returns the new version's number.
    fn replace(&self, subject: &Subject, random: &mut Rng) -> usize {
        let mut history = subject.history.lock().unwrap();
        let length = match (random.u8(..8), history.versions.last()) {
            // An equal length leaves only the validator to tell two versions apart.
            (..4, Some(last)) => last.body.len(),
            (4, _) => [0, 1, 5000, BLOCK, BLOCK + 1][random.usize(..5)],
            _ => random.usize(BLOCK..LONGEST),
        };
        let start = random.usize(..LONGEST);
        let mut object = Object::of(self.noise.slice(start..start + length));
        match random.u8(..8) {
            0 => object.tag = None,
            1 => object.tag = Some("W/\"weak\"".into()),
            2 => object.control = "no-cache",
            3 => object.control = "max-age=0, stale-while-revalidate=60",
            4 => object.control = "max-age=0, stale-if-error=60",
            _ => {}
        }
        history.versions.push(object.clone());
        subject.resource.replace(object);
        history.versions.len() - 1
    }

    fn replace_and_purge(&self, subject: &Subject, random: &mut Rng) {
        let version = self.replace(subject, random);
        let kind = if random.bool() { "url" } else { "prefix" };
        self.proxy.purge(&json!({kind: self.proxy.url(&subject.path)}));
        let mut history = subject.history.lock().unwrap();
        history.oldest_allowed = history.oldest_allowed.max(version);
    }

    /// False if the client saw an error.
    fn read(&self, subject: &Subject, asks: &[Ask]) -> bool {
        let oldest = subject.history.lock().unwrap().oldest_allowed;
        let ranges = asks.iter().map(Ask::text).collect::<Vec<_>>().join(",");
        let call = self.proxy.get(&subject.path);
        let answer = if asks.is_empty() { call } else { call.range(&ranges) }.start().finish();
        if answer.as_ref().is_ok_and(|answer| answer.cache_status().contains("overloaded")) {
            self.overloads.fetch_add(1, Relaxed);
        }
        let is_error = |answer: &Answer| answer.status == 429 || answer.status >= 500;
        let Some(answer) = answer.ok().filter(|answer| !is_error(answer)) else { return false };

        let versions = subject.history.lock().unwrap().versions.clone();
        let newest_match = versions.iter().rposition(|version| is_from(&answer, version, asks));
        assert!(
            newest_match >= Some(oldest),
            "seed {}: {} [{ranges}] matches version {newest_match:?}, not {oldest} or later: {} {:?}",
            self.seed,
            subject.path,
            answer.status,
            answer.headers,
        );
        true
    }

    /// Once the origin behaves, nothing that went before stands in the way of a whole answer.
    fn assert_recovers(&self) {
        for subject in &self.subjects {
            subject.resource.script(|_, _| {});
            // A fill that was doomed before the origin mended may still take its followers along.
            let mut attempts = 0..2;
            assert!(
                attempts.any(|_| self.read(subject, &[])),
                "seed {}: {}",
                self.seed,
                subject.path
            );
        }
    }
}

fn misbehave(answer: &mut Object, random: &mut Rng) {
    answer.ranges = match random.u8(..12) {
        0 => Ranges::Ignored,
        1 => Ranges::Capped(random.usize(1000..2 * BLOCK)),
        2 => Ranges::Early(random.usize(..2 * BLOCK)),
        3 => Ranges::Mislabelled,
        _ => Ranges::Honoured,
    };
    match random.u8(..20) {
        0 => answer.silent = true,
        // Never cut as well: nobody could tell that cut from the end.
        1 => answer.framing = Framing::Close,
        2..6 => answer.cut_at = Some(random.usize(..=answer.body.len())),
        _ => {}
    }
    if answer.framing == Framing::Length && random.u8(..6) == 0 {
        answer.framing = Framing::Chunked;
    }
    match random.u8(..40) {
        0 => *answer = Object::status(*random.choice(&[500, 502, 503, 504]).unwrap()),
        1 => *answer = Object::status(429).with("Retry-After", "1"),
        2..5 => answer.hold = Some(Hold::Head(Gate::opening_after(STALL))),
        5..8 => answer.hold = Some(Hold::Byte(BLOCK + 1, Gate::opening_after(STALL))),
        _ => {}
    }
}

enum Ask {
    Span(Range<usize>),
    From(usize),
    Suffix(usize),
}

impl Ask {
    fn random(random: &mut Rng) -> Self {
        let near_an_edge = (random.usize(..5) * BLOCK + random.usize(..3)).saturating_sub(1);
        let start = if random.bool() { near_an_edge } else { random.usize(..LONGEST / 2) };
        match random.u8(..5) {
            0 => Self::From(start),
            1 => Self::Suffix(start + 1),
            2 => Self::Span(start..start + random.usize(1..3 * BLOCK)),
            _ => Self::Span(start..start + random.usize(1..1000)),
        }
    }

    fn text(&self) -> String {
        match self {
            Self::Span(span) => format!("{}-{}", span.start, span.end - 1),
            Self::From(start) => format!("{start}-"),
            Self::Suffix(count) => format!("-{count}"),
        }
    }

    fn within(&self, length: usize) -> Range<usize> {
        match self {
            Self::Span(span) => span.start..span.end.min(length),
            Self::From(start) => *start..length,
            Self::Suffix(count) => length.saturating_sub(*count)..length,
        }
    }
}

/// Whether this version alone accounts for the answer's validator, labels and bytes, and the
/// answer holds all that was asked.
fn is_from(answer: &Answer, version: &Object, asks: &[Ask]) -> bool {
    let (body, label) = (&version.body, answer.header("content-range"));
    let mut wanted = asks.iter().map(|ask| ask.within(body.len())).filter(|span| !span.is_empty());
    let parts = match (answer.status, label) {
        (416, Some(label)) => {
            return label == format!("bytes */{}", body.len()) && wanted.count() == 0;
        }
        _ if answer.header("etag") != version.tag.as_deref() => return false,
        (200, None) => return answer.body == *body,
        (206, Some(label)) => vec![(label.to_owned(), answer.body.clone())],
        (206, None) => answer.parts(),
        _ => return false,
    };
    let placed = parts.iter().map(|(label, bytes)| {
        let numbers: Vec<usize> = label.split([' ', '-', '/']).flat_map(str::parse).collect();
        let span = numbers[0]..numbers[1] + 1;
        (numbers[2] == body.len() && body.get(span.clone()) == Some(bytes)).then_some(span)
    });
    placed.collect::<Option<Vec<_>>>().is_some_and(|spans| {
        !asks.is_empty()
            && wanted
                .all(|ask| spans.iter().any(|span| span.start <= ask.start && ask.end <= span.end))
    })
}
