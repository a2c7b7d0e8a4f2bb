//! The fuzz target for the configuration file.
#![allow(clippy::unwrap_used, reason = "a panic is how a target reports")]

use std::io;

use super::*;

/// What a file needs, so that the input can be about the rest. It may go on with either list.
const BEGINNINGS: [&str; 3] = [
    "",
    "origins: {a: {url: 'http://127.0.0.1:1'}}\nroutes:\n- origin: a\n  ",
    "routes: [{origin: a}]\norigins:\n a:\n  url: http://127.0.0.1:1\n  ",
];

/// The input is a file in any encoding.
pub fn settings(input: &[u8]) {
    let Ok(decoded) = io::read_to_string(text::reader(input)) else { return };
    let saved = format!("\u{feff}a{decoded}");
    let utf16: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(io::read_to_string(text::reader(&utf16[..])).unwrap(), saved["\u{feff}".len()..]);

    for text in BEGINNINGS.map(|beginning| format!("{beginning}{decoded}")) {
        if yaml::parse(&text).is_ok_and(|tree| names_files(&tree)) {
            continue;
        }
        let variable = |name: &str| (name != "UNSET").then(|| "/nowhere".to_owned());
        match Config::read(&text, &Context { base_dir: "/nowhere".as_ref(), variable: &variable }) {
            Ok(config) => check(&config),
            Err(error) => assert!(!error.to_string().is_empty()),
        }
    }
}

/// Checking these settings opens the files that they name, which could be any on the machine.
fn names_files(node: &yaml::YamlNode) -> bool {
    let yaml::YamlValue::Map(entries) = &node.value else { return false };
    entries.iter().any(|e| matches!(&*e.key, "devices" | "token_file") || names_files(&e.node))
}

/// What the rest of the program relies on without looking.
fn check(config: &Config) {
    assert!(config.workers > 0 && !config.listen.is_empty() && !config.routes.is_empty());
    assert!(config.admin.token.is_some() || config.admin.listen.ip().to_canonical().is_loopback());
    let shares: f64 = config.partitions.iter().map(|partition| partition.share).sum();
    assert!((shares - 1.0).abs() < 1e-6);
    for route in &config.routes {
        assert!(config.partitions[route.partition].share > 0.0);
        assert!(route.prefix.as_ref().is_none_or(|prefix| prefix.starts_with('/')));
        let origin = &config.origins[route.origin];
        assert!(!origin.servers.is_empty() && !origin.base_path.ends_with('/'));
        assert!(origin.servers.iter().all(|server| server.scheme().and(server.host()).is_some()));
    }
    let Limits { head_size, url_length, ranges, connections, fills, .. } = config.limits;
    assert!(![head_size, url_length, ranges, connections, fills].contains(&0));
}
