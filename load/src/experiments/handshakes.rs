//! New TLS connections with one request each, driven by `openssl s_time`.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use crate::group::{LONG_ROUNDS, ProxyGroup};
use crate::harness::Harness;
use crate::object::Object;
use crate::proxies::ProxyKind::{Nginx, Tenure};
use crate::proxies::{Proxy, Settings, Tuning};
use crate::report::{Better, Table};
use crate::{KIB, Result, parallel, process};

const OBJECT: Object = Object { key: 0, size: 4 * KIB };
/// Each client makes one connection at a time.
const CLIENTS: usize = 4;

/// Makes the client offer X25519, as browsers do. The key exchange is most of a handshake's cost,
/// a system may prefer a far slower one, and `s_time` has no option for it.
const CLIENT_CONFIG: &str = "openssl_conf = init
[init]
ssl_conf = ssl
[ssl]
system_default = defaults
[defaults]
Groups = X25519:P-256
";

struct Handshake {
    name: &'static str,
    option: &'static str,
    /// What `s_time` prints for each connection that made such a handshake.
    mark: char,
}

const HANDSHAKES: [Handshake; 2] = [
    Handshake { name: "Full", option: "-new", mark: '*' },
    Handshake { name: "Resumed", option: "-reuse", mark: 'r' },
];

pub fn run(harness: &Harness) -> Result<Table> {
    let columns = [("Connections per CPU-second", 0), ("Connections a second", 0)];
    let mut table = Table::new("TLS 1.3 handshakes", Better::Higher, &columns);
    let settings = Settings { tls: true, ..Settings::IN_RAM };
    let mut group = ProxyGroup::of(harness, &[Nginx(Tuning::OpenFiles), Tenure], settings)?;
    let config = tempfile::NamedTempFile::new_in(&harness.folder)?;
    std::fs::write(&config, CLIENT_CONFIG)?;
    for handshake in &HANDSHAKES {
        // A turn cannot be shorter than a second, so the scale applies to the rounds.
        group.rounds(harness.count(LONG_ROUNDS), |proxy, _| {
            let (cpu, fetches) = (proxy.process.cpu_seconds(), proxy.origin.requests());
            let started = Instant::now();
            let counts =
                parallel::try_map(0..CLIENTS, |_| s_time(proxy, handshake, config.path()))?;
            let times = [proxy.process.cpu_seconds() - cpu, started.elapsed().as_secs_f64()];
            if proxy.origin.requests() - fetches > CLIENTS as u64 {
                return Err("the requests over TLS reached the origin".into());
            }
            let connections = counts.iter().sum::<usize>() as f64;
            table.add(handshake.name, &proxy.name, &times.map(|seconds| connections / seconds));
            Ok(())
        })?;
    }
    Ok(table)
}

/// Connects again and again for one to two seconds, and returns how often. `s_time` keeps no
/// bodies, so only the kind of handshake and the mean length of a response are checked.
fn s_time(proxy: &Proxy, handshake: &Handshake, config: &Path) -> Result<usize> {
    let (port, option) = (proxy.ports.secure, handshake.option);
    let arguments = format!(
        "s_time -connect 127.0.0.1:{port} {option} -www {OBJECT} -time 1 -tls1_3 \
         -ciphersuites TLS_AES_128_GCM_SHA256 -no-CAfile -no-CApath -no-CAstore"
    );
    let mut openssl = Command::new("openssl");
    let report = process::output(openssl.env("OPENSSL_CONF", config).args(arguments.split(' ')))?;
    let mut lines = report.lines().filter(|line| !line.is_empty());
    let marks = lines.find(|line| line.chars().all(|mark| mark == handshake.mark));
    let length = process::number_before(&report, " bytes read per connection");
    match marks.filter(|_| length.is_some_and(|length| length > OBJECT.size as f64)) {
        Some(marks) => Ok(marks.len()),
        None => Err(format!("s_time {option} did not get the object that way:\n{report}").into()),
    }
}
