//! Why a trace, or one of its lines, cannot be read.

use std::io;

#[derive(Debug, thiserror::Error)]
pub enum TraceError {
    #[error("cannot be read: {0}")]
    Unreadable(#[from] io::Error),
    #[error("is packed with {0}; unpack it, or pipe it to `--trace -`")]
    Packed(&'static str),
    #[error("line {0}: it is longer than 1 MiB")]
    LongLine(u64),
    #[error("{first}\n{bad} of {lines} lines could not be read as {format}")]
    BadLines { first: BadLine, bad: u64, lines: u64, format: String },
    #[error("{0}")]
    UnknownLayout(String),
}

/// An example of a line that could not be read.
#[derive(Clone, Debug, thiserror::Error)]
#[error("line {number}: {cause}\n  {excerpt}")]
pub struct BadLine {
    number: u64,
    cause: LineError,
    excerpt: String,
}

impl BadLine {
    pub fn new(number: u64, cause: LineError, line: &[u8]) -> BadLine {
        let text = String::from_utf8_lossy(line);
        let shown = |character: char| if character.is_control() { ' ' } else { character };
        BadLine { number, cause, excerpt: text.chars().take(200).map(shown).collect() }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LineError {
    #[error(
        "expected `key`, `key size` or a known log format; name the columns of another layout \
         like `--fields key=2,size=3`"
    )]
    ExtraField,
    #[error("the size is not a whole number of bytes")]
    Size,
    #[error("the status is not a number")]
    Status,
    #[error(
        "a capacity in bytes needs sizes; name their field like `--fields size=NAME`, or count \
         entries with a capacity that has no unit"
    )]
    NoSize,
    #[error("no field holds a key or URL; name it like `--fields key=NAME`")]
    NoKey,
    #[error("it has no field `{0}`")]
    MissingField(String),
    #[error("it has {found} columns where {expected} were expected")]
    Columns { found: usize, expected: usize },
    #[error(
        "more than one number could be the size; name the columns like `--fields key=5,status=6,size=7`"
    )]
    AmbiguousSize,
    #[error("it is cut short, or in another format")]
    OtherFormat,
    #[error("this is binary data, not text")]
    Binary,
    #[error("expected one JSON object on each line: {0}")]
    NotJson(String),
}
