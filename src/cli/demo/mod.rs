//! `tenure demo`

mod origin;
mod picture;
mod traffic;

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::time::Duration;

use super::output::{self, CommandResult};
use crate::config::Config;
use crate::server::{self, Addresses, ServerError, ServerOptions};
use origin::DemoOrigin;

const EXAMPLES: &str = "\
Examples:
  tenure demo

Everything stays on loopback, and the cache is removed on exit.";

const SETTINGS: &str = include_str!("settings.yaml");

/// Run a sample image origin, the proxy and light traffic, with nothing to set up
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct DemoArgs {}

pub fn run(_: DemoArgs) -> CommandResult {
    output::log_to_stderr();
    let folder =
        TempFolder::new().map_err(|error| format!("cannot make a temporary folder: {error}"))?;
    let origin = DemoOrigin::open()?;
    let settings = SETTINGS.replace("{origin}", &origin.address.to_string());
    let mut config = Config::from_yaml(&settings, &folder.0)?;
    config.workers = config.workers.min(2);
    loop {
        let options = ServerOptions {
            config: config.clone(),
            load_config: None,
            take_over: false,
            wait_for_purges: Duration::ZERO,
        };
        match server::run(options, |addresses| begin(&addresses, &origin)) {
            Err(ServerError::AddressInUse(taken)) if taken.port() != 0 => {
                let ours = [&mut config.admin.listen, &mut config.listen[0].address];
                ours.into_iter()
                    .filter(|address| **address == taken)
                    .for_each(|address| address.set_port(0));
            }
            outcome => return Ok(outcome?),
        }
    }
}

fn begin(addresses: &Addresses, origin: &DemoOrigin) {
    let (proxy, admin) = (addresses.clients[0], addresses.admin);
    origin.link_to_status_page(admin);
    tokio::task::spawn_local(traffic::run(proxy));
    let message = format!(
        "
tenure is caching a sample image origin, under light traffic.

  Status page  http://{admin}/
  Gallery      http://{proxy}/

Try, in another terminal:

  curl -sI http://{proxy}/images/1.png
  tenure inspect http://{proxy}/images/1.png --admin {admin}
  tenure purge --tag album-1 --admin {admin}

Ctrl-C stops it and removes its cache."
    );
    if let Err(error) = output::say(message) {
        tracing::warn!("cannot print the demo's addresses: {error}");
    }
}

/// A private folder that is removed when this is dropped.
struct TempFolder(PathBuf);

impl TempFolder {
    fn new() -> io::Result<Self> {
        let path = std::env::temp_dir().join(format!("tenure-demo-{:016x}", fastrand::u64(..)));
        DirBuilder::new().mode(0o700).create(&path)?;
        Ok(Self(path))
    }
}

impl Drop for TempFolder {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_dir_all(&self.0) {
            tracing::warn!("cannot remove {}: {error}", self.0.display());
        }
    }
}
