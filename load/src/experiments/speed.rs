//! What a request costs on each path through a cache.

use crate::bench::{Bench, CONNECTIONS, Run, SPEED, median};
use crate::generator::Pace;
use crate::report::{Better, Table};
use crate::sides::Side::{self, Nginx, Tenure, TrafficServer, Varnish};
use crate::sides::{Proxy, Settings, Tuning};
use crate::workload::Set;
use crate::{KIB, Result};

pub const RAM_4K: Set = Set { first: 0, count: 1000, size: 4 * KIB };
const RAM_64K: Set = Set { size: 64 * KIB, ..RAM_4K };

/// Varnish's file storage is the page cache: it has no path that reads from the SSD by design.
const SSD_SIDES: [Side; 4] = [Nginx(Tuning::Plain), Nginx(Tuning::Threads), TrafficServer, Tenure];

/// Ten times the RAM that a side is given.
pub fn ssd_16k(bench: &Bench) -> Set {
    Set { first: 0, count: bench.count(20_000), size: 16 * KIB }
}

fn ssd_256k(bench: &Bench) -> Set {
    Set { first: 0, count: bench.count(1500), size: 256 * KIB }
}

/// Room for `sets` twice over, so that nothing is evicted.
pub fn holding(sets: &[Set]) -> Settings {
    Settings::on_ssd(sets.iter().map(|set| 2 * set.count * set.size).sum())
}

pub fn ram_hits(bench: &Bench, proxy: &Proxy, set: Set) -> Result<Run> {
    bench.hits(proxy, set.endless(), bench.seconds(1.0))
}

/// Each object once, so that the page cache cannot answer.
pub fn ssd_hits(bench: &Bench, proxy: &Proxy, set: Set) -> Result<Run> {
    proxy.chill()?;
    bench.hits(proxy, set.endless().take(set.count as usize), bench.seconds(2.0))
}

pub fn ram(bench: &Bench) -> Result<Table> {
    let mut table = Table::new("Hits from RAM", Better::Higher, &SPEED);
    let sides = [Nginx(Tuning::OpenFiles), Nginx(Tuning::Corked), Varnish, TrafficServer, Tenure];
    bench.each(&sides, Settings::IN_RAM, |proxy| {
        for (case, set) in [("4 KiB", RAM_4K), ("64 KiB", RAM_64K)] {
            bench.store(proxy, set)?;
            table.add(case, proxy.name(), &median(|| ram_hits(bench, proxy, set))?.speed());
        }
        Ok(())
    })?;
    Ok(table)
}

pub fn ssd(bench: &Bench) -> Result<Table> {
    let columns = [SPEED[0], SPEED[1], ("Kept, %", 1)];
    let mut table = Table::new("Fills, and hits from the SSD", Better::Higher, &columns);
    let (small, large) = (ssd_16k(bench), ssd_256k(bench));
    bench.each(&SSD_SIDES, holding(&[small, large]), |proxy| {
        let [cost, rate] = bench.pass(proxy, CONNECTIONS, small.once())?.speed();
        let kept = bench.pass(proxy, CONNECTIONS / 2, small.once())?.hit_percent();
        table.add("16 KiB fills", proxy.name(), &[cost, rate, kept]);
        for (case, set) in [("16 KiB hits", small), ("256 KiB hits", large)] {
            bench.store(proxy, set)?;
            let run = median(|| ssd_hits(bench, proxy, set))?;
            table.add(
                case,
                proxy.name(),
                &[run.per_cpu_second(), run.tally.rate(), run.hit_percent()],
            );
        }
        Ok(())
    })?;
    Ok(table)
}

pub fn tail(bench: &Bench) -> Result<Table> {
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
    let (read, time) = (ssd_16k(bench), bench.seconds(5.0));
    let written = Set { first: 0, count: bench.count(2000), size: 256 * KIB };
    bench.each(&SSD_SIDES, holding(&[read, written]), |proxy| {
        bench.store(proxy, read)?;
        proxy.chill()?;
        let reads = std::thread::scope(|scope| {
            let writes =
                scope.spawn(|| bench.drive(proxy, 16, written.once(), Pace::Open(WRITES), time));
            let reads = bench.drive(proxy, CONNECTIONS, read.endless(), Pace::Open(READS), time)?;
            let writes = writes.join().map_err(|_| "the writing thread failed")??;
            let missed = reads.origin_requests - writes.tally.answered();
            if missed > reads.tally.answered() / 100.0 {
                return Err(format!("{missed} of the reads reached the origin").into());
            }
            Result::Ok(reads.tally)
        })?;
        let kept = bench.pass(proxy, 16, written.once())?.hit_percent();
        let [p99, p50, p999, p9999] = [99.0, 50.0, 99.9, 99.99].map(|p| reads.percentile(p));
        table.add("4,000 hits of 16 KiB a second", proxy.name(), &[p99, p50, p999, p9999, kept]);
        Ok(())
    })?;
    Ok(table)
}

pub fn engines(bench: &Bench) -> Result<Table> {
    let mut table = Table::new("io_uring against the thread pool", Better::Higher, &SPEED);
    let (small, large) = (ssd_16k(bench), ssd_256k(bench));
    for (side, io) in [("tenure, threads", "threads"), ("tenure, io_uring", "uring")] {
        bench.each(&[Tenure], Settings { io, ..holding(&[small, large]) }, |proxy| {
            table.add("16 KiB fills", side, &bench.pass(proxy, CONNECTIONS, small.once())?.speed());
            for (case, set) in [("16 KiB SSD hits", small), ("256 KiB SSD hits", large)] {
                bench.store(proxy, set)?;
                table.add(case, side, &median(|| ssd_hits(bench, proxy, set))?.speed());
            }
            Ok(())
        })?;
    }
    Ok(table)
}

pub fn workers(bench: &Bench) -> Result<Table> {
    let mut table = Table::new("One worker against two", Better::Higher, &SPEED);
    let cold = ssd_16k(bench);
    for (side, workers) in [("tenure, one worker", 1), ("tenure, two workers", 2)] {
        bench.each(&[Tenure], Settings { workers, ..holding(&[cold]) }, |proxy| {
            bench.store(proxy, RAM_4K)?;
            table.add("4 KiB RAM hits", side, &median(|| ram_hits(bench, proxy, RAM_4K))?.speed());
            bench.store(proxy, cold)?;
            table.add("16 KiB SSD hits", side, &median(|| ssd_hits(bench, proxy, cold))?.speed());
            Ok(())
        })?;
    }
    if bench.cpus_for(3).count() < 3 {
        table.note("On this machine a worker shares its CPU with the generator.".into());
    }
    Ok(table)
}
