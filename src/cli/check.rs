//! `tenure check`

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use indicatif::HumanCount;

use super::output::{self, CommandResult};
use crate::config::{self, Config, Device, Route};
use crate::origin::Origins;
use crate::route::Router;
use crate::telemetry::Metrics;
use crate::{disk, proxy, server};

const EXAMPLES: &str = "\
Examples:
  tenure check --config tenure.yaml
  tenure check --config /etc/tenure/tenure.yaml && systemctl reload tenure";

/// Validate a configuration and show what it will take, changing nothing
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct CheckArgs {
    /// The YAML settings
    #[arg(short, long, value_name = "FILE", env = "TENURE_CONFIG")]
    config: PathBuf,
}

pub fn run(CheckArgs { config: file }: CheckArgs) -> CommandResult {
    let (config, name) = (Config::load(&file)?, file.display());
    server::check_certificates(&config).map_err(|error| format!("{name}: {error}"))?;
    Origins::new(&config, &Metrics::new()).map_err(|error| format!("{name}: {error}"))?;
    Router::new(&config, "").load_client_keys().map_err(|error| format!("{name}: {error}"))?;

    output::say(format_args!("{name} is valid."))?;
    for (label, text) in summary(&config) {
        output::say(format_args!("  {label:<10} {text}"))?;
    }
    // These are not errors, since the file may be meant for another machine.
    let warnings = config::warnings(&file).into_iter().map(|warning| warning.to_string());
    let refusals = disk::check_devices(&config.storage).into_iter();
    let warnings = warnings
        .chain(refusals.map(|error| format!("`serve` will refuse to start here: {error}")))
        .chain(shortfalls(&config.storage.devices))
        .chain(missing_log_folder(&config));
    warnings.for_each(|warning| output::complain(format_args!("warning: {warning}")));
    Ok(())
}

fn summary(config: &Config) -> Vec<(&'static str, String)> {
    let (plan, storage) = (proxy::plan(config), &config.storage);
    let mut lines = Vec::new();
    for listener in &config.listen {
        let tls = if listener.tls.is_empty() { "" } else { " with TLS" };
        let header = if listener.proxy_protocol { ", PROXY protocol" } else { "" };
        lines.push(("Listen", format!("{}{tls}{header}", listener.address)));
    }
    let token = if config.admin.token.is_some() { " with a token" } else { "" };
    lines.push(("Admin", format!("{}{token}", config.admin.listen)));
    lines.extend(config.routes.iter().map(|route| ("Route", describe(route, config))));
    if config.partitions.len() > 1 {
        for partition in &config.partitions {
            let size = ByteSize((plan.disk_bytes as f64 * partition.share) as u64);
            lines.push(("Partition", format!("{}, {size}", partition.name)));
        }
    }
    for device in &storage.devices {
        lines.push(("Device", format!("{}, {}", device.path.display(), ByteSize(device.size))));
    }
    let (index, tier) = (ByteSize(plan.index_bytes), ByteSize(storage.memory));
    lines.extend([
        ("Disk", ByteSize(plan.disk_bytes).to_string()),
        ("Index", format!("{index} for {} entries", HumanCount(plan.entries))),
        ("RAM", format!("{} for the index and a RAM tier of {tier}", index + tier)),
    ]);
    lines
}

fn describe(route: &Route, config: &Config) -> String {
    let hosts = if route.hosts.is_empty() { "*".to_owned() } else { route.hosts.join(",") };
    let prefix = route.prefix.as_deref().unwrap_or("/");
    let suffixes = route.suffixes.iter().map(|suffix| format!("*{suffix}")).collect::<Vec<_>>();
    let origin = &config.origins[route.origin];
    let signed = if origin.s3.is_some() { ", signed" } else { "" };
    format!("{hosts}{prefix}{} to {}{signed}", suffixes.join(","), origin.name)
}

/// The file systems that have too little room for what their cache files do not yet take.
fn shortfalls(devices: &[Device]) -> Vec<String> {
    let mut needs: BTreeMap<u64, (&Path, u64)> = BTreeMap::new();
    for device in devices {
        let mut existing =
            device.path.ancestors().filter_map(|path| Some((path, fs::metadata(path).ok()?)));
        if let Some((path, found)) =
            existing.next().filter(|(_, found)| found.is_file() || found.is_dir())
        {
            let taken = if found.is_file() { found.blocks() * 512 } else { 0 };
            needs.entry(found.dev()).or_insert((path, 0)).1 += device.size.saturating_sub(taken);
        }
    }
    let shortfall = |(path, need): (&Path, u64)| {
        let room = rustix::fs::statvfs(path).ok()?;
        let (need, free) = (ByteSize(need), ByteSize(room.f_bavail.saturating_mul(room.f_frsize)));
        let path = path.display();
        (need > free)
            .then(|| format!("the cache needs {need} more at {path}, where {free} is free"))
    };
    needs.into_values().filter_map(shortfall).collect()
}

fn missing_log_folder(config: &Config) -> Option<String> {
    let folder = config.access_log.as_ref()?.path.as_ref()?.parent()?;
    (!folder.is_dir())
        .then(|| format!("the access log's folder {} does not exist", folder.display()))
}
