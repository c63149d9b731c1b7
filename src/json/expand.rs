//! An outbox's payload as a document in place of a string, with the schema that its values suggest.

use std::collections::HashMap;

use serde_json::value::RawValue;
use serde_json::{Value as Json, json};

use super::read::{Members, text_of};
use super::text::{write_name, write_string, write_tree};
use super::values::Style;
use crate::avro::Notation;

/// As deep as MySQL lets a document be.
const MAX_DEPTH: usize = 100;

#[derive(Debug, Clone, Copy)]
pub struct Expansion {
    pub style: Style,
    pub keeps_nulls: bool,
    pub has_wrapper: bool,
}

pub struct Expanded {
    pub document: Vec<u8>,
    /// Kafka Connect's.
    schema: Json,
}

fn optional(name: &str) -> Json {
    json!({"type": name, "optional": true})
}

/// `None` if no one schema holds the values of both.
fn unite(mut one: Json, other: Json) -> Option<Json> {
    if one["type"] != "struct" || other["type"] != "struct" {
        return (one == other).then_some(one);
    }
    let fields = one["fields"].as_array_mut()?;
    let places: HashMap<Json, usize> = fields.iter().map(|field| field["field"].clone()).zip(0..).collect();
    for field in other["fields"].as_array()? {
        match places.get(&field["field"]) {
            Some(&place) => fields[place] = unite(fields[place].take(), field.clone())?,
            None => fields.push(field.clone()),
        }
    }
    Some(one)
}

impl Expanded {
    /// A wrapper, up to its payload. `around` is the schema of the object whose first field the document is, if any.
    pub fn write_opening(&self, around: Option<&Json>, out: &mut Vec<u8>) {
        let mut schema = self.schema.clone();
        if let Some(around) = around {
            schema["field"] = "payload".into();
            let payload = std::mem::replace(&mut schema, around.clone());
            schema["fields"][0] = payload;
        }
        out.extend_from_slice(br#"{"schema":"#);
        write_tree(&schema, out);
        out.extend_from_slice(br#","payload":"#);
    }
}

impl Expansion {
    /// `None` if the payload is to stay a string: it is no object or array, or Connect could not give it a schema.
    pub fn expand(&self, payload: &[u8]) -> Option<Expanded> {
        let text = str::from_utf8(payload).ok().filter(|text| text.starts_with(['{', '[']))?;
        let mut document = Vec::with_capacity(text.len());
        let schema = self.write(text, "payload", 0, &mut document)?;
        Some(Expanded { document, schema })
    }

    fn write(&self, value: &str, path: &str, depth: usize, out: &mut Vec<u8>) -> Option<Json> {
        let name = match value.as_bytes().first()? {
            b'{' | b'[' if depth >= MAX_DEPTH => return None,
            b'{' => return self.write_object(value, path, depth + 1, out),
            b'[' => return self.write_array(value, path, depth + 1, out),
            b'"' => {
                write_string(text_of(value)?.as_bytes(), out);
                return Some(optional("string"));
            }
            b't' | b'f' => "boolean",
            b'n' => "bytes",
            _ if value.parse::<i32>().is_ok() => "int32",
            _ if value.parse::<i64>().is_ok() => "int64",
            _ if self.style != Style::Plain && value.contains(['.', 'e', 'E']) => {
                self.style.double(value.parse().ok().filter(|number: &f64| number.is_finite())?, out);
                return Some(optional("double"));
            }
            _ => "double",
        };
        out.extend_from_slice(value.as_bytes());
        Some(optional(name))
    }

    fn write_object(&self, object: &str, path: &str, depth: usize, out: &mut Vec<u8>) -> Option<Json> {
        let members = Members::parse(object.as_bytes())?;
        // Of two members with one name, the last counts.
        let mut values: HashMap<&str, &str> = members.iter().collect();
        let mut fields = Vec::new();
        out.push(b'{');
        for (name, _) in members.iter() {
            let Some(value) = values.remove(name).filter(|value| self.keeps_nulls || *value != "null") else {
                continue;
            };
            write_name(name, fields.len(), out);
            let own_path = if self.has_wrapper { format!("{path}.{name}") } else { String::new() };
            let mut field = self.write(value, &own_path, depth, out)?;
            field["field"] = name.into();
            fields.push(field);
        }
        out.push(b'}');
        Some(json!({"type": "struct", "fields": fields, "optional": true, "name": path}))
    }

    fn write_array(&self, array: &str, path: &str, depth: usize, out: &mut Vec<u8>) -> Option<Json> {
        let needs_schema = self.has_wrapper || self.style != Style::Plain;
        let mut items = None;
        out.push(b'[');
        for (place, item) in serde_json::from_str::<Vec<&RawValue>>(array).ok()?.into_iter().enumerate() {
            out.extend((place > 0).then_some(b','));
            let schema = self.write(item.get(), path, depth, out)?;
            if needs_schema && item.get() != "null" {
                items = Some(if let Some(earlier) = items { unite(earlier, schema)? } else { schema });
            }
        }
        out.push(b']');
        Some(json!({"type": "array", "items": items.unwrap_or_else(|| optional("bytes")), "optional": true}))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expanded(style: Style, payload: &str) -> Option<String> {
        let expansion = Expansion { style, keeps_nulls: false, has_wrapper: false };
        expansion.expand(payload.as_bytes()).map(|expanded| String::from_utf8(expanded.document).unwrap())
    }

    #[test]
    fn nulls_are_left_out_at_any_depth_and_only_connect_respells_numbers() {
        let payload = r#"{"a": {"b": null, "c": 1.10}, "d": [], "n": 99999999999999999999}"#;
        assert_eq!(expanded(Style::Plain, payload).unwrap(), r#"{"a":{"c":1.10},"d":[],"n":99999999999999999999}"#);
        assert_eq!(expanded(Style::Connect, payload).unwrap(), r#"{"a":{"c":1.1},"d":[],"n":99999999999999999999}"#);
    }

    #[test]
    fn what_is_no_document_or_has_no_schema_stays_a_string() {
        let deep = "[".repeat(10_000) + &"]".repeat(10_000);
        for payload in ["", "5", " {}", "{", r#"{"a":1} x"#, r#"{"a":[1,"b"]}"#, &deep] {
            assert_eq!(expanded(Style::Connect, payload), None);
        }
    }
}
