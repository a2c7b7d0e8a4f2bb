mod schema;

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use super::*;

const MINIMAL: &str =
    "origins:\n  images: {url: http://127.0.0.1:9000}\nroutes:\n  - origin: images\n";

fn read(text: &str) -> Result<Config, ConfigError> {
    let variable = |name: &str| match name {
        "HOME" => Some("/home/user".to_owned()),
        "SECRET" => Some("hunter2".to_owned()),
        "PORT" => Some("81".to_owned()),
        _ => None,
    };
    Config::read(text, &Context { base_dir: Path::new("/etc/tenure"), variable: &variable })
}

/// The minimal file's four lines, then `more`. An indented line continues its route.
fn with(more: &str) -> Result<Config, ConfigError> {
    read(&format!("{MINIMAL}{more}\n"))
}

fn origin(settings: &str) -> Result<Config, ConfigError> {
    read(&format!("routes: [{{origin: a}}]\norigins:\n  a: {settings}\n"))
}

#[track_caller]
fn assert_fault(result: Result<Config, ConfigError>, start: &str, part: &str) {
    let message = result.unwrap_err().to_string();
    assert!(message.starts_with(start) && message.contains(part), "{message}");
    assert!(!message.contains("hunter2"), "{message}");
}

#[test]
fn a_minimal_file_means_the_same_as_the_origin_flag() {
    let folder = Path::new("/home/user/.cache/tenure");
    let flags = Config::for_origin("http://127.0.0.1:9000/", None, Some(folder), None).unwrap();
    assert_eq!(read(&MINIMAL.replace("images", "origin")).unwrap(), flags);
    assert_eq!(flags.listen[0].address.to_string(), "127.0.0.1:8080");
    assert_eq!(flags.storage.devices[0].size, 1 << 30);
}

#[test]
fn a_bad_flag_is_named() {
    assert_fault(Config::for_origin("example.com", None, None, None), "--origin: ", "http://");
    assert_fault(Config::for_origin("http://a", None, None, Some(10)), "--size: ", "too small");
}

#[test]
fn serving_and_storage_settings_arrive() {
    let config = with(
        "listen: ['localhost:${PORT}', {address: '[::]:443', tls: {certificate: c.pem, key: ~/k.pem}}]
admin: {listen: 0.0.0.0:9180, token: '${SECRET}'}
storage: {devices: [{path: ssd/a.dat, size: 10g, overwrite: yes}], io: threads, write_budget: 2MiB/s}
policy: lru
partitions: {a: {share: 20%, policy: 2q}, b: {share: 30 %}}
access_log: {path: '-', format: combined}
limits: {head_size: 16k, idle_timeout: 90, connections: 100_000}
trusted_proxies: [10.0.0.0/8, '::1']",
    )
    .unwrap();
    assert_eq!(config.listen[0].address.to_string(), "127.0.0.1:81");
    let pair =
        Certificate { certificate: "/etc/tenure/c.pem".into(), key: "/home/user/k.pem".into() };
    assert_eq!(config.listen[1].tls, [pair]);
    assert_eq!(config.admin.token, Some(Secret("hunter2".into())));
    let device = Device { path: "/etc/tenure/ssd/a.dat".into(), size: 10 << 30, overwrite: true };
    assert_eq!(config.storage.devices, [device]);
    assert_eq!((config.storage.io, config.storage.write_budget), (Io::Threads, Some(2 << 20)));
    let shares: Vec<_> = config.partitions.iter().map(|p| (p.share, p.policy)).collect();
    assert_eq!(
        shares,
        [(0.5, PolicyKind::Lru), (0.2, PolicyKind::TwoQueue), (0.3, PolicyKind::Lru)]
    );
    assert_eq!(
        config.access_log,
        Some(AccessLogConfig { path: None, format: LogFormat::Combined })
    );
    let Limits { head_size, idle_timeout, connections, .. } = config.limits;
    assert_eq!((head_size, idle_timeout.as_secs(), connections), (16 << 10, 90, 100_000));
    assert_eq!(config.trusted_proxies[1].to_string(), "::1/128");
}

#[test]
fn route_settings_arrive_with_values_spelled_as_written() {
    let config = with(
        "    host: IMG.example.com
    prefix: /a/
    ttl: {override: 1h}
    query: {keep: []}
    request_headers: {set: {X-Version: 1.10, X-Key: 'k ${SECRET} $${x}'}, remove: Cookie}",
    )
    .unwrap();
    let route = &config.routes[0];
    assert_eq!(route.name, "img.example.com/a/");
    assert_eq!(route.ttl.overriding, Some(Duration::from_secs(3600)));
    assert_eq!(route.query.filter, QueryFilter::Keep(Vec::new()));
    assert_eq!(route.request_headers.set[0].1, "1.10");
    assert_eq!(route.request_headers.set[1].1, "k hunter2 ${x}");
    assert_eq!(route.request_headers.remove, ["cookie"]);
    assert!(!format!("{config:?}").contains("hunter2"));
}

#[test]
fn an_origins_servers_share_one_base_path() {
    let config = origin("{url: [HTTPS://A.example/b/, 'http://[::1]:9/b']}").unwrap();
    assert_eq!(config.origins[0].servers, ["https://a.example/", "http://[::1]:9/"]);
    assert_eq!(config.origins[0].base_path, "/b");
    assert_fault(origin("{url: [http://a/b, http://b/c]}"), "line 3: origins.a.url[1]: ", "path");
}

#[test]
fn credentials_come_from_one_source() {
    let bucket = |rest: &str| origin(&format!("{{url: http://a, s3: {{region: auto{rest}}}}}"));
    let source = |rest| bucket(rest).unwrap().origins.remove(0).s3.unwrap().credentials;
    assert_eq!(source(""), Credentials::Environment);
    let file = Credentials::File { path: "/etc/tenure/aws".into(), profile: "default".into() };
    assert_eq!(source(", credentials: {file: aws}"), file);
    let two = ", credentials: {file: aws, instance_metadata: http://127.0.0.1:1}";
    assert_fault(bucket(two), "line 3: origins.a.s3.credentials: ", "only one");
}

#[test]
fn anchors_and_merges_share_settings_between_routes() {
    let config = read(
        "origins: {a: {url: http://a}}
routes:
  - &first {origin: a, prefix: /a/, read_only: true}
  - {<<: *first, prefix: /b/}",
    )
    .unwrap();
    assert_eq!(config.routes[1].prefix.as_deref(), Some("/b/"));
    assert!(config.routes[1].read_only);
}

#[test]
fn each_fault_names_its_line_key_and_cause() {
    for (more, start, part) in [
        ("# é ü 🦀\nlistn: a", "line 6: listn: ", "did you mean `listen`?"),
        ("    Strip-Prefix: true", "line 5: routes[0].Strip-Prefix: ", "`strip_prefix`"),
        ("storage: {colour: red}", "line 5: storage.colour: ", "expected one of: devices, memory"),
        ("    prefix: /a\n  - origin: imgaes", "line 6: routes[1].origin: ", "mean `images`?"),
        ("    prefix: /a\n  - prefix: /b", "line 6: routes[1].origin: ", "is required"),
        ("  - {origin: images, prefix: /a}", "line 5: routes[1]: ", "line 4 matches first"),
        ("    origin: images", "line 5: routes[0].origin: ", "already set on line 4"),
        ("    partition: x", "line 5: routes[0].partition: ", "not a known partition"),
        ("    strip_prefix: true", "line 5: routes[0].strip_prefix: ", "needs a `prefix`"),
        ("    host: a.example:80", "line 5: routes[0].host: ", "no scheme, port or path"),
        ("    host: *.example.com", "line 5: ", "in quotes"),
        ("    prefix: /a/*", "line 5: routes[0].prefix: ", "leave out the *"),
        ("    ttl: 1h", "line 5: routes[0].ttl: ", "{default: 1h}"),
        ("    ttl: {default: soon}", "line 5: routes[0].ttl.default: ", "not a duration"),
        ("    vary: ['*']", "line 5: routes[0].vary[0]: ", "header's name"),
        ("    request_headers: {remove: [Range]}", "line 5: routes[0].request", "manages itself"),
        ("policy: lur", "line 5: policy: ", "did you mean `lru`?"),
        ("workers: 0", "line 5: workers: ", "from 1 to 1024"),
        ("workers: ${CPUS}", "line 5: workers: ", "variable CPUS is not set"),
        ("listen: 8080", "line 5: listen: ", "127.0.0.1:8080"),
        ("listen:\n- 0.0.0.0:80\n- 127.0.0.1:80", "line 7: listen[1]: ", "already listened on"),
        ("admin:\n  listen: 0.0.0.0:9180", "line 6: admin.listen: ", "token"),
        ("admin: {token_file: absent}", "line 5: admin.token_file: ", "/etc/tenure/absent"),
        ("admin:\n\tlisten: a", "line 6: ", "not tabs"),
        ("workers:2\n\npolicy: lru", "line 5: ", "space after the colon"),
        ("workers:\u{a0}2\npolicy: lru", "line 5: ", "no-break space"),
        ("partitions:\n a: {share: 60%}\n b: {share: 50%}", "line 7: partitions.b.share: ", "110%"),
        ("partitions: {a: {share: 0.2}}", "line 5: partitions.a.share: ", "like 20%"),
        ("partitions: {a: {share: 100%}}", "line 4: routes[0].partition: ", "nothing"),
        ("storage: {devices: []}", "line 5: storage.devices: ", "1 to 64"),
        ("storage: {devices: [{path: a, size: 900}]}", "line 5: storage.devices[0].size: ", "unit"),
        ("storage: {devices: [{path: a, size: 9PiB}]}", "line 5: storage.devices[0]", "too large"),
        (
            "storage: {devices: [{path: /, size: 1g}]}",
            "line 5: storage.devices[0].path: ",
            "inside",
        ),
        ("storage: {devices: [{path: ${HOME}/a}]}", "line 5: ", "in quotes"),
        ("storage: {average_entry_size: 1k}", "line 5: storage.average_entry_size: ", "too small"),
        ("storage: {devices: [{path: a, size: 64t}]}", "line 5: storage.average_entry", "raise"),
    ] {
        assert_fault(with(more), start, part);
    }
    assert_fault(read(&format!("workers:2\n# a note\n{MINIMAL}")), "line 1: ", "after the colon");
    assert_fault(read(&format!("```yaml\n{MINIMAL}```")), "line 1: ", "Markdown fence");
    assert_fault(read(""), "line 1: origins: ", "at least one");
    assert_fault(origin("{url: 'http://a:99999'}"), "line 3: origins.a.url: ", "port");
}

#[test]
fn deep_nesting_and_huge_maps_are_refused_without_quadratic_work() {
    for level in ["[", "{a: ", "[\"]\", ", "- ", "[\n "] {
        let result = with(&format!("limits:\n {}", level.repeat(200_000)));
        assert_fault(result, "line ", "nested more than 128 levels");
    }
    let keys: String = (0..30_000).map(|number| format!("k{number}: 1\n")).collect();
    assert_fault(with(&keys), "line 5: k0: ", "unknown key");
    assert_eq!(with(&format!("# {}", "[".repeat(5000))), with(""));
}

#[test]
fn a_blank_key_never_opens_what_it_would_have_closed() {
    for more in
        ["    host:", "    prefix:", "listen: {address: 0.0.0.0:443, tls: }", "admin: {token: }"]
    {
        assert_fault(with(more), "line 5: ", "has no value");
    }
    assert_fault(origin("{url: http://a, s3: }"), "line 3: origins.a.s3: ", "has no value");
    assert_eq!(with("admin:\nlimits:"), with(""));
}

#[test]
fn no_fault_prints_a_secret() {
    assert_fault(origin("{url: 'http://me:hunter2@a'}"), "line 3: origins.a.url: ", "password");
    assert_fault(origin("{url: 'http://a/?key=hunter2'}"), "line 3: origins.a.url: ", "query");
    assert_fault(with("workers: ${SECRET}"), "line 5: workers: ", "`${SECRET}`");
    assert_fault(with("admin: {token: hunter2 b}"), "line 5: admin.token: ", "one word");
    assert_fault(with("admin: hunter2"), "line 5: admin: ", "pairs");
    assert_fault(with(r#"    request_headers: {set: {a: "hunter2\nb"}}"#), "line 5: ", "break");
}

#[test]
fn one_device_under_two_names_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(folder.path(), folder.path().join("link")).unwrap();
    for second in ["link/a", "new/../a", "./a"] {
        let devices = format!("  - {{path: a, size: 8m}}\n  - {{path: {second}, size: 8m}}");
        let text = format!("{MINIMAL}storage:\n  devices:\n{devices}");
        assert_fault(Config::from_yaml(&text, folder.path()), "line 8: ", "the one on line 7");
    }
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}

#[test]
fn sixty_four_devices_are_the_most() {
    let devices = |count| {
        let list: String = (0..count).map(|n| format!("{{path: d{n}, size: 8MiB}},")).collect();
        with(&format!("storage: {{devices: [{list}]}}"))
    };
    assert_eq!(devices(64).unwrap().storage.devices.len(), 64);
    assert_fault(devices(65), "line 5: storage.devices: ", "lists 65 devices");
}

#[test]
fn a_file_saved_on_windows_reads_the_same_and_faults_name_it() {
    let folder = tempfile::tempdir().unwrap();
    let save = |name: &str, text: &str| -> PathBuf {
        let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let bytes: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        fs::write(folder.path().join(name), bytes).unwrap();
        folder.path().join(name)
    };
    save("token", "hunter2\n");
    let text = format!(
        "{MINIMAL}admin: {{token_file: token}}\nstorage: {{devices: {{path: a, size: 1g}}}}\n"
    );
    let config = Config::load(&save("good.yaml", &text)).unwrap();
    assert_eq!(config, Config::from_yaml(&text, folder.path()).unwrap());
    assert_eq!(config.admin.token, Some(Secret("hunter2".into())));

    let bad = save("bad.yaml", &format!("{text}workers: many\n"));
    assert_fault(Config::load(&bad), &format!("{}: line 7: workers: ", bad.display()), "`many`");
}

/// Loads a whole file, or an excerpt that leaves out its origins or its routes.
fn load_example(example: &str) -> Result<Config, ConfigError> {
    let after = |key| {
        let rests = example.split(key).skip(1);
        rests.filter_map(|rest| rest.split([' ', ',', '}', '\n']).next()).collect::<BTreeSet<_>>()
    };
    let has = |key| example.lines().any(|line| line.starts_with(key));
    let mut text = example.replace("token_file: /", "token_file: ");
    if !has("origins:") {
        let names = after("origin: ").into_iter().chain(["example"]);
        text += "origins:\n";
        text.extend(names.map(|name| format!("  {name}: {{url: http://127.0.0.1:9000}}\n")));
    }
    if !has("routes:") {
        let first = text.split("origins:\n").nth(1).and_then(|rest| rest.split(':').next());
        text += &format!("routes: [{{origin: {}}}]\n", first.unwrap_or_default().trim());
    }
    let folder = tempfile::tempdir().unwrap();
    for name in after("token_file: ") {
        let path = folder.path().join(name.trim_start_matches('/'));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, "token").unwrap();
    }
    let variable = |name: &str| match name {
        "HOME" => Some("/home/user".to_owned()),
        _ if name.ends_with("URL") => Some("http://127.0.0.1:9000".to_owned()),
        _ => Some("value".to_owned()),
    };
    Config::read(&text, &Context { base_dir: folder.path(), variable: &variable })
}

/// Other programs' files are fenced as `yml`.
#[test]
fn every_example_in_the_manual_and_the_config_folder_loads() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let files =
        ["", "docs", "config"].into_iter().flat_map(|name| root.join(name).read_dir().unwrap());
    let mut loaded = 0;
    for path in files.map(|file| file.unwrap().path()) {
        let text = || fs::read_to_string(&path).unwrap();
        let examples: Vec<String> = match path.extension().and_then(|end| end.to_str()) {
            Some("yaml") => vec![text()],
            Some("md") => {
                let blocks = |rest: &str| rest.split("```").next().map(str::to_owned);
                text().split("```yaml\n").skip(1).filter_map(blocks).collect()
            }
            _ => continue,
        };
        for example in examples {
            if let Err(fault) = load_example(&example) {
                panic!("{}: {fault}, in\n{example}", path.display());
            }
            loaded += 1;
        }
    }
    assert!(loaded >= 10, "found only {loaded} examples");
}
