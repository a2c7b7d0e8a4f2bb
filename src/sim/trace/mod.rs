//! The requests in a trace or an access log.
//!
//! The first lines decide the format ([`detect`]). Each format only finds a line's fields; what
//! they mean is decided in one place ([`logged`]). Every line is counted as used, skipped or bad.

mod detect;
mod error;
mod fields;
mod format;
mod json;
mod logged;
mod source;
mod table;
#[cfg(test)]
mod tests;
mod text;

use std::fmt::{self, Display};
use std::io::{self, BufReader, Read};

use detect::DetectedFormat;
pub use detect::ReadOptions;
pub use error::TraceError;
use error::{BadLine, LineError};
pub use fields::FieldChoice;
use format::TraceFormat;
use logged::TraceLine;
use source::{LineReader, TextSource};
pub use table::Separator;

use super::request::TraceRequest;

/// The format is judged by this much of the file.
const SAMPLE_BYTES: u64 = 256 << 10;
const SAMPLE_LINES: usize = 200;

/// Bad lines stop a replay if they are over a tenth of all and more than a few, or half of all.
const FEW_BAD_LINES: u64 = 5;
/// With this many, that is judged at once and not at the end of the file.
const BAD_LINES_TO_JUDGE: u64 = 10_000;

/// How many lines a quoted cell may span. A stray quote loses no more than these.
const LONGEST_ROW: u64 = 20;

/// What became of a file's lines.
#[derive(Clone, Debug, Default)]
pub struct LineCounts {
    format: String,
    used: u64,
    uncacheable: u64,
    unplaced_ranges: u64,
    ignored: u64,
    bad: u64,
    first_bad: Option<BadLine>,
}

pub struct Trace<'a> {
    lines: LineReader<BufReader<TextSource<'a>>>,
    line: Vec<u8>,
    detected: DetectedFormat,
    options: ReadOptions,
    counts: LineCounts,
}

impl<'a> Trace<'a> {
    pub fn open(file: impl Read + Send + 'a, options: ReadOptions) -> Result<Self, TraceError> {
        let (mut text, mut start) = (source::decode(file)?, Vec::new());
        text.by_ref().take(SAMPLE_BYTES).read_to_end(&mut start)?;
        let (mut first_lines, mut sample, mut line) =
            (LineReader::new(&start[..]), Vec::new(), Vec::new());
        while sample.len() < SAMPLE_LINES && first_lines.append_to(&mut line)? {
            sample.push(std::mem::take(&mut line));
        }
        let detected = detect::detect(&sample, &options)?;
        let counts = LineCounts { format: detected.description.clone(), ..LineCounts::default() };
        let text: TextSource = Box::new(io::Cursor::new(start).chain(text));
        Ok(Trace { lines: LineReader::new(BufReader::new(text)), line, detected, options, counts })
    }

    pub fn counts(&self) -> &LineCounts {
        &self.counts
    }

    fn next_request(&mut self) -> Result<Option<TraceRequest>, TraceError> {
        loop {
            self.line.clear();
            if !self.lines.append_to(&mut self.line)? {
                return self.counts.check().map(|()| None);
            }
            let number = self.lines.number;
            let parsed = if number <= self.detected.preamble {
                Ok(TraceLine::Ignored)
            } else {
                self.complete_row()?;
                self.parse()
            };
            let counts = &mut self.counts;
            match parsed {
                Ok(TraceLine::Sized(request) | TraceLine::Unsized(request)) => {
                    counts.used += 1;
                    return Ok(Some(request));
                }
                Ok(TraceLine::Uncacheable) => counts.uncacheable += 1,
                Ok(TraceLine::UnplacedRange) => counts.unplaced_ranges += 1,
                Ok(TraceLine::Ignored) => counts.ignored += 1,
                Err(cause) => {
                    counts.bad += 1 + self.lines.number - number;
                    counts.first_bad.get_or_insert_with(|| BadLine::new(number, cause, &self.line));
                    if counts.bad >= BAD_LINES_TO_JUDGE {
                        counts.check()?;
                    }
                }
            }
        }
    }

    /// Appends the further lines of a row that has line ends within quotes.
    fn complete_row(&mut self) -> Result<(), TraceError> {
        let TraceFormat::Table(table) = &self.detected.format else { return Ok(()) };
        for _ in 1..LONGEST_ROW {
            if !table.is_continued(&self.line) {
                break;
            }
            self.line.push(b'\n');
            self.lines.append_to(&mut self.line)?;
        }
        Ok(())
    }

    #[inline]
    fn parse(&mut self) -> Result<TraceLine, LineError> {
        let (DetectedFormat { format, has_trailing_fields, .. }, fields) =
            (&mut self.detected, &self.options.fields);
        // A log that is still being written may end in the middle of a size.
        if self.lines.is_unterminated
            && *has_trailing_fields
            && format.reads_to_end_of(&self.line, fields)
        {
            return Err(LineError::OtherFormat);
        }
        match format.parse(&self.line, fields)? {
            TraceLine::Unsized(_) if self.options.needs_sizes => Err(LineError::NoSize),
            line => Ok(line),
        }
    }
}

impl Iterator for Trace<'_> {
    type Item = Result<TraceRequest, TraceError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_request().transpose()
    }
}

impl LineCounts {
    fn check(&self) -> Result<(), TraceError> {
        let Some(first) = &self.first_bad else { return Ok(()) };
        let (bad, lines) =
            (self.bad, self.bad + self.used + self.uncacheable + self.unplaced_ranges);
        if 2 * bad >= lines || (bad > FEW_BAD_LINES && 10 * bad > lines) {
            return Err(TraceError::BadLines {
                first: first.clone(),
                bad,
                lines,
                format: self.format.clone(),
            });
        }
        Ok(())
    }
}

impl Display for LineCounts {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reasons = [
            (self.uncacheable, "not a cacheable GET answered 200 or 206"),
            (self.unplaced_ranges, "a range of unknown offset"),
            (self.ignored, "blank, a comment or a heading"),
            (self.bad, "unreadable"),
        ];
        let skipped: u64 = reasons.iter().map(|(count, _)| count).sum();
        let plural = if self.used == 1 { "" } else { "s" };
        write!(
            formatter,
            "read as {}; {} line{plural} used, {skipped} skipped",
            self.format, self.used
        )?;
        for (count, reason) in reasons.iter().filter(|(count, _)| *count > 0) {
            write!(formatter, "\n  {count} {reason}")?;
        }
        self.first_bad.iter().try_for_each(|first| write!(formatter, ", such as {first}"))
    }
}
