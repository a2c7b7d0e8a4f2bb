//! The fuzz target for the items in a checkpoint.

use super::*;

/// The input is a chunk that has passed its checksum.
pub fn entries(input: &[u8]) {
    let device = DeviceNumber(5);
    let read = |chunk: &[u8]| {
        let mut records = Vec::new();
        decode(chunk, device, |partition, saved| records.push((partition, saved)));
        records
    };
    let records = read(input);
    let locations = || records.iter().flat_map(|(_, saved)| &saved.locations);
    assert!(locations().count() * size_of::<CheckpointItem>() <= input.len());
    assert!(locations().all(|location| location.device() == device));

    for (partition, saved) in
        records.iter().filter(|(_, saved)| saved.locations.len() < GROUP_ITEMS)
    {
        let mut output = DeviceCheckpoint { writer: None, items: Vec::new() };
        output.add(*partition, saved);
        let count = (output.items.len() as u16).into();
        let header = GroupHeader { partition: partition.0.into(), count };
        let again = read(&[header.as_bytes(), output.items.as_bytes()].concat());
        let facts = |id: &PartitionId, s: &SavedEntry| {
            (id.0, s.fingerprint, s.locations.clone(), s.standing)
        };
        assert!(again.iter().map(|(id, saved)| facts(id, saved)).eq([facts(partition, saved)]));
    }
}
