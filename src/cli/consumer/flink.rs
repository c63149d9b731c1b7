//! Flink SQL: a table of the topic's records, and a view of the rows.
//!
//! The table is an `upsert-kafka` one, whatever the layout. Flink's formats for Debezium's envelope fail at a truncate,
//! and count a row twice when a snapshot or a repair sends it again. The view converts times, since Flink's Avro format
//! takes every timestamp for milliseconds.

use super::column::{Clock, Column, Digits, Kind, Literal, Spelling};
use super::feed::{Deletes, Feed, Format, Layout};
use super::warning::{self, MAX_DIGITS, Warning};
use crate::avro::DELETED;

/// Where the SQL connector's jar keeps Kafka's classes.
const KAFKA_PACKAGE: &str = "org.apache.flink.kafka.shaded.org.apache.kafka";
const SECONDS_FROM_YEAR_1_TO_1970: i64 = 62_135_596_800;

pub fn warnings(feed: &Feed) -> Vec<Warning> {
    let own = [
        warning::truncates(feed, "is ignored, so the old rows stay"),
        warning::future_unions(feed, "which fails the job"),
        warning::present_unions(feed, |_| true, "which fails the job"),
        warning::long_decimals(feed, "is read as NULL"),
        warning::narrow_unsigned(feed),
        warning::spatial(feed),
        Warning::of_columns(
            feed,
            |column| matches!(column.kind, Kind::Decimal { digits: Digits::Base64, .. }),
            "Flink cannot decode a decimal in base64, so it stays BYTES",
            "json.decimals: number",
        ),
        Warning::of_columns(
            feed,
            |column| matches!(column.kind, Kind::DateTime { is_instant: true, has_micros: true, .. }),
            "Flink SQL makes no TIMESTAMP_LTZ from microseconds, so this is a TIMESTAMP(6) that shows the time in UTC",
            "for a TIMESTAMP_LTZ(3), `type: millis` under records.columns",
        ),
        Warning::when(
            feed.layout == Layout::Flat(Deletes::JsonNull) && !feed.wraps_values(),
            "a delete is the text `null`, which fails the job",
            "records.flat.deletes: delete-to-tombstone",
        ),
        warning::fixed_columns(),
    ];
    warning::for_any_system(feed).chain(own.into_iter().flatten()).collect()
}

pub fn definition(feed: &Feed) -> String {
    let records = name(&format!("{}_records", feed.table.table));
    let key_prefix = feed.unused_name("key_");
    format!("{}\n{}", table(feed, &records, &key_prefix), view(feed, &records, &key_prefix))
}

fn name(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

fn text(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// A field's name and type.
type Declared = (String, String);

fn declarations(fields: &[Declared]) -> Vec<String> {
    fields.iter().map(|(field, of_type)| format!("{} {of_type}", name(field))).collect()
}

fn row(field: &str, fields: &[Declared]) -> Declared {
    (field.into(), format!("ROW<\n    {}>", declarations(fields).join(",\n    ")))
}

fn table(feed: &Feed, records: &str, key_prefix: &str) -> String {
    let key: Vec<_> =
        key_fields(feed).into_iter().map(|(field, of_type)| (format!("{key_prefix}{field}"), of_type)).collect();
    let mut lines = declarations(&key);
    lines.extend(declarations(&value_fields(feed)));
    if !key.is_empty() {
        let names: Vec<_> = key.iter().map(|(field, _)| name(field)).collect();
        lines.push(format!("PRIMARY KEY ({}) NOT ENFORCED", names.join(", ")));
    }
    let options: Vec<_> =
        options(feed, key_prefix).iter().map(|(option, value)| format!("{} = {}", text(option), text(value))).collect();
    format!("CREATE TABLE {records} (\n  {}\n) WITH (\n  {}\n);\n", lines.join(",\n  "), options.join(",\n  "))
}

fn key_fields(feed: &Feed) -> Vec<Declared> {
    if feed.key.is_empty() {
        return Vec::new();
    }
    let mut fields = Vec::new();
    for key in &feed.key {
        // A key's schema has more digits than its column, and the bytes are the same.
        let kind = match (key.field.kind, feed.columns[key.place].kind) {
            (Kind::Decimal { .. }, own @ Kind::Decimal { .. }) => own,
            (kind, _) => kind,
        };
        fields.push((key.field.field.clone(), stored_type(kind)));
    }
    fields.extend(feed.shard_field.clone().map(|field| (field, "STRING".into())));
    if feed.wraps_keys() { vec![row("payload", &fields)] } else { fields }
}

fn value_fields(feed: &Feed) -> Vec<Declared> {
    let mut fields: Vec<_> =
        feed.columns.iter().map(|column| (column.field.clone(), stored_type(column.kind))).collect();
    match feed.layout {
        Layout::Envelope => fields = vec![("op".into(), "STRING".into()), row("after", &fields)],
        Layout::Flat(Deletes::Marked) => fields.push((DELETED.into(), "STRING".into())),
        Layout::Flat(_) => {}
    }
    if feed.wraps_values() { vec![row("payload", &fields)] } else { fields }
}

fn options(feed: &Feed, key_prefix: &str) -> Vec<(String, String)> {
    let has_key = !feed.key.is_empty();
    let mut options = Vec::new();
    let mut set = |option: &str, value: &str| options.push((option.to_owned(), value.to_owned()));
    set("connector", if has_key { "upsert-kafka" } else { "kafka" });
    set("topic", &feed.topic.name);
    set("properties.bootstrap.servers", &feed.brokers.addresses);
    for (property, value) in feed.brokers.java_properties(KAFKA_PACKAGE) {
        set(&format!("properties.{property}"), &value);
    }
    if has_key {
        set("key.fields-prefix", key_prefix);
        set("value.fields-include", "EXCEPT_KEY");
    } else {
        set("scan.startup.mode", "earliest-offset");
    }
    for side in ["key", "value"].into_iter().filter(|&side| has_key || side == "value") {
        let Format::Avro(registry) = &feed.format else {
            set(&format!("{side}.format"), "json");
            continue;
        };
        set(&format!("{side}.format"), "avro-confluent");
        set(&format!("{side}.avro-confluent.url"), &registry.url);
        for (property, value) in registry.java_properties() {
            set(&format!("{side}.avro-confluent.properties.{property}"), &value);
        }
    }
    options
}

fn view(feed: &Feed, records: &str, key_prefix: &str) -> String {
    let of_key = |field: &str| match feed.wraps_keys() {
        true => format!("r.{}.{}", name(&format!("{key_prefix}payload")), name(field)),
        false => format!("r.{}", name(&format!("{key_prefix}{field}"))),
    };
    let value = if feed.wraps_values() { "r.`payload`" } else { "r" };
    let image = if feed.layout == Layout::Envelope { format!("{value}.`after`") } else { value.into() };
    let mut lines = Vec::new();
    for (place, column) in feed.columns.iter().enumerate() {
        // Flink sees that the view has the table's key if the key's fields pass through it as they are.
        let key = feed.key.iter().find(|key| key.place == place && passes_through(&key.field, column));
        let expression = match key {
            Some(key) => of_key(&key.field.field),
            None => converted(column.kind, &or_default(column, format!("{image}.{}", name(&column.field)))),
        };
        lines.push(format!("{expression} AS {}", name(&column.name)));
    }
    if !feed.key.is_empty() {
        lines.extend(feed.shard_field.iter().map(|field| format!("{} AS {}", of_key(field), name(field))));
    }
    let condition = match feed.layout {
        Layout::Envelope => format!("\nWHERE {value}.`op` IN ('c', 'u', 'r')"),
        Layout::Flat(Deletes::Marked) => format!("\nWHERE {value}.{} = 'false'", name(DELETED)),
        Layout::Flat(Deletes::JsonNull) if feed.wraps_values() => format!("\nWHERE {value} IS NOT NULL"),
        Layout::Flat(_) => String::new(),
    };
    format!(
        "CREATE VIEW {} AS SELECT\n  {}\nFROM {records} AS r{condition};\n",
        name(&feed.table.table),
        lines.join(",\n  ")
    )
}

fn passes_through(key: &Column, column: &Column) -> bool {
    matches!(
        (key.kind, column.kind),
        (Kind::Integer, Kind::Integer) | (Kind::Text, Kind::Text) | (Kind::Decimal { .. }, Kind::Decimal { .. })
    )
}

fn or_default(column: &Column, stored: String) -> String {
    match &column.default {
        None => stored,
        Some(Literal::Text(default)) => format!("COALESCE({stored}, {})", text(default)),
        Some(Literal::Bare(default)) => format!("COALESCE({stored}, CAST({default} AS {}))", stored_type(column.kind)),
    }
}

/// Every integer is a BIGINT, so that a running job outlasts a widening.
fn stored_type(kind: Kind) -> String {
    match kind {
        Kind::Boolean => "BOOLEAN".into(),
        Kind::Integer | Kind::DateTime { clock: Clock::Millis | Clock::Micros, .. } => "BIGINT".into(),
        Kind::Days => "INT".into(),
        Kind::Float => "FLOAT".into(),
        Kind::Double => "DOUBLE".into(),
        Kind::Decimal { digits: Digits::Base64, .. } | Kind::Bytes(Spelling::Raw | Spelling::Base64) => "BYTES".into(),
        Kind::Decimal { precision, scale, .. } => format!("DECIMAL({}, {scale})", precision.min(MAX_DIGITS)),
        Kind::Text | Kind::Bytes(Spelling::Hex) | Kind::DateText | Kind::DateTime { .. } => "STRING".into(),
        Kind::Geometry(_, spelling) => format!("ROW<`wkb` {}>", stored_type(Kind::Bytes(spelling))),
        Kind::Floats => "ARRAY<FLOAT>".into(),
    }
}

/// None of these depends on the session's time zone.
fn converted(kind: Kind, stored: &str) -> String {
    match kind {
        Kind::Bytes(Spelling::Hex) => format!("UNHEX(SUBSTRING({stored} FROM 3))"),
        Kind::Geometry(_, spelling) => converted(Kind::Bytes(spelling), &format!("{stored}.`wkb`")),
        Kind::Days => format!("TIMESTAMPADD(DAY, {stored}, DATE '1970-01-01')"),
        Kind::DateText => format!("TRY_CAST({stored} AS DATE)"),
        Kind::DateTime { clock, is_instant: true, has_micros: false } => instant(clock, stored),
        Kind::DateTime { clock, has_micros, .. } => timestamp(clock, stored, if has_micros { 6 } else { 3 }),
        _ => stored.into(),
    }
}

fn instant(clock: Clock, stored: &str) -> String {
    match clock {
        Clock::Millis => format!("TO_TIMESTAMP_LTZ({stored}, 3)"),
        Clock::Micros => format!("TO_TIMESTAMP_LTZ({stored} / 1000, 3)"),
        Clock::Text | Clock::IsoText => {
            let text = format!("CAST({} AS STRING)", timestamp(clock, stored, 3));
            format!("TO_TIMESTAMP_LTZ({text}, 'yyyy-MM-dd HH:mm:ss.SSS', 'UTC')")
        }
    }
}

fn timestamp(clock: Clock, stored: &str, digits: u8) -> String {
    // Flink's arithmetic ends at milliseconds, so the fraction goes by way of text.
    let of_ticks = |digits: u32| {
        let unit = 10_i64.pow(digits);
        // Counted from the year 1, no time is negative, and division rounds down.
        let ticks = format!("{stored} + {}", SECONDS_FROM_YEAR_1_TO_1970 * unit);
        let seconds = format!("TIMESTAMPADD(SECOND, ({ticks}) / {unit}, TIMESTAMP '0001-01-01 00:00:00')");
        format!("CAST({seconds} AS STRING)\n    || '.' || LPAD(CAST(MOD({ticks}, {unit}) AS STRING), {digits}, '0')")
    };
    let text = match clock {
        Clock::Millis => of_ticks(3),
        Clock::Micros => of_ticks(6),
        Clock::Text => stored.into(),
        Clock::IsoText => format!("REPLACE(REPLACE({stored}, 'T', ' '), 'Z', '')"),
    };
    format!("TRY_CAST({text} AS TIMESTAMP({digits}))")
}
