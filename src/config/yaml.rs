//! YAML text to a tree of strings that remember their lines.
//!
//! serde tells a visitor neither where a value stands nor how a number was spelled, and a header
//! value of `1.10` must not become `1.1`. So the text is read twice: once to learn which nodes are
//! scalars, and again asking for each scalar as a string. The parser lends those strings out of
//! the input, and their addresses give the lines.

use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use super::ConfigError;

#[derive(Clone, Debug)]
pub struct Node {
    /// Unknown for a scalar with escapes or line breaks, which the parser has to copy.
    pub line: Option<usize>,
    pub value: Value,
}

#[derive(Clone, Debug)]
pub enum Value {
    Null,
    Scalar(String),
    List(Vec<Node>),
    Map(Vec<Entry>),
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub key: String,
    pub line: Option<usize>,
    pub node: Node,
}

pub fn parse(text: &str) -> Result<Node, ConfigError> {
    let text = text.trim_start_matches('\u{feff}');
    let breaks: Vec<usize> = text.match_indices('\n').map(|(at, _)| at).collect();
    let first = Builder { text, breaks: &breaks, shape: None };
    let shape = pass(first)?;
    pass(Builder { shape: Some(&shape), ..first })
}

/// The only caller of serde_yaml, which is archived and may have to be replaced.
fn pass(builder: Builder) -> Result<Node, ConfigError> {
    let mut track = serde_path_to_error::Track::new();
    let yaml = serde_yaml::Deserializer::from_str(builder.text);
    let tree = builder.deserialize(serde_path_to_error::Deserializer::new(yaml, &mut track));
    tree.map_err(|error| {
        let line = error.location().map(|location| location.line());
        let before = builder.text.lines().take(line.unwrap_or(usize::MAX));
        if let Some((line, cause)) =
            before.zip(1..).find_map(|(text, line)| Some((line, slip(text)?)))
        {
            return ConfigError::new(format!("not valid YAML: {cause}")).at_line(Some(line));
        }
        let written = line.and_then(|line| builder.text.lines().nth(line.saturating_sub(1)));
        let key = track.path().to_string();
        let key = key.trim_end_matches(['.', '?']);
        let message = error.to_string();
        let message = message.strip_prefix(&format!("{key}: ")).unwrap_or(&message);
        let hint = written.and_then(hint).map(|hint| format!(" ({hint})")).unwrap_or_default();
        ConfigError::new(format!("not valid YAML: {message}{hint}")).at_line(line).at_key(key)
    })
}

/// Slips of typing and pasting, which the parser may notice only lines later.
fn slip(line: &str) -> Option<&'static str> {
    let content = line.split('#').next().unwrap_or_default().trim_start_matches(' ').trim_end();
    let is_key =
        |text: &str| !text.is_empty() && text.chars().all(|c| c.is_ascii_lowercase() || c == '_');
    let runs_on = |rest: &str| !rest.is_empty() && !rest.starts_with([' ', '\t', '/']);
    if content.starts_with('\t') {
        Some("indent with spaces, not tabs")
    } else if content.starts_with('\u{a0}') || content.contains(":\u{a0}") {
        Some("the line holds a no-break space; type it again as a plain one")
    } else if content.starts_with("```") {
        Some("remove the Markdown fence")
    } else if content.split_once(':').is_some_and(|(key, rest)| is_key(key) && runs_on(rest)) {
        Some("put a space after the colon")
    } else {
        None
    }
}

/// The usual reasons why a value that looks right is not YAML.
fn hint(line: &str) -> Option<&'static str> {
    let has = |signs: &[&str]| signs.iter().any(|sign| line.contains(sign));
    if has(&["${"]) {
        Some("inside {} or [], put a value with ${NAME} in quotes")
    } else if has(&[" *", "[*", "]:", ": -", ": @", ": %"]) {
        Some("put a value that starts with *, [, -, @ or % in quotes")
    } else {
        None
    }
}

#[derive(Clone, Copy)]
struct Builder<'a> {
    text: &'a str,
    /// The offsets of the text's line feeds.
    breaks: &'a [usize],
    /// This node as the first pass saw it.
    shape: Option<&'a Node>,
}

impl Builder<'_> {
    fn line_of(self, lent: &str) -> Option<usize> {
        let offset = lent.as_ptr().addr().checked_sub(self.text.as_ptr().addr())?;
        (offset < self.text.len()).then(|| self.breaks.partition_point(|&at| at < offset) + 1)
    }

    fn child(self, position: usize) -> Self {
        let shape = self.shape.and_then(|shape| match &shape.value {
            Value::List(items) => items.get(position),
            Value::Map(entries) => entries.get(position).map(|entry| &entry.node),
            Value::Null | Value::Scalar(_) => None,
        });
        Self { shape, ..self }
    }
}

static ANY_SCALAR: Node = Node { line: None, value: Value::Scalar(String::new()) };

impl<'de> DeserializeSeed<'de> for Builder<'_> {
    type Value = Node;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Node, D::Error> {
        match self.shape.map(|shape| &shape.value) {
            Some(Value::Scalar(_)) => deserializer.deserialize_str(self),
            _ => deserializer.deserialize_any(self),
        }
    }
}

/// Scalars that only the first pass meets, and whose text the second will fetch.
macro_rules! visit_as_any_scalar {
    ($($method:ident: $kind:ty),*) => {$(
        fn $method<E: de::Error>(self, _: $kind) -> Result<Node, E> {
            Ok(ANY_SCALAR.clone())
        }
    )*};
}

impl<'de> Visitor<'de> for Builder<'_> {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("plain text (put a value that starts with ! in quotes)")
    }

    visit_as_any_scalar!(
        visit_bool: bool, visit_i64: i64, visit_u64: u64,
        visit_i128: i128, visit_u128: u128, visit_f64: f64
    );

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Node, E> {
        Ok(Node { line: self.line_of(text), value: Value::Scalar(text.to_owned()) })
    }

    fn visit_unit<E: de::Error>(self) -> Result<Node, E> {
        Ok(Node { line: None, value: Value::Null })
    }

    fn visit_none<E: de::Error>(self) -> Result<Node, E> {
        self.visit_unit()
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Node, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = access.next_element_seed(self.child(items.len()))? {
            items.push(item);
        }
        Ok(Node { line: items.first().and_then(|item| item.line), value: Value::List(items) })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Node, A::Error> {
        let mut entries = Vec::new();
        let as_text = Self { shape: Some(&ANY_SCALAR), ..self };
        while let Some(Node { line, value: Value::Scalar(key) }) = access.next_key_seed(as_text)? {
            let node = access.next_value_seed(self.child(entries.len()))?;
            entries.push(Entry { key, line, node });
        }
        Ok(Node { line: entries.first().and_then(|entry| entry.line), value: Value::Map(entries) })
    }
}
