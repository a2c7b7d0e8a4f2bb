//! Telling a file's format from its first lines.

use super::error::{LineError, TraceError};
use super::fields::FieldChoice;
use super::format::{TraceFormat, is_blank};
use super::json::JsonFormat;
use super::logged::{TraceLine, digits};
use super::table::{CLOUDFRONT_HEADER, Separator, TableFormat};
use super::text::TextFormat;

/// A title, a banner or a header is looked for in this many lines.
const LONGEST_PREAMBLE: usize = 20;

#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    pub needs_sizes: bool,
    pub fields: Vec<FieldChoice>,
    pub separator: Option<Separator>,
}

/// What the first lines of a file show.
pub struct DetectedFormat {
    pub format: TraceFormat,
    pub description: String,
    /// The lines before the first request.
    pub preamble: u64,
    /// Whether a line normally goes on after the last field that is read.
    pub has_trailing_fields: bool,
}

/// A format that the file may have.
struct FormatGuess {
    format: TraceFormat,
    /// The lines up to and including its header.
    header_lines: usize,
}

impl FormatGuess {
    fn without_header(format: TraceFormat) -> FormatGuess {
        FormatGuess { format, header_lines: 0 }
    }

    /// The positions of the lines that it takes for requests.
    fn requests(&self, sample: &[Vec<u8>], choices: &[FieldChoice]) -> Vec<usize> {
        let mut format = self.format.clone();
        let is_request = |at: &usize| match format.parse(&sample[*at], choices) {
            Ok(line) => line != TraceLine::Ignored,
            Err(cause) => cause == LineError::AmbiguousSize,
        };
        (self.header_lines..sample.len()).filter(is_request).collect()
    }
}

/// The format that reads the most of `sample`. Nearly any line passes for a bare key, so plain
/// lines come into question only if nothing else fits.
pub fn detect(sample: &[Vec<u8>], options: &ReadOptions) -> Result<DetectedFormat, TraceError> {
    let choices = &options.fields[..];
    // A header makes a table even if none of its rows can be read. Of equals, the first wins.
    let fit = |guess: &FormatGuess| (guess.requests(sample, choices).len(), guess.header_lines > 0);
    let best = guesses(sample, options).into_iter().rev().max_by_key(fit);
    let guess = match best.filter(|best| fit(best) > (0, false)) {
        Some(best) => best,
        None => FormatGuess::without_header(fallback(sample, options)?),
    };

    let first = guess.requests(sample, choices).first().copied();
    let FormatGuess { format, header_lines } = guess;
    // JSON and W3C logs learn their fields as they are read.
    let (mut primed, mut example) = (format.clone(), &[][..]);
    for line in sample.iter().take(first.unwrap_or(header_lines) + 1).skip(header_lines) {
        _ = primed.parse(line, choices);
        example = line;
    }
    let banner = first.filter(|&first| header_lines == 0 && first <= LONGEST_PREAMBLE);
    Ok(DetectedFormat {
        format,
        description: primed.describe(example),
        preamble: banner.unwrap_or(header_lines) as u64,
        has_trailing_fields: !primed.reads_to_end_of(example, choices),
    })
}

fn guesses(sample: &[Vec<u8>], options: &ReadOptions) -> Vec<FormatGuess> {
    let choices = &options.fields[..];
    let separators = options.separator.as_ref().map_or(&Separator::ALL[..], std::slice::from_ref);
    let mut formats = Vec::new();
    if choices.iter().any(|choice| choice.column().is_some()) {
        let is_usual = |separator: &&Separator| {
            let rows = sample.iter().filter(|line| separator.split(line).0.len() > 1);
            separators.len() == 1
                || **separator == Separator::Space
                || 2 * rows.count() > sample.len()
        };
        let numbered = |&separator| TableFormat::numbered(separator, choices);
        formats.extend(
            separators.iter().filter(is_usual).filter_map(numbered).map(TraceFormat::Table),
        );
    } else {
        formats.push(TraceFormat::Json(JsonFormat::default()));
    }
    if choices.is_empty() && options.separator.is_none() {
        formats.extend(TextFormat::ALL.map(TraceFormat::Text));
        // A date and a time, each before a tab.
        let is_cloudfront = |line: &Vec<u8>| {
            matches!(line.get(..20), Some([.., b'\t', _, _, b':', _, _, b':', _, _, b'\t']))
        };
        let cloudfront = TableFormat::with_directive(CLOUDFRONT_HEADER, choices);
        formats.extend(
            cloudfront.filter(|_| sample.iter().any(is_cloudfront)).map(TraceFormat::Table),
        );
    }
    let mut guesses: Vec<_> = formats.into_iter().map(FormatGuess::without_header).collect();
    guesses.extend(tables_with_headers(sample, separators, choices));
    guesses
}

fn tables_with_headers(
    sample: &[Vec<u8>],
    separators: &[Separator],
    choices: &[FieldChoice],
) -> Vec<FormatGuess> {
    let guess =
        |table, at: usize| FormatGuess { format: TraceFormat::Table(table), header_lines: at + 1 };
    let mut guesses = Vec::new();
    let lines = sample.iter().take(LONGEST_PREAMBLE).enumerate();
    for (at, line) in lines.take_while(|(_, line)| !is_json(line.trim_ascii())) {
        let splitting = separators.iter().filter(|separator| separator.split(line).0.len() > 1);
        let tables =
            splitting.filter_map(|&separator| TableFormat::with_header(line, separator, choices));
        let directive = TableFormat::with_directive(line, choices);
        guesses.extend(directive.into_iter().chain(tables).map(|table| guess(table, at)));
    }
    // A single name heads a single column, unless it is the title above another header.
    if let (true, Some(line)) = (guesses.is_empty(), sample.first().filter(|line| !is_json(line))) {
        guesses.extend(
            TableFormat::with_header(line, Separator::Space, choices).map(|table| guess(table, 0)),
        );
    }
    guesses
}

/// Also the start of a list, or of an object that goes on in the next line.
fn is_json(line: &[u8]) -> bool {
    let starts: [&[u8]; 3] = [b"{\"", b"{ \"", b"[{"];
    matches!(line, b"{" | b"[") || starts.iter().any(|start| line.starts_with(start))
}

/// For a file in which no log format finds a request.
fn fallback(sample: &[Vec<u8>], options: &ReadOptions) -> Result<TraceFormat, TraceError> {
    let lines = || sample.iter().map(|line| line.trim_ascii()).filter(|line| !is_blank(line));
    if lines().next().is_some_and(is_json) {
        return Ok(TraceFormat::Json(JsonFormat::default()));
    }
    if !options.fields.is_empty() {
        return Err(TraceError::UnknownLayout(
            "no line has the fields of `--fields`; it needs a key, and either names from a header \
             or JSON, or column numbers"
                .to_owned(),
        ));
    }
    // Rows without a known header would each be read as one long key.
    let is_table = |separator: &Separator| {
        let columns = |line| separator.split(line).0;
        let has_number = |line| columns(line).iter().any(|cell| digits(cell).is_some());
        let width = lines().next_back().map_or(0, |line| columns(line).len());
        let rows = lines().filter(|&line| columns(line).len() == width && has_number(line));
        width > 1 && 2 * rows.count() >= lines().count()
    };
    let separators = [Separator::Semicolon, Separator::Comma, Separator::Pipe];
    if options.separator != Some(Separator::Space) && separators.iter().any(is_table) {
        return Err(TraceError::UnknownLayout(
            "it has columns, but no header names a key or URL; name them like `--fields \
             key=2,size=3`, or pass `--separator space` if each line is one key"
                .to_owned(),
        ));
    }
    Ok(TraceFormat::Plain)
}
