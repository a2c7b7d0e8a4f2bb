//! Benchmarks tenure beside nginx, Varnish and Traffic Server, all on loopback.

mod experiments;
mod generator;
mod group;
mod harness;
mod interrupt;
mod object;
mod origin;
mod parallel;
mod process;
mod proxies;
mod report;
mod request;
mod response;
mod stats;
mod steal;
mod trace;
mod workload;

use std::path::PathBuf;
use std::process::{Command, ExitCode};
use std::time::Instant;

use clap::Parser;

use experiments::{Experiment, Options, positive};
use harness::Harness;
use proxies::Product;
use steal::CpuTimes;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

/// Benchmarks tenure beside nginx, Varnish and Traffic Server, all on loopback
#[derive(Parser)]
struct Arguments {
    /// What to run [default: all but regression, replay, soak and ageing]
    experiments: Vec<Experiment>,
    /// The binary to measure [default: this checkout, built with --release]
    #[arg(long, env = "TENURE", value_name = "FILE")]
    tenure: Option<PathBuf>,
    /// Another build of tenure, for `regression`. It also runs beside the peers
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// Where the tables and charts go. The caches are made here too, so it must be on the SSD
    #[arg(long, default_value = "target/load", value_name = "FOLDER")]
    output: PathBuf,
    /// Multiplies durations and the numbers of objects
    #[arg(long, default_value_t = 1.0, value_parser = positive)]
    scale: f64,
    /// Products to leave out
    #[arg(long, value_delimiter = ',', value_name = "PRODUCTS")]
    skip: Vec<Product>,
    #[command(flatten, next_help_heading = "Options of single experiments")]
    options: Options,
}

fn main() -> ExitCode {
    match run(Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("tenure-load: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: Arguments) -> Result<()> {
    let Arguments { mut experiments, tenure, baseline, output, scale, skip, options } = arguments;
    if experiments.is_empty() {
        experiments = Experiment::defaults();
    }
    let tenure = tenure.map_or_else(build, Ok)?;
    interrupt::listen()?;
    std::fs::create_dir_all(&output).map_err(|error| format!("{}: {error}", output.display()))?;
    let harness = Harness::new(tenure, baseline, output.canonicalize()?, scale, skip)?;
    let mut failed = Vec::new();
    for experiment in experiments {
        let (name, started) = (experiment.name(), Instant::now());
        let times = CpuTimes::now();
        let mut table = match experiment.run(&harness, &options) {
            Ok(table) => table,
            Err(error) => {
                interrupt::check()?;
                eprintln!("{name}: {error}\n");
                failed.push(name);
                continue;
            }
        };
        if let Some(stolen) = times.and_then(|times| times.stolen_until(CpuTimes::now()?)) {
            table.note(format!("The host withheld {stolen:.0} % of the CPU time that was wanted."));
        }
        for failure in harness.failures().drain(..) {
            table.note(format!("**Incomplete.** {failure}"));
            failed.push(name.clone());
        }
        println!("{}", table.markdown());
        std::fs::write(output.join(format!("{name}.md")), table.markdown())?;
        std::fs::write(output.join(format!("{name}.svg")), table.svg())?;
        let (seconds, folder) = (started.elapsed().as_secs(), output.display());
        eprintln!("{name} took {seconds} s and wrote {folder}/{name}.md and .svg\n");
    }
    failed.dedup();
    if failed.is_empty() { Ok(()) } else { Err(format!("failed: {}", failed.join(", ")).into()) }
}

/// Builds the product, so that a stale binary is never measured by accident.
fn build() -> Result<PathBuf> {
    let cargo =
        std::env::var_os("CARGO").ok_or("name the binary with --tenure, or use cargo run")?;
    if !Command::new(cargo).args(["build", "--release", "--package", "tenure"]).status()?.success()
    {
        return Err("tenure did not build".into());
    }
    let this = std::env::current_exe()?;
    let target = this.ancestors().nth(2).ok_or("name the binary with --tenure")?;
    Ok(target.join("release/tenure"))
}
