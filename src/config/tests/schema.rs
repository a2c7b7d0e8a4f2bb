//! Walks the JSON Schema, and asks the parser about everything that it states.

use serde_json::{Value, json};

use super::*;

const SCHEMA: &str = include_str!("../../../config/tenure.schema.json");

/// The name given to every origin and partition.
const NAME: &str = "images";

struct SchemaWalk {
    schema: Value,
    objects: usize,
    values: usize,
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn with_value(document: &Value, path: &[&str], value: Value) -> Value {
    let mut document = document.clone();
    *path.iter().fold(&mut document, |parent, key| &mut parent[key]) = value;
    document
}

/// A single item stands for a list of one, so no path goes through a list.
fn parse(document: &Value) -> Result<Config, String> {
    let variable = |name: &str| Some(format!("/{name}"));
    let context = Context { base_dir: Path::new("/etc/tenure"), variable: &variable };
    Config::read(&document.to_string(), &context).map_err(|error| error.to_string())
}

/// The words that the parser offers in place of one that it does not know.
fn offered(document: &Value) -> BTreeSet<String> {
    let error = parse(document).unwrap_err();
    let (_, words) = error.split_once("expected one of: ").unwrap_or_else(|| panic!("{error}"));
    words.split(", ").map(str::to_owned).collect()
}

impl SchemaWalk {
    fn walk(&mut self, node: &Value, document: &Value, path: &[&str]) {
        let set = |value: Value| with_value(document, path, value);
        let values = list(&node["examples"]).iter().chain(list(&node["enum"]));
        for value in values.chain(node.get("default")) {
            assert_eq!(parse(&set(value.clone())).err(), None, "{path:?}: {value}");
            self.values += 1;
        }
        if let (Some(least), Some(most)) = (node["minimum"].as_i64(), node["maximum"].as_i64()) {
            let accepted =
                [least - 1, least, most, most + 1].map(|n| parse(&set(n.into())).is_ok());
            assert_eq!(accepted, [false, true, true, false], "{path:?}");
        }
        if let Some(choices) = node.get("enum") {
            let choices: BTreeSet<String> = serde_json::from_value(choices.clone()).unwrap();
            assert_eq!(offered(&set("?".into())), choices, "{path:?}");
        }

        if let Some(reference) = node["$ref"].as_str() {
            self.walk(&self.schema.pointer(&reference[1..]).unwrap().clone(), document, path);
        }
        list(&node["anyOf"]).iter().for_each(|choice| self.walk(choice, document, path));
        if node["additionalProperties"].is_object() {
            self.walk(&node["additionalProperties"], document, &[path, &[NAME]].concat());
        }
        if node.get("properties").is_some() {
            self.walk_object(node, document, path);
        }
    }

    fn walk_object(&mut self, node: &Value, document: &Value, path: &[&str]) {
        let properties = node["properties"].as_object().unwrap();
        let with_examples = |document: &Value, keys: &Value| {
            list(keys).iter().flat_map(Value::as_str).fold(document.clone(), |document, key| {
                match properties[key]["examples"].get(0) {
                    Some(value) => with_value(&document, &[path, &[key]].concat(), value.clone()),
                    None => document,
                }
            })
        };
        let document = with_examples(document, &node["required"]);
        let set = |key, value| with_value(&document, &[path, &[key]].concat(), value);
        let keys: BTreeSet<String> = properties.keys().cloned().collect();
        assert_eq!(offered(&set("?", 1.into())), keys, "{path:?}");
        assert_eq!(node["additionalProperties"], false, "{path:?}");
        for key in list(&node["required"]).iter().flat_map(Value::as_str) {
            assert!(parse(&set(key, Value::Null)).is_err(), "{path:?}: {key} is not required");
        }
        for (key, property) in properties {
            assert!(property["description"].is_string(), "{path:?}: {key} has no description");
            let document = with_examples(&document, &node["dependencies"][key]);
            self.walk(property, &document, &[path, &[key]].concat());
        }
        self.objects += 1;
    }
}

#[test]
fn the_schema_has_the_parsers_keys_choices_and_bounds() {
    let schema: Value = serde_json::from_str(SCHEMA).unwrap();
    let document = json!({
        "storage": {"devices": {"path": "tenure.dat", "size": "1GiB"}},
        "origins": {NAME: {"url": "http://127.0.0.1:9000"}},
        "routes": {"origin": NAME},
    });
    let mut walk = SchemaWalk { schema: schema.clone(), objects: 0, values: 0 };
    walk.walk(&schema, &document, &[]);
    assert!(walk.objects > 20 && walk.values > 80, "{} and {}", walk.objects, walk.values);
}
