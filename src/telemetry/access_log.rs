//! The access log. Workers add lines to bounded buffers, and one thread writes them out, so a slow
//! or full log costs lines, which are counted, and never a request's time.

mod line;

use std::cell::RefCell;
use std::fs::OpenOptions;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use parking_lot::Mutex;

pub use self::line::LogEntry;
use super::metrics::Metrics;
use super::striped::Counter;
use crate::config::{self, LogFormat};

/// Threads take buffers in turn, so that few share one.
const BUFFERS: usize = 8;
/// At 250 bytes a line, some 40 ms of a worker at full speed.
const BUFFER_SIZE: usize = 2 << 20;
/// The writer is woken at this much, leaving the rest for as long as its write takes.
const WAKE_AT: usize = BUFFER_SIZE / 8;
/// Prompt enough for `tail -f`.
const INTERVAL: Duration = Duration::from_millis(100);
/// A reader that has stopped must not hold up a shutdown.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct AccessLog {
    format: LogFormat,
    pending: Arc<LineBuffers>,
    writer: Sender<LogCommand>,
}

struct LineBuffers {
    buffers: [Mutex<Vec<u8>>; BUFFERS],
    dropped: Counter,
}

enum LogCommand {
    Write,
    Reopen,
    Flush(Sender<()>),
}

type LogSink = Box<dyn Write + Send>;

impl AccessLog {
    pub fn open(settings: &config::AccessLogConfig, metrics: &Metrics) -> io::Result<Self> {
        Self::start(open_sink(settings.path.as_deref())?, settings, metrics)
    }

    fn start(
        sink: LogSink,
        settings: &config::AccessLogConfig,
        metrics: &Metrics,
    ) -> io::Result<Self> {
        let help = "Access log lines lost because the log was slow or could not be written.";
        let dropped = metrics.counter("tenure_access_log_dropped_lines_total", help, &[]);
        let pending = Arc::new(LineBuffers { buffers: Default::default(), dropped });
        let path = settings.path.clone();
        let writer =
            LogWriter { sink, path, pending: pending.clone(), is_failing: false, is_torn: false };
        let (sender, commands) = mpsc::channel();
        std::thread::Builder::new().name("access-log".into()).spawn(|| writer.run(commands))?;
        Ok(Self { format: settings.format, pending, writer: sender })
    }

    pub fn write(&self, access: &LogEntry) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local! {
            static BUFFER: usize = THREADS.fetch_add(1, Relaxed) % BUFFERS;
            static LINE: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
        }
        LINE.with_borrow_mut(|line| {
            line.clear();
            access.write(self.format, line);
            let mut buffer = self.pending.buffers[BUFFER.with(|buffer| *buffer)].lock();
            let (before, after) = (buffer.len(), buffer.len() + line.len());
            if after > BUFFER_SIZE {
                return self.pending.dropped.inc();
            }
            buffer.extend_from_slice(line);
            drop(buffer);
            if before < WAKE_AT && after >= WAKE_AT {
                self.tell(LogCommand::Write);
            }
        });
    }

    /// Opens the path again, after the file has been rotated away.
    pub fn reopen(&self) {
        self.tell(LogCommand::Reopen);
    }

    /// Waits, for a short while at most, until the lines so far have been written.
    pub fn flush(&self) {
        let (done, flushed) = mpsc::channel();
        self.tell(LogCommand::Flush(done));
        if flushed.recv_timeout(FLUSH_TIMEOUT).is_err() {
            tracing::warn!("the access log is not being read; its last lines are lost");
        }
    }

    fn tell(&self, command: LogCommand) {
        // The writer outlives every sender.
        let _ = self.writer.send(command);
    }
}

fn open_sink(path: Option<&Path>) -> io::Result<LogSink> {
    let Some(path) = path else { return Ok(Box::new(io::stdout())) };
    // Appending lets a successor write to the same file during a hand-over.
    match OpenOptions::new().append(true).create(true).mode(0o640).open(path) {
        Ok(file) => Ok(Box::new(file)),
        Err(error) => Err(io::Error::new(error.kind(), format!("{}: {error}", path.display()))),
    }
}

struct LogWriter {
    sink: LogSink,
    path: Option<PathBuf>,
    pending: Arc<LineBuffers>,
    /// So that an outage is reported once.
    is_failing: bool,
    /// Whether a failed write left half a line, which the next must not continue.
    is_torn: bool,
}

impl LogWriter {
    fn run(mut self, commands: Receiver<LogCommand>) {
        let mut lines = Vec::new();
        loop {
            let command = commands.recv_timeout(INTERVAL);
            for buffer in 0..BUFFERS {
                std::mem::swap(&mut lines, &mut *self.pending.buffers[buffer].lock());
                if !lines.is_empty() {
                    self.write(&lines);
                    lines.clear();
                }
            }
            match command {
                Ok(LogCommand::Write) | Err(RecvTimeoutError::Timeout) => {}
                Ok(LogCommand::Reopen) => match open_sink(self.path.as_deref()) {
                    Ok(sink) => self.sink = sink,
                    Err(error) => tracing::warn!("the access log stays in its old file: {error}"),
                },
                Ok(LogCommand::Flush(done)) => drop(done.send(())),
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn write(&mut self, lines: &[u8]) {
        let mut unwritten = lines;
        let outcome = self.write_all(&mut unwritten);
        if let Err(error) = &outcome {
            let lost = unwritten.iter().filter(|&&byte| byte == b'\n').count();
            self.pending.dropped.add(lost as u64);
            if !self.is_failing {
                tracing::warn!("the access log is losing lines: {error}");
            }
        }
        self.is_failing = outcome.is_err();
    }

    fn write_all(&mut self, unwritten: &mut &[u8]) -> io::Result<()> {
        if self.is_torn {
            self.sink.write_all(b"\n")?;
            self.is_torn = false;
        }
        while !unwritten.is_empty() {
            match self.sink.write(unwritten) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(length) => {
                    let written = unwritten.split_off(..length).unwrap_or_default();
                    self.is_torn = !written.ends_with(b"\n");
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        self.sink.flush()
    }
}

#[cfg(test)]
mod tests;
