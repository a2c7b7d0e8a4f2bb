use std::io::{ErrorKind, Read};
use std::net::{TcpListener, TcpStream};

use super::super::{Buffer, Pool};
use super::*;

const PAGES: usize = 8;

struct Rig {
    pool: Pool,
    lender: Lender,
    lent: Counter,
}

struct Link {
    server: TcpStream,
    client: TcpStream,
}

impl Link {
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

impl Rig {
    fn new() -> Self {
        let (pool, lent) = (Pool::with_arena(2 << 20), Counter::default());
        let lender = Lender::new(pool.0.clone().unwrap(), lent.clone()).unwrap();
        Self { pool, lender, lent }
    }

    fn send(&self, link: &Link, pieces: &[&[u8]]) -> io::Result<usize> {
        let pieces: Vec<_> = pieces.iter().map(|piece| IoSlice::new(piece)).collect();
        self.lender.send(link.server.as_fd(), &pieces)
    }

    /// Sends all of `pieces` and returns what arrived.
    fn deliver(&self, link: &mut Link, pieces: &[&[u8]]) -> Vec<u8> {
        let mut pieces: Vec<_> = pieces.iter().map(|piece| IoSlice::new(piece)).collect();
        let (mut rest, mut arrived) = (&mut pieces[..], Vec::new());
        while rest.iter().any(|piece| !piece.is_empty()) {
            match self.lender.send(link.server.as_fd(), rest) {
                Err(error) => assert_eq!(error.kind(), ErrorKind::WouldBlock),
                Ok(sent) => {
                    arrived.extend(link.read(sent));
                    IoSlice::advance_slices(&mut rest, sent);
                }
            }
        }
        arrived
    }

    fn hot(&self, pages: usize, seed: u64) -> Buffer {
        let (mut buffer, mut link, before) = (self.pool.take(pages), Link::new(), self.lent.get());
        fastrand::Rng::with_seed(seed).fill(&mut buffer);
        while self.lent.get() == before {
            assert!(self.deliver(&mut link, &[&buffer]) == *buffer);
        }
        buffer
    }
}

#[test]
fn a_buffer_is_lent_after_four_mebibytes_of_copies_and_its_successor_starts_cold() {
    let (rig, mut link) = (Rig::new(), Link::new());
    for _ in 0..2 {
        let (buffer, before) = (rig.pool.take(PAGES), rig.lent.get());
        (0..(4 << 20) / buffer.len()).for_each(|_| drop(rig.deliver(&mut link, &[&buffer])));
        assert_eq!(rig.lent.get(), before);
        rig.deliver(&mut link, &[&buffer]);
        assert_eq!(rig.lent.get() - before, buffer.len() as u64);
    }
}

#[test]
fn a_hot_buffer_is_not_copied() {
    let (rig, mut link) = (Rig::new(), Link::new());
    let mut buffer = rig.hot(PAGES, 1);
    let before = rig.lent.get();
    let sent = rig.send(&link, &[b"head", &buffer]).unwrap();
    buffer.fill(7);
    assert_eq!(link.read(sent), [&b"head"[..], &buffer].concat());
    assert_eq!(rig.lent.get() - before, buffer.len() as u64);
}

#[test]
fn what_was_lent_arrives_unchanged_after_its_memory_has_been_reused() {
    let (rig, mut late) = (Rig::new(), Link::new());
    let (buffer, mut neighbour) = (rig.hot(PAGES, 1), rig.pool.take(1));
    neighbour.fill(3);
    let (address, expected) = (buffer.as_ptr(), [&b"first"[..], &buffer[100..]].concat());
    assert_eq!(rig.send(&late, &[b"first", &buffer[100..]]).unwrap(), expected.len());
    drop(buffer);

    let (next, mut link) = (rig.hot(PAGES, 2), Link::new());
    assert_eq!(next.as_ptr(), address);
    for _ in 0..2 * STAGE_SIZE / LONGEST_PREFACE {
        rig.deliver(&mut link, &[&[9; LONGEST_PREFACE], &next]);
    }
    assert_eq!(late.read(expected.len()), expected);
    assert_eq!(*neighbour, [3; PAGE_SIZE]);
}

#[test]
fn what_a_full_or_closed_socket_leaves_never_reaches_another() {
    let (rig, full, closed) = (Rig::new(), Link::new(), Link::new());
    let (theirs, ours) = (rig.hot(65, 1), rig.hot(PAGES, 2));
    let refusal = std::iter::repeat_with(|| rig.send(&full, &[b"theirs", &theirs]));
    assert_eq!(refusal.filter_map(Result::err).next().unwrap().kind(), ErrorKind::WouldBlock);
    closed.server.shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(rig.send(&closed, &[&theirs]).unwrap_err().kind(), ErrorKind::BrokenPipe);

    let before = rig.lent.get();
    assert_eq!(rig.deliver(&mut Link::new(), &[b"ours", &ours]), [&b"ours"[..], &ours].concat());
    assert_eq!(rig.lent.get() - before, ours.len() as u64);
}

#[test]
fn any_mixture_of_pieces_arrives_in_order() {
    let (rig, mut link) = (Rig::new(), Link::new());
    let (hot, cold, heap) = (rig.hot(65, 1), rig.pool.take(65), Buffer::zeroed(65));
    let (mut random, before) = (fastrand::Rng::with_seed(1), rig.lent.get());
    for _ in 0..200 {
        let count = random.usize(1..5);
        let mut piece = || {
            let source = [&hot, &hot, &cold, &heap][random.usize(..4)];
            let longest = [100, LONGEST_PREFACE, source.len()][random.usize(..3)];
            let length = random.usize(..longest);
            &source[random.usize(..source.len() - length)..][..length]
        };
        let pieces: Vec<_> = (0..count).map(|_| piece()).collect();
        assert!(rig.deliver(&mut link, &pieces) == pieces.concat());
    }
    assert!(rig.lent.get() - before > 1 << 20);
}

#[test]
fn a_pipe_that_fails_gives_way_to_copying() {
    let (rig, mut link) = (Rig::new(), Link::new());
    let buffer = rig.hot(PAGES, 1);
    rig.lender.0.borrow_mut().as_mut().unwrap().pipe.inlet = File::open("/").unwrap().into();
    assert_eq!(rig.deliver(&mut link, &[b"head", &buffer]), [&b"head"[..], &buffer].concat());
    assert!(rig.lender.0.borrow().is_none());
}
