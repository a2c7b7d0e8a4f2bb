//! `tenure simulate`

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use clap::{ArgGroup, value_parser};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::output::{self, CommandResult};
use crate::config::Optimize;
use crate::sim::{
    self, Capacity, FieldChoice, ReadOptions, ReportFormat, Separator, SimulatedPolicy, Sweep,
    Trace, TraceError, TraceRequest, Workload,
};

const EXAMPLES: &str = "\
Examples:
  tenure simulate --trace access.log --capacity 100GiB
  tenure simulate --trace access.log.1.gz access.log --capacity 8GiB..1TiB --svg curves.svg
  tenure simulate --trace export.csv --fields key=asset,size=octets --capacity 1TiB --optimize bytes
  tenure simulate --trace keys.txt --capacity 2000 --policy generational,arc,belady --output json
  tenure simulate --workload hotspot:80/20 --capacity 500..4000";

/// Generated requests between two updates of the progress bar.
const PROGRESS_STEP: usize = 1 << 16;

/// Replay a trace or an access log, and compare policies and capacities
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, group(ArgGroup::new("traffic").required(true)))]
pub struct SimulateArgs {
    /// Access logs, CSV, or lines of `key` or `key size`; plain, gzip, zstd or xz; - is standard input
    #[arg(long, group = "traffic", value_name = "FILE", num_args = 1..)]
    trace: Vec<PathBuf>,
    /// The fields of a layout that is not recognised, by name or column number. The roles are key, size, host, query, request, method, status and range
    #[arg(long, conflicts_with = "workload", value_name = "ROLE=FIELD", value_delimiter = ',')]
    fields: Vec<FieldChoice>,
    /// What separates the trace's columns [default: detected]
    #[arg(long, conflicts_with = "workload", ignore_case = true)]
    separator: Option<Separator>,
    /// Generated traffic: hotspot[:80/20], zipf[:0.9], uniform, scan or loop
    #[arg(long, group = "traffic", value_name = "SHAPE")]
    workload: Option<Workload>,
    /// Entries, or bytes with a unit; a list; LOW..HIGH doubles from one to the other
    #[arg(long, required = true, value_delimiter = ',')]
    capacity: Vec<Sweep>,
    /// The first five are those that the proxy can run
    #[arg(
        long,
        value_delimiter = ',',
        ignore_case = true,
        default_value = "generational,lru,arc,s3-fifo"
    )]
    policy: Vec<SimulatedPolicy>,
    /// What `generational` aims for when objects differ in size
    #[arg(long, value_name = "AIM", ignore_case = true, default_value = "balanced")]
    optimize: Optimize,
    /// How to print the results
    #[arg(long, value_name = "FORMAT", ignore_case = true, default_value = "table")]
    output: ReportFormat,
    /// Also draw hit ratio against capacity into this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// The workload's distinct keys
    #[arg(long, conflicts_with = "trace", default_value_t = 10_000, value_parser = value_parser!(u64).range(2..))]
    keys: u64,
    /// The workload's length
    #[arg(long, conflicts_with = "trace", default_value_t = 1_000_000, value_parser = value_parser!(u64).range(1..))]
    requests: u64,
    /// The workload's random seed
    #[arg(long, conflicts_with = "trace", default_value_t = 1)]
    seed: u64,
}

type RequestStream = Box<dyn Iterator<Item = Result<TraceRequest, String>> + Send>;

pub fn run(arguments: SimulateArgs) -> CommandResult {
    let capacities: Vec<Capacity> =
        arguments.capacity.iter().flat_map(|sweep| sweep.capacities()).collect();
    let counts_bytes = capacities.iter().any(|capacity| capacity.is_bytes());
    if counts_bytes && !capacities.iter().all(|capacity| capacity.is_bytes()) {
        return Err("--capacity: give every capacity a unit (bytes), or none (entries)".into());
    }
    if arguments
        .svg
        .as_ref()
        .is_some_and(|svg| arguments.trace.iter().any(|trace| is_same_file(svg, trace)))
    {
        return Err("--svg: the picture would overwrite the trace".into());
    }

    let progress = ProgressBar::no_length().with_finish(ProgressFinish::AndClear);
    let (requests, subject) = match arguments.workload {
        Some(_) if counts_bytes => {
            return Err(
                "--capacity: a workload's keys have no sizes, so count entries: leave out the unit"
                    .into(),
            );
        }
        Some(workload) => (generated(workload, &arguments, &progress)?, workload.to_string()),
        None => {
            let (fields, separator) = (arguments.fields.clone(), arguments.separator);
            let options = ReadOptions { needs_sizes: counts_bytes, fields, separator };
            (read(&arguments.trace, options, &progress)?, file_names(&arguments.trace))
        }
    };
    let replayed = sim::replay(requests, &arguments.policy, &capacities, arguments.optimize);
    progress.finish_and_clear();
    let sim::Replayed { results, objects } = replayed?;
    if results.iter().any(|result| result.requests == 0) {
        return Err(format!(
            "{subject}: there are no requests (in a log, only GETs answered 200 or 206 count)"
        )
        .into());
    }
    if arguments.workload.is_none() {
        output::complain(objects);
    }

    // The figures come first, so that a long replay is not lost to a picture that cannot be saved.
    output::say(sim::report(&results, arguments.output)?)?;
    if let Some(path) = &arguments.svg {
        fs::write(path, sim::chart(&results, &subject))
            .map_err(|error| format!("{}: cannot be written: {error}", path.display()))?;
    }
    Ok(())
}

fn generated(
    workload: Workload,
    arguments: &SimulateArgs,
    progress: &ProgressBar,
) -> Result<RequestStream, String> {
    show(progress, Some(arguments.requests))?;
    let progress = progress.clone();
    let requests = workload.requests(arguments.keys, arguments.requests, arguments.seed);
    Ok(Box::new(requests.enumerate().map(move |(turn, request)| {
        if turn % PROGRESS_STEP == 0 {
            progress.set_position(turn as u64);
        }
        Ok(request)
    })))
}

/// The files one after another. A missing one is reported before the first is replayed.
fn read(
    paths: &[PathBuf],
    options: ReadOptions,
    progress: &ProgressBar,
) -> Result<RequestStream, String> {
    let mut length = Some(0);
    for path in paths {
        let file = (path != "-")
            .then(|| fs::metadata(path))
            .transpose()
            .map_err(|error| labelled(path, TraceError::from(error)))?;
        length = length.zip(file.filter(|file| file.is_file())).map(|(sum, file)| sum + file.len());
    }
    show(progress, length)?;
    let (paths, progress) = (paths.to_vec(), progress.clone());
    Ok(Box::new(paths.into_iter().flat_map(move |path| -> RequestStream {
        let mut trace = match open(&path, options.clone(), &progress) {
            Ok(trace) => trace,
            Err(error) => return Box::new(std::iter::once(Err(labelled(&path, error)))),
        };
        let progress = progress.clone();
        Box::new(std::iter::from_fn(move || {
            let request = trace.next();
            if request.is_none() {
                progress.suspend(|| output::complain(labelled(&path, trace.counts())));
            }
            Some(request?.map_err(|error| labelled(&path, error)))
        }))
    })))
}

fn open(
    path: &Path,
    options: ReadOptions,
    progress: &ProgressBar,
) -> Result<Trace<'static>, TraceError> {
    let source: Box<dyn Read + Send> =
        if path == "-" { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    Trace::open(progress.wrap_read(source), options)
}

/// The bar draws only on a terminal. A pipe has no length, so its bytes are counted instead.
fn show(progress: &ProgressBar, length: Option<u64>) -> Result<(), String> {
    let template = if length.is_some() {
        "{wide_bar} {percent:>3} %, {eta} left"
    } else {
        "{spinner} {bytes} read"
    };
    progress.set_style(ProgressStyle::with_template(template).map_err(|error| error.to_string())?);
    progress.set_length(length.unwrap_or_default());
    Ok(())
}

fn labelled(path: &Path, message: impl Display) -> String {
    if path == "-" {
        format!("standard input: {message}")
    } else {
        format!("{}: {message}", path.display())
    }
}

fn file_names(paths: &[PathBuf]) -> String {
    let name = |path: &PathBuf| match path.file_name() {
        Some(name) if path != "-" => name.to_string_lossy().into_owned(),
        _ => "standard input".to_owned(),
    };
    paths.iter().map(name).collect::<Vec<_>>().join(", ")
}

fn is_same_file(one: &Path, other: &Path) -> bool {
    use std::os::unix::fs::MetadataExt;
    let identity = |path| fs::metadata(path).map(|file| (file.dev(), file.ino())).ok();
    identity(one).is_some_and(|one| Some(one) == identity(other))
}
