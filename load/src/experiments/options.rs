//! The command-line options that only some experiments read.

use std::path::PathBuf;

use crate::workload::Pattern;

#[derive(clap::Args)]
pub struct Options {
    /// traffic, soak: how popular each image is
    #[arg(long, default_value = "zipf")]
    pub pattern: Pattern,
    /// traffic, soak: how many images there are
    #[arg(long, default_value_t = 50_000, value_parser = clap::value_parser!(u64).range(1..=100_000_000))]
    pub images: u64,
    /// traffic, soak: sends each request when the last is answered, instead of at a rate
    #[arg(long, conflicts_with = "rate")]
    pub closed: bool,
    /// replay, traffic, soak: lines of `key` or `key size`, plain or gzipped
    #[arg(long, value_name = "FILE", conflicts_with_all = ["pattern", "images"])]
    pub trace: Option<PathBuf>,
    /// replay: how many requests to take from the start of the trace
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(1..))]
    pub requests: u32,
    /// replay: multiplies every object's size, so that a small trace overflows the cache
    #[arg(long, default_value_t = 1, value_name = "FACTOR", value_parser = clap::value_parser!(u16).range(1..))]
    pub size_factor: u16,
    /// replay, traffic, soak, ageing: the size of each cache; at least 256 except in replay
    #[arg(long, default_value_t = 512, value_name = "MIB", value_parser = clap::value_parser!(u32).range(8..))]
    pub disk: u32,
    /// traffic, soak, ageing: requests a second [default: 3000, 200 and 1000]
    #[arg(long, value_parser = positive)]
    pub rate: Option<f64>,
    /// soak, ageing: how long the run lasts [default: 20 and 60]
    #[arg(long, value_parser = positive)]
    pub minutes: Option<f64>,
    /// ageing: purges that match nothing [default: a million for each hour of the run]
    #[arg(long, value_name = "COUNT")]
    pub purges: Option<u32>,
    /// shield: how many requests may wait at the origin before it answers 503
    #[arg(long, default_value_t = 100, value_name = "REQUESTS")]
    pub origin_backlog: u32,
}

pub fn positive(text: &str) -> Result<f64, &'static str> {
    let number = text.parse().ok().filter(|number| (0.001..=1e6).contains(number));
    number.ok_or("expected a number from 0.001 to 1000000")
}
