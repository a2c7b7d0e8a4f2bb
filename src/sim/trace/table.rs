//! Files of columns: CSV, TSV, and the W3C logs of CloudFront and IIS.

use std::borrow::Cow;

use super::error::LineError;
use super::fields::{FieldChoice, FieldMap};
use super::logged::{LoggedRequest, TraceLine};
use super::text;

/// The first columns of every CloudFront log, for a file that has lost its header.
pub const CLOUDFRONT_HEADER: &[u8] = b"#Fields: date time x-edge-location sc-bytes c-ip cs-method \
    cs(Host) cs-uri-stem sc-status cs(Referer) cs(User-Agent) cs-uri-query";

const W3C_DIRECTIVE: &[u8] = b"#Fields:";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Separator {
    #[value(alias = "\t")]
    Tab,
    #[value(alias = ";")]
    Semicolon,
    #[value(alias = ",")]
    Comma,
    #[value(alias = "|")]
    Pipe,
    #[value(alias = " ")]
    Space,
}

impl Separator {
    pub(super) const ALL: [Self; 5] =
        [Self::Tab, Self::Semicolon, Self::Comma, Self::Pipe, Self::Space];

    fn byte(self) -> u8 {
        b"\t;,| "[self as usize]
    }

    /// The cells, and whether the last has a quote that is not closed.
    pub(super) fn split(self, line: &[u8]) -> (Vec<Cow<'_, [u8]>>, bool) {
        if self == Separator::Space {
            return (text::split(line).iter().map(|field| field.text.into()).collect(), false);
        }
        let (mut cells, mut rest) = (Vec::new(), line);
        loop {
            let padding = rest.iter().take_while(|&&byte| byte == b' ').count();
            let mut quoted = None;
            if let Some(inner) = rest[padding..].strip_prefix(b"\"") {
                let Some((text, after)) = unquote(inner) else { return (cells, true) };
                (quoted, rest) = (Some(text), after);
            }
            let end = memchr::memchr(self.byte(), rest);
            cells.push(quoted.map_or(rest[..end.unwrap_or(rest.len())].into(), Cow::Owned));
            match end {
                Some(end) => rest = &rest[end + 1..],
                None => return (cells, false),
            }
        }
    }
}

/// The text up to the closing quote, in which a doubled quote stands for one, and what follows.
fn unquote(mut rest: &[u8]) -> Option<(Vec<u8>, &[u8])> {
    let mut text = Vec::new();
    loop {
        let at = memchr::memchr(b'"', rest)?;
        text.extend_from_slice(&rest[..at]);
        match rest[at + 1..].strip_prefix(b"\"") {
            Some(after) => rest = after,
            None => return Some((text, &rest[at + 1..])),
        }
        text.push(b'"');
    }
}

#[derive(Clone, Debug)]
pub struct TableFormat {
    /// None in a W3C log, whose rows may have tabs or spaces.
    separator: Option<Separator>,
    /// Empty where the columns are only numbered.
    header: Vec<u8>,
    names: Vec<String>,
    map: FieldMap,
}

impl TableFormat {
    /// None unless `line` names a key and every chosen field.
    pub fn with_header(line: &[u8], separator: Separator, choices: &[FieldChoice]) -> Option<Self> {
        let (cells, is_open) = separator.split(line.strip_prefix(b"#").unwrap_or(line));
        let names: Vec<String> =
            cells.iter().map(|cell| String::from_utf8_lossy(cell).trim().to_owned()).collect();
        let map = FieldMap::of(&names, choices).ok()?;
        let is_data = |name: &String| name.parse::<f64>().is_ok() || name.starts_with('/');
        // A sentence may happen to hold one of the names.
        let is_prose =
            separator == Separator::Space && 2 * map.0.iter().flatten().count() <= names.len();
        (map.has_key() && !is_open && !is_prose && !names.iter().any(is_data)).then(|| Self {
            separator: Some(separator),
            header: line.to_vec(),
            names,
            map,
        })
    }

    /// None unless `line` is a `#Fields:` directive that names a key and every chosen field.
    pub fn with_directive(line: &[u8], choices: &[FieldChoice]) -> Option<Self> {
        let names = String::from_utf8_lossy(line.strip_prefix(W3C_DIRECTIVE)?);
        let names: Vec<String> = names.split_whitespace().map(str::to_owned).collect();
        let map = FieldMap::of(&names, choices).ok().filter(FieldMap::has_key)?;
        Some(Self { separator: None, header: line.to_vec(), names, map })
    }

    pub fn numbered(separator: Separator, choices: &[FieldChoice]) -> Option<Self> {
        let map = FieldMap::of(&[], choices).ok().filter(FieldMap::has_key)?;
        Some(Self { separator: Some(separator), header: Vec::new(), names: Vec::new(), map })
    }

    pub fn describe(&self) -> String {
        let kind = match self.separator {
            None => "a W3C or CloudFront log",
            Some(Separator::Tab) => "TSV",
            Some(Separator::Space) => "columns between spaces",
            Some(_) => "CSV",
        };
        format!("{kind} ({})", self.map.describe(&self.names))
    }

    /// Whether a quoted cell goes on in the next line.
    pub fn is_continued(&self, line: &[u8]) -> bool {
        self.separator.is_some_and(|separator| line.contains(&b'"') && separator.split(line).1)
    }

    pub fn parse(&mut self, line: &[u8], choices: &[FieldChoice]) -> Result<TraceLine, LineError> {
        if self.separator.is_none() && line.starts_with(b"#") {
            // Files that were joined may differ in their columns.
            if line.starts_with(W3C_DIRECTIVE) {
                *self = Self::with_directive(line, choices).ok_or(LineError::NoKey)?;
            }
            return Ok(TraceLine::Ignored);
        }
        let cells = match self.separator {
            Some(separator) => separator.split(line).0,
            None if line.contains(&b'\t') => {
                line.split(|&byte| byte == b'\t').map(Cow::from).collect()
            }
            None => Separator::Space.split(line).0,
        };
        let filled = cells.iter().rposition(|cell| !cell.trim_ascii().is_empty()).map(|at| at + 1);
        let is_header = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line) == self.header;
        let (Some(filled), false) = (filled, is_header) else { return Ok(TraceLine::Ignored) };

        // A separator in a cell that is not quoted would shift the cells after it.
        let needed = self.map.0.iter().flatten().max().map_or(0, |last| last + 1);
        let is_shifted =
            self.separator.is_some() && !self.names.is_empty() && filled > self.names.len();
        if is_shifted || cells.len() < needed {
            let expected = self.names.len().max(needed);
            return Err(LineError::Columns { found: cells.len(), expected });
        }
        let mut logged = LoggedRequest::of(&self.map, |at| cells.get(at).map(|cell| &**cell));
        logged.has_decimal_comma = self.separator == Some(Separator::Semicolon);
        logged.interpret()
    }
}
