//! What a request costs on each path through a cache.

use std::time::Instant;

use crate::generator::{Generator, Schedule};
use crate::group::{LONG_ROUNDS, ProxyGroup, ROUNDS};
use crate::harness::{CONNECTIONS, Harness, Measurement, SPEED_COLUMNS};
use crate::proxies::ProxyKind::{self, Nginx, Tenure, TrafficServer, Varnish};
use crate::proxies::{Proxy, Settings, Tuning};
use crate::report::{Better, Table};
use crate::request::RequestKind;
use crate::workload::ObjectSet;
use crate::{KIB, MIB, Result, interrupt, parallel};

pub const RAM_4K: ObjectSet = ObjectSet { first: 0, count: 1000, size: 4 * KIB };
const RAM_64K: ObjectSet = ObjectSet { size: 64 * KIB, ..RAM_4K };
const RAM_1M: ObjectSet = ObjectSet { first: 0, count: 64, size: MIB };

/// Varnish's file storage is the page cache: it has no path that reads from the SSD by design.
const SSD_PROXIES: [ProxyKind; 4] =
    [Nginx(Tuning::Plain), Nginx(Tuning::Threads), TrafficServer, Tenure];

/// Over ten times the RAM that a proxy is given.
pub fn ssd_16k(harness: &Harness) -> ObjectSet {
    ObjectSet { first: 0, count: harness.count(36_000), size: 16 * KIB }
}

fn ssd_256k(harness: &Harness) -> ObjectSet {
    ObjectSet { first: 0, count: harness.count(1500), size: 256 * KIB }
}

/// Room for `sets` twice over, so that nothing is evicted.
pub fn settings_to_hold(sets: &[ObjectSet]) -> Settings {
    Settings::on_ssd(sets.iter().map(|set| 2 * set.count * set.size).sum())
}

pub fn ram_hits(harness: &Harness, proxy: &Proxy, set: ObjectSet) -> Result<Measurement> {
    harness.run_hits(proxy, set.shuffled_cycle(), harness.seconds(0.4))
}

/// Each object once, so that the page cache cannot answer.
pub fn ssd_hits(harness: &Harness, proxy: &Proxy, set: ObjectSet) -> Result<Measurement> {
    proxy.drop_page_cache()?;
    harness.run_hits(proxy, set.shuffled_cycle().take(set.count as usize), harness.seconds(0.6))
}

/// A case's name, its objects, and how they are asked for.
pub type Case = (&'static str, ObjectSet, fn(&Harness, &Proxy, ObjectSet) -> Result<Measurement>);

/// Has every proxy store the case's objects, and then take turns at hits on them.
pub fn compare_hits(
    harness: &Harness,
    group: &mut ProxyGroup,
    table: &mut Table,
    case: Case,
) -> Result<()> {
    let (name, set, hits) = case;
    group.for_each(|proxy| harness.warm(proxy, set))?;
    group.rounds(ROUNDS, |proxy, _| {
        table.add(name, &proxy.name, &hits(harness, proxy, set)?.speed());
        Ok(())
    })
}

pub fn ram(harness: &Harness) -> Result<Table> {
    let mut table = Table::new("Hits from RAM", Better::Higher, &SPEED_COLUMNS);
    let kinds = [Nginx(Tuning::OpenFiles), Nginx(Tuning::NoPush), Varnish, TrafficServer, Tenure];
    let mut group = ProxyGroup::of(harness, &kinds, Settings::IN_RAM)?;
    for (name, set) in [("4 KiB", RAM_4K), ("64 KiB", RAM_64K), ("1 MiB", RAM_1M)] {
        // tenure sends a body differently once it has proved hot.
        group.for_each(|proxy| {
            harness.warm(proxy, set)?;
            harness.run_hits(proxy, set.shuffled_cycle(), harness.seconds(3.0)).map(drop)
        })?;
        compare_hits(harness, &mut group, &mut table, (name, set, ram_hits))?;
    }
    Ok(table)
}

pub fn browser(harness: &Harness) -> Result<Table> {
    let mut table = Table::new("RAM hits for a browser", Better::Higher, &SPEED_COLUMNS);
    let kinds = [Nginx(Tuning::OpenFiles), Nginx(Tuning::NoPush), Tenure];
    let mut group = ProxyGroup::of(harness, &kinds, Settings::IN_RAM)?;
    group.for_each(|proxy| {
        harness.warm(proxy, RAM_4K)?;
        ram_hits(harness, proxy, RAM_4K).map(drop)
    })?;
    let cases = [("4 KiB, full headers", RequestKind::Browser), ("304", RequestKind::Conditional)];
    for (case, request) in cases {
        group.rounds(ROUNDS, |proxy, _| {
            let generator = Generator::connect(proxy.ports.plain, CONNECTIONS)?.sending(request);
            let (objects, time) = (RAM_4K.shuffled_cycle(), harness.seconds(0.4));
            let run = Measurement::take(proxy, generator, objects, Schedule::ClosedLoop, time)?;
            table.add(case, &proxy.name, &run.require_hits()?.speed());
            Ok(())
        })?;
    }
    Ok(table)
}

pub fn ssd(harness: &Harness) -> Result<Table> {
    let table = Table::new("Fills, and hits from the SSD", Better::Higher, &SPEED_COLUMNS);
    let settings = settings_to_hold(&[ssd_16k(harness), ssd_256k(harness)]);
    fills_and_hits(harness, ProxyGroup::of(harness, &SSD_PROXIES, settings)?, table)
}

fn fills_and_hits(harness: &Harness, mut group: ProxyGroup, mut table: Table) -> Result<Table> {
    let (small, large) = (ssd_16k(harness), ssd_256k(harness));
    group.rounds(ROUNDS, |proxy, round| {
        let run = harness.request_all(proxy, CONNECTIONS, small.part(round, ROUNDS).once())?;
        table.add("16 KiB fills", &proxy.name, &run.speed());
        Ok(())
    })?;
    let mut kept = Vec::new();
    group.for_each(|proxy| {
        let percent = harness.request_all(proxy, CONNECTIONS / 2, small.once())?.hit_percent();
        kept.push(format!("{} {percent:.1} %", proxy.name));
        Ok(())
    })?;
    table.note(format!("Fills that a second pass found stored: {}.", kept.join("; ")));
    for (name, set) in [("16 KiB hits", small), ("256 KiB hits", large)] {
        compare_hits(harness, &mut group, &mut table, (name, set, ssd_hits))?;
    }
    Ok(table)
}

pub fn tail(harness: &Harness) -> Result<Table> {
    const READS: f64 = 4000.0;
    /// 100 MiB a second.
    const WRITES: f64 = 400.0;
    let columns = [
        ("p99, ms", 2),
        ("p50, ms", 2),
        ("p99.9, ms", 2),
        ("p99.99, ms", 2),
        ("New objects kept, %", 1),
    ];
    let mut table = Table::new("SSD hits while 100 MiB/s is stored", Better::Lower, &columns);
    let (read, time) =
        (ObjectSet { count: harness.count(12_000), ..ssd_16k(harness) }, harness.seconds(2.6));
    let written = ObjectSet { first: 0, count: LONG_ROUNDS * harness.count(1040), size: 256 * KIB };
    let mut group = ProxyGroup::of(harness, &SSD_PROXIES, settings_to_hold(&[read, written]))?;
    group.for_each(|proxy| harness.warm(proxy, read))?;
    group.rounds(LONG_ROUNDS, |proxy, round| {
        let written = written.part(round, LONG_ROUNDS);
        proxy.drop_page_cache()?;
        if proxy.name.starts_with("tenure") {
            // A pass of the sweeper begins two seconds after this, and so within the turn.
            proxy.purge_nothing(round)?;
            interrupt::sleep_until(Instant::now() + harness.seconds(1.5))?;
        }
        let (reads, writes) = parallel::both(
            || {
                let objects = read.shuffled_cycle();
                harness.run_load(proxy, CONNECTIONS, objects, Schedule::OpenLoop(READS), time)
            },
            || harness.run_load(proxy, 16, written.once(), Schedule::OpenLoop(WRITES), time),
        )?;
        let missed = reads.origin_requests - writes.stats.answered();
        if missed > reads.stats.answered() / 100.0 {
            return Err(format!("{missed} of the reads reached the origin").into());
        }
        let kept = harness.request_all(proxy, 16, written.once())?.hit_percent();
        let [p99, p50, p999, p9999] = [99.0, 50.0, 99.9, 99.99].map(|p| reads.stats.percentile(p));
        table.add("4,000 hits of 16 KiB a second", &proxy.name, &[p99, p50, p999, p9999, kept]);
        Ok(())
    })?;
    Ok(table)
}

pub fn engines(harness: &Harness) -> Result<Table> {
    let table = Table::new("io_uring against the thread pool", Better::Higher, &SPEED_COLUMNS);
    let with = |io| Settings { io, ..settings_to_hold(&[ssd_16k(harness), ssd_256k(harness)]) };
    let variants = [("threads", with("threads")), ("io_uring", with("uring"))];
    fills_and_hits(harness, ProxyGroup::of_tenure(harness, variants)?, table)
}

/// Hits from RAM, then from the SSD, for comparing tenure with itself.
pub fn ram_and_ssd_cases(harness: &Harness) -> [Case; 2] {
    [("4 KiB RAM hits", RAM_4K, ram_hits), ("16 KiB SSD hits", ssd_16k(harness), ssd_hits)]
}
