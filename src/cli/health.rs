//! `tenure health`

use super::admin_client::{self, AdminAddress};
use super::output::{self, CommandResult};
use crate::server;

const EXAMPLES: &str = "\
Examples:
  tenure health
  tenure health --admin cache-1:9180";

/// Exit with 0 if a running proxy is ready, for containers that have no curl
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct HealthArgs {
    /// The proxy's admin port
    #[arg(long, value_name = "NODE", env = "TENURE_ADMIN", default_value = admin_client::DEFAULT)]
    admin: AdminAddress,
}

pub fn run(HealthArgs { admin }: HealthArgs) -> CommandResult {
    let answer = server::runtime()?.block_on(admin.get("/readyz", None));
    answer.map_err(|why| format!("{admin} is not ready: {why}"))?;
    Ok(output::say("ready")?)
}
