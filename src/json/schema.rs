//! Kafka Connect's schemas, made from the Avro ones, with their members in the converter's order.

use std::collections::HashMap;

use serde_json::{Map, Value as Json, json};

use super::read::{Members, unwrap};
use super::text::write_tree;
use super::values::Style;

/// On a key schema that was taken from a topic's records: the text of their wrapper's schema.
const PUBLISHED: &str = "published";

pub fn connect_schema(avro: &Json, style: Style) -> Json {
    Translator { style, records: HashMap::new() }.schema(avro, "").into()
}

/// What precedes the payload in a wrapper. `avro` is the schema as it is stored.
pub fn opening(avro: &Json, style: Style) -> Vec<u8> {
    let mut out = br#"{"schema":"#.to_vec();
    match avro[PUBLISHED].as_str() {
        Some(text) => out.extend_from_slice(text.as_bytes()),
        None => write_tree(&connect_schema(avro, style), &mut out),
    }
    out.extend_from_slice(br#","payload":"#);
    out
}

struct Translator {
    style: Style,
    /// Connect has no references, so a record is spelt out wherever it is named.
    records: HashMap<String, Json>,
}

impl Translator {
    fn schema(&mut self, avro: &Json, namespace: &str) -> Map<String, Json> {
        let branches = avro.as_array().map_or(std::slice::from_ref(avro), Vec::as_slice);
        let own = branches.iter().find(|branch| *branch != "null").unwrap_or(&Json::Null);
        let named = own
            .as_str()
            .and_then(|name| self.records.get(name).or_else(|| self.records.get(&format!("{namespace}.{name}"))));
        let own = &named.unwrap_or(own).clone();
        let mut schema = self.shape(own, namespace);
        schema.insert("optional".into(), branches.iter().any(|branch| branch == "null").into());
        let own = with_connect_names(own);
        for member in ["name", "version", "doc", "parameters", "default"] {
            if let Some(value) = own.get(format!("connect.{member}")) {
                schema.insert(member.into(), value.clone());
            }
        }
        schema
    }

    /// `type`, and a struct's `fields` or an array's `items`.
    fn shape(&mut self, avro: &Json, outer_namespace: &str) -> Map<String, Json> {
        let name = match avro["connect.type"].as_str().or(avro.as_str()).or(avro["type"].as_str()).unwrap_or_default() {
            "int" => "int32",
            "long" => "int64",
            "record" => "struct",
            "bytes" if self.style == Style::Plain && avro["logicalType"] != "decimal" => "string",
            same => same,
        };
        let mut shape = Map::from_iter([("type".into(), name.into())]);
        if let Some(fields) = avro["fields"].as_array() {
            let namespace = avro["namespace"].as_str().unwrap_or(outer_namespace);
            self.records.insert(format!("{namespace}.{}", avro["name"].as_str().unwrap_or_default()), avro.clone());
            let field = |field: &Json| {
                let mut schema = self.schema(&field["type"], namespace);
                schema.insert("field".into(), field["name"].clone());
                schema
            };
            shape.insert("fields".into(), fields.iter().map(field).collect());
        }
        if let Some(items) = avro.get("items") {
            shape.insert("items".into(), self.schema(items, outer_namespace).into());
        }
        shape
    }
}

/// Under `types: avro` a type has only Avro's name for what it means.
fn with_connect_names(avro: &Json) -> Json {
    let name = match avro["logicalType"].as_str() {
        _ if avro.get("connect.name").is_some() => return avro.clone(),
        Some("decimal") => "Decimal",
        Some("date") => "Date",
        Some("timestamp-millis" | "local-timestamp-millis") => "Timestamp",
        _ => return avro.clone(),
    };
    let mut named = json!({"connect.name": format!("org.apache.kafka.connect.data.{name}"), "connect.version": 1});
    if name == "Decimal" {
        named["connect.parameters"] =
            json!({"scale": avro["scale"].to_string(), "connect.decimal.precision": avro["precision"].to_string()});
    }
    named
}

/// The schema under which `key` was written, if a table whose key has the schema `own` could have written it.
///
/// Debezium puts a column's default into the wrapper, and knows BOOLEAN from TINYINT. The log tells neither.
pub fn published_key(key: &[u8], own: &Json, style: Style, has_wrapper: bool) -> Option<Json> {
    let (wrapper, payload) = unwrap(key)?;
    if wrapper.is_some() != has_wrapper {
        return None;
    }
    let theirs: Json = wrapper.map_or(Ok(Json::Null), serde_json::from_str).ok()?;
    let members = Members::parse(payload.as_bytes())?;
    let field = |(place, (name, value)): (usize, (&str, &str))| {
        let mut field = own["fields"].as_array()?.iter().find(|field| field["name"] == name)?.clone();
        let ours = connect_schema(&field["type"], style);
        let theirs = &theirs["fields"][place];
        let is_alike = |path: &&str| ours.pointer(path) == theirs.pointer(path);
        let is_same = ["/type", "/name", "/parameters/scale"].iter().all(is_alike);
        let retyped = match theirs["type"].as_str() {
            _ if matches!(value, "true" | "false") => "boolean",
            None => return Some(field),
            _ if is_same => return Some(field),
            Some("int16" | "int32") if theirs.get("name").is_none() => "int",
            Some("int64") if theirs.get("name").is_none() => "long",
            Some(_) => return None,
        };
        field["type"] = if field["type"].is_array() { json!(["null", retyped]) } else { retyped.into() };
        Some(field)
    };
    let mut schema = own.clone();
    schema["fields"] = members.iter().enumerate().map(field).collect::<Option<_>>()?;
    if let Some(text) = wrapper {
        schema[PUBLISHED] = text.into();
    }
    Some(schema)
}

/// The expected texts are those of Debezium with Kafka Connect's JsonConverter.
#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Planning, table};

    fn key_schema(sql: &str) -> Json {
        let plan = Planning::new("format: json\ntypes: debezium").plan(&table(&[("id", sql)])).unwrap();
        plan.key.unwrap().usual.record.key_schema()
    }

    fn key(field: &str, value: &str) -> String {
        let schema = format!(
            r#"{{"type":"struct","fields":[{{{field},"field":"id"}}],"optional":false,"name":"app.shop.t.Key"}}"#
        );
        format!(r#"{{"schema":{schema},"payload":{{"id":{value}}}}}"#)
    }

    fn is_opening_of(schema: &Json, key: &str) -> bool {
        key.as_bytes().starts_with(&opening(schema, Style::Connect))
    }

    #[test]
    fn a_wrapper_has_its_members_in_the_converters_order() {
        let decimal = r#""type":"bytes","optional":false,"name":"org.apache.kafka.connect.data.Decimal","version":1,"parameters":{"scale":"2","connect.decimal.precision":"9"}"#;
        assert!(is_opening_of(&key_schema("decimal(9,2)"), &key(decimal, r#""AJY=""#)));
        assert!(is_opening_of(&key_schema("tinyint"), &key(r#""type":"int16","optional":false"#, "1")));
    }

    #[test]
    fn a_published_key_is_adopted_with_its_default_unless_it_is_of_another_kind() {
        let adopted =
            |key: &str, sql, has_wrapper| published_key(key.as_bytes(), &key_schema(sql), Style::Connect, has_wrapper);
        let theirs = key(r#""type":"int32","optional":false,"default":7"#, "1");
        assert!(is_opening_of(&adopted(&theirs, "int", true).unwrap(), &theirs));
        assert_eq!(adopted(&theirs, "bigint", true).unwrap()["fields"][0]["type"], "int");
        assert_eq!(adopted(r#"{"id":true}"#, "tinyint", false).unwrap()["fields"][0]["type"], "boolean");
        assert_eq!(adopted(&theirs, "int", false), None);
        assert_eq!(adopted(r#"{"other":1}"#, "int", false), None);
        assert_eq!(adopted(&key(r#""type":"string","optional":false"#, r#""a""#), "int", true), None);
    }
}
