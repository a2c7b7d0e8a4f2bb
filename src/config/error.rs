//! A fault in the configuration, and where it is.

use std::fmt;
use std::path::{Path, PathBuf};

/// Reads as `tenure.yaml: line 7: routes[0].origin: cause`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigError {
    file: Option<PathBuf>,
    line: Option<usize>,
    key: String,
    cause: String,
}

impl ConfigError {
    pub(super) fn new(cause: impl Into<String>) -> Self {
        Self { file: None, line: None, key: String::new(), cause: cause.into() }
    }

    pub(super) fn in_file(self, file: &Path) -> Self {
        Self { file: Some(file.to_owned()), ..self }
    }

    pub(super) fn at_line(self, line: Option<usize>) -> Self {
        Self { line, ..self }
    }

    pub(super) fn at_key(self, key: &str) -> Self {
        Self { key: key.to_owned(), ..self }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(file) = &self.file {
            write!(f, "{}: ", file.display())?;
        }
        if let Some(line) = self.line {
            write!(f, "line {line}: ")?;
        }
        if !self.key.is_empty() {
            write!(f, "{}: ", self.key)?;
        }
        f.write_str(&self.cause)
    }
}

impl std::error::Error for ConfigError {}

/// What to say after an unknown word: the known one it most resembles, or else all of them.
pub(super) fn suggest(unknown: &str, known: &[&str]) -> String {
    /// Lets through one slip in a word of three letters, and few words that are merely alike.
    const ALIKE: f64 = 0.6;
    let unknown = unknown.to_lowercase();
    let likeness = |name: &str| strsim::normalized_damerau_levenshtein(&unknown, name);
    let nearest = known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    match nearest {
        Some(name) if likeness(name) >= ALIKE => format!("did you mean `{name}`?"),
        _ => format!("expected one of: {}", known.join(", ")),
    }
}
