//! One large download from the SSD, beside what fio reads from the same file.

use std::fs::File;
use std::ops::Range;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use rustix::fs::{SeekFrom, seek};

use crate::group::{LONG_ROUNDS, ProxyGroup};
use crate::harness::Harness;
use crate::proxies::ProxyKind::Tenure;
use crate::proxies::Settings;
use crate::report::{Better, Table};
use crate::workload::ObjectSet;
use crate::{MIB, Result, process};

pub fn run(harness: &Harness) -> Result<Table> {
    let mut table = Table::new("One large download", Better::Higher, &[("MiB/s", 0)]);
    let set = ObjectSet { first: 0, count: 1, size: harness.count(1024) * MIB };
    let case = format!("{} MiB", set.size / MIB);
    let mut group = ProxyGroup::of(harness, &[Tenure], Settings::on_ssd(2 * set.size))?;
    group.for_each(|proxy| harness.warm(proxy, set))?;
    group.rounds(LONG_ROUNDS, |proxy, _| {
        let run = harness.run_hits(proxy, set.once(), Duration::from_secs(60))?;
        let files = proxy.cache_files();
        let file = files.iter().find(|file| file.ends_with("tenure.dat")).ok_or("no cache file")?;
        for depth in [1, 16] {
            table.add(
                &case,
                &format!("fio, depth {depth}"),
                &[fio(file, depth, harness.seconds(1.0))?],
            );
        }
        table.add(&case, &proxy.name, &[run.stats.rate() * (set.size / MIB) as f64]);
        Ok(())
    })?;
    Ok(table)
}

/// MiB a second, in direct sequential reads of one block each.
fn fio(file: &Path, depth: u32, time: Duration) -> Result<f64> {
    /// The read bandwidth in KiB/s, in version 3 of the terse format.
    const BANDWIDTH_FIELD: usize = 6;
    let span = longest_written_span(file)?;
    let options = format!(
        "--name=read --readonly --rw=read --direct=1 --ioengine=libaio --bs=256k --iodepth={depth} \
         --offset={} --size={} --time_based --runtime={}ms --minimal --terse-version=3",
        span.start,
        span.end - span.start,
        time.as_millis().max(1)
    );
    let mut command = Command::new("fio");
    // Its buffers are then huge pages, like tenure's. Small ones can halve its rate.
    command.env("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1");
    let report = process::output(command.args(options.split(' ')).arg("--filename").arg(file))?;
    let bandwidth =
        report.split(';').nth(BANDWIDTH_FIELD).and_then(|field| field.parse::<f64>().ok());
    Ok(bandwidth.ok_or_else(|| format!("fio printed {report:?}"))? / 1024.0)
}

/// The file system answers for space that was never written without touching the SSD.
fn longest_written_span(path: &Path) -> Result<Range<u64>> {
    let file = File::open(path)?;
    let (mut longest, mut at) = (0..0, 0);
    while let Ok(start) = seek(&file, SeekFrom::Data(at)) {
        at = seek(&file, SeekFrom::Hole(start))?;
        longest = std::cmp::max_by_key(longest, start..at, |span| span.end - span.start);
    }
    Ok(longest)
}
