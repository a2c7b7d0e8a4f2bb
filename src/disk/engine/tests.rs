use std::fs;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;

use super::*;
use crate::config::Io;
use crate::disk::fake::Faults;
use crate::disk::testing::*;
use crate::disk::timeout::IoTimeouts;
use crate::disk::{DeviceArray, Page, PageRuns};

const ROOMY: u64 = 16 << 20;

/// Runs a scenario on real files, once with each engine. Where the kernel denies io_uring, the first
/// run must have fallen back, and the scenario holds all the same.
fn on_both_engines(scenario: impl AsyncFn(&TestDevices, &DeviceArray, Engine)) {
    for (io, on_ring) in [(Io::Auto, io_uring::IoUring::new(2).is_ok()), (Io::Threads, false)] {
        let fixture = TestDevices::files(io, &[ROOMY]);
        let array = fixture.start();
        on_worker(async { scenario(&fixture, &array, array.engine()).await });
        let shown =
            ["uring", "threads"].map(|e| fixture.metric("engine", 0, &format!(",engine=\"{e}\"")));
        assert_eq!(shown, [on_ring, !on_ring].map(f64::from));
    }
}

fn place(array: &DeviceArray, object: u128, spans: &[(u64, u8)]) -> Placement {
    let pages = spans.iter().map(|&(_, pages)| usize::from(pages)).sum();
    Placement { record: record(array, object, pages), runs: runs(&array.devices()[0], spans) }
}

async fn read_back(
    engine: &Engine,
    device: DeviceNumber,
    placed: &Placement,
) -> Result<(), ReadFault> {
    let found = engine.read(device, &placed.runs, &placed.record.key()).await?;
    assert!(found.body() == placed.record.body() && found.head() == placed.record.head());
    Ok(())
}

#[test]
fn records_come_back_whole_however_they_are_placed() {
    on_both_engines(async |fixture, array, engine| {
        let combed = |first: u64| (0..16).map(|n| (first + 8 * n, 4)).collect::<Vec<_>>();
        let batch = [
            place(array, 1, &[(0, 1)]),
            place(array, 2, &[(1, Record::MAX_PAGES as u8)]),
            place(array, 3, &combed(200)),
            place(array, 4, &combed(204)),
        ];
        engine.write(FIRST, &batch).await.unwrap();
        for placed in &batch {
            read_back(&engine, FIRST, placed).await.unwrap();
        }
        let bytes = batch.iter().map(|placed| placed.record.footprint()).sum::<usize>() as f64;
        assert_eq!(fixture.metric("written_bytes_total", 0, ""), bytes);
        assert_eq!(fixture.metric("read_bytes_total", 0, ""), bytes);
        assert_eq!(fixture.metric("read_seconds_count", 0, ""), 4.0);
    });
}

#[test]
fn any_part_of_a_scattered_block_is_read_and_verified_alone() {
    on_both_engines(async |fixture, array, engine| {
        let mut random = fastrand::Rng::with_seed(0);
        let body: Vec<_> = std::iter::repeat_with(|| random.u8(..)).take(250_000).collect();
        let record = array.record(key(1), &[body.clone().into()], &[]);
        let placed =
            [Placement { record, runs: runs(&array.devices()[0], &[(0, 1), (5, 30), (40, 31)]) }];
        engine.write(FIRST, &placed).await.unwrap();
        let read = async |wanted, known: Option<PartChecksums>| {
            engine.read_part(FIRST, &placed[0].runs, &key(1), &wanted, known.as_ref()).await
        };
        let kept = Some(read(0..1, None).await.unwrap().checksums);
        let starts = [0, 16_383, 16_384, 249_999].into_iter();
        for start in starts.chain((0..50).map(|_| random.usize(..250_000))) {
            for (known, most_bytes) in [(None, 40_960.0), (kept, 36_864.0)] {
                let before = fixture.metric("read_bytes_total", 0, "");
                let part = read(start..start + 16_384, known).await.unwrap();
                assert!(
                    part.as_ref() == &body[start..body.len().min(start + 16_384)],
                    "at {start}"
                );
                assert!(fixture.metric("read_bytes_total", 0, "") - before <= most_bytes);
            }
        }

        // The record's second page holds a piece of the first part only.
        engine.write(FIRST, &[place(array, 2, &[(5, 1)])]).await.unwrap();
        for known in [None, kept] {
            for (start, is_read) in [(0, false), (16_384, true), (250_000, false), (262_143, false)]
            {
                assert_eq!(read(start..start + 1, known).await.is_ok(), is_read, "at {start}");
            }
        }
        let wanted = 20_000..20_001;
        assert!(engine.read_part(FIRST, &placed[0].runs, &key(2), &wanted, None).await.is_err());
        // Kept checksums may meet the entry of a shorter record.
        let short = runs(&array.devices()[0], &[(0, 1)]);
        assert!(engine.read_part(FIRST, &short, &key(1), &wanted, kept.as_ref()).await.is_err());
    });
}

#[test]
fn more_transfers_than_a_ring_holds_all_complete() {
    on_both_engines(async |_, array, engine| {
        let batch: Vec<_> = (0..1500).map(|n| place(array, n.into(), &[(n, 1)])).collect();
        engine.write(FIRST, &batch).await.unwrap();
        let reads = batch.iter().cloned().map(|placed| {
            let engine = engine.clone();
            async move { read_back(&engine, FIRST, &placed).await }
        });
        let mut reads: Vec<_> = reads.map(Box::pin).collect();
        assert!(reads.iter_mut().all(|read| read.now_or_never().is_none()));
        assert!(join_all(reads).await.iter().all(Result::is_ok));
    });
}

#[test]
fn a_dropped_future_neither_cancels_a_write_nor_gives_away_a_buffer() {
    on_both_engines(async |_, array, engine| {
        let batch = [place(array, 1, &[(0, 9)])];
        drop(engine.write(FIRST, &batch));
        while read_back(&engine, FIRST, &batch[0]).await.is_err() {}
        for _ in 0..20 {
            assert!(read_back(&engine, FIRST, &batch[0]).now_or_never().is_none());
            let bystander = record(array, 2, 9);
            read_back(&engine, FIRST, &batch[0]).await.unwrap();
            assert!(bystander.body() == record(array, 2, 9).body());
        }
    });
}

#[test]
fn pages_that_were_reused_or_never_written_are_a_mismatch() {
    on_both_engines(async |_, array, engine| {
        let (old, new) = (place(array, 1, &[(0, 5)]), place(array, 2, &[(3, 5)]));
        assert_eq!(read_back(&engine, FIRST, &old).await, Err(ReadFault::Mismatch));
        engine.write(FIRST, std::slice::from_ref(&old)).await.unwrap();
        engine.write(FIRST, &[new]).await.unwrap();
        assert_eq!(read_back(&engine, FIRST, &old).await, Err(ReadFault::Mismatch));
    });
}

#[test]
fn a_file_cut_short_fails_its_reads_and_then_fails() {
    on_both_engines(async |fixture, array, engine| {
        let batch = [place(array, 1, &[(0, 2)]), place(array, 2, &[(2, 8)])];
        engine.write(FIRST, &batch).await.unwrap();
        let file =
            fs::OpenOptions::new().write(true).open(&fixture.storage.devices[0].path).unwrap();
        file.set_len(batch[1].runs[0].start.plus(3).offset()).unwrap();
        for _ in 0..10 {
            assert_eq!(read_back(&engine, FIRST, &batch[1]).await, Err(ReadFault::Failed));
            assert_eq!(read_back(&engine, FIRST, &batch[0]).await, Ok(()));
        }
        while read_back(&engine, FIRST, &batch[1]).await == Err(ReadFault::Failed) {}
        assert_eq!(
            (fixture.metric("up", 0, ""), fixture.metric("errors_total", 0, "")),
            (0.0, 18.0)
        );
    });
}

#[test]
fn addresses_from_a_damaged_index_reach_no_disk() {
    let fixture = TestDevices::fakes(0, &[SMALL]);
    let array = fixture.start();
    let (data, before) = (array.devices()[0].data(), fixture.disks[0].operations());
    let run = |start, pages| PageRuns::from_slice(&[PageRun { start, pages }]);
    on_worker(async {
        let engine = array.engine();
        let record = record(&array, 1, 2);
        let wild = [run(Page(0), 2), run(Page(data.end.0 - 1), 2), run(Page(u64::MAX), 2)];
        for runs in
            wild.into_iter().chain([run(data.start, 0), run(data.start, 200), PageRuns::new()])
        {
            let placed = Placement { record: record.clone(), runs };
            assert_eq!(read_back(&engine, FIRST, &placed).await, Err(ReadFault::Mismatch));
            assert!(engine.write(FIRST, &[placed]).await.is_err());
        }
        let placed = Placement { record, runs: run(data.start, 2) };
        assert_eq!(read_back(&engine, DeviceNumber(5), &placed).await, Err(ReadFault::Mismatch));
        assert!(engine.write(DeviceNumber(5), &[placed]).await.is_err());
    });
    assert_eq!(
        (fixture.disks[0].operations(), fixture.metric("read_bytes_total", 0, "")),
        (before, 0.0)
    );
}

#[test]
fn adjacent_records_are_written_in_one_operation() {
    let fixture = TestDevices::fakes(0, &[SMALL]);
    let array = fixture.start();
    let batch = [(7, 2), (0, 3), (3, 4), (20, 1)].map(|span| place(&array, 1, &[span]));
    let before = fixture.disks[0].operations();
    on_worker(async { array.engine().write(FIRST, &batch).await }).unwrap();
    assert_eq!(fixture.disks[0].operations() - before, 2);
}

#[test]
fn a_lying_disk_gives_the_right_record_or_none() {
    let fixture = TestDevices::fakes(1, &[SMALL]);
    let array = fixture.start();
    let faults =
        Faults { tear: 0.05, drop: 0.05, corrupt: 0.05, delay: 0.1, short: 0.3, error: 0.02 };
    fixture.disks[0].set_faults(faults);
    let outcomes = on_worker(async {
        let engine = array.engine();
        let mut outcomes = Vec::new();
        for object in 0..100 {
            let batch = [place(&array, object, &[(0, 2), (10, 3)])];
            _ = engine.write(FIRST, &batch).await;
            outcomes.push(read_back(&engine, FIRST, &batch[0]).await);
        }
        outcomes
    });
    for outcome in [Ok(()), Err(ReadFault::Mismatch), Err(ReadFault::Failed)] {
        assert!(outcomes.contains(&outcome), "{outcome:?}");
    }
}

/// Two fake devices that hold the same record, with the numbers of the first disk and the second.
fn pair(timeouts: IoTimeouts) -> (TestDevices, Arc<DeviceArray>, Placement, [DeviceNumber; 2]) {
    let mut fixture = TestDevices::fakes(0, &[SMALL, 2 * SMALL]);
    fixture.timeouts = timeouts;
    let array = fixture.start();
    let batch = [place(&array, 1, &[(0, 2)])];
    array.devices().iter().for_each(|device| device.write_blocking(&batch).unwrap());
    let first = u8::from(array.devices()[0].superblock.layout.size() != SMALL);
    let [placed] = batch;
    (fixture, array, placed, [first, 1 - first].map(DeviceNumber))
}

#[test]
fn a_stall_is_a_miss_that_holds_up_no_other_device_and_passes() {
    let timeouts = IoTimeouts { read: Duration::from_millis(400), ..IoTimeouts::default() };
    let (fixture, array, placed, [stalled, sound]) = pair(timeouts);
    on_worker(async {
        let engine = array.engine();
        fixture.disks[0].hang(true);
        let mut crowd = join_all((0..30).map(|_| read_back(&engine, stalled, &placed)));
        assert!((&mut crowd).now_or_never().is_none());
        assert_eq!(read_back(&engine, sound, &placed).await, Ok(()));
        assert_eq!(crowd.await, [Err(ReadFault::Unavailable); 30]);
        let at_once = read_back(&engine, stalled, &placed).now_or_never();
        assert_eq!(
            (at_once, fixture.metric("up", 0, "")),
            (Some(Err(ReadFault::Unavailable)), 0.0)
        );

        fixture.disks[0].hang(false);
        assert!(array.device(stalled).unwrap().write_room().await.is_some());
        assert_eq!(read_back(&engine, stalled, &placed).await, Ok(()));
        assert_eq!(fixture.metric("up", 0, ""), 1.0);
    });
}

#[test]
fn a_write_that_hangs_fails_its_device_alone() {
    let (fixture, array, placed, [hanging, sound]) = pair(IoTimeouts::default());
    on_worker(async {
        let engine = array.engine();
        fixture.disks[0].hang(true);
        tokio::time::pause();
        assert!(engine.write(hanging, std::slice::from_ref(&placed)).await.is_err());
        tokio::time::resume();
        assert_eq!(array.device(hanging).unwrap().write_room().await, None);
        assert_eq!(read_back(&engine, hanging, &placed).await, Err(ReadFault::Unavailable));
        assert_eq!(read_back(&engine, sound, &placed).await, Ok(()));
    });
    fixture.disks[0].hang(false);
}

#[test]
fn a_full_file_system_fails_its_device_at_once() {
    let (fixture, array, placed, [full, _]) = pair(IoTimeouts::default());
    fixture.disks[0].fail_with(Some(libc::ENOSPC));
    assert!(on_worker(async { array.engine().write(full, &[placed]).await }).is_err());
    assert_eq!([0, 1].map(|device| fixture.metric("up", device, "")), [0.0, 1.0]);
}

#[test]
fn writers_wait_while_the_depth_is_used_up() {
    let fixture = TestDevices::fakes(0, &[ROOMY]);
    let array = fixture.start();
    let device = &array.devices()[0];
    on_worker(async {
        let depth = device.write_room().await.unwrap();
        fixture.disks[0].hang(true);
        let batch = vec![place(&array, 1, &[(0, 64)]); (depth >> 18) as usize];
        let write = array.engine().write(FIRST, &batch);
        assert_eq!(device.write_room().now_or_never(), None);
        fixture.disks[0].hang(false);
        assert_eq!(device.write_room().await, Some(depth));
        write.await.unwrap();
    });
}

#[test]
fn writers_wait_once_the_budget_is_spent() {
    let mut fixture = TestDevices::fakes(0, &[SMALL]);
    fixture.storage.write_budget = Some(400);
    let array = fixture.start();
    on_worker(async {
        assert_eq!(array.devices()[0].write_room().await, Some(100));
        array.engine().write(FIRST, &[place(&array, 1, &[(0, 64)])]).await.unwrap();
        assert_eq!(array.devices()[0].write_room().now_or_never(), None);
    });
}
