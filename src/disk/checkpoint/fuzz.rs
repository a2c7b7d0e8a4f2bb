//! The fuzz target for a checkpoint's headers and chunks.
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

/// The input is whether to sign, how many chunks to write, and edits.
pub fn checkpoints(mut input: &[u8]) {
    let (signs, chunks) = (next_byte(&mut input) % 2 == 1, next_byte(&mut input) % 3 + 1);
    let (disk, superblock) = (Arc::new(SparseMedium::default()), superblock());
    let (layout, seed, timeouts) = (superblock.layout, superblock.seed(), IoTimeouts::default());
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
    let save = |items: &[Vec<u8>]| {
        let mut writer = device.checkpoint(JournalSequence::default()).unwrap();
        items.iter().for_each(|item| assert!(writer.push(item).unwrap()));
        writer.finish().unwrap();
    };
    // No two fit in one chunk.
    let items: Vec<_> = (0..chunks).map(|chunk| vec![chunk; CHUNK_SIZE / 2]).collect();
    save(&items);

    let area = CheckpointArea::newest(&*disk, layout, seed).unwrap();
    let mut is_edited = [false; HEADER_PAGES + 3];
    for edit in Edit::all(input) {
        let piece = edit.piece % is_edited.len();
        is_edited[piece] = true;
        let chunk = piece.checked_sub(HEADER_PAGES).map(|chunk| chunk as u64);
        let (first, pages, seed) = match chunk {
            Some(chunk) => (area.chunk_page(chunk), CHUNK_PAGES, area.chunk_seed(chunk)),
            None => (area.pages().start.plus(piece as u64), 1, seed),
        };
        disk.change(first, pages, |bytes| {
            edit.apply(bytes);
            let stated = u32::from_le_bytes(*bytes[4..].first_chunk().unwrap()) as usize;
            let end = chunk.map_or(PAGE_SIZE, |_| (CHUNK_HEADER_SIZE + stated).min(CHUNK_SIZE));
            if signs {
                seed.sign(&mut bytes[..end]);
            }
        });
    }

    let (medium, journal) = (disk.clone(), JournalContents::default());
    let probed =
        ProbedDevice { medium, health: health(), superblock, trusted_copy: 0, journal, layout };
    let mut found = Vec::new();
    if let Some(mut reader) =
        CheckpointReader::newest(&probed, JournalSequence::default(), timeouts)
    {
        while let Some(chunk) = reader.next_chunk() {
            found.push(chunk.to_vec());
        }
    }
    assert!(probed.health.is_up() && found.len() as u64 <= area.capacity());
    assert!(found.iter().all(|chunk| chunk.len() <= CheckpointWriter::MAX_ITEM));
    if !signs {
        assert!(found.iter().all(|chunk| items.contains(chunk)), "damage passed");
        let (headers, chunks) = is_edited.split_at(HEADER_PAGES);
        let mut spared = items.iter().zip(chunks).filter(|(_, is_edited)| !**is_edited);
        assert!(
            !headers.contains(&false) || spared.all(|(item, _)| found.contains(item)),
            "damage spread"
        );
    }
}
