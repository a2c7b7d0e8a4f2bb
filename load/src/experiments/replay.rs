//! A trace replayed over HTTP through each proxy, beside the simulator's result for it.

use std::collections::HashSet;
use std::io::{BufWriter, Write};
use std::process::Command;
use std::time::Duration;

use super::options::Options;
use crate::generator::{Generator, Schedule};
use crate::group::ProxyGroup;
use crate::harness::Harness;
use crate::object::Object;
use crate::proxies::ProxyKind::{Nginx, Tenure, TrafficServer, Varnish};
use crate::proxies::{MIN_COMMON_DISK, Proxy, Settings, Tuning};
use crate::report::{Better, Table, figure};
use crate::{KIB, MIB, Result, process, trace};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
/// nginx is limited to a number of entries, so the room that it takes varies during the run.
const DISK_SAMPLES: usize = 20;

pub fn run(harness: &Harness, options: &Options) -> Result<Table> {
    let path = options.trace.as_ref().ok_or("it needs --trace FILE")?;
    let mut objects = trace::read(path)?;
    objects.truncate(harness.count(options.requests.into()) as usize);
    for object in &mut objects {
        object.size = object.size.saturating_mul(options.size_factor.into());
    }
    let disk = u64::from(options.disk) * MIB;
    let Some(lru_entries) = mean_lru_entries(&objects, disk) else {
        let advice = "use a smaller --disk, more --requests or a --size-factor";
        return Err(format!("the objects all fit in {} MiB; {advice}", options.disk).into());
    };
    let summary = summarise(&objects, options);
    eprintln!("{summary}");

    let columns = [
        ("Hits, %", 1),
        ("Byte hits, %", 1),
        ("Failed requests", 0),
        ("Written, MiB", 0),
        ("Median on disk, MiB", 0),
    ];
    let mut table = Table::new("A trace replayed at equal disk size", Better::Higher, &columns);
    table.note(summary);
    let mut kinds = vec![Nginx(Tuning::Bounded { entries: lru_entries }), Varnish];
    if disk >= MIN_COMMON_DISK {
        kinds.push(TrafficServer);
    } else {
        table.note("Traffic Server is left out, since it needs a larger volume.".into());
    }
    kinds.push(Tenure);
    // Little RAM, which would otherwise add to the capacity. The indexes have room for a cache of
    // small objects, so that the disk is the only limit.
    let object = (disk / lru_entries / 8).clamp(4 * KIB, 16 * KIB);
    let settings = Settings { disk, memory: (disk / 16).max(MIB), object, ..Settings::IN_RAM };
    let mut capacity = disk;
    ProxyGroup::of(harness, &kinds, settings)?.for_each(|proxy| {
        table.add("Over HTTP", &proxy.name, &replay(proxy, &objects)?);
        if proxy.name == Tenure.name() {
            capacity = proxy.capacity()?;
        }
        Ok(())
    })?;
    // LRU is the policy of nginx and Varnish. tenure's gets the part of the disk that it can fill.
    for (policy, capacity) in [("lru", disk), ("generational", capacity)] {
        let name = format!("{policy}, {} MiB", figure(capacity as f64 / MIB as f64, 1));
        match simulate(harness, &objects, policy, capacity) {
            Ok(ratios) => table.add("Simulated", &name, &[&ratios[..], &[f64::NAN; 3]].concat()),
            Err(error) => harness.failures().push(error.to_string()),
        }
    }
    Ok(table)
}

/// Sends one request at a time, as the simulator does. A request is a hit if it succeeds and the
/// origin was not asked meanwhile.
fn replay(proxy: &Proxy, objects: &[Object]) -> Result<[f64; 5]> {
    let mut generator = Generator::connect(proxy.ports.plain, 1)?;
    let before = (proxy.origin.bytes(), proxy.process.written_bytes());
    let (mut hits, mut failures, mut bytes) = (0.0, 0.0, 0);
    let mut disk_usage = Vec::new();
    for (index, &object) in objects.iter().enumerate() {
        let fetches = proxy.origin.requests();
        let stats = generator.run([object].into_iter(), Schedule::ClosedLoop, REQUEST_TIMEOUT)?;
        if proxy.origin.requests() == fetches {
            hits += stats.answered();
        }
        failures += stats.failures();
        bytes += stats.bytes;
        if (index + 1).is_multiple_of(objects.len().div_ceil(DISK_SAMPLES)) {
            disk_usage.push(proxy.disk_usage());
        }
    }
    disk_usage.sort_unstable();
    let fetched = (proxy.origin.bytes() - before.0) as f64;
    Ok([
        100.0 * hits / objects.len() as f64,
        100.0 * (1.0 - fetched / bytes as f64),
        failures,
        (proxy.process.written_bytes() - before.1) / MIB as f64,
        disk_usage[disk_usage.len() / 2] as f64 / MIB as f64,
    ])
}

/// The percentages of hits and byte hits that `tenure simulate` gives.
fn simulate(
    harness: &Harness,
    objects: &[Object],
    policy: &str,
    capacity: u64,
) -> Result<[f64; 2]> {
    let file = tempfile::NamedTempFile::new_in(&harness.folder)?;
    let mut writer = BufWriter::new(file.as_file());
    // The URL is the key, since it is what tells objects apart over HTTP.
    objects.iter().try_for_each(|object| writeln!(writer, "{object} {}", object.size))?;
    writer.flush()?;
    let mut command = Command::new(&harness.tenure);
    command.args(["simulate", "--output", "json", "--policy", policy, "--trace"]).arg(file.path());
    let json = process::output(command.args(["--capacity", &format!("{}KiB", capacity / KIB)]))?;
    let percent = |field: &str| {
        let (_, rest) = json.split_once(&format!("\"{field}\":"))?;
        Some(100.0 * rest.split([',', '}']).next()?.trim().parse::<f64>().ok()?)
    };
    let ratios = percent("hit_ratio").zip(percent("byte_hit_ratio"));
    Ok(ratios.ok_or_else(|| format!("tenure simulate printed {json:?}"))?.into())
}

fn summarise(objects: &[Object], options: &Options) -> String {
    let distinct: HashSet<_> = objects.iter().collect();
    let mebibytes = |object: &Object| object.size as f64 / MIB as f64;
    let [requests, total, count, unique] = [
        objects.len() as f64,
        objects.iter().map(mebibytes).sum(),
        distinct.len() as f64,
        distinct.iter().copied().map(mebibytes).sum(),
    ]
    .map(|number| figure(number, 0));
    format!(
        "{requests} requests ({total} MiB) for {count} objects ({unique} MiB), at {} times the \
         trace's sizes. Each cache has {} MiB and starts empty.",
        options.size_factor, options.disk
    )
}

/// How many objects a full LRU cache of `capacity` bytes holds on average, or `None` if it never
/// fills. Such a cache holds the distinct objects of the latest requests, as far as they fit.
fn mean_lru_entries(objects: &[Object], capacity: u64) -> Option<u64> {
    let (mut resident, mut bytes) = (HashSet::new(), 0u64);
    let (mut entries, mut fills) = (0, 0);
    for object in objects {
        if resident.insert(object) {
            bytes = bytes.saturating_add(object.size);
        }
        if bytes >= capacity {
            (entries, fills, bytes) = (entries + resident.len() as u64, fills + 1, 0);
            resident.clear();
        }
    }
    entries.checked_div(fills)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeated_requests_do_not_fill_an_lru_cache() {
        let objects = [(1, 5), (1, 5), (2, 5), (3, 1), (4, 1), (3, 1), (5, 1), (6, 7), (7, 1)];
        let objects = objects.map(|(key, size)| Object { key, size });
        assert_eq!(mean_lru_entries(&objects, 10), Some(3));
        assert_eq!(mean_lru_entries(&objects, 22), None);
    }
}
