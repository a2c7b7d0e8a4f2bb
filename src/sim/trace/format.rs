//! The formats of a trace.

use super::error::LineError;
use super::fields::FieldChoice;
use super::json::JsonFormat;
use super::logged::TraceLine;
use super::table::TableFormat;
use super::text::{self, TextFormat};

#[derive(Clone, Debug)]
pub enum TraceFormat {
    Plain,
    Text(TextFormat),
    Table(TableFormat),
    Json(JsonFormat),
}

impl TraceFormat {
    #[inline]
    pub fn parse(&mut self, line: &[u8], choices: &[FieldChoice]) -> Result<TraceLine, LineError> {
        let trimmed = line.trim_ascii();
        if is_blank(trimmed) {
            return Ok(TraceLine::Ignored);
        }
        match self {
            TraceFormat::Plain => text::parse_plain(trimmed),
            TraceFormat::Text(format) => format.parse(trimmed),
            TraceFormat::Table(format) => format.parse(line, choices),
            TraceFormat::Json(format) => format.parse(trimmed, choices),
        }
    }

    /// Whether the line would read differently if it had been cut one character later.
    pub fn reads_to_end_of(&self, line: &[u8], choices: &[FieldChoice]) -> bool {
        let parse = |line: &[u8]| self.clone().parse(line, choices);
        parse(&[line, b"1"].concat()).is_ok_and(|longer| Ok(longer) != parse(line))
    }

    pub fn describe(&self, example: &[u8]) -> String {
        match self {
            TraceFormat::Plain => "lines of `key` or `key size`".to_owned(),
            TraceFormat::Text(format) => format.describe(example).to_owned(),
            TraceFormat::Table(format) => format.describe(),
            TraceFormat::Json(format) => format.describe(),
        }
    }
}

/// Also a comment, and the end-of-file mark of DOS.
pub fn is_blank(trimmed: &[u8]) -> bool {
    matches!(trimmed, [] | [b'#'] | [b'#', b' ', ..] | [0x1a])
}
