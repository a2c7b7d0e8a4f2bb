//! The fuzz target for the items in a checkpoint.

use super::*;

/// The input is a chunk that has passed its checksum. It is read in each format version.
pub fn entries(input: &[u8]) {
    let device = DeviceNumber(5);
    for version in 1..=2 {
        let mut runs = 0;
        decode(input, version, device, |partition, saved| {
            runs += saved.locations.len();
            assert!(saved.locations.iter().all(|location| location.device() == device));
            let (mut group, mut found) = (ItemGroup::default(), 0);
            group.add(saved);
            decode(&group.finish(partition).unwrap_or_default(), 2, device, |id, again| {
                assert_eq!((id, again), (partition, saved));
                found += 1;
            });
            assert_eq!(found, 1);
        });
        assert!(runs * VERSION_1_ITEM_SIZE <= input.len());
    }
}
