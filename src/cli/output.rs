//! Printing that survives `tenure ... | head`, where `println!` would panic.

use std::error::Error;
use std::fmt::Display;
use std::io::{self, ErrorKind, Write};

/// How a command ends. An error is shown to the user, and the exit status is 1.
pub type CommandResult = Result<(), Box<dyn Error>>;

/// Writes a line to standard output. A reader that has left is not an error, but a full disk is.
pub fn say(line: impl Display) -> io::Result<()> {
    match writeln!(io::stdout(), "{line}") {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}

/// Writes a line to standard error. A failure is ignored, since there is nowhere to report it.
pub fn complain(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// Sends the log to standard error, for the commands that run a server.
pub fn log_to_stderr() {
    // Left on, a closed standard error would be reported to standard error, with a panic.
    tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .init();
}

/// Text from the network, with nothing left in it that a terminal would act on.
pub fn harmless(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}
