//! Rebuilds the huge pages that were split when the pages of a hot buffer were replaced.
//!
//! Reads into small pages cost far more, and the kernel's own repair manages under one huge page a
//! second. This thread sleeps until there is one to collapse.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::time::Duration;
use std::{fs, thread};

/// Collapsing copies the huge page while its users wait, so it must stay a small part of the time.
const PAUSE: Duration = Duration::from_millis(50);

const SETTING: &str = "/sys/kernel/mm/transparent_hugepage/enabled";

/// The thread ends when this is dropped.
pub struct HugePageCollapser(Sender<usize>);

impl HugePageCollapser {
    /// `collapse` is given each reported address. Returns `None` where huge pages are switched
    /// off, since the kernel would collapse pages on request even then.
    pub fn start(collapse: impl FnMut(usize) -> io::Result<()> + Send + 'static) -> Option<Self> {
        fs::read_to_string(SETTING).ok().filter(|setting| !setting.contains("[never]"))?;
        let (report, reports) = mpsc::channel();
        let thread = thread::Builder::new().name("tenure-pages".into());
        thread.spawn(move || work(&reports, PAUSE, collapse)).ok().map(|_| Self(report))
    }

    pub fn report(&self, address: usize) {
        _ = self.0.send(address);
    }
}

/// Goes round the split pages in turn. One that a socket or a device is using waits for the next
/// round, and any other failure is left to the kernel.
fn work(
    reports: &Receiver<usize>,
    pause: Duration,
    mut collapse: impl FnMut(usize) -> io::Result<()>,
) {
    let (mut split, mut last) = (BTreeSet::new(), 0);
    loop {
        if split.is_empty() {
            split.extend(reports.recv());
        }
        thread::sleep(pause);
        loop {
            match reports.try_recv() {
                Ok(address) => _ = split.insert(address),
                Err(TryRecvError::Empty) => break,
                Err(TryRecvError::Disconnected) => return,
            }
        }
        last = split.range(last + 1..).next().or(split.first()).map_or(0, |&next| next);
        if !collapse(last).is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
            split.remove(&last);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_page_is_tried_again_without_holding_up_the_others() {
        let (report, reports) = mpsc::channel();
        [3, 1, 2, 3].into_iter().for_each(|address| report.send(address).unwrap());
        let (mut report, mut tried) = (Some(report), Vec::new());
        work(&reports, Duration::ZERO, |address| {
            tried.push(address);
            report.take_if(|_| tried.len() == 5);
            match address {
                1 => Err(ErrorKind::WouldBlock.into()),
                2 => Err(ErrorKind::InvalidInput.into()),
                _ => Ok(()),
            }
        });
        assert_eq!(tried, [1, 2, 3, 1, 1]);
    }
}
