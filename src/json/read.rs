//! JSON records as they lie in a topic, whether Rowcast wrote them or Debezium. They are cut into parts, not decoded.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::Value as Json;
use serde_json::value::RawValue;

use super::text::{write_name, write_string};
use super::values::Style;
use crate::avro::read::Content;
use crate::avro::{DELETED, Encoding, Field, Notation};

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
    fn get_near(&self, name: &str, place: usize) -> Option<&'a str> {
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

/// `None` if the value is no change. `marks_deletes` is false where `DELETED` is a column like any other.
pub fn content(value: &[u8], marks_deletes: bool) -> Option<Content<'_>> {
    let (_, payload) = unwrap(value)?;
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

/// The names of the columns that a value has as true or false.
pub fn booleans(value: &[u8]) -> Vec<String> {
    let Some(Content::Change { before, after }) = content(value, true) else { return Vec::new() };
    let rows = [before, after].into_iter().flatten().filter_map(Members::parse).collect::<Vec<_>>();
    let by_value = rows.iter().flat_map(Members::iter).filter(|(_, value)| matches!(*value, "true" | "false"));
    let schema: Json = unwrap(value).and_then(|(schema, _)| serde_json::from_str(schema?).ok()).unwrap_or_default();
    let fields = schema["fields"][0]["fields"].as_array().or(schema["fields"].as_array()).into_iter().flatten();
    let by_schema = fields.filter(|field| field["type"] == "boolean").filter_map(|field| field["field"].as_str());
    by_value.map(|(name, _)| name).chain(by_schema).map(Into::into).collect()
}

/// Writes rows of any age as today's fields would write the same values. Equal values then have equal bytes.
#[derive(Clone, Copy)]
pub struct Converter<'a> {
    pub fields: &'a [Field],
    pub style: Style,
    /// Whether a wrapper says what each value must be. Without one, values go as they came.
    pub is_typed: bool,
}

impl Converter<'_> {
    /// Appends the row. A field that it lacks is null, and one that today's schema lacks is left out.
    /// Returns the fields that cannot hold their old values, and so hold a placeholder.
    pub fn convert(&self, row: &[u8], out: &mut Vec<u8>) -> Option<Vec<usize>> {
        let members = Members::parse(row)?;
        let mut inexact = Vec::new();
        out.push(b'{');
        for (place, field) in self.fields.iter().enumerate() {
            write_name(&field.name, place, out);
            let value = members.get_near(&field.name, place).filter(|_| !field.is_absent()).unwrap_or("null");
            if self.is_typed && !self.fits(value, field) {
                self.write_placeholder(field, out);
                inexact.push(place);
            } else {
                self.write_value(value, field, out);
            }
        }
        out.push(b'}');
        Some(inexact)
    }

    /// Writers differ in how they escape text, and in the digits that they give a float.
    fn write_value(&self, value: &str, field: &Field, out: &mut Vec<u8>) {
        match field.encoding {
            Encoding::Float if let Ok(number) = value.parse() => self.style.float(number, out),
            Encoding::Double if let Ok(number) = value.parse() => self.style.double(number, out),
            _ if let Some(text) = text_of(value) => write_string(text.as_bytes(), out),
            _ => out.extend_from_slice(value.as_bytes()),
        }
    }

    fn fits(&self, value: &str, field: &Field) -> bool {
        let is_bytes = || text_of(value).and_then(|text| self.style.parse_bytes(text.as_bytes())).is_some();
        match field.encoding {
            _ if value == "null" => field.nullable,
            Encoding::Boolean => matches!(value, "true" | "false"),
            Encoding::Int | Encoding::Long | Encoding::Ticks { .. } => value.parse::<i64>().is_ok(),
            Encoding::Decimal { .. } if self.style == Style::Connect => is_bytes() && value != "\"\"",
            Encoding::Float | Encoding::Double | Encoding::Decimal { .. } => value.parse::<f64>().is_ok(),
            Encoding::Bits { .. } | Encoding::Bytes => is_bytes(),
            Encoding::Geometry | Encoding::Point => value.starts_with('{'),
            Encoding::Floats => value.starts_with('['),
            _ => value.starts_with('"'),
        }
    }

    fn write_placeholder(&self, field: &Field, out: &mut Vec<u8>) {
        match field.encoding {
            _ if field.nullable => self.style.null(out),
            Encoding::Decimal { .. } => self.style.decimal(&Default::default(), out),
            Encoding::Bits { .. } | Encoding::Bytes => self.style.bytes(&[], out),
            encoding => out.extend_from_slice(encoding.zero().to_string().as_bytes()),
        }
    }

    /// The fields in which two converted rows differ.
    pub fn differences(one: &[u8], other: &[u8]) -> Vec<usize> {
        let (Some(one), Some(other)) = (Members::parse(one), Members::parse(other)) else { return Vec::new() };
        let pairs = one.iter().zip(other.iter()).enumerate();
        pairs.filter(|(_, (one, other))| one != other).map(|(place, _)| place).collect()
    }

    /// A converted row, with what was published before its fields were hidden now hidden too.
    pub fn hide_published(&self, row: &[u8]) -> Option<Vec<u8>> {
        let members = Members::parse(row)?;
        let mut out = vec![b'{'];
        for (place, (field, (name, value))) in self.fields.iter().zip(members.iter()).enumerate() {
            write_name(name, place, &mut out);
            let text = text_of(value).unwrap_or(value.into());
            let is_bytes = field.encoding == Encoding::Bytes;
            let bytes = self.style.parse_bytes(text.as_bytes()).filter(|_| is_bytes);
            match field.hide_published(bytes.as_deref().unwrap_or(text.as_bytes())).filter(|_| value != "null") {
                Some(hidden) if is_bytes => self.style.bytes(&hidden, &mut out),
                Some(hidden) => write_string(&hidden, &mut out),
                None => out.extend_from_slice(value.as_bytes()),
            }
        }
        out.push(b'}');
        Some(out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Planning, table};

    fn converted(row: &str, is_typed: bool) -> (String, Vec<usize>) {
        let columns = [("id", "int"), ("name", "varchar(9) null"), ("ratio", "double null")];
        let plan = Planning::new("format: json\ntypes: debezium").plan(&table(&columns)).unwrap();
        let converter = Converter { fields: plan.value.record.published_fields(), style: Style::Connect, is_typed };
        let mut out = Vec::new();
        let inexact = converter.convert(row.as_bytes(), &mut out).unwrap();
        (String::from_utf8(out).unwrap(), inexact)
    }

    #[test]
    fn equal_values_get_equal_bytes_however_they_were_spelt() {
        let (row, inexact) = converted(r#"{"gone": 1, "ratio": 1e1, "name": "\u00e9🙂", "id": 1}"#, true);
        assert_eq!((row.as_str(), inexact.len()), (r#"{"id":1,"name":"é\uD83D\uDE42","ratio":10.0}"#, 0));
    }

    #[test]
    fn a_value_that_its_wrapper_would_belie_is_replaced() {
        assert_eq!(converted(r#"{"name":5}"#, true), (r#"{"id":0,"name":null,"ratio":null}"#.into(), vec![0, 1]));
        assert_eq!(converted(r#"{"name":5}"#, false), (r#"{"id":null,"name":5,"ratio":null}"#.into(), vec![]));
    }

    #[test]
    fn a_row_whose_columns_are_named_like_an_envelope_or_a_wrapper_is_still_a_row() {
        for row in [r#"{"op":"d","source":"\"connector\"","after":null}"#, r#"{"schema":"a","payload":"b"}"#] {
            assert_eq!(content(row.as_bytes(), true), Some(Content::of_flat(row.as_bytes(), false)));
        }
    }

    #[test]
    fn no_cut_off_record_is_read_or_panics() {
        let record = br#"{"schema":{"type":"struct"},"payload":{"before":null,"after":{"a":1},"source":{"connector":"mysql"},"op":"c"}}"#;
        assert_eq!(content(record, true), Some(Content::Change { before: None, after: Some(br#"{"a":1}"#) }));
        for end in 0..record.len() {
            assert_eq!((content(&record[..end], true), key_parts(&record[..end])), (None, None));
        }
    }
}
