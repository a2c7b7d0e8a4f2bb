//! `tenure purge`

mod addresses;
mod delivery;

use std::time::Duration;

use futures_util::future::try_join_all;

use self::delivery::{EncodedPurge, PurgeDelivery};
use super::admin_client::{self, AdminAddress, TokenArgs};
use super::output::{self, CommandResult};
use crate::admin::PurgeForm;
use crate::{config, server};

const EXAMPLES: &str = "\
Examples:
  tenure purge http://img.example.com/avatars/42.jpg http://img.example.com/banners/42.jpg
  tenure purge --prefix http://img.example.com/avatars/ --soft
  tenure purge --tag user-42 --admin cache-1,cache-2,cache-3 --token-file admin.token
  tenure purge --all --admin caches.example.com --retry-for 1h

The exit status is 1 if any node was missed. Purging twice is harmless.";

/// Remove objects from one or more running proxies
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct PurgeArgs {
    #[command(flatten)]
    target: PurgeTargetArgs,

    /// Make the objects stale instead, so that they are revalidated
    #[arg(long)]
    soft: bool,

    /// The admin port of each node; repeat it, or separate them with commas. A name stands for all
    /// of its addresses
    #[arg(long, value_name = "NODE", env = "TENURE_ADMIN", default_value = admin_client::DEFAULT, value_delimiter = ',')]
    admin: Vec<AdminAddress>,

    /// Keep trying the nodes that are down for this long
    #[arg(long, value_name = "DURATION", default_value = "0s", value_parser = config::parse_wait)]
    retry_for: Duration,

    #[command(flatten)]
    credentials: TokenArgs,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct PurgeTargetArgs {
    /// Objects, as a client would ask for them
    url: Vec<String>,

    /// Everything whose URL starts like this
    #[arg(long, value_name = "URL")]
    prefix: Option<String>,

    /// Everything with this Surrogate-Key or Cache-Tag
    #[arg(long)]
    tag: Option<String>,

    /// Everything
    #[arg(long)]
    all: bool,
}

pub fn run(arguments: PurgeArgs) -> CommandResult {
    let PurgeTargetArgs { url: urls, prefix, tag, all } = arguments.target;
    let form = |url| PurgeForm {
        url,
        prefix: prefix.clone(),
        tag: tag.clone(),
        all,
        soft: arguments.soft,
    };
    let mut forms: Vec<_> = urls.into_iter().map(|url| form(Some(url))).collect();
    if forms.is_empty() {
        forms.push(form(None));
    }
    let mut purges = Vec::new();
    for form in forms {
        if let Some(warning) = form.warning("--prefix") {
            output::complain(format_args!("warning: {warning}"));
        }
        let json = serde_json::to_vec(&form)?.into();
        let label = form.url.or(form.prefix).unwrap_or_else(|| "the purge".to_owned());
        purges.push(EncodedPurge { label, json });
    }

    let delivery = PurgeDelivery::new(purges, arguments.credentials.token()?, arguments.retry_for);
    let names = arguments.admin.iter().map(|name| delivery.to(name));
    let missed = server::runtime()?.block_on(try_join_all(names))?.concat();
    if missed.is_empty() {
        return Ok(());
    }
    let (count, nodes) = (missed.len(), delivery.nodes.get());
    Err(format!("missed {count} of {nodes} nodes: {}", missed.join(",")).into())
}
