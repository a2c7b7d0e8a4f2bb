//! `tenure inspect`

use std::time::Duration;

use bytesize::ByteSize;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::admin_client::{self, AdminAddress, TokenArgs};
use super::output::{self, CommandResult};
use crate::proxy::{Inspection, Variant};
use crate::server;

const EXAMPLES: &str = "\
Examples:
  tenure inspect http://img.example.com/avatars/42.jpg
  tenure inspect http://img.example.com/big.parquet --admin cache-1 --token-file admin.token

For JSON, ask the admin port itself: GET /inspect?url=URL";

/// Runs of stored bytes that are listed; a line of more would not be read.
const RUNS_SHOWN: usize = 8;

/// Say what a running proxy has stored for a URL, or why it has not
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct InspectArgs {
    /// The object, as a client would ask for it
    url: String,

    /// The proxy's admin port
    #[arg(long, value_name = "NODE", env = "TENURE_ADMIN", default_value = admin_client::DEFAULT)]
    admin: AdminAddress,

    #[command(flatten)]
    credentials: TokenArgs,
}

pub fn run(InspectArgs { url, admin, credentials }: InspectArgs) -> CommandResult {
    let target = format!("/inspect?url={}", utf8_percent_encode(&url, NON_ALPHANUMERIC));
    let token = credentials.token()?;
    let answer = server::runtime()?.block_on(admin.get(&target, token.as_ref()));
    let inspection = serde_json::from_slice(&answer.map_err(|why| format!("{admin}: {why}"))?)
        .map_err(|_| format!("{admin}: that was no inspection; is this the admin port?"))?;
    for line in describe(&inspection) {
        output::say(output::harmless(&line))?;
    }
    Ok(())
}

fn describe(inspection: &Inspection) -> Vec<String> {
    let Inspection { url, route, key, reason, variants, .. } = inspection;
    let state = match (variants.len(), reason) {
        (0, Some(reason)) => format!("not stored: {reason}"),
        (0, None) => "not stored".into(),
        (1, _) => "stored".into(),
        (count, _) => format!("stored in {count} variants"),
    };
    let mut lines =
        vec![format!("{url} is {state}."), format!("Its route is {route}, and its key is {key}")];
    for variant in variants {
        lines.extend([String::new(), freshness(variant), storage(variant)]);
        lines.extend(selection(variant));
        lines.extend(variant.headers.iter().map(|(name, value)| format!("  {name}: {value}")));
    }
    lines
}

fn selection(variant: &Variant) -> Option<String> {
    let header = |(name, value): &(String, String)| match value.as_str() {
        "" => format!("no {name}"),
        value => format!("{name}: {value}"),
    };
    let headers: Vec<_> = variant.selected_by.iter().map(header).collect();
    match (&headers[..], &variant.vary[..]) {
        ([], []) => None,
        // An older release tells only the names.
        ([], names) => Some(format!("It is chosen by {}.", names.join(", "))),
        (headers, _) => Some(format!("It is chosen by {}.", headers.join(" and "))),
    }
}

fn freshness(variant: &Variant) -> String {
    let span = |seconds| humantime::format_duration(Duration::from_secs(seconds));
    let size =
        variant.length.map_or("unknown length".into(), |length| ByteSize(length).to_string());
    let left = span(variant.fresh_for.unsigned_abs());
    let state = if variant.fresh_for > 0 {
        format!("fresh for another {left}")
    } else {
        format!("stale for {left}")
    };
    format!("A {} response of {size}, {} old and {state}.", variant.status, span(variant.age))
}

fn storage(variant: &Variant) -> String {
    let Variant { blocks, blocks_in_ram: ram, blocks_on_ssd: ssd, stored_bytes: runs, .. } =
        variant;
    let stored = ram.saturating_add(*ssd);
    match (*blocks, stored) {
        (0, _) => "It has no body.".into(),
        (_, 0) => "Only its headers are here.".into(),
        (1, _) => format!("Its body is {}.", if *ram > 0 { "in RAM" } else { "on SSD" }),
        _ if stored == *blocks => {
            format!("All {blocks} blocks are here: {ram} in RAM and {ssd} on SSD.")
        }
        _ => {
            let shown = runs.iter().take(RUNS_SHOWN).map(|(first, last)| format!("{first}-{last}"));
            let more = (runs.len() > RUNS_SHOWN).then(|| "and more".to_owned());
            let runs = shown.chain(more).collect::<Vec<_>>().join(", ");
            format!(
                "{stored} of {blocks} blocks are here, {ram} in RAM and {ssd} on SSD: bytes {runs}."
            )
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stale_and_partly_stored_object_is_put_in_plain_words() {
        let variant = Variant {
            status: 200,
            length: Some(1 << 20),
            age: 3700,
            fresh_for: -100,
            vary: Vec::new(),
            selected_by: Vec::new(),
            headers: Vec::new(),
            blocks: 4,
            blocks_in_ram: 1,
            blocks_on_ssd: 1,
            stored_bytes: vec![(0, 262_143), (786_432, 1_048_575)],
        };
        assert_eq!(
            freshness(&variant),
            "A 200 response of 1.0 MiB, 1h 1m 40s old and stale for 1m 40s."
        );
        assert_eq!(
            storage(&variant),
            "2 of 4 blocks are here, 1 in RAM and 1 on SSD: bytes 0-262143, 786432-1048575."
        );
    }
}
