//! The named experiments. `docs/benchmarks.md` gives the method of each.

mod download;
mod growth;
mod speed;
mod tls;
mod traffic;

use clap::ValueEnum;

pub use traffic::Traffic;

use crate::Result;
use crate::harness::Harness;
use crate::report::Table;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Experiment {
    /// Hits from RAM, against the peers
    Ram,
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
    /// io_uring against the thread pool
    Engines,
    /// One worker against two
    Workers,
    /// 100,000 entries against a million, then a tag purge of that million
    Entries,
    /// Memory for each idle connection, from 500 to 5,000
    Idle,
    /// Hits under 10,000 standing purges against none
    Purges,
    /// Memory and descriptors over many minutes with 5,000 connections
    Soak,
}

impl Experiment {
    pub fn defaults() -> Vec<Self> {
        Self::value_variants()
            .iter()
            .copied()
            .filter(|&experiment| experiment != Self::Soak)
            .collect()
    }

    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }

    pub fn run(self, harness: &Harness, options: &Traffic) -> Result<Table> {
        match self {
            Self::Ram => speed::ram(harness),
            Self::Ssd => speed::ssd(harness),
            Self::Tail => speed::tail(harness),
            Self::HitRatio => traffic::hit_ratio(harness),
            Self::Traffic => traffic::latency(harness, options),
            Self::Download => download::run(harness),
            Self::Tls => tls::run(harness),
            Self::Engines => speed::engines(harness),
            Self::Workers => speed::workers(harness),
            Self::Entries => growth::entries(harness),
            Self::Idle => growth::idle(harness),
            Self::Purges => growth::purges(harness),
            Self::Soak => traffic::soak(harness, options),
        }
    }
}
