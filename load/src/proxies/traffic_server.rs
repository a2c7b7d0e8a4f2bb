//! Apache Traffic Server 9, with one volume file.

use std::process::Command;

use super::setup::{Settings, Setup, daemon};
use crate::{MIB, Result};

pub fn command(setup: &Setup) -> Result<Command> {
    let Settings { disk, memory, object, workers, .. } = setup.settings;
    let (folder, cache) = (setup.folder.display(), setup.cache.display());
    let numbers = [
        ("exec_thread.autoconfig", 0),
        ("exec_thread.limit", workers as u64),
        ("cache.ram_cache.size", memory),
        ("cache.ram_cache_cutoff", 4 * MIB),
        // Its directory evicts when a segment fills, so it gets twice the entries it needs.
        ("cache.min_average_object_size", object / 2),
        ("http.wait_for_cache", 2),
        ("http.keep_alive_no_activity_timeout_in", 3600),
        ("net.connections_throttle", 12_000),
        ("log.logging_enabled", 0),
    ];
    let texts = [
        ("http.server_ports", format!("{}:ip-in=127.0.0.1", setup.ports.plain)),
        ("admin.user_id", "#-1".into()),
        ("crash_log_helper", "NULL".into()),
        ("proxy_name", "localhost".into()),
        ("body_factory.template_sets_dir", "/etc/trafficserver/body_factory".into()),
        // It needs no name, and must not reach for the machine's resolver.
        ("dns.resolv_conf", "NULL".into()),
        ("dns.local_ipv4", "127.0.0.1".into()),
        ("dns.nameservers", format!("127.0.0.1:{}", setup.ports.admin)),
    ];
    let numbers = numbers.map(|(name, value)| format!("CONFIG proxy.config.{name} INT {value}\n"));
    let texts = texts.map(|(name, value)| format!("CONFIG proxy.config.{name} STRING {value}\n"));
    setup.write("records.config", &(numbers.concat() + &texts.concat()))?;
    setup.write("storage.config", &format!("{cache} {disk}\n"))?;
    setup.write("remap.config", &format!("map / http://127.0.0.1:{}/\n", setup.origin))?;
    let loopback = "ip_allow:\n  - apply: in\n    ip_addrs: 127.0.0.1\n    action: allow\n";
    setup.write("ip_allow.yaml", loopback)?;
    setup.write("plugin.config", "")?;
    setup.write("ssl_multicert.config", "")?;

    let own = "prefix exec_prefix sysconfdir localstatedir runtimedir logdir datadir cachedir";
    let own: Vec<_> = own.split(' ').map(|role| format!("{role}: \"{folder}\"\n")).collect();
    let installed = "bindir: /usr/bin\nsbindir: /usr/sbin\nincludedir: /usr/include\n\
                     libdir: /usr/lib/trafficserver\nlibexecdir: /usr/lib/trafficserver/modules\n";
    let layout = setup.write("runroot.yaml", &(own.concat() + installed))?;
    let mut command = daemon("traffic_server");
    command.arg(format!("--run-root={}", layout.display()));
    Ok(command)
}
