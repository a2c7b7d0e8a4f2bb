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
    let places = || records.iter().flat_map(|(_, saved)| &saved.places);
    assert!(places().count() * size_of::<Item>() <= input.len());
    assert!(places().all(|place| place.device() == device));

    for (partition, saved) in records.iter().filter(|(_, saved)| saved.places.len() < GROUP_ITEMS) {
        let mut output = Output { writer: None, items: Vec::new() };
        output.add(*partition, saved);
        let count = (output.items.len() as u16).into();
        let header = GroupHeader { partition: partition.0.into(), count };
        let again = read(&[header.as_bytes(), output.items.as_bytes()].concat());
        let facts =
            |id: &PartitionId, s: &Saved| (id.0, s.fingerprint, s.places.clone(), s.standing);
        assert!(again.iter().map(|(id, saved)| facts(id, saved)).eq([facts(partition, saved)]));
    }
}
