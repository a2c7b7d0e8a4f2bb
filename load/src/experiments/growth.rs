//! What more entries, connections and purges cost.

use std::time::{Duration, Instant};

use super::speed::{RAM_4K, compare_hits, ram_and_ssd_cases, settings_to_hold, ssd_16k};
use crate::generator::{Generator, Schedule};
use crate::group::{ProxyGroup, ROUNDS};
use crate::harness::{CONNECTIONS, Harness, SPEED_COLUMNS};
use crate::proxies::ProxyKind::{Nginx, Tenure};
use crate::proxies::{Proxy, Settings, Tuning};
use crate::report::{Better, Table, figure};
use crate::workload::ObjectSet;
use crate::{KIB, MIB, Result, interrupt, origin, parallel};

pub fn entries(harness: &Harness) -> Result<Table> {
    let mut table = Table::new("Ten times the entries", Better::Higher, &SPEED_COLUMNS);
    let sets =
        [100_000, 1_000_000].map(|n| ObjectSet { first: 0, count: harness.count(n), size: KIB });
    let variants = sets.map(|ObjectSet { count, .. }| {
        // An entry takes one page, and a quarter more room keeps eviction out of it.
        let disk = Settings::on_ssd(count * 5 * KIB);
        let name = format!("{} entries", figure(count as f64, 0));
        (name, Settings { object: 4 * KIB, memory: 16 * MIB, ..disk })
    });
    let mut group = ProxyGroup::of_tenure(harness, variants)?;
    group.for_each(|proxy| harness.warm(proxy, sets[proxy.position]))?;
    let mut objects = sets.map(ObjectSet::shuffled_cycle);
    group.rounds(2 * ROUNDS + 1, |proxy, _| {
        let run = harness.run_hits(proxy, &mut objects[proxy.position], harness.seconds(0.5))?;
        table.add("1 KiB SSD hits", &proxy.name, &run.speed());
        Ok(())
    })?;
    group.for_each(|proxy| {
        let (set, started) = (sets[proxy.position], Instant::now());
        proxy.purge("tag", origin::TAG)?;
        let milliseconds = started.elapsed().as_secs_f64() * 1e3;
        let sample = set.shuffled_cycle().take(set.count.min(1000) as usize);
        if harness.request_all(proxy, CONNECTIONS, sample)?.hit_percent() > 0.0 {
            return Err("objects were served after their tag was purged".into());
        }
        let count = figure(set.count as f64, 0);
        table.note(format!(
            "A purge of the tag on all {count} was answered in {milliseconds:.1} ms."
        ));
        Ok(())
    })?;
    Ok(table)
}

pub fn idle(harness: &Harness) -> Result<Table> {
    let columns =
        [("KiB per connection", 1), ("Resident with few, MiB", 1), ("Resident with many, MiB", 1)];
    let mut table = Table::new("Memory for an idle connection", Better::Neither, &columns);
    let (few, added) = (harness.count(500), harness.count(4500));
    let case = format!("{few} to {} connections", figure((few + added) as f64, 0));
    ProxyGroup::of(harness, &[Nginx(Tuning::OpenFiles), Tenure], Settings::IN_RAM)?.for_each(
        |proxy| {
            harness.warm(proxy, RAM_4K)?;
            let open = |count: u64| {
                let mut generator = Generator::connect(proxy.ports.plain, count as usize)?;
                let one_each = RAM_4K.shuffled_cycle().take(count as usize);
                let stats =
                    generator.run(one_each, Schedule::OpenLoop(5000.0), Duration::from_secs(60))?;
                // A proxy may free a connection's buffers only once it has been idle for a while.
                std::thread::sleep(Duration::from_secs(6));
                match stats.first_failure {
                    Some(failure) => Result::Err(failure.into()),
                    None => Ok((generator, proxy.process.resident_bytes())),
                }
            };
            let (_few, before) = open(few)?;
            let (_more, after) = open(added)?;
            if proxy.process.descriptors() < (few + added) as f64 {
                return Err("it did not keep the connections open".into());
            }
            let per_connection = (after - before) / added as f64 / KIB as f64;
            table.add(
                &case,
                &proxy.name,
                &[per_connection, before / MIB as f64, after / MIB as f64],
            );
            Ok(())
        },
    )?;
    Ok(table)
}

pub fn purges(harness: &Harness) -> Result<Table> {
    let mut table = Table::new("Hits under standing purges", Better::Higher, &SPEED_COLUMNS);
    let counts = [0, harness.count(10_000)];
    let settings = settings_to_hold(&[ssd_16k(harness)]);
    let variants = counts.map(|count| (format!("{} purges", figure(count as f64, 0)), settings));
    let (mut group, cases) =
        (ProxyGroup::of_tenure(harness, variants)?, ram_and_ssd_cases(harness));
    group.for_each(|proxy| {
        cases.iter().try_for_each(|case| harness.warm(proxy, case.1))?;
        purge_absent_objects(proxy, counts[proxy.position])
    })?;
    for case in cases {
        compare_hits(harness, &mut group, &mut table, case)?;
    }
    Ok(table)
}

/// The purges are newer than the stored objects, so each hit must be checked against them.
fn purge_absent_objects(proxy: &Proxy, count: u64) -> Result<()> {
    /// Each purge waits for a sync, which concurrent ones can share.
    const THREADS: u64 = 16;
    let purge = |number| interrupt::check().and_then(|()| proxy.purge_nothing(number));
    let share = |first| (first..count).step_by(THREADS as usize).try_for_each(purge);
    parallel::try_map(0..THREADS, share).map(drop)
}
