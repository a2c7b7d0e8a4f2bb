//! The binary, run as an operator runs it.

use std::fs;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::eventually;

pub fn tenure(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tenure"));
    command.args(arguments).env_clear().stdin(Stdio::null());
    command
}

/// A command that was started. Dropping it kills the process.
pub struct Program {
    child: Child,
    folder: TempDir,
}

impl Program {
    pub fn start(command: &mut Command) -> Self {
        let folder = TempDir::new().unwrap();
        let output = fs::File::create(folder.path().join("output")).unwrap();
        let child = command.stdout(output.try_clone().unwrap()).stderr(output).spawn().unwrap();
        Self { child, folder }
    }

    /// Standard output and standard error so far.
    pub fn output(&self) -> String {
        let path = self.folder.path().join("output");
        String::from_utf8_lossy(&fs::read(path).unwrap()).into_owned()
    }

    /// The rest of the line after `phrase`, once that has been written.
    #[track_caller]
    pub fn says(&mut self, phrase: &str) -> String {
        let mut rest = None;
        eventually(&format!("the program says {phrase:?}"), || {
            let (ended, output) = (self.child.try_wait().unwrap().is_some(), self.output());
            let line = output.split_once(phrase).and_then(|(_, rest)| rest.split_once('\n'));
            rest = line.map(|(rest, _)| rest.trim().to_owned());
            assert!(rest.is_some() || !ended, "no {phrase:?} in:\n{output}");
            rest.is_some()
        });
        rest.unwrap()
    }

    /// Waits for this exit status, and returns the output.
    #[track_caller]
    pub fn exits_with(mut self, status: i32) -> String {
        eventually("the program exits", || self.child.try_wait().unwrap().is_some());
        assert_eq!(self.child.wait().unwrap().code(), Some(status), "{}", self.output());
        self.output()
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}

/// Runs a command to its end, which must be this exit status, and returns its output.
#[track_caller]
pub fn run(arguments: &[&str], status: i32) -> String {
    Program::start(&mut tenure(arguments)).exits_with(status)
}
