//! YAML text to a tree of strings that remember their lines.
//!
//! serde tells a visitor neither where a value stands nor how a number was spelled, and a header
//! value of `1.10` must not become `1.1`. So the text is read twice: once to learn which nodes are
//! scalars, and again asking for each scalar as a string. Those strings are borrowed from the
//! input, and their addresses give the lines.
//!
//! This is the only user of serde_yaml, which is archived and may have to be replaced.

use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use super::error::ConfigError;

/// serde_yaml's own limit.
const MAX_DEPTH: usize = 128;

#[derive(Clone, Debug)]
pub struct YamlNode {
    /// Unknown for a scalar with escapes or line breaks, which the parser has to copy.
    pub line: Option<usize>,
    pub value: YamlValue,
}

#[derive(Clone, Debug)]
pub enum YamlValue {
    Null,
    Scalar(String),
    List(Vec<YamlNode>),
    Map(Vec<YamlEntry>),
}

#[derive(Clone, Debug)]
pub struct YamlEntry {
    pub key: String,
    pub line: Option<usize>,
    pub node: YamlNode,
}

pub fn parse(text: &str) -> Result<YamlNode, ConfigError> {
    let text = text.trim_start_matches('\u{feff}');
    let breaks: Vec<usize> = text.match_indices('\n').map(|(at, _)| at).collect();
    let first = TreeBuilder { text, breaks: &breaks, shape: None };
    refuse_deep_nesting(first)?;
    let shape = pass(first)?;
    pass(TreeBuilder { shape: Some(&shape), ..first })
}

/// serde_yaml notices deep nesting only after it has scanned the whole text, which takes time
/// quadratic in the depth of brackets. So it is first given ever longer beginnings of the text.
fn refuse_deep_nesting(whole: TreeBuilder) -> Result<(), ConfigError> {
    let brackets = whole.text.match_indices(['[', '{']).zip(0usize..);
    for ((end, _), _) in brackets.filter(|&(_, count)| count > MAX_DEPTH && count.is_power_of_two())
    {
        let beginning = &whole.text[..end];
        let yaml = serde_yaml::Deserializer::from_str(beginning);
        match (TreeBuilder { text: beginning, ..whole }).deserialize(yaml) {
            Err(error) if is_too_deep(&error) => return Err(too_deep(&error)),
            _ => {}
        }
    }
    Ok(())
}

fn is_too_deep(error: &serde_yaml::Error) -> bool {
    error.to_string().starts_with("recursion limit exceeded")
}

fn too_deep(error: &serde_yaml::Error) -> ConfigError {
    let line = error.location().map(|location| location.line());
    ConfigError::new(format!("is nested more than {MAX_DEPTH} levels deep")).at_line(line)
}

fn pass(builder: TreeBuilder) -> Result<YamlNode, ConfigError> {
    let mut track = serde_path_to_error::Track::new();
    let yaml = serde_yaml::Deserializer::from_str(builder.text);
    let tree = builder.deserialize(serde_path_to_error::Deserializer::new(yaml, &mut track));
    tree.map_err(|error| {
        if is_too_deep(&error) {
            return too_deep(&error);
        }
        let line = error.location().map(|location| location.line());
        let before = builder.text.lines().take(line.unwrap_or(usize::MAX));
        if let Some((line, cause)) =
            before.zip(1..).find_map(|(text, line)| Some((line, typo(text)?)))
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

/// Mistakes of typing and pasting, which the parser may notice only lines later.
fn typo(line: &str) -> Option<&'static str> {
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
struct TreeBuilder<'a> {
    text: &'a str,
    /// The offsets of the text's line feeds.
    breaks: &'a [usize],
    /// This node as the first pass saw it.
    shape: Option<&'a YamlNode>,
}

impl TreeBuilder<'_> {
    fn line_of(self, borrowed: &str) -> Option<usize> {
        let offset = borrowed.as_ptr().addr().checked_sub(self.text.as_ptr().addr())?;
        (offset < self.text.len()).then(|| self.breaks.partition_point(|&at| at < offset) + 1)
    }

    fn child(self, position: usize) -> Self {
        let shape = self.shape.and_then(|shape| match &shape.value {
            YamlValue::List(items) => items.get(position),
            YamlValue::Map(entries) => entries.get(position).map(|entry| &entry.node),
            YamlValue::Null | YamlValue::Scalar(_) => None,
        });
        Self { shape, ..self }
    }
}

static ANY_SCALAR: YamlNode = YamlNode { line: None, value: YamlValue::Scalar(String::new()) };

impl<'de> DeserializeSeed<'de> for TreeBuilder<'_> {
    type Value = YamlNode;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<YamlNode, D::Error> {
        match self.shape.map(|shape| &shape.value) {
            Some(YamlValue::Scalar(_)) => deserializer.deserialize_str(self),
            _ => deserializer.deserialize_any(self),
        }
    }
}

/// Scalars that only the first pass meets, and whose text the second will fetch.
macro_rules! visit_as_any_scalar {
    ($($method:ident: $kind:ty),*) => {$(
        fn $method<E: de::Error>(self, _: $kind) -> Result<YamlNode, E> {
            Ok(ANY_SCALAR.clone())
        }
    )*};
}

impl<'de> Visitor<'de> for TreeBuilder<'_> {
    type Value = YamlNode;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("plain text (put a value that starts with ! in quotes)")
    }

    visit_as_any_scalar!(
        visit_bool: bool, visit_i64: i64, visit_u64: u64,
        visit_i128: i128, visit_u128: u128, visit_f64: f64
    );

    fn visit_str<E: de::Error>(self, text: &str) -> Result<YamlNode, E> {
        Ok(YamlNode { line: self.line_of(text), value: YamlValue::Scalar(text.to_owned()) })
    }

    fn visit_unit<E: de::Error>(self) -> Result<YamlNode, E> {
        Ok(YamlNode { line: None, value: YamlValue::Null })
    }

    fn visit_none<E: de::Error>(self) -> Result<YamlNode, E> {
        self.visit_unit()
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<YamlNode, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = access.next_element_seed(self.child(items.len()))? {
            items.push(item);
        }
        Ok(YamlNode {
            line: items.first().and_then(|item| item.line),
            value: YamlValue::List(items),
        })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<YamlNode, A::Error> {
        let mut entries = Vec::new();
        let as_text = Self { shape: Some(&ANY_SCALAR), ..self };
        while let Some(YamlNode { line, value: YamlValue::Scalar(key) }) =
            access.next_key_seed(as_text)?
        {
            let node = access.next_value_seed(self.child(entries.len()))?;
            entries.push(YamlEntry { key, line, node });
        }
        Ok(YamlNode {
            line: entries.first().and_then(|entry| entry.line),
            value: YamlValue::Map(entries),
        })
    }
}
