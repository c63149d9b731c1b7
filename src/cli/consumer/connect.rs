//! Kafka Connect: a sink's converters, consumer settings and transforms, which hand it rows and tombstones.
//!
//! The sink is Kafka's own FileStreamSinkConnector, for the user to replace. Only Kafka's own transforms are used.

use serde_json::{Map, Value as Json, json};

use super::column::{Clock, Column, Kind};
use super::feed::{Deletes, Feed, Format, Layout};
use super::warning::{self, Warning};

const TRANSFORMS: &str = "org.apache.kafka.connect.transforms";

pub fn warnings(feed: &Feed) -> Vec<Warning> {
    let has_schemas = feed.is_avro() || feed.wraps_values();
    let own = [
        Warning::when(
            !has_schemas,
            "the records have no schemas, which sinks such as those for JDBC need, and decimals do not arrive as such",
            "json.schemas: true",
        ),
        Warning::when(
            feed.layout == Layout::Flat(Deletes::Marked),
            "a delete is a row whose __deleted is \"true\", which a sink stores like any other",
            "for a sink that deletes at a tombstone, records.flat.deletes: delete-to-tombstone",
        ),
        warning::truncates(feed, "reaches the sink without key or value, so it fails or keeps the old rows"),
        warning::future_unions(feed, "which reaches the sink as a struct"),
        warning::present_unions(feed, |_| true, "which reaches the sink as a struct"),
        warning::narrow_unsigned(feed),
        Warning::of_columns(
            feed,
            |column| is_temporal(column) && !(has_schemas && column.is_time_in_connect) && unit(column).is_none(),
            "most sinks will store a number or text, and not a time",
            "types: debezium, with records.type_overrides: {date: millis, datetime: millis, timestamp: millis}",
        ),
        Warning::of_columns(
            feed,
            |column| unit(column).is_some() && matches!(column.kind, Kind::DateTime { has_micros: true, .. }),
            "Connect's Timestamp ends at milliseconds, so the rest is cut off",
            "`type: string` under records.columns",
        ),
        Warning::of_columns(
            feed,
            |column| column.has_more_digits_than(warning::MAX_DIGITS),
            "many sinks hold no more than 38 digits",
            "`type: string` under records.columns",
        ),
        Warning::when(
            feed.key.iter().any(|key| has_padded_precision(feed, &key.field, &feed.columns[key.place])),
            "the key's schema has a decimal of more than 38 digits, which many sinks refuse",
            "records.key_precision: 38, before the topic's first record",
        ),
        Some(Warning::new(
            "rows from before an ADD COLUMN lack that column, even where its default gives them a value in the table",
            "give the sink's column the same default, or run `rowcast snapshot` for the table",
        )),
    ];
    warning::for_any_system(feed).chain(own.into_iter().flatten()).collect()
}

fn has_padded_precision(feed: &Feed, key: &Column, column: &Column) -> bool {
    feed.is_avro() && key.has_more_digits_than(warning::MAX_DIGITS) && !column.has_more_digits_than(warning::MAX_DIGITS)
}

fn is_temporal(column: &Column) -> bool {
    matches!(column.kind, Kind::Days | Kind::DateText | Kind::DateTime { .. })
}

/// For a time that TimestampConverter must and can convert.
fn unit(column: &Column) -> Option<&'static str> {
    match column.kind {
        // A worker would look such a name up with its configuration providers.
        _ if column.field.contains("${") || column.is_union => None,
        Kind::DateTime { clock: Clock::Millis, .. } => Some("milliseconds"),
        Kind::DateTime { clock: Clock::Micros, .. } => Some("microseconds"),
        _ => None,
    }
}

pub fn definition(feed: &Feed) -> String {
    let mut config = Map::new();
    let mut set = |setting: &str, value: &str| config.insert(setting.into(), Json::from(value));
    set("connector.class", "org.apache.kafka.connect.file.FileStreamSinkConnector");
    set("topics", &feed.topic.name);
    for (property, value) in feed.brokers.java_properties("org.apache.kafka") {
        set(&format!("consumer.override.{property}"), &value);
    }
    for (side, is_wrapped) in [("key", feed.wraps_keys()), ("value", feed.wraps_values())] {
        let Format::Avro(registry) = &feed.format else {
            set(&format!("{side}.converter"), "org.apache.kafka.connect.json.JsonConverter");
            set(&format!("{side}.converter.schemas.enable"), &is_wrapped.to_string());
            continue;
        };
        set(&format!("{side}.converter"), "io.confluent.connect.avro.AvroConverter");
        set(&format!("{side}.converter.schema.registry.url"), &registry.url);
        for (property, value) in registry.java_properties() {
            set(&format!("{side}.converter.{property}"), &value);
        }
    }
    let transforms = transforms(feed);
    if !transforms.is_empty() {
        set("transforms", &transforms.iter().map(|(alias, _)| alias.as_str()).collect::<Vec<_>>().join(","));
    }
    for (alias, settings) in &transforms {
        for (setting, value) in settings {
            set(&format!("transforms.{alias}.{setting}"), value);
        }
    }
    format!("{:#}", json!({"name": format!("{}-sink", feed.topic.name), "config": config}))
}

/// Each one's alias and settings.
fn transforms(feed: &Feed) -> Vec<(String, Vec<(&'static str, String)>)> {
    let mut transforms = Vec::new();
    if feed.layout == Layout::Envelope {
        // A delete's `after` is null, which makes it a tombstone.
        let settings = vec![("type", format!("{TRANSFORMS}.ExtractField$Value")), ("field", "after".into())];
        transforms.push(("row".into(), settings));
    }
    let has_schemas = feed.is_avro() || feed.wraps_values();
    let values = feed.columns.iter().map(|column| ("Value", column));
    let keys = feed.key.iter().map(|key| ("Key", &key.field));
    for (side, column) in values.chain(keys) {
        let has_schema = if side == "Key" { feed.is_avro() || feed.wraps_keys() } else { has_schemas };
        let Some(unit) = unit(column).filter(|_| !(has_schema && column.is_time_in_connect)) else { continue };
        let settings = vec![
            ("type", format!("{TRANSFORMS}.TimestampConverter${side}")),
            ("field", column.field.clone()),
            ("target.type", "Timestamp".into()),
            ("unix.precision", unit.into()),
        ];
        transforms.push((format!("time{}", transforms.len()), settings));
    }
    transforms
}
