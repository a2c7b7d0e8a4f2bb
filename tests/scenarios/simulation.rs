//! `tenure simulate`, as a user runs it.

use std::fs::{self, File};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::*;

fn simulate(words: &str, status: i32) -> String {
    run(&["simulate"].into_iter().chain(words.split(' ')).collect::<Vec<_>>(), status)
}

#[test]
fn the_proxys_own_log_replays_in_either_format() {
    for format in ["json", "combined"] {
        let origin = Origin::start();
        origin.put("/small", Object::random(100));
        origin.put("/large", Object::random(700));
        let setup = Setup::new(&origin).set("access_log.path", "access.log");
        let mut proxy = setup.set("access_log.format", format).start();
        for target in ["/small", "/large", "/absent", "/small", "/small"] {
            proxy.get(target).send();
        }
        proxy.stop();

        let mut command = tenure(&["simulate", "--trace", "-", "--capacity", "1MiB"]);
        command.args(["--policy", "lru", "--output", "json"]);
        let output = command.stdin(File::open(proxy.path("access.log")).unwrap()).output().unwrap();
        let expected = json!([{
            "policy": "lru", "capacity": 1 << 20, "requests": 4, "hits": 2,
            "hit_ratio": 0.5, "byte_hit_ratio": 0.2,
        }]);
        assert_eq!(serde_json::from_slice::<Value>(&output.stdout).unwrap(), expected, "{format}");
        let summary = String::from_utf8(output.stderr).unwrap();
        assert!(summary.contains("4 lines used, 1 skipped"), "{summary}");
        assert!(summary.ends_with("2 objects, 400 B on average\n"), "{summary}");
    }
}

#[test]
fn a_sweep_prints_each_capacity_and_draws_each_policy() {
    let folder = TempDir::new().unwrap();
    let svg = folder.path().join("curves.svg");
    let options = "--workload loop --keys 4 --requests 8 --capacity 2..4 --policy fifo,belady";
    let output = simulate(&format!("{options} --output csv --svg {}", svg.display()), 0);
    let rows =
        ["fifo,2,8,0,0,0", "belady,2,8,2,0.25,0.25", "fifo,4,8,4,0.5,0.5", "belady,4,8,4,0.5,0.5"];
    assert_eq!(output.lines().skip(1).collect::<Vec<_>>(), rows);
    assert_eq!(fs::read_to_string(svg).unwrap().matches("<polyline").count(), 2);
}

#[test]
fn a_fault_names_its_cause_and_the_trace_is_kept() {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("good"), "a 1\n").unwrap();
    fs::write(folder.path().join("bad"), "a 1\nb x\n").unwrap();
    fs::write(folder.path().join("empty"), "").unwrap();
    for (options, cause) in [
        ("--trace @/good @/bad --capacity 5", "bad: line 2: the size"),
        ("--trace @/bad @/absent --capacity 5", "absent: cannot be read"),
        ("--trace @/empty --capacity 5", "empty: there are no requests"),
        ("--trace @/good --capacity 5,1GiB", "every capacity a unit"),
        ("--trace @/good --capacity 5 --svg @/./good", "would overwrite the trace"),
        ("--workload zipf --capacity 1GiB", "have no sizes"),
    ] {
        let output = simulate(&options.replace('@', folder.path().to_str().unwrap()), 1);
        assert!(output.contains(cause), "{output}");
    }
    assert_eq!(fs::read_to_string(folder.path().join("good")).unwrap(), "a 1\n");
}

#[test]
fn fields_and_optimize_reach_the_replay() {
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("export.csv");
    // The large objects alone would fill the cache, and are requested twice as often.
    let small: String = (0..400).map(|number| format!("/{number};3000\n")).collect();
    let large: String = (0..25).map(|number| format!("/large/{number};100000\n")).collect();
    let round = format!("{large}{small}{large}");
    fs::write(&file, format!("asset;octets\n{}", round.repeat(20))).unwrap();
    let hits = |aim| {
        let options = "--fields key=asset,size=octets --capacity 2500KiB --policy generational";
        let output = simulate(
            &format!("--trace {} {options} --optimize {aim} --output csv", file.display()),
            0,
        );
        assert!(output.contains("read as CSV (key `asset`, size `octets`)"), "{output}");
        let row = output.lines().find(|line| line.starts_with("generational")).unwrap();
        row.split(',').nth(3).unwrap().parse::<u64>().unwrap()
    };
    assert!(hits("requests") > 2 * hits("bytes"));
}
