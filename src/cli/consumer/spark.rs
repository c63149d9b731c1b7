//! Spark: a Python module. It has the table's facts at its top, and below them code that is the same for every table.

use serde_json::Value as Json;

use super::access::{Login, PASSWORD, TOKEN, USERNAME};
use super::column::{Clock, Column, Digits, Kind, Literal, Spelling};
use super::feed::{Deletes, Feed, Format, Layout};
use super::warning::{self, MAX_DIGITS, Warning};
use crate::table::SqlType;

const MODULE: &str = include_str!("spark.py");
/// The line of `MODULE` that the facts replace.
const FACTS: &str = "# FACTS\n";

pub fn warnings(feed: &Feed) -> Vec<Warning> {
    let is_number = |column: &Column| matches!(column.sql, SqlType::Int { .. } | SqlType::Decimal { .. });
    let own = [
        warning::truncates(feed, "is applied by table(), but code that uses changes() must apply it to its partition"),
        warning::present_unions(feed, |column| !is_number(column), "whose old values are misread"),
        warning::long_decimals(feed, "fails the query or is read as NULL"),
        warning::narrow_unsigned(feed),
        warning::spatial(feed),
        warning::fixed_columns(),
    ];
    warning::for_any_system(feed).chain(own.into_iter().flatten()).collect()
}

pub fn definition(feed: &Feed) -> String {
    let properties = feed.brokers.java_properties("org.apache.kafka");
    let options: String = [("bootstrap.servers", feed.brokers.addresses.clone())]
        .iter()
        .chain(&properties)
        .map(|(property, value)| format!("    \"kafka.{property}\": {},\n", text(value)))
        .collect();
    let columns: String = feed.columns.iter().map(|column| format!("    {},\n", column_facts(column))).collect();
    let (registry, authorization) = match &feed.format {
        Format::Avro(registry) => (Some(registry.url.as_str()), registry.login.map(authorization)),
        Format::Json { .. } => (None, None),
    };
    let layout = match feed.layout {
        Layout::Envelope => "envelope",
        Layout::Flat(Deletes::Marked) => "marked",
        Layout::Flat(_) => "flat",
    };
    let facts = [
        (
            "OPTIONS",
            format!(
                "{{\n    \"subscribe\": {},\n    \"startingOffsets\": \"earliest\",\n{options}}}",
                text(&feed.topic.name)
            ),
        ),
        ("REGISTRY", optional(registry)),
        ("REGISTRY_AUTHORIZATION", optional(authorization.as_deref())),
        ("LAYOUT", text(layout)),
        ("WRAPPED", format!("{{\"key\": {}, \"value\": {}}}", truth(feed.wraps_keys()), truth(feed.wraps_values()))),
        ("HAS_KEY", truth(!feed.key.is_empty()).into()),
        ("SHARD_FIELD", optional(feed.shard_field.as_deref().filter(|_| !feed.key.is_empty()))),
        ("PREFIX", text(&feed.unused_name("record_"))),
        ("COLUMNS", format!("[\n{columns}]")),
    ];
    MODULE.replacen(FACTS, &facts.map(|(name, value)| format!("{name} = {value}\n")).concat(), 1)
}

/// A string in JSON is one in Python.
fn text(text: &str) -> String {
    Json::from(text).to_string()
}

fn optional(value: Option<&str>) -> String {
    value.map_or("None".into(), text)
}

fn truth(value: bool) -> &'static str {
    if value { "True" } else { "False" }
}

fn authorization(login: Login) -> String {
    match login {
        Login::Basic => format!("Basic <base64 of {USERNAME}:{PASSWORD}>"),
        Login::Bearer => format!("Bearer {TOKEN}"),
    }
}

fn column_facts(column: &Column) -> String {
    let (stored, conversion) = reading(column.kind);
    let default = match &column.default {
        Some(Literal::Bare(default) | Literal::Text(default)) => format!(", default={}", text(default)),
        None => String::new(),
    };
    let conversion = conversion.map(|conversion| format!(", {conversion}")).unwrap_or_default();
    format!("Field({}, {}, {}{conversion}{default})", text(&column.name), text(&column.field), text(&stored))
}

/// The type that is stored, and the module's function that converts it.
fn reading(kind: Kind) -> (String, Option<String>) {
    let (stored, conversion) = match kind {
        Kind::Boolean => ("boolean", None),
        Kind::Integer => ("bigint", None),
        Kind::Float => ("float", None),
        Kind::Double => ("double", None),
        Kind::Decimal { precision, scale, digits } => {
            let size = format!("({}, {scale})", precision.min(MAX_DIGITS));
            return match digits {
                Digits::Readable => (format!("decimal{size}"), None),
                Digits::Base64 => ("binary".into(), Some(format!("unscaled{size}"))),
            };
        }
        Kind::Text => ("string", None),
        Kind::Bytes(Spelling::Hex) => ("string", Some("from_hex")),
        Kind::Bytes(_) => ("binary", None),
        Kind::Geometry(_, Spelling::Hex) => ("struct<wkb: string>", Some("lambda value: from_hex(value.wkb)")),
        Kind::Geometry(..) => ("struct<wkb: binary>", Some("lambda value: value.wkb")),
        Kind::Floats => ("array<float>", None),
        Kind::Days => ("int", Some("F.date_from_unix_date")),
        Kind::DateText => ("string", Some("date_from_text")),
        Kind::DateTime { clock, is_instant, .. } => match (clock, is_instant) {
            (Clock::Millis, true) => ("bigint", Some("F.timestamp_millis")),
            (Clock::Micros, true) => ("bigint", Some("F.timestamp_micros")),
            (Clock::Text | Clock::IsoText, true) => ("string", Some("instant_from_text")),
            (Clock::Millis, false) => ("bigint", Some("lambda value: local_from_micros(value * 1000)")),
            (Clock::Micros, false) => ("bigint", Some("local_from_micros")),
            (Clock::Text | Clock::IsoText, false) => ("string", Some("local_from_text")),
        },
    };
    (stored.into(), conversion.map(str::to_owned))
}
