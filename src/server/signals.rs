//! Signals to the process, and its notifications to systemd.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;

use sd_notify::NotifyState;
use tokio::signal::unix::{self, SignalKind, signal};
use tokio::sync::watch;

pub enum Signal {
    Stop,
    Reload,
    ReopenLog,
    Upgrade,
}

pub struct Signals {
    /// Turns true on SIGTERM or SIGINT, and stays so.
    pub stopping: watch::Receiver<bool>,
    reload: unix::Signal,
    reopen_log: unix::Signal,
    upgrade: unix::Signal,
}

impl Signals {
    pub fn install() -> io::Result<Self> {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let (stop, stopping) = watch::channel(false);
        tokio::task::spawn_local(async move {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            stop.send_replace(true);
        });
        // A write past the file size limit is then an error, like any other full disk.
        drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);
        Ok(Self {
            stopping,
            reload: signal(SignalKind::hangup())?,
            reopen_log: signal(SignalKind::user_defined1())?,
            upgrade: signal(SignalKind::user_defined2())?,
        })
    }

    pub async fn next(&mut self) -> Signal {
        tokio::select! {
            biased;
            _ = self.stopping.wait_for(|&stopping| stopping) => Signal::Stop,
            _ = self.reload.recv() => Signal::Reload,
            _ = self.reopen_log.recv() => Signal::ReopenLog,
            _ = self.upgrade.recv() => Signal::Upgrade,
        }
    }
}

/// Tells systemd, if it started us and asked to be told.
pub fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!("cannot notify the service manager: {error}");
    }
}

/// Runs our own command line again, as a successor. The program is found by the name that we were
/// started with, since `/proc/self/exe` is the old binary even after it has been replaced.
pub fn start_successor() -> io::Result<()> {
    const TAKE_OVER: &str = "--take-over";
    let mut words = std::env::args_os();
    let program = words.next().ok_or_else(|| io::Error::other("this process has no name"))?;
    let mut command = Command::new(program);
    command.args(words.filter(|word| word != TAKE_OVER)).arg(TAKE_OVER);
    if std::env::var_os("NOTIFY_SOCKET").is_some() {
        detach(&mut command);
    }
    let mut child = command.spawn()?;
    std::thread::Builder::new().name("successor".into()).spawn(move || match child.wait() {
        Ok(status) if !status.success() => tracing::error!("the successor ended with {status}"),
        _ => {}
    })?;
    Ok(())
}

/// Forks twice, so that the program becomes systemd's child. systemd learns of a process's end only
/// from its own children, and would not restart a successor that crashed while we still drain.
#[expect(unsafe_code, reason = "the standard library cannot fork twice")]
fn detach(command: &mut Command) {
    // SAFETY: the child has one thread, and calls only `fork` and `_exit`, which are allowed there.
    unsafe {
        command.pre_exec(|| match libc::fork() {
            0 => Ok(()),
            -1 => Err(io::Error::last_os_error()),
            _ => libc::_exit(0),
        });
    }
}
