//! A server process and its children: starting them, measuring their resources, and killing them.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use nix::time::clock_getcpuclockid;
use rustix::process::{Pid, Signal, kill_process};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::Result;

pub struct Process(Child);

impl Process {
    pub fn spawn(command: &mut Command, cpus: &CpuSet, log: &Path) -> Result<Self> {
        let log = File::options().create(true).append(true).open(log)?;
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        // A child inherits the CPUs of the thread that starts it.
        let own = sched_getaffinity(None)?;
        sched_setaffinity(None, cpus)?;
        let process = command.spawn().map(Self);
        sched_setaffinity(None, &own)?;
        process.map_err(|error| cannot_run(command, &error).into())
    }

    pub fn has_ended(&mut self) -> bool {
        !matches!(self.0.try_wait(), Ok(None))
    }

    /// Sends SIGKILL to it and its children, and waits for it.
    pub fn kill(&mut self) {
        // Once it has been waited for, its id may be somebody else's.
        if !self.has_ended() {
            for pid in self.process_tree() {
                kill_process(pid, Signal::KILL).ok();
            }
            self.0.wait().ok();
        }
    }

    /// Pins every thread to `cpus`. Traffic Server's threads change their own affinity at start.
    pub fn pin_threads(&self, cpus: &CpuSet) {
        for thread in self.process_tree().into_iter().flat_map(threads) {
            // A thread that has ended meanwhile needs no pinning.
            sched_setaffinity(Some(thread), cpus).ok();
        }
    }

    /// User and system time together, to the nanosecond and with threads that have ended.
    pub fn cpu_seconds(&self) -> f64 {
        let spent = |pid: Pid| {
            let clock = clock_getcpuclockid(nix::unistd::Pid::from_raw(pid.as_raw_pid()));
            clock.and_then(|clock| clock.now()).ok().map(Duration::from)
        };
        self.process_tree().into_iter().filter_map(spent).sum::<Duration>().as_secs_f64()
    }

    pub fn resident_bytes(&self) -> f64 {
        self.sum("status", |status| field(status, "VmRSS:")) * 1024.0
    }

    /// Bytes written directly or dirtied in the page cache.
    pub fn written_bytes(&self) -> f64 {
        self.sum("io", |io| field(io, "write_bytes:"))
    }

    pub fn descriptors(&self) -> f64 {
        let open = |pid| fs::read_dir(format!("/proc/{pid}/fd")).map_or(0, Iterator::count);
        self.process_tree().into_iter().map(open).sum::<usize>() as f64
    }

    /// Not a number if the kernel does not offer the figure.
    fn sum(&self, file: &str, parse: impl Fn(&str) -> Option<u64>) -> f64 {
        let read = |pid| parse(&fs::read_to_string(format!("/proc/{pid}/{file}")).ok()?);
        let figures = self.process_tree().into_iter().filter_map(read);
        figures.reduce(|a, b| a + b).map_or(f64::NAN, |sum| sum as f64)
    }

    fn process_tree(&self) -> Vec<Pid> {
        let mut process_tree = vec![Pid::from_child(&self.0)];
        let mut next = 0;
        while let Some(&pid) = process_tree.get(next) {
            for thread in threads(pid) {
                let children = fs::read_to_string(format!("/proc/{pid}/task/{thread}/children"));
                process_tree
                    .extend(children.unwrap_or_default().split_whitespace().filter_map(pid_in));
            }
            next += 1;
        }
        process_tree
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Runs a tool to its end and returns what it printed.
pub fn output(command: &mut Command) -> Result<String> {
    let output =
        command.stdin(Stdio::null()).output().map_err(|error| cannot_run(command, &error))?;
    if !output.status.success() {
        let message = String::from_utf8_lossy(&output.stderr);
        return Err(format!("{} failed: {message}", command.get_program().display()).into());
    }
    Ok(String::from_utf8(output.stdout)?)
}

/// The number that a tool printed just before `words`.
pub fn number_before(output: &str, words: &str) -> Option<f64> {
    output.split_once(words)?.0.rsplit(' ').next()?.parse().ok()
}

fn cannot_run(command: &Command, error: &io::Error) -> String {
    let program = command.get_program().display();
    format!("cannot run {program}: {error}. docs/benchmarks.md lists the packages to install")
}

fn threads(pid: Pid) -> impl Iterator<Item = Pid> {
    let entries = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    entries.filter_map(|entry| pid_in(entry.file_name().to_str()?))
}

fn pid_in(text: &str) -> Option<Pid> {
    Pid::from_raw(text.parse().ok()?)
}

fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?.parse().ok()
}
