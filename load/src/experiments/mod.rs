//! The named experiments. `docs/benchmarks.md` gives the method of each.

mod ageing;
mod download;
mod growth;
mod handshakes;
mod hedge;
mod options;
mod regression;
mod replay;
mod shield;
mod speed;
mod tls;
mod traffic;
mod workers;

use clap::ValueEnum;

pub use options::{Options, positive};

use crate::Result;
use crate::harness::Harness;
use crate::report::Table;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Experiment {
    /// Hits from RAM, against the peers
    Ram,
    /// RAM hits with a browser's headers, and 304 answers, against nginx
    Browser,
    /// Fills, and hits from the SSD, against the peers
    Ssd,
    /// The latency of SSD hits while new objects are stored, against the peers
    Tail,
    /// Hit ratio, origin bytes and bytes written on Zipf with scans, against the peers
    HitRatio,
    /// Latency to p99.99 under a pattern or trace of your choice, against the peers
    Traffic,
    /// One large download, against fio on the same file
    Download,
    /// TLS and HTTP/2, against nginx
    Tls,
    /// TLS handshakes, full and resumed, against nginx
    Handshakes,
    /// A small origin through a cold start and an outage, against nginx and Varnish
    Shield,
    /// The latency of misses with and without `hedge`
    Hedge,
    /// io_uring against the thread pool
    Engines,
    /// Two workers against one, and against two processes
    Workers,
    /// 100,000 entries against a million, then a tag purge of that million
    Entries,
    /// Memory for each idle connection, from 500 to 5,000
    Idle,
    /// Hits under 10,000 standing purges against none
    Purges,
    /// Memory and descriptors over many minutes with 5,000 connections
    Soak,
    /// A cache after an hour of purges, expiry and kills, against a fresh one
    Ageing,
    /// Hit ratios on a --trace, against the peers and the simulator
    Replay,
    /// RAM hits, SSD hits and fills against the --baseline, with confidence intervals
    Regression,
}

impl Experiment {
    /// All but those that are long or need a file.
    pub fn defaults() -> Vec<Self> {
        let on_request = [Self::Soak, Self::Ageing, Self::Replay, Self::Regression];
        Self::value_variants().iter().copied().filter(|each| !on_request.contains(each)).collect()
    }

    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }

    pub fn run(self, harness: &Harness, options: &Options) -> Result<Table> {
        match self {
            Self::Ram => speed::ram(harness),
            Self::Ssd => speed::ssd(harness),
            Self::Tail => speed::tail(harness),
            Self::HitRatio => traffic::hit_ratio(harness),
            Self::Traffic => traffic::latency(harness, options),
            Self::Download => download::run(harness),
            Self::Tls => tls::run(harness),
            Self::Engines => speed::engines(harness),
            Self::Workers => workers::run(harness),
            Self::Entries => growth::entries(harness),
            Self::Idle => growth::idle(harness),
            Self::Purges => growth::purges(harness),
            Self::Browser => speed::browser(harness),
            Self::Handshakes => handshakes::run(harness),
            Self::Shield => shield::run(harness, options),
            Self::Hedge => hedge::run(harness),
            Self::Ageing => ageing::run(harness, options),
            Self::Replay => replay::run(harness, options),
            Self::Regression => regression::run(harness),
            Self::Soak => traffic::soak(harness, options),
        }
    }
}
