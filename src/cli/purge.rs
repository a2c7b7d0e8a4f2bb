//! `tenure purge`

use bytes::Bytes;
use futures_util::{StreamExt, stream};

use super::admin_client::{self, AdminAddress, TokenArgs};
use super::output::{self, CommandResult};
use crate::admin::PurgeForm;
use crate::server;

const EXAMPLES: &str = "\
Examples:
  tenure purge http://img.example.com/avatars/42.jpg
  tenure purge --prefix http://img.example.com/avatars/ --soft
  tenure purge --tag user-42 --admin cache-1,cache-2,cache-3 --token-file admin.token
  tenure purge --all

The exit status is 1 if any node was missed. Purging twice is harmless.";

/// Nodes asked at once: a fleet in a few rounds, well within the usual limit of open files.
const AT_ONCE: usize = 128;

/// Remove objects from one or more running proxies
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct PurgeArgs {
    #[command(flatten)]
    target: PurgeTargetArgs,

    /// Make the objects stale instead, so that they are revalidated
    #[arg(long)]
    soft: bool,

    /// The admin port of each node; repeat it, or separate them with commas
    #[arg(long, value_name = "NODE", env = "TENURE_ADMIN", default_value = admin_client::DEFAULT, value_delimiter = ',')]
    admin: Vec<AdminAddress>,

    #[command(flatten)]
    credentials: TokenArgs,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct PurgeTargetArgs {
    /// One object, as a client would ask for it
    url: Option<String>,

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
    let PurgeTargetArgs { url, prefix, tag, all } = arguments.target;
    let form = PurgeForm { url, prefix, tag, all, soft: arguments.soft };
    let (form, token) = (Bytes::from(serde_json::to_vec(&form)?), arguments.credentials.token()?);
    let purge = async |node: &AdminAddress| {
        let answer = node.post("/purge", token.as_ref(), form.clone()).await?;
        // The proxy's own port would pass the request to an origin, which might well say 200.
        match serde_json::from_slice::<serde_json::Value>(&answer) {
            Ok(answer) if answer["purged"] == true => Ok(()),
            _ => Err("it did not confirm the purge; is this the admin port?".to_owned()),
        }
    };
    let nodes = &arguments.admin;
    let outcomes = stream::iter(nodes).map(purge).buffered(AT_ONCE).collect::<Vec<_>>();

    let mut missed = Vec::new();
    for (node, outcome) in nodes.iter().zip(server::runtime()?.block_on(outcomes)) {
        match outcome {
            Ok(()) => output::say(format_args!("{node}: purged"))?,
            Err(why) => {
                output::complain(format_args!("{node}: {why}"));
                missed.push(node.to_string());
            }
        }
    }
    if missed.is_empty() {
        return Ok(());
    }
    Err(format!("missed {} of {} nodes: {}", missed.len(), nodes.len(), missed.join(",")).into())
}
