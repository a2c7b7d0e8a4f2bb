//! The fuzz target for a checkpoint's headers, chunks and log pages.
#![allow(clippy::unwrap_used, reason = "a panic is how a target reports")]

use std::sync::Arc;
use std::time::Duration;

use super::*;
use crate::config::{Io, Storage};
use crate::disk::DeviceNumber;
use crate::disk::format::JournalContents;
use crate::disk::fuzz::{Edit, SparseMedium, next_byte, superblock};
use crate::disk::health::DeviceHealth;
use crate::telemetry::Metrics;

/// The input is whether to sign, how many chunks and log pages to write, and edits.
pub fn checkpoints(mut input: &[u8]) {
    let [signs, chunks, log_pages] = [2, 3, 3].map(|limit| next_byte(&mut input) % limit);
    let (disk, superblock, timeouts) =
        (Arc::new(SparseMedium::default()), superblock(), IoTimeouts::default());
    let health = || DeviceHealth::new("fuzz".as_ref(), &Metrics::new());
    let storage = Storage {
        devices: Vec::new(),
        memory: 1 << 20,
        shared_memory: None,
        average_entry_size: 16 << 10,
        io: Io::Threads,
        write_budget: None,
        checkpoint_interval: Duration::MAX,
    };
    let device =
        CacheDevice::new(DeviceNumber(0), &superblock, disk.clone(), health(), &storage, timeouts);
    let save = |mut writer: CheckpointWriter<'_>, items: &[Vec<u8>]| {
        items.iter().for_each(|item| assert!(writer.push(item).unwrap()));
        writer.finish(0).unwrap();
        Checkpoint::newest(&*disk, &superblock).unwrap()
    };
    // No two fit in one chunk or page, and the last chunk ends in its last page.
    let base: Vec<_> = (0..=chunks).map(|chunk| vec![chunk; CHUNK_ITEM_BYTES - 100]).collect();
    let log: Vec<_> = (0..log_pages).map(|page| vec![page; LOG_ITEM_BYTES - 100]).collect();
    let written = save(device.write_base(JournalSequence(1)).unwrap(), &base);
    let written = save(device.write_changes(written, JournalSequence(2)), &log);

    let headers = (0..2).map(|copy| (written.header_start().plus(copy), 1, superblock.seed()));
    let copies = (0..2 * written.log_pages())
        .map(|n| (written.log_page_start(0).plus(n), 1, written.log_seed(n / 2)));
    let chunks =
        (0..written.chunks()).map(|n| (written.chunk_start(n), CHUNK_PAGES, written.chunk_seed(n)));
    let pieces: Vec<_> = headers.chain(copies).chain(chunks).collect();
    let mut is_edited = vec![false; pieces.len()];
    for edit in Edit::all(input) {
        let piece = edit.piece % pieces.len();
        let (first, pages, seed) = pieces[piece];
        is_edited[piece] = true;
        disk.change(first, pages, |bytes| {
            edit.apply(bytes);
            let stated = u32::from_le_bytes(*bytes[4..].first_chunk().unwrap()) as usize;
            let end = if piece < CHECKPOINT_HEADER_PAGES {
                PAGE_SIZE
            } else {
                (8 + stated).min(bytes.len())
            };
            if signs == 1 {
                seed.sign(&mut bytes[..end]);
            }
        });
    }

    let (checkpoint, layout) = (Checkpoint::newest(&*disk, &superblock), superblock.layout);
    let (path, journal) = ("fuzz".into(), JournalContents::default());
    let probed = ProbedDevice {
        path,
        medium: disk.clone(),
        health: health(),
        superblock,
        journal,
        checkpoint,
        layout,
    };
    let (reader, mut found) = (
        checkpoint.map(|checkpoint| CheckpointReader { checkpoint, device: &probed, timeouts }),
        Vec::new(),
    );
    if let Some(reader) = reader.filter(|reader| reader.read_log(|_| {})) {
        (0..2).for_each(|part| reader.read_part(part, 2, |items| found.push(items.to_vec())));
        // Whatever a header says, the next checkpoint stays within its area.
        let mut writer = device.write_changes(reader.checkpoint, JournalSequence(3));
        assert!(writer.push(b"more").unwrap() || reader.checkpoint.free_log_pages() == 0);
        writer.finish(0).unwrap();
    }
    assert!(probed.health.is_up() && found.iter().all(|items| items.len() <= CHUNK_ITEM_BYTES));
    if signs == 0 {
        assert!(
            found.iter().all(|items| base.contains(items) || log.contains(items)),
            "damage passed"
        );
        assert!(
            found.is_empty() || log.iter().all(|items| found.contains(items)),
            "a change was lost"
        );
        let (pairs, chunks) = is_edited.split_at(pieces.len() - base.len());
        let mut spared = base.iter().zip(chunks).filter(|(_, is_edited)| !**is_edited);
        assert!(
            pairs.chunks(2).any(|pair| pair == [true; 2])
                || spared.all(|(items, _)| found.contains(items)),
            "damage spread"
        );
    }
}
