//! Printing that survives `tenure ... | head`, where `println!` would panic.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};

/// Writes a line to standard output. A reader that has left is no fault; a full disk is.
pub fn say(line: impl Display) -> io::Result<()> {
    match writeln!(io::stdout(), "{line}") {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}

/// Writes a line to standard error, whose own failure there is nowhere to report.
pub fn complain(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}
