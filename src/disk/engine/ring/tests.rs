use std::thread;

use super::*;
use crate::buffer::Buffer;
use crate::buffer::PAGE_SIZE;
use crate::config::Io;
use crate::disk::testing::*;
use crate::disk::{DeviceArray, DiskError, PageRun, PageRuns, Placement};

/// Runs `scenario` on a thread where one system call fails, as it does in a container.
fn with_denied(call: libc::c_long, scenario: impl FnOnce() + Send) {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W};
    let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let denied = || {
        let mut steps = [
            step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
            step(BPF_JMP | BPF_JEQ | BPF_K, 1, call as u32),
            step(BPF_RET | BPF_K, 0, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32),
            step(BPF_RET | BPF_K, 0, libc::SECCOMP_RET_ALLOW),
        ];
        let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
        rustix::thread::set_no_new_privs(true).unwrap();
        let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
        // SAFETY: the program is valid during the call, which copies it.
        assert_eq!(unsafe { libc::prctl(libc::PR_SET_SECCOMP, mode, &program) }, 0);
        scenario();
    };
    thread::scope(|scope| _ = scope.spawn(denied));
}

fn assert_works_on_threads(fixture: &TestDevices, array: &Arc<DeviceArray>) {
    let runs = runs(&array.devices()[0], &[(0, 2)]);
    on_worker(async {
        let engine = array.engine();
        let batch = [Placement { record: record(array, 1, 2), runs: runs.clone() }];
        engine.write(FIRST, &batch).await.unwrap();
        engine.read(FIRST, &runs, &key(1)).await.unwrap();
    });
    assert_eq!(fixture.metric("engine", 0, ",engine=\"threads\""), 1.0);
}

#[test]
fn threads_take_over_whichever_call_is_denied() {
    for call in [libc::SYS_io_uring_setup, libc::SYS_io_uring_register, libc::SYS_io_uring_enter] {
        with_denied(call, || {
            let fixture = TestDevices::files(Io::Auto, &[SMALL]);
            assert_works_on_threads(&fixture, &fixture.start());
            assert_eq!(fixture.metric("engine", 0, ",engine=\"uring\""), 0.0);
        });
    }
}

#[test]
fn a_worker_that_alone_is_denied_its_ring_uses_threads() {
    let fixture = TestDevices::files(Io::Auto, &[SMALL]);
    let array = fixture.start();
    with_denied(libc::SYS_io_uring_setup, || assert_works_on_threads(&fixture, &array));
}

#[test]
fn demanding_a_ring_that_is_denied_is_refused_before_any_file_is_made() {
    with_denied(libc::SYS_io_uring_setup, || {
        let fixture = TestDevices::files(Io::Uring, &[SMALL]);
        assert!(matches!(fixture.try_open(), Err(DiskError::NoRing(_))));
        assert!(!fixture.storage.devices[0].path.exists());
    });
}

#[test]
fn a_short_write_goes_on_from_the_byte_it_reached() {
    let array = TestDevices::fakes(0, &[SMALL]).start();
    let device = &array.devices()[0];
    let place = |at| Placement { record: record(&array, 1, 2), runs: runs(device, &[(at, 2)]) };
    let batch = [place(0), place(2), place(4)];
    let mut active = RingTransfer::new(FIRST, Transfer::merge(&batch));
    let page = PAGE_SIZE as i32;

    assert!(!active.advance(0, -libc::EINTR) && !active.advance(0, 3 * page));
    let RingOperation { offset, vectors, .. } = &active.operations[0];
    assert_eq!((*offset, vectors.clone()), (device.data().start.plus(3).offset(), 1..3));
    let (next, rest) = (active.vectors[1], &batch[1].record.image()[PAGE_SIZE..]);
    assert_eq!((next.iov_base.addr(), next.iov_len), (rest.as_ptr().addr(), rest.len()));

    assert!(!active.advance(0, page) && active.advance(0, 2 * page));
    assert!(active.unfinished == 0 && active.result.is_ok());
}

#[test]
fn an_operation_that_is_put_off_is_tried_once_more() {
    let runs = PageRuns::from_slice(&[PageRun { start: Page(200), pages: 1 }]);
    let mut active = RingTransfer::new(FIRST, Transfer::Read { buffer: Buffer::zeroed(1), runs });
    assert!(!active.advance(0, -libc::EAGAIN) && active.result.is_ok());
    assert!(active.advance(0, -libc::EAGAIN) && active.result.is_err());
}
