//! tenure, with checksums and metrics on as always, and nothing tuned.

use std::path::Path;
use std::process::Command;

use super::setup::{Ports, Settings, Setup};
use crate::object::Object;
use crate::{KIB, Result};

pub fn command(setup: &Setup, binary: &Path) -> Result<Command> {
    let Setup { shared_memory, origin, .. } = setup;
    let Ports { plain, secure, admin } = setup.ports;
    let Settings { disk, memory, object, workers, io, tls, shield, origin_concurrency, hedge } =
        setup.settings;
    let [disk, memory, object] = [disk, memory, object].map(|bytes| bytes / KIB);
    let mut listen = format!("  - 127.0.0.1:{plain}\n");
    if tls {
        let files = "{certificate: certificate.pem, key: key.pem}";
        listen += &format!("  - {{address: '127.0.0.1:{secure}', tls: {files}}}\n");
    }
    let (mut origin_keys, mut route_keys) = (String::new(), "");
    if shield {
        origin_keys += &format!(", health_check: {{path: {}, interval: 1s}}", Object::PROBE);
        route_keys = ", stale: {while_revalidate: 1h, if_error: 1h}";
    }
    if let Some(limit) = origin_concurrency {
        origin_keys += &format!(", concurrency: {limit}");
    }
    if hedge {
        origin_keys += ", hedge: true";
    }
    let yaml = format!(
        "listen:
{listen}
workers: {workers}
admin: {{listen: '127.0.0.1:{admin}'}}
storage:
  devices: [{{path: cache/tenure.dat, size: {disk}KiB}}]
  memory: {memory}KiB
  shared_memory: {shared_memory:?}
  average_entry_size: {object}KiB
  io: {io}
origins:
  images: {{url: 'http://127.0.0.1:{origin}'{origin_keys}}}
routes:
  - {{origin: images{route_keys}}}
"
    );
    let mut command = Command::new(binary);
    command.args(["serve", "--config"]).arg(setup.write("tenure.yaml", &yaml)?);
    Ok(command)
}
