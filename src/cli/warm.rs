//! `tenure warm`

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{self, BufRead};
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use futures_util::{StreamExt, stream};
use http::header::HOST;
use http::{HeaderMap, HeaderName, HeaderValue, Uri};
use indicatif::{ProgressBar, ProgressStyle};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::fetch::{Fetched, Fetcher};
use super::output::{self, CommandResult};
use crate::{config, server};

const EXAMPLES: &str = "\
Examples:
  tenure warm urls.txt
  tenure warm urls.txt --proxy http://cache-1:8080 --concurrency 64
  tenure warm urls.txt --header 'Accept: image/avif'
  grep avatars urls.txt | tenure warm -

The list has a URL or a path on each line; blank lines and # comments are skipped.
The exit status is 1 if any of them failed.";

/// Where a bare path goes without `--proxy`.
const DEFAULT_PROXY: &str = "http://127.0.0.1:8080";

/// URLs listed for each cause of failure.
const FAILURES_SHOWN: usize = 5;

/// What a browser would encode in a URL that was typed, besides text that is not ASCII.
const UNSAFE: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

/// Fill a running proxy's cache from a list of URLs
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct WarmArgs {
    /// The list, or - for standard input
    list: PathBuf,

    /// Send every request here, with its URL's host as Host [default: to the URL's host]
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
    let list = &arguments.list;
    let urls = read_list(list).map_err(|error| format!("{}: {error}", list.display()))?;
    if urls.is_empty() {
        return Err(format!("{} lists no URLs", list.display()).into());
    }
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len}, {eta} left")?;
    let progress = ProgressBar::new(urls.len() as u64).with_style(style);
    let warmer = &Warmer { arguments: &arguments, fetchers: RefCell::default() };
    let mut tally = WarmTotals::default();
    server::runtime()?.block_on(async {
        let warmings = stream::iter(&urls).map(|url| async move { (url, warmer.warm(url).await) });
        let mut outcomes = warmings.buffer_unordered(arguments.concurrency.get().into());
        while let Some((url, outcome)) = outcomes.next().await {
            tally.count(url, outcome);
            progress.inc(1);
        }
    });
    progress.finish_and_clear();
    tally.report(urls.len())
}

fn read_list(path: &Path) -> io::Result<Vec<String>> {
    let source: Box<dyn io::Read> =
        if path == "-" { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut urls = Vec::new();
    for line in config::text::reader(source).lines() {
        let line = line?;
        let url = line.trim();
        if !url.is_empty() && !url.starts_with('#') {
            urls.push(url.to_owned());
        }
    }
    Ok(urls)
}

struct Warmer<'a> {
    arguments: &'a WarmArgs,
    /// By server.
    fetchers: RefCell<HashMap<String, Result<Fetcher, String>>>,
}

struct Warmed {
    was_stored: bool,
    bytes: u64,
}

impl Warmer<'_> {
    async fn warm(&self, url: &str) -> Result<Warmed, String> {
        const MALFORMED: &str = "neither a URL nor a path";
        let url: Uri =
            utf8_percent_encode(url, UNSAFE).to_string().parse().map_err(|_| MALFORMED)?;
        let mut headers: HeaderMap = self.arguments.header.iter().cloned().collect();
        let own_server = match (url.scheme(), url.authority()) {
            (Some(scheme), Some(host)) => {
                headers.entry(HOST).or_insert(host.as_str().parse().map_err(|_| MALFORMED)?);
                format!("{scheme}://{host}")
            }
            (None, None) if url.path().starts_with('/') => DEFAULT_PROXY.to_owned(),
            _ => return Err(MALFORMED.into()),
        };
        let server = match &self.arguments.proxy {
            Some(proxy) if proxy.contains("://") => proxy.clone(),
            Some(proxy) => format!("http://{proxy}"),
            None => own_server,
        };
        let connect = |server: &String| Fetcher::new(server, self.arguments.ca_file.clone());
        let fetcher =
            self.fetchers.borrow_mut().entry(server).or_insert_with_key(connect).clone()?;
        let query = url.query().map(|query| format!("?{query}")).unwrap_or_default();
        judge(&fetcher.get(&format!("{}{query}", url.path()), headers).await?)
    }
}

fn judge(fetched: &Fetched) -> Result<Warmed, String> {
    if !fetched.status.is_success() && !fetched.status.is_redirection() {
        return Err(format!("answered {}", fetched.status));
    }
    let values =
        fetched.headers.get_all("cache-status").iter().filter_map(|value| value.to_str().ok());
    let mut members = values.flat_map(|value| value.split(',')).map(str::trim);
    let ours = members.rfind(|member| member.starts_with("tenure;"));
    let ours = ours.ok_or("did not pass through tenure; name the proxy with --proxy")?;
    let was_stored = ours.split(';').any(|parameter| parameter.trim() == "hit");
    Ok(Warmed { was_stored, bytes: fetched.bytes })
}

#[derive(Default)]
struct WarmTotals<'a> {
    fetched: usize,
    fetched_bytes: u64,
    already_stored: usize,
    /// By cause.
    failures: BTreeMap<String, Vec<&'a str>>,
}

impl<'a> WarmTotals<'a> {
    fn count(&mut self, url: &'a str, outcome: Result<Warmed, String>) {
        match outcome {
            Ok(Warmed { was_stored: true, .. }) => self.already_stored += 1,
            Ok(Warmed { bytes, .. }) => {
                self.fetched += 1;
                self.fetched_bytes += bytes;
            }
            Err(cause) => self.failures.entry(cause).or_default().push(url),
        }
    }

    fn report(&self, total: usize) -> CommandResult {
        let Self { fetched, fetched_bytes, already_stored, failures } = self;
        let (size, failed) = (ByteSize(*fetched_bytes), total - fetched - already_stored);
        output::say(format_args!(
            "{fetched} fetched ({size}), {already_stored} already stored, {failed} failed"
        ))?;
        for (cause, urls) in failures {
            output::complain(format_args!("{} {}:", urls.len(), output::harmless(cause)));
            for url in urls.iter().take(FAILURES_SHOWN) {
                output::complain(format_args!("  {}", output::harmless(url)));
            }
            if urls.len() > FAILURES_SHOWN {
                output::complain(format_args!("  and {} more", urls.len() - FAILURES_SHOWN));
            }
        }
        if failed == 0 { Ok(()) } else { Err(format!("{failed} of {total} URLs failed").into()) }
    }
}
