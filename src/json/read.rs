//! JSON records as they lie in a topic, whether Rowcast wrote them or Debezium. They are cut into parts, not decoded.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::Value as Json;
use serde_json::value::RawValue;

use crate::avro::DELETED;
use crate::avro::read::Content;

/// An object's members in their order, each with the text of its value.
pub struct Members<'a>(Vec<(Text<'a>, &'a RawValue)>);

#[derive(serde::Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Collector;
        impl<'de> Visitor<'de> for Collector {
            type Value = Members<'de>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an object")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Members<'de>, A::Error> {
                std::iter::from_fn(|| object.next_entry().transpose()).collect::<Result<_, _>>().map(Members)
            }
        }
        deserializer.deserialize_map(Collector)
    }
}

impl<'a> Members<'a> {
    /// `None` for anything but an object.
    pub fn parse(object: &'a [u8]) -> Option<Self> {
        serde_json::from_slice(object).ok()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &'a str)> {
        self.0.iter().map(|(Text(name), value)| (&**name, value.get()))
    }

    pub fn get(&self, name: &str) -> Option<&'a str> {
        self.iter().find(|(own, _)| *own == name).map(|(_, value)| value)
    }

    /// As `get`, and quick if the member is at that place.
    pub(super) fn get_near(&self, name: &str, place: usize) -> Option<&'a str> {
        self.0.get(place).filter(|(Text(own), _)| own == name).map(|(_, value)| value.get()).or_else(|| self.get(name))
    }

    pub fn text(&self, name: &str) -> Option<Cow<'a, str>> {
        text_of(self.get(name)?)
    }

    /// No column is published as an object that names a connector.
    pub fn is_envelope(&self) -> bool {
        let source = self.get("source").filter(|source| source.starts_with('{'));
        self.get("op").is_some() && source.is_some_and(|source| source.contains("\"connector\""))
    }
}

/// `None` for anything but a string.
pub fn text_of(value: &str) -> Option<Cow<'_, str>> {
    serde_json::from_str(value).ok().map(|Text(text)| text)
}

/// The wrapper's schema, if there is a wrapper, and the payload. `None` if it is not JSON.
pub fn unwrap(record: &[u8]) -> Option<(Option<&str>, &str)> {
    if record.starts_with(br#"{"schema":{"type":"#)
        && let [(_, schema), (Text(second), payload)] = &Members::parse(record)?.0[..]
        && second == "payload"
    {
        return Some((Some(schema.get()), payload.get()));
    }
    let text = str::from_utf8(record).ok()?;
    // What is in an object is checked when that is parsed.
    (text.starts_with('{') || serde_json::from_str::<&RawValue>(text).is_ok()).then_some((None, text))
}

/// The payload as a tree, for a person to read.
pub fn payload(record: &[u8]) -> Option<Json> {
    serde_json::from_str(unwrap(record)?.1).ok()
}

/// What tells keys of one schema from those of another: all that precedes the payload, and the fields' names.
pub fn key_form<'a>(opening: &[u8], names: impl Iterator<Item = &'a str>) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(opening);
    for name in names {
        hasher.update(name.as_bytes());
        hasher.update(b":");
    }
    // In the range of a registry's ids.
    hasher.finalize() >> 1
}

/// Its `key_form`, and its payload.
pub fn key_parts(key: &[u8]) -> Option<(u32, &[u8])> {
    let (schema, payload) = unwrap(key)?;
    let opening = key.get(..key.len().checked_sub(payload.len() + usize::from(schema.is_some()))?)?;
    let members = Members::parse(payload.as_bytes())?;
    Some((key_form(opening, members.iter().map(|(name, _)| name)), payload.as_bytes()))
}

/// `None` if the payload is no change. `marks_deletes` is false where `DELETED` is a column like any other.
pub fn content(payload: &str, marks_deletes: bool) -> Option<Content<'_>> {
    if payload == "null" {
        return Some(Content::Change { before: None, after: None });
    }
    let members = Members::parse(payload.as_bytes())?;
    if !members.is_envelope() {
        return Some(Content::of_flat(payload.as_bytes(), marks_deletes && members.get(DELETED) == Some("\"true\"")));
    }
    if members.get("op") == Some("\"t\"") {
        return Some(Content::Truncate);
    }
    let row = |side| members.get(side).filter(|row| *row != "null").map(str::as_bytes);
    Some(Content::Change { before: row("before"), after: row("after") })
}

/// Whether a value is an envelope of this connector's, and not of a Debezium of that name, whose versions end in a word.
pub fn is_written_by_rowcast(value: &[u8], connector: &str) -> bool {
    let source = || Members::parse(Members::parse(unwrap(value)?.1.as_bytes())?.get("source")?.as_bytes());
    let is_ours = |version: Cow<'_, str>| version.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'.'));
    source().is_some_and(|source| {
        source.text("name").as_deref() == Some(connector) && source.text("version").is_some_and(is_ours)
    })
}

/// The schemas of the row's fields in a wrapper's schema, which is an envelope's or a flat row's.
pub fn row_fields(schema: &str) -> Vec<Json> {
    let schema: Json = serde_json::from_str(schema).unwrap_or_default();
    let is_envelope = schema["name"].as_str().is_some_and(|name| name.ends_with(".Envelope"));
    let row = if is_envelope { &schema["fields"][0] } else { &schema };
    row["fields"].as_array().cloned().unwrap_or_default()
}

/// The names of the columns that a value has as true or false.
pub fn booleans(value: &[u8]) -> Vec<String> {
    let Some((schema, payload)) = unwrap(value) else { return Vec::new() };
    let Some(Content::Change { before, after }) = content(payload, true) else { return Vec::new() };
    let rows = [before, after].into_iter().flatten().filter_map(Members::parse).collect::<Vec<_>>();
    let by_value = rows.iter().flat_map(Members::iter).filter(|(_, value)| matches!(*value, "true" | "false"));
    let fields = schema.map(row_fields).unwrap_or_default();
    let by_schema =
        fields.iter().filter(|field| field["type"] == "boolean").filter_map(|field| field["field"].as_str());
    by_value.map(|(name, _)| name).chain(by_schema).map(Into::into).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(record: &[u8]) -> Option<Content<'_>> {
        content(unwrap(record)?.1, true)
    }

    #[test]
    fn a_row_whose_columns_are_named_like_an_envelope_or_a_wrapper_is_still_a_row() {
        for row in [r#"{"op":"d","source":"\"connector\"","after":null}"#, r#"{"schema":"a","payload":"b"}"#] {
            assert_eq!(content(row, true), Some(Content::of_flat(row.as_bytes(), false)));
        }
    }

    #[test]
    fn no_cut_off_record_is_read_or_panics() {
        let record = br#"{"schema":{"type":"struct"},"payload":{"before":null,"after":{"a":1},"source":{"connector":"mysql"},"op":"c"}}"#;
        assert_eq!(read(record), Some(Content::Change { before: None, after: Some(br#"{"a":1}"#) }));
        for end in 0..record.len() {
            assert_eq!((read(&record[..end]), key_parts(&record[..end])), (None, None));
        }
    }
}
