//! `tenure check`

use std::fs;
use std::process::Command;

const ORIGIN: &str = "origins: {main: {url: 'http://127.0.0.1:1'}}\nroutes: [{origin: main}]\n";

/// The exit status and all that is printed, once the file's folder is seen to be untouched.
fn check(yaml: &str) -> (Option<i32>, String) {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("t.yaml"), yaml).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_tenure"));
    command.args(["check", "--config", "t.yaml"]).current_dir(&folder);
    let output = command.env_clear().env("HOME", folder.path()).output().unwrap();
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
    (output.status.code(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn a_valid_file_shows_what_it_will_take_and_what_this_machine_lacks() {
    let (status, text) = check(&format!(
        "{ORIGIN}access_log: {{path: logs/a}}
storage:
  devices: [{{path: ssd/a, size: 64TiB}}, {{path: ssd/b, size: 32TiB}}]
  average_entry_size: 256KiB
  shared_memory: shm"
    ));
    assert_eq!(status, Some(0), "{text}");
    for part in [
        "Disk       96.0 TiB",
        "entries",
        "tier of 256.0 MiB",
        "needs 96.0 TiB more",
        "logs does not",
    ] {
        assert!(text.contains(part), "{part} in {text}");
    }
}

#[test]
fn a_device_that_serve_would_refuse_and_an_nginx_habit_get_warnings() {
    let other = tempfile::NamedTempFile::new().unwrap();
    fs::write(&other, "someone's data").unwrap();
    let device = |more| {
        format!("storage: {{devices: {{path: {}, size: 8MiB{more}}}}}", other.path().display())
    };
    let (status, text) =
        check(&format!("{}{}", ORIGIN.replace("main}]", "main, host: _}]"), device("")));
    assert_eq!(status, Some(0), "{text}");
    for part in ["warning: t.yaml: line 2: routes[0].host: ", "will refuse", "not a tenure cache"] {
        assert!(text.contains(part), "{part} in {text}");
    }
    assert!(!check(&format!("{ORIGIN}{}", device(", overwrite: true"))).1.contains("warning"));
    assert_eq!(fs::read(&other).unwrap(), b"someone's data");
}

#[test]
fn a_fault_in_the_file_or_in_what_it_names_gives_status_one() {
    let origin = |more: &str| {
        ORIGIN.replace("'http://127.0.0.1:1'", &format!("'https://127.0.0.1:1', {more}"))
    };
    let tls = "listen: {address: '127.0.0.1:0', tls: {certificate: absent.pem, key: absent.key}}";
    for (yaml, cause) in [
        (format!("{ORIGIN}worker: 2"), "line 3: worker: unknown key; did you mean `workers`?"),
        (format!("{ORIGIN}{tls}"), "absent.pem"),
        (origin("ca_file: absent-ca.pem"), "absent-ca.pem"),
        (origin("s3: {region: auto}"), "AWS_ACCESS_KEY_ID"),
    ] {
        let (status, text) = check(&yaml);
        assert_eq!(status, Some(1), "{text}");
        assert!(text.starts_with("tenure: t.yaml: ") && text.contains(cause), "{text}");
    }
}
