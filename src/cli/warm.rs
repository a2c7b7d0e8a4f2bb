//! `tenure warm`

mod client;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead};
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use futures_util::{StreamExt, stream};
use http::{HeaderName, HeaderValue};
use indicatif::{ProgressBar, ProgressStyle};

use self::client::{AdminWarmer, PublicWarmer, WarmClient};
use super::admin_client::{AdminAddress, TokenArgs};
use super::output::{self, CommandResult};
use crate::proxy::WarmOutcome;
use crate::{config, server};

const EXAMPLES: &str = "\
Examples:
  tenure warm urls.txt --admin 127.0.0.1:9180
  tenure warm urls.txt --admin cache-1 --token-file admin.token --header 'Accept: image/avif'
  tenure warm urls.txt --proxy http://cache-1:8080 --concurrency 64
  grep avatars urls.txt | tenure warm - --admin localhost

The list has a URL or a path on each line; blank lines and # comments are skipped.
With --admin, even a full cache stores the objects. Without it they are requested as any client
would, and a full cache may refuse them. The exit status is 1 if any of them failed.";

/// URLs listed for each reason.
const URLS_SHOWN: usize = 5;

/// Fill a running proxy's cache from a list of URLs
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct WarmArgs {
    /// The list, or - for standard input
    list: PathBuf,

    /// Have the proxy with this admin port fetch the URLs itself, and store them even if it is full
    #[arg(long, value_name = "NODE")]
    admin: Option<AdminAddress>,

    #[command(flatten)]
    token: TokenArgs,

    /// Without --admin, send every request here, with its URL's host as Host [default: to the URL's host]
    #[arg(long, value_name = "URL")]
    proxy: Option<String>,

    /// Requests in progress at once
    #[arg(short = 'j', long, value_name = "N", default_value = "16")]
    concurrency: NonZeroU16,

    /// A header for every request, such as the Accept that picks a variant
    #[arg(short = 'H', long, value_name = "NAME: VALUE", value_parser = header)]
    header: Vec<(HeaderName, HeaderValue)>,

    /// Certificates to trust instead of the system's
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
}

fn header(text: &str) -> Result<(HeaderName, HeaderValue), &'static str> {
    let parse = |(name, value): (&str, &str)| name.parse().ok().zip(value.trim().parse().ok());
    text.split_once(':').and_then(parse).ok_or("write it as 'Name: value'")
}

pub fn run(arguments: WarmArgs) -> CommandResult {
    let WarmArgs { list, admin, token, proxy, concurrency, header, ca_file } = arguments;
    let urls = read_list(&list).map_err(|error| format!("{}: {error}", list.display()))?;
    if urls.is_empty() {
        return Err(format!("{} lists no URLs", list.display()).into());
    }
    let client = &match admin {
        Some(address) => WarmClient::Admin(AdminWarmer::new(address, token.token()?)),
        None => WarmClient::Public(PublicWarmer::new(ca_file)),
    };
    let (proxy, headers) = (proxy.as_deref(), &header.into_iter().collect());
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len}, {eta} left")?;
    let progress = ProgressBar::new(urls.len() as u64).with_style(style);
    let mut totals = WarmTotals::default();
    server::runtime()?.block_on(async {
        let warm = |url| async move { (url, client.warm(url, proxy, headers).await) };
        let urls = stream::iter(urls.iter().map(String::as_str));
        let mut outcomes = urls.map(warm).buffer_unordered(concurrency.get().into());
        while let Some((url, outcome)) = outcomes.next().await {
            totals.count(url, outcome);
            progress.inc(1);
        }
    });
    progress.finish_and_clear();
    totals.report(matches!(client, WarmClient::Admin(_)), urls.len())
}

fn read_list(path: &Path) -> io::Result<Vec<String>> {
    let source: Box<dyn io::Read> =
        if path == "-" { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut urls = Vec::new();
    for (number, line) in (1u64..).zip(config::text::reader(source).split(b'\n')) {
        let line = String::from_utf8(line?).map_err(|_| {
            io::Error::other(format!(
                "line {number} is not UTF-8 or UTF-16; save the file as UTF-8"
            ))
        })?;
        let is_url = |text: &&str| !text.is_empty() && !text.starts_with('#');
        urls.extend(line.split('\r').map(str::trim).filter(is_url).map(str::to_owned));
    }
    Ok(urls)
}

type UrlsByReason<'a> = BTreeMap<String, Vec<&'a str>>;

#[derive(Default)]
struct WarmTotals<'a> {
    stored: usize,
    stored_bytes: u64,
    already_stored: usize,
    not_cacheable: UrlsByReason<'a>,
    failed: UrlsByReason<'a>,
}

impl<'a> WarmTotals<'a> {
    fn count(&mut self, url: &'a str, outcome: WarmOutcome) {
        match outcome {
            WarmOutcome::Stored { bytes } => {
                self.stored += 1;
                self.stored_bytes += bytes;
            }
            WarmOutcome::AlreadyStored => self.already_stored += 1,
            WarmOutcome::NotCacheable { reason } => {
                self.not_cacheable
                    .entry(format!("not cacheable ({reason})"))
                    .or_default()
                    .push(url);
            }
            WarmOutcome::Failed { reason } => self.failed.entry(reason).or_default().push(url),
        }
    }

    /// Only the admin port can confirm that what was fetched has been stored.
    fn report(&self, is_confirmed: bool, total: usize) -> CommandResult {
        let Self { stored, already_stored, .. } = self;
        let count = |urls: &UrlsByReason| urls.values().map(Vec::len).sum::<usize>();
        let (not_cacheable, failed) = (count(&self.not_cacheable), count(&self.failed));
        let (verb, size) =
            (if is_confirmed { "stored" } else { "fetched" }, ByteSize(self.stored_bytes));
        output::say(format_args!(
            "{stored} {verb} ({size}), {already_stored} already stored, {failed} failed, \
             {not_cacheable} not cacheable"
        ))?;
        if !is_confirmed && *stored > 0 {
            output::complain(
                "a full cache may refuse what was fetched; with --admin it stores it all",
            );
        }
        for (reason, urls) in self.not_cacheable.iter().chain(&self.failed) {
            output::complain(format_args!("{} {}:", urls.len(), output::harmless(reason)));
            for url in urls.iter().take(URLS_SHOWN) {
                output::complain(format_args!("  {}", output::harmless(url)));
            }
            if urls.len() > URLS_SHOWN {
                output::complain(format_args!("  and {} more", urls.len() - URLS_SHOWN));
            }
        }
        if failed == 0 { Ok(()) } else { Err(format!("{failed} of {total} URLs failed").into()) }
    }
}
