use std::io::{ErrorKind, Read};
use std::net::{TcpListener, TcpStream};

use super::*;
use crate::buffer::{Buffer, Pool};

const PAGES: usize = 8;

struct WriterFixture {
    pool: Pool,
    writer: SocketWriter,
    zero_copy_bytes: Counter,
}

struct SocketPair {
    server: TcpStream,
    client: TcpStream,
}

impl SocketPair {
    fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let (server, _) = listener.accept().unwrap();
        socket2::SockRef::from(&server).set_send_buffer_size(64 << 10).unwrap();
        server.set_nodelay(true).unwrap();
        server.set_nonblocking(true).unwrap();
        Self { server, client }
    }

    fn read(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.client.read_exact(&mut bytes).unwrap();
        bytes
    }
}

impl WriterFixture {
    fn new() -> Self {
        let (pool, zero_copy_bytes) = (Pool::with_arena(2 << 20), Counter::default());
        let writer =
            SocketWriter::new(pool.zero_copy_pages().unwrap(), zero_copy_bytes.clone()).unwrap();
        Self { pool, writer, zero_copy_bytes }
    }

    fn send(&self, pair: &SocketPair, pieces: &[&[u8]]) -> io::Result<usize> {
        let pieces: Vec<_> = pieces.iter().map(|piece| IoSlice::new(piece)).collect();
        self.writer.send(pair.server.as_fd(), &pieces)
    }

    /// Sends all of `pieces` and returns what arrived.
    fn deliver(&self, pair: &mut SocketPair, pieces: &[&[u8]]) -> Vec<u8> {
        let mut pieces: Vec<_> = pieces.iter().map(|piece| IoSlice::new(piece)).collect();
        let (mut rest, mut arrived) = (&mut pieces[..], Vec::new());
        while rest.iter().any(|piece| !piece.is_empty()) {
            match self.writer.send(pair.server.as_fd(), rest) {
                Err(error) => assert_eq!(error.kind(), ErrorKind::WouldBlock),
                Ok(sent) => {
                    arrived.extend(pair.read(sent));
                    IoSlice::advance_slices(&mut rest, sent);
                }
            }
        }
        arrived
    }

    fn hot(&self, pages: usize, seed: u64) -> Buffer {
        let (mut buffer, mut pair, before) =
            (self.pool.take(pages), SocketPair::new(), self.zero_copy_bytes.get());
        fastrand::Rng::with_seed(seed).fill(&mut buffer);
        while self.zero_copy_bytes.get() == before {
            assert!(self.deliver(&mut pair, &[&buffer]) == *buffer);
        }
        buffer
    }
}

#[test]
fn a_buffer_is_spliced_after_four_mebibytes_of_copies_and_its_successor_starts_cold() {
    let (fixture, mut pair) = (WriterFixture::new(), SocketPair::new());
    for _ in 0..2 {
        let (buffer, before) = (fixture.pool.take(PAGES), fixture.zero_copy_bytes.get());
        (0..(4 << 20) / buffer.len()).for_each(|_| drop(fixture.deliver(&mut pair, &[&buffer])));
        assert_eq!(fixture.zero_copy_bytes.get(), before);
        fixture.deliver(&mut pair, &[&buffer]);
        assert_eq!(fixture.zero_copy_bytes.get() - before, buffer.len() as u64);
    }
}

#[test]
fn a_hot_buffer_is_not_copied() {
    let (fixture, mut pair) = (WriterFixture::new(), SocketPair::new());
    let mut buffer = fixture.hot(PAGES, 1);
    let before = fixture.zero_copy_bytes.get();
    let sent = fixture.send(&pair, &[b"head", &buffer]).unwrap();
    buffer.fill(7);
    assert_eq!(pair.read(sent), [&b"head"[..], &buffer].concat());
    assert_eq!(fixture.zero_copy_bytes.get() - before, buffer.len() as u64);
}

#[test]
fn what_was_spliced_arrives_unchanged_after_its_memory_has_been_reused() {
    let (fixture, mut late) = (WriterFixture::new(), SocketPair::new());
    let (buffer, mut neighbour) = (fixture.hot(PAGES, 1), fixture.pool.take(1));
    neighbour.fill(3);
    let (address, expected) = (buffer.as_ptr(), [&b"first"[..], &buffer[100..]].concat());
    assert_eq!(fixture.send(&late, &[b"first", &buffer[100..]]).unwrap(), expected.len());
    drop(buffer);

    let (next, mut pair) = (fixture.hot(PAGES, 2), SocketPair::new());
    assert_eq!(next.as_ptr(), address);
    for _ in 0..2 * STAGE_SIZE / MAX_PREFIX {
        fixture.deliver(&mut pair, &[&[9; MAX_PREFIX], &next]);
    }
    assert_eq!(late.read(expected.len()), expected);
    assert_eq!(*neighbour, [3; PAGE_SIZE]);
}

#[test]
fn what_a_full_or_closed_socket_leaves_never_reaches_another() {
    let (fixture, full, closed) = (WriterFixture::new(), SocketPair::new(), SocketPair::new());
    let (theirs, ours) = (fixture.hot(65, 1), fixture.hot(PAGES, 2));
    let sends = std::iter::repeat_with(|| fixture.send(&full, &[b"theirs", &theirs]));
    assert_eq!(sends.filter_map(Result::err).next().unwrap().kind(), ErrorKind::WouldBlock);
    closed.server.shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(fixture.send(&closed, &[&theirs]).unwrap_err().kind(), ErrorKind::BrokenPipe);

    let before = fixture.zero_copy_bytes.get();
    assert_eq!(
        fixture.deliver(&mut SocketPair::new(), &[b"ours", &ours]),
        [&b"ours"[..], &ours].concat()
    );
    assert_eq!(fixture.zero_copy_bytes.get() - before, ours.len() as u64);
}

#[test]
fn any_mixture_of_pieces_arrives_in_order() {
    let (fixture, mut pair) = (WriterFixture::new(), SocketPair::new());
    let (hot, cold, heap) = (fixture.hot(65, 1), fixture.pool.take(65), Buffer::zeroed(65));
    let (mut random, before) = (fastrand::Rng::with_seed(1), fixture.zero_copy_bytes.get());
    for _ in 0..200 {
        let count = random.usize(1..5);
        let mut piece = || {
            let source = [&hot, &hot, &cold, &heap][random.usize(..4)];
            let longest = [100, MAX_PREFIX, source.len()][random.usize(..3)];
            let length = random.usize(..longest);
            &source[random.usize(..source.len() - length)..][..length]
        };
        let pieces: Vec<_> = (0..count).map(|_| piece()).collect();
        assert!(fixture.deliver(&mut pair, &pieces) == pieces.concat());
    }
    assert!(fixture.zero_copy_bytes.get() - before > 1 << 20);
}

#[test]
fn a_pipe_that_fails_gives_way_to_copying() {
    let (fixture, mut pair) = (WriterFixture::new(), SocketPair::new());
    let buffer = fixture.hot(PAGES, 1);
    fixture.writer.0.borrow_mut().as_mut().unwrap().pipe.write_end =
        File::open("/").unwrap().into();
    assert_eq!(fixture.deliver(&mut pair, &[b"head", &buffer]), [&b"head"[..], &buffer].concat());
    assert!(fixture.writer.0.borrow().is_none());
}
