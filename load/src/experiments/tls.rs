//! RAM hits over TLS and HTTP/2, driven by h2load.

use std::process::Command;

use super::speed::RAM_4K;
use crate::group::{LONG_ROUNDS, ProxyGroup};
use crate::harness::{CONNECTIONS, Harness, SPEED_COLUMNS};
use crate::proxies::ProxyKind::{Nginx, Tenure};
use crate::proxies::{Proxy, Settings, Tuning};
use crate::report::{Better, Table};
use crate::workload::ObjectSet;
use crate::{KIB, Result, process};

const PROTOCOLS: [(&str, &str); 2] =
    [("HTTP/1.1", "--h1"), ("HTTP/2", "--max-concurrent-streams=8")];

pub fn run(harness: &Harness) -> Result<Table> {
    let mut table = Table::new("RAM hits over TLS 1.3", Better::Higher, &SPEED_COLUMNS);
    let kinds = [Nginx(Tuning::OpenFiles), Tenure];
    let mut group = ProxyGroup::of(harness, &kinds, Settings { tls: true, ..Settings::IN_RAM })?;
    for (size, requests) in [(4 * KIB, 50_000), (64 * KIB, 12_000)] {
        let (set, requests) =
            (ObjectSet { size, ..RAM_4K }, harness.count(requests).max(CONNECTIONS as u64));
        group.for_each(|proxy| harness.warm(proxy, set))?;
        for (protocol, option) in PROTOCOLS {
            group.rounds(LONG_ROUNDS, |proxy, _| {
                let figures = h2load(proxy, set, option, requests)?;
                table.add(&format!("{} KiB, {protocol}", size / KIB), &proxy.name, &figures);
                Ok(())
            })?;
        }
    }
    Ok(table)
}

/// h2load keeps no bodies, so only their status and total length are checked.
fn h2load(proxy: &Proxy, set: ObjectSet, option: &str, requests: u64) -> Result<[f64; 2]> {
    let mut command = Command::new("h2load");
    command.args([
        option,
        "--tls13-ciphers=TLS_AES_128_GCM_SHA256",
        "--connection-active-timeout=60",
    ]);
    command.args([format!("--requests={requests}"), format!("--clients={CONNECTIONS}")]);
    command
        .args(set.once().map(|object| format!("https://127.0.0.1:{}{object}", proxy.ports.secure)));
    let (cpu, misses) = (proxy.process.cpu_seconds(), proxy.origin.requests());
    let report = process::output(&mut command)?;
    let cpu = proxy.process.cpu_seconds() - cpu;

    let protocol = if option == "--h1" { "http/1.1" } else { "h2" };
    let expected = [
        format!("Application protocol: {protocol}"),
        format!("status codes: {requests} 2xx"),
        format!("({}) data", requests * set.size),
    ];
    if let Some(missing) = expected.iter().find(|words| !report.contains(*words)) {
        return Err(format!("h2load did not report {missing:?}:\n{report}").into());
    }
    if proxy.origin.requests() - misses > requests / 100 {
        return Err("the requests over TLS reached the origin".into());
    }
    let rate = process::number_before(&report, " req/s");
    Ok([requests as f64 / cpu, rate.ok_or("h2load reported no rate")?])
}
