use super::*;
use crate::disk::testing::key;

fn dirty(pages: usize) -> Buffer {
    let mut buffer = Buffer::zeroed(pages);
    buffer.fill(0xee);
    buffer
}

fn sample() -> Record {
    let body = [Bytes::from("a body "), Bytes::from("in pieces")];
    Record::build(dirty, ChecksumSeed::new(b"secret"), key(1), &body, b"a head")
}

fn reread(record: &Record, pages: usize, change: impl FnOnce(&mut [u8])) -> Option<Record> {
    let mut buffer = Buffer::zeroed(pages);
    buffer[..record.footprint()].copy_from_slice(record.image());
    change(&mut buffer);
    Record::verify(buffer, ChecksumSeed::new(b"secret"), &key(1))
}

#[test]
fn it_comes_back_as_it_was_built_and_is_padded_with_zeros() {
    let record = reread(&sample(), 1, |_| {}).unwrap();
    assert_eq!((record.body(), record.head()), (&b"a body in pieces"[..], &b"a head"[..]));
    assert_eq!(record.checksum(), sample().checksum());
    let (gap, end) =
        (&record.image()[HEADER_SIZE + 6..][..58], &record.image()[HEADER_SIZE + 80..]);
    assert!(gap.iter().chain(end).all(|&byte| byte == 0));
}

#[test]
fn any_flipped_bit_is_noticed() {
    let record = sample();
    for bit in (0..(HEADER_SIZE + 6) * 8).chain((HEADER_SIZE + 64) * 8..(HEADER_SIZE + 80) * 8) {
        assert!(reread(&record, 1, |bytes| bytes[bit / 8] ^= 1 << (bit % 8)).is_none());
    }
}

#[test]
fn another_key_secret_or_length_is_refused() {
    let others = [key(2), RecordKey { block: 4, ..key(1) }, RecordKey { version: 8, ..key(1) }];
    for other in others {
        let record = Record::build(dirty, ChecksumSeed::new(b"secret"), other, &[], b"");
        assert!(reread(&record, 1, |_| {}).is_none());
    }
    let record = Record::build(dirty, ChecksumSeed::new(b"guess"), key(1), &[], b"");
    assert!(reread(&record, 1, |_| {}).is_none());
    assert!(reread(&sample(), 2, |_| {}).is_none());
    assert!(Record::verify(Buffer::zeroed(0), ChecksumSeed::new(b"secret"), &key(1)).is_none());
}

#[test]
fn a_head_is_verified_without_its_body() {
    let (seed, body) = (ChecksumSeed::new(b"secret"), [Bytes::from(vec![7; 100_000])]);
    for (length, pages) in [(0, 1), (3968, 1), (3969, 2)] {
        let record = Record::build(dirty, seed, key(1), &body, &vec![9; length]);
        assert_eq!(RecordHead::pages_needed(record.image()), Some(pages));
        let mut leading = record.image()[..pages * PAGE_SIZE].to_vec();
        assert_eq!(RecordHead::verify(&leading, seed).unwrap().head, record.head());
        leading[HEADER_SIZE + length - 1] ^= 1;
        assert!(RecordHead::verify(&leading, seed).is_none());
    }
}

#[test]
fn a_long_body_starts_on_a_page_where_that_is_free() {
    assert_eq!(body_start(600, 64 << 10), PAGE_SIZE);
    assert_eq!(body_start(HEADER_SIZE, Record::MAX_BODY), PAGE_SIZE);
    assert_eq!(body_start(600, (64 << 10) + 100), 640);
    assert_eq!(body_start(600, 16 << 10), 640);
}
