//! Logs with one JSON object on each line.

use serde_json::{Map, Value};

use super::error::LineError;
use super::fields::{FieldChoice, FieldMap};
use super::logged::{LoggedRequest, TraceLine};

/// Remembers the fields of the last line, since the next nearly always has the same.
#[derive(Clone, Debug, Default)]
pub struct JsonFormat {
    names: Vec<String>,
    map: FieldMap,
}

impl JsonFormat {
    pub fn describe(&self) -> String {
        format!("JSON ({})", self.map.describe(&self.names))
    }

    pub fn parse(&mut self, line: &[u8], choices: &[FieldChoice]) -> Result<TraceLine, LineError> {
        let text = String::from_utf8_lossy(line.strip_suffix(b",").unwrap_or(line));
        // Without `escape=json`, nginx writes escapes like `\x22`, which JSON does not have.
        let repaired = |error| serde_json::from_str(&text.replace("\\x", "\\u00")).or(Err(error));
        let object = serde_json::from_str(&text).or_else(repaired).map_err(|error| {
            // The parser's own line number is always 1, and would mislead.
            LineError::NotJson(error.to_string().replace(" at line 1 column", " at column"))
        })?;
        let (mut names, mut values) = (Vec::new(), Vec::new());
        flatten(object, "", &mut names, &mut values);
        if names != self.names {
            self.map = FieldMap::of(&names, choices).map_err(LineError::MissingField)?;
            self.names = names;
        }
        LoggedRequest::of(&self.map, |at| values.get(at).map(String::as_bytes)).interpret()
    }
}

/// Names a nested field by its path, with dots. Of a list, such as a header's values, the first counts.
fn flatten(
    object: Map<String, Value>,
    prefix: &str,
    names: &mut Vec<String>,
    values: &mut Vec<String>,
) {
    for (name, value) in object {
        let name = if prefix.is_empty() { name } else { format!("{prefix}.{name}") };
        let value = match value {
            Value::Array(items) => items.into_iter().next().unwrap_or_default(),
            other => other,
        };
        values.push(match value {
            Value::Object(inner) => {
                flatten(inner, &name, names, values);
                continue;
            }
            Value::String(text) => text,
            Value::Null => String::new(),
            other => other.to_string(),
        });
        names.push(name);
    }
}
