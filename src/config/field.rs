//! A place in the configuration, set or not, and the ways to read a value from it.
//!
//! A fault quotes a value as the file spells it, before `${NAME}` is replaced, so whatever came
//! from the environment is never printed.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::path::{self, Path, PathBuf};
use std::time::Duration;

use super::error::{ConfigError, suggest};
use super::quantity::{parse_duration, parse_size, size_within};
use super::yaml::{YamlEntry, YamlNode, YamlValue};

pub type Checked<T> = Result<T, ConfigError>;
pub type Variables<'a> = &'a dyn Fn(&str) -> Option<String>;

/// The value of a key that the file does not have, told from a blank one by its address.
static ABSENT: YamlValue = YamlValue::Null;

pub struct Context<'a> {
    pub base_dir: &'a Path,
    pub variable: Variables<'a>,
}

pub struct Field<'a> {
    value: &'a YamlValue,
    key: String,
    /// For a key that is absent, its parent's line.
    line: usize,
    pub context: &'a Context<'a>,
}

impl<'a> Field<'a> {
    pub fn root(tree: &'a YamlNode, context: &'a Context<'a>) -> Self {
        Self { value: &tree.value, key: String::new(), line: tree.line.unwrap_or(1), context }
    }

    pub fn fault(&self, cause: impl Into<String>) -> ConfigError {
        ConfigError::new(cause).at_line(Some(self.line)).at_key(&self.key)
    }

    pub fn line(&self) -> usize {
        self.line
    }

    pub fn is_set(&self) -> bool {
        !matches!(self.value, YamlValue::Null)
    }

    /// Refuses a key that is written without a value, where taking it as unset would open something
    /// that its writer meant to close.
    pub fn not_blank(&self) -> Checked<&Self> {
        if self.is_set() || std::ptr::eq(self.value, &ABSENT) {
            return Ok(self);
        }
        Err(self.fault("has no value; give it one, or remove the key"))
    }

    pub fn is_map(&self) -> bool {
        matches!(self.value, YamlValue::Map(_))
    }

    pub fn optional<T>(&self, read: impl FnOnce(&Self) -> Checked<T>) -> Checked<Option<T>> {
        self.is_set().then(|| read(self)).transpose()
    }

    /// The fields under the given keys, in that order. Any other key is a fault.
    pub fn keys<const N: usize>(&self, known: [&str; N]) -> Checked<[Self; N]> {
        let mut fields = known.map(|key| self.child(key, &ABSENT, None));
        for (key, field) in self.entries()? {
            match known.iter().zip(&mut fields).find(|(name, _)| **name == key) {
                Some((_, slot)) => *slot = field,
                None => return Err(field.fault(format!("unknown key; {}", suggest(key, &known)))),
            }
        }
        Ok(fields)
    }

    /// A map's entries in the file's order, followed by those that `<<` merges in.
    pub fn entries(&self) -> Checked<Vec<(&'a str, Self)>> {
        let entries: &[YamlEntry] = match self.value {
            YamlValue::Null => &[],
            YamlValue::Map(entries) => entries,
            YamlValue::List(_) => return Err(self.fault("expected `key: value` pairs, not a list")),
            YamlValue::Scalar(_) => {
                return Err(self.fault("expected `key: value` pairs, with a space after the colon"));
            }
        };
        let (mut fields, mut merged) = (Vec::<(&str, Self)>::new(), Vec::new());
        let mut lines = HashMap::new();
        for YamlEntry { key, line, node } in entries {
            let field = self.child(key, &node.value, *line);
            if key == "<<" {
                merged.extend(field.each(Self::entries)?.into_iter().flatten());
            } else if let Some(first) = lines.insert(key.as_str(), field.line) {
                return Err(field.fault(format!("is already set on line {first}")));
            } else {
                fields.push((key, field));
            }
        }
        for (key, field) in merged {
            if lines.insert(key, field.line).is_none() {
                fields.push((key, self.child(key, field.value, Some(field.line))));
            }
        }
        Ok(fields)
    }

    /// A list's items. A lone value counts as a list of one, and no value as an empty list.
    pub fn items(&self) -> Vec<Self> {
        let item = |(position, node): (usize, &'a YamlNode)| Self {
            value: &node.value,
            key: format!("{}[{position}]", self.key),
            line: node.line.unwrap_or(self.line),
            context: self.context,
        };
        match self.value {
            YamlValue::Null => Vec::new(),
            YamlValue::List(nodes) => nodes.iter().enumerate().map(item).collect(),
            _ => vec![Self { key: self.key.clone(), ..*self }],
        }
    }

    pub fn each<T>(&self, read: impl FnMut(&Self) -> Checked<T>) -> Checked<Vec<T>> {
        self.items().iter().map(read).collect()
    }

    fn child(&self, key: &str, value: &'a YamlValue, line: Option<usize>) -> Self {
        let dot = if self.key.is_empty() { "" } else { "." };
        let key = format!("{}{dot}{}", self.key, key.escape_debug());
        Self { value, key, line: line.unwrap_or(self.line), context: self.context }
    }

    /// The value as the file spells it.
    pub fn written(&self) -> Checked<&'a str> {
        match self.value {
            YamlValue::Scalar(text) => Ok(text),
            YamlValue::Null => Err(self.fault("is required")),
            YamlValue::List(_) => Err(self.fault("expected one value, not a list")),
            YamlValue::Map(_) => Err(self.fault("expected one value, not `key: value` pairs")),
        }
    }

    /// The value, with variables replaced. It may be empty.
    pub fn expanded(&self) -> Checked<String> {
        expand(self.written()?, self.context.variable).map_err(|cause| self.fault(cause))
    }

    pub fn text(&self) -> Checked<String> {
        match self.expanded()?.trim() {
            "" => Err(self.fault("is empty")),
            text => Ok(text.to_owned()),
        }
    }

    /// Reads the value with `parse`, whose complaint continues a sentence that the value begins.
    pub fn parse<T>(&self, parse: impl FnOnce(&str) -> Result<T, String>) -> Checked<T> {
        let written = self.written()?.escape_debug();
        parse(&self.text()?).map_err(|complaint| self.fault(format!("`{written}` {complaint}")))
    }

    /// The position of the value among `names`, which are names of a `kind`.
    pub fn position(&self, kind: &str, names: &[&str]) -> Checked<usize> {
        self.parse(|text| {
            let found = names.iter().position(|name| *name == text);
            found.ok_or_else(|| format!("is not a known {kind}; {}", suggest(text, names)))
        })
    }

    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Checked<T> {
        self.parse(|text| {
            let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
            let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
            let unknown = || format!("is not a choice here; {}", suggest(text, &names));
            found.map(|(_, choice)| *choice).ok_or_else(unknown)
        })
    }

    /// False when unset.
    pub fn flag(&self) -> Checked<bool> {
        let parse = |text: &str| match text.to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" => Ok(true),
            "false" | "no" | "off" => Ok(false),
            _ => Err("is neither true nor false".to_owned()),
        };
        Ok(self.optional(|field| field.parse(parse))?.unwrap_or(false))
    }

    pub fn count(&self, range: RangeInclusive<usize>) -> Checked<usize> {
        self.parse(|text| {
            let count = text.replace('_', "").parse().ok().filter(|count| range.contains(count));
            let (least, most) = range.into_inner();
            count.ok_or_else(|| format!("is not a whole number from {least} to {most}"))
        })
    }

    pub fn size(&self, range: RangeInclusive<u64>) -> Checked<u64> {
        self.parse(|text| size_within(parse_size(text).map_err(|error| error.to_string())?, range))
    }

    pub fn duration(&self, range: RangeInclusive<Duration>) -> Checked<Duration> {
        self.parse(|text| parse_duration(text, range))
    }

    /// A timeout or an interval: never zero, and short enough to add to any clock reading.
    pub fn period(&self, default: Duration) -> Checked<Duration> {
        let range = Duration::from_millis(1)..=Duration::from_secs(7 * 24 * 3600);
        Ok(self.optional(|field| field.duration(range))?.unwrap_or(default))
    }

    pub fn path(&self) -> Checked<PathBuf> {
        self.parse(|text| {
            let path = match text.strip_prefix("~/") {
                Some(rest) => {
                    let home = (self.context.variable)("HOME").ok_or("needs HOME to be set")?;
                    Path::new(&home).join(rest)
                }
                None => self.context.base_dir.join(text),
            };
            path::absolute(path).map_err(|error| format!("cannot be resolved: {error}"))
        })
    }
}

/// Replaces each `${NAME}`; `$${` stands for a literal `${`.
fn expand(written: &str, variable: Variables) -> Result<String, String> {
    let (mut text, mut rest) = (String::new(), written);
    while let Some((before, after)) = rest.split_once("${") {
        text.push_str(before);
        if before.ends_with('$') {
            text.push('{');
            rest = after;
            continue;
        }
        let in_name = |c: char| c.is_ascii_alphanumeric() || c == '_';
        let (name, after) = after
            .split_once('}')
            .filter(|(name, _)| !name.is_empty() && name.chars().all(in_name))
            .ok_or("write a variable as ${NAME}, or $${ for a literal ${")?;
        let unset = || format!("the environment variable {name} is not set");
        text.push_str(&variable(name).ok_or_else(unset)?);
        rest = after;
    }
    Ok(text + rest)
}
