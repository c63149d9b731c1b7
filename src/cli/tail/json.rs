//! JSON records back to values as SELECT shows them, as far as a wrapper tells what they mean.

use serde_json::Value as Json;

use crate::avro::read::decimal_text;
use crate::binlog::temporal::MICROS_PER_DAY;
use crate::json::Style;
use crate::json::read::unwrap;
use crate::table::{Cell, SqlType};

/// `originals` has the exact texts of impossible dates, by side.
pub fn read(record: &[u8], originals: &Json) -> Option<Json> {
    let (schema, payload) = unwrap(record)?;
    let schema = schema.map_or(Ok(Json::Null), serde_json::from_str).ok()?;
    let mut value = readable(serde_json::from_str(payload).ok()?, &schema);
    let has_sides = is_envelope(&value);
    for (side, dates) in originals.as_object().into_iter().flatten() {
        let row = if has_sides { value.get_mut(side) } else { Some(&mut value) };
        if let (Some(Json::Object(row)), Some(dates)) = (row, dates.as_object()) {
            row.extend(dates.clone());
        }
    }
    Some(value)
}

pub fn is_envelope(value: &Json) -> bool {
    value["op"].is_string() && value["source"]["connector"].is_string()
}

fn readable(mut value: Json, schema: &Json) -> Json {
    if let (Some(members), Some(fields)) = (value.as_object_mut(), schema["fields"].as_array()) {
        for field in fields {
            if let Some(member) = field["field"].as_str().and_then(|name| members.get_mut(name)) {
                *member = readable(member.take(), field);
            }
        }
    }
    meaning(&value, schema).unwrap_or(value)
}

fn meaning(value: &Json, schema: &Json) -> Option<Json> {
    let name = schema["name"].as_str().unwrap_or_default().rsplit('.').next();
    if schema["type"] == "bytes" {
        let bytes = Style::Connect.parse_bytes(value.as_str()?.as_bytes())?;
        return match schema["parameters"]["scale"].as_str() {
            Some(scale) => decimal_text(&bytes, scale.parse().ok()?).map(Json::from),
            None => Some(Cell::Bytes(&bytes).to_json(&SqlType::Json)),
        };
    }
    let ticks = value.as_i64()?;
    let (cell, sql) = match name? {
        "Date" => (Cell::Instant(ticks.checked_mul(MICROS_PER_DAY)?), SqlType::Date),
        "Timestamp" => (Cell::Instant(ticks.checked_mul(1000)?), SqlType::DateTime { digits: 3 }),
        "MicroTimestamp" => (Cell::Instant(ticks), SqlType::DateTime { digits: 6 }),
        "MicroTime" => (Cell::Time(ticks), SqlType::Time { digits: 6 }),
        _ => return None,
    };
    Some(cell.to_json(&sql))
}
