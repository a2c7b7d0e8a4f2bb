//! `tenure serve`

use std::error::Error;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::ArgMatches;
use clap::parser::ValueSource;

use super::admin_client;
use super::output::{self, CommandResult};
use crate::config::{self, Config};
use crate::server::{self, ServerOptions};

const EXAMPLES: &str = "\
Examples:
  tenure serve --origin https://img.example.com
  tenure serve --origin http://127.0.0.1:9000 --listen 0.0.0.0:80 --cache-dir /mnt/ssd --size 500GiB
  tenure serve --config /etc/tenure/tenure.yaml
  tenure serve --config /etc/tenure/tenure.yaml --take-over

Signals:
  TERM, INT   Finish the responses in progress, write a checkpoint and exit
  HUP         Reload routes, origins, certificates and the token; reopen the access log
  USR1        Reopen the access log
  USR2        Run this command again with --take-over, to upgrade";

/// The options that stand in for a file.
const WITHOUT_FILE: [&str; 6] =
    ["origin", "listen", "cache_dir", "size", "admin_listen", "token_file"];

/// Run the proxy in the foreground
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct ServeArgs {
    /// The YAML settings
    #[arg(short, long, value_name = "FILE", env = "TENURE_CONFIG")]
    config: Option<PathBuf>,

    /// Replace the process that is running on the same devices, without refusing a connection
    #[arg(long)]
    take_over: bool,

    /// After a start, take purges for this long before serving clients; see `purge --retry-for`
    #[arg(long, value_name = "DURATION", env = "TENURE_WAIT_FOR_PURGES", default_value = "0s", value_parser = config::parse_wait)]
    wait_for_purges: Duration,

    #[command(flatten, next_help_heading = "Without a file")]
    origin_args: OriginArgs,
}

#[derive(clap::Args)]
struct OriginArgs {
    /// The one origin to cache
    #[arg(long, value_name = "URL", env = "TENURE_ORIGIN")]
    origin: Option<String>,

    /// Where clients connect [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDRESS", env = "TENURE_LISTEN", value_parser = config::socket_address)]
    listen: Option<SocketAddr>,

    /// The folder of the cache file [default: ~/.cache/tenure]
    #[arg(long, value_name = "FOLDER", env = "TENURE_CACHE_DIR")]
    cache_dir: Option<PathBuf>,

    /// The size of the cache file [default: 1GiB]
    #[arg(long, env = "TENURE_SIZE", value_parser = config::parse_size)]
    size: Option<u64>,

    /// The admin port; beyond loopback it needs a token [default: 127.0.0.1:9180]
    #[arg(long, value_name = "ADDRESS", env = "TENURE_ADMIN_LISTEN", value_parser = config::socket_address)]
    admin_listen: Option<SocketAddr>,

    /// A file that holds the admin token
    #[arg(long, value_name = "FILE", env = "TENURE_TOKEN_FILE")]
    token_file: Option<PathBuf>,
}

pub fn run(mut arguments: ServeArgs, matches: &ArgMatches) -> CommandResult {
    arguments.choose_source(matches)?;
    output::log_to_stderr();
    let config = arguments.settings()?;
    let ServeArgs { take_over, wait_for_purges, .. } = arguments;
    let load_config = Arc::new(move || arguments.settings().map_err(|error| error.to_string()));
    let options =
        ServerOptions { config, load_config: Some(load_config), take_over, wait_for_purges };
    Ok(server::run(options, |_| {})?)
}

impl ServeArgs {
    /// A file excludes the other options, but a flag overrules a variable: a container image sets
    /// variables that its user did not choose.
    fn choose_source(&mut self, matches: &ArgMatches) -> CommandResult {
        let Some((_, given)) = matches.subcommand().filter(|_| self.config.is_some()) else {
            return Ok(());
        };
        let typed = |name: &str| given.value_source(name) == Some(ValueSource::CommandLine);
        if typed("origin") && !typed("config") {
            self.config = None;
        } else if let Some(name) = WITHOUT_FILE.into_iter().find(|name| typed(name)) {
            let flag = name.replace('_', "-");
            return Err(format!("--{flag} cannot be used with --config: set it in the file").into());
        }
        Ok(())
    }

    fn settings(&self) -> Result<Config, Box<dyn Error>> {
        if let Some(file) = &self.config {
            let config = Config::load(file)?;
            config::warnings(file).iter().for_each(|warning| tracing::warn!("{warning}"));
            return Ok(config);
        }
        let OriginArgs { origin, listen, cache_dir, size, admin_listen, token_file } =
            &self.origin_args;
        let origin =
            origin.as_ref().ok_or("say what to cache, with --origin URL or --config FILE")?;
        let mut config = Config::for_origin(origin, *listen, cache_dir.as_deref(), *size)?;
        config.admin.listen = admin_listen.unwrap_or(config.admin.listen);
        config.admin.token = token_file.as_deref().map(admin_client::read_token).transpose()?;
        if config.admin.token.is_none() && !config.admin.listen.ip().to_canonical().is_loopback() {
            return Err("--admin-listen beyond loopback needs --token-file".into());
        }
        Ok(config)
    }
}
