//! Varnish: in memory when everything fits there, else on a mapped file.

use std::process::Command;

use super::setup::{Settings, Setup, daemon};
use crate::Result;
use crate::object::Object;

pub fn command(setup: &Setup) -> Result<Command> {
    let Settings { disk, memory, workers, .. } = setup.settings;
    // An object's place in the LRU list moves only every two seconds by default. That is faster,
    // but it loses hits in a cache that turns over within seconds.
    let (storage, lru_interval) = if memory >= disk {
        (format!("malloc,{memory}"), 2)
    } else {
        (format!("file,{},{disk}", setup.cache.join("varnish.dat").display()), 0)
    };
    let mut command = daemon("varnishd");
    command.args(["-F", "-j", "none", "-T", "none", "-s", &storage]);
    command.args(["-a", &format!("127.0.0.1:{}", setup.ports.plain)]);
    command.arg("-f").arg(setup.write("default.vcl", &vcl(setup))?);
    // It loads its compiled rules from here, and /dev/shm often forbids that.
    command.arg("-n").arg(setup.folder.join("varnish"));
    for parameter in [
        &format!("thread_pools={workers}"),
        "thread_pool_min=200",
        "timeout_idle=3600",
        "listen_depth=4096",
        // A large image may have to evict many thumbnails.
        "nuke_limit=10000",
        &format!("lru_interval={lru_interval}"),
    ] {
        command.args(["-p", parameter]);
    }
    Ok(command)
}

/// Varnish collapses misses by default. The rest of its shielding is grace and a probe.
fn vcl(setup: &Setup) -> String {
    let Settings { shield, origin_concurrency, .. } = setup.settings;
    let mut backend = format!(".host = \"127.0.0.1\"; .port = \"{}\";", setup.origin);
    if let Some(limit) = origin_concurrency {
        backend += &format!(" .max_connections = {limit};");
    }
    let mut grace = "";
    if shield {
        let timing = ".interval = 1s; .window = 3; .threshold = 2; .initial = 2;";
        backend += &format!(" .probe = {{ .url = \"{}\"; {timing} }}", Object::PROBE);
        grace = "sub vcl_backend_response {
    if (bereq.is_bgfetch && beresp.status >= 500) { return (abandon); }
    set beresp.grace = 1h;
}
";
    }
    format!("vcl 4.1;\nbackend images {{ {backend} }}\n{grace}")
}
