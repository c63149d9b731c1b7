//! ClickHouse: a Kafka table, a ReplacingMergeTree that a materialized view fills from it, and a view of the rows.

use super::access::{Login, PASSWORD, USERNAME};
use super::column::{Clock, Column, Digits, Kind, Literal, Spelling};
use super::feed::{Deletes, Feed, Format, Layout};
use super::warning::{self, Warning};
use crate::avro::DELETED;

pub fn warnings(feed: &Feed) -> Vec<Warning> {
    let is_flat = feed.layout != Layout::Envelope;
    let own = [
        Warning::when(
            matches!(feed.layout, Layout::Flat(Deletes::Tombstone | Deletes::JsonNull)),
            "ClickHouse cannot apply a delete that has no row, so deleted rows stay",
            "records.flat.deletes: rewrite",
        ),
        warning::truncates(feed, "is ignored, so the old rows stay"),
        warning::future_unions(feed, "at which the Kafka table stalls"),
        warning::present_unions(feed, |_| true, "at which the Kafka table stalls"),
        warning::narrow_unsigned(feed),
        warning::spatial(feed),
        Warning::of_columns(
            feed,
            |column| is_flat && ["_offset", "_key"].contains(&column.field.as_str()),
            "the field hides the Kafka table's own of that name, so older rows may replace newer ones",
            "records.envelope: full",
        ),
        Warning::when(
            feed.brokers.has_own_authority || feed.brokers.has_client_certificate,
            "a Kafka table's settings cannot name certificates",
            "set ssl_ca_location, and any ssl_certificate_location and ssl_key_location, under <kafka> in the server's \
            configuration",
        ),
        Warning::when(
            matches!(&feed.format, Format::Avro(registry) if registry.login == Some(Login::Bearer)),
            "ClickHouse cannot send a token to the registry",
            "give it a user and a password there, or use format: json",
        ),
        warning::fixed_columns(),
    ];
    warning::for_any_system(feed).chain(own.into_iter().flatten()).collect()
}

/// A column of the table of rows.
struct Target {
    name: String,
    of_type: String,
    expression: String,
}

pub fn definition(feed: &Feed) -> String {
    let object = |suffix: &str| name(&format!("{}{suffix}", feed.table.table));
    let (records, rows) = (object("_records"), object("_rows"));
    let shown = shown_columns(feed);
    let kept = kept_columns(feed);
    let all = || shown.iter().chain(&kept);
    let declared = list(all().map(|column| format!("{} {}", column.name, column.of_type)));
    let selected = list(all().map(|column| format!("{} AS {}", column.expression, column.name)));
    let names = list(shown.iter().map(|column| column.name.clone()));
    let latest = if feed.key.is_empty() { "" } else { " FINAL" };
    [
        format!(
            "-- The Kafka engine reads committed records only, unless the server is given another isolation_level.\n\
            CREATE TABLE {records} (\n  {}\n) ENGINE = Kafka SETTINGS\n  {};\n",
            list(record_columns(feed)),
            list(settings(feed))
        ),
        format!("CREATE TABLE {rows} (\n  {declared}\n) ENGINE = {};\n", engine(feed)),
        format!(
            "CREATE MATERIALIZED VIEW {} TO {rows} AS SELECT\n  {selected}\nFROM {records} AS _r{};\n",
            object("_feed"),
            condition(feed)
        ),
        format!("CREATE VIEW {} AS SELECT\n  {names}\nFROM {rows}{latest};\n", object("")),
    ]
    .join("\n")
}

fn list(items: impl IntoIterator<Item = String>) -> String {
    items.into_iter().collect::<Vec<_>>().join(",\n  ")
}

fn quoted(text: &str, quote: char) -> String {
    format!("{quote}{}{quote}", text.replace('\\', "\\\\").replace(quote, &format!("\\{quote}")))
}

fn name(name: &str) -> String {
    quoted(name, '`')
}

fn text(text: &str) -> String {
    quoted(text, '\'')
}

fn settings(feed: &Feed) -> Vec<String> {
    let mut settings = vec![
        ("kafka_broker_list", feed.brokers.addresses.clone()),
        ("kafka_topic_list", feed.topic.name.clone()),
        // A table that is created anew is a new group, and so reads from the start.
        ("kafka_group_name", "clickhouse-{uuid}".into()),
        ("kafka_format", if feed.is_avro() { "AvroConfluent" } else { "JSONEachRow" }.into()),
    ];
    settings.extend(feed.brokers.protocol().map(|protocol| ("kafka_security_protocol", protocol.to_lowercase())));
    if let Some(mechanism) = feed.brokers.mechanism {
        settings.push(("kafka_sasl_mechanism", mechanism.into()));
        settings.extend([("kafka_sasl_username", USERNAME.into()), ("kafka_sasl_password", PASSWORD.into())]);
    }
    let mut switches = vec!["kafka_flush_interval_ms = 1000".to_owned()];
    if let Format::Avro(registry) = &feed.format {
        let login = if registry.login.is_some() { format!("://{USERNAME}:{PASSWORD}@") } else { "://".into() };
        settings.push(("format_avro_schema_registry_url", registry.url.replacen("://", &login, 1)));
        switches.push("input_format_avro_allow_missing_fields = 1".into());
    }
    settings.iter().map(|(setting, value)| format!("{setting} = {}", text(value))).chain(switches).collect()
}

/// The Avro fields are named one by one, since a tuple would not outlast an added column.
fn record_columns(feed: &Feed) -> Vec<String> {
    let declare = |side: Option<&str>, column: &Column| {
        let field = if feed.is_avro() { avro_path(side, column) } else { column.field.clone() };
        format!("{} {}", name(&field), stored_type(column.kind, feed.is_avro()))
    };
    let mut fields = Vec::new();
    if feed.layout == Layout::Envelope {
        fields.push("`op` String".to_owned());
        let before: Vec<_> = feed.key.iter().map(|key| declare(Some("before"), &feed.columns[key.place])).collect();
        let after: Vec<_> = feed.columns.iter().map(|column| declare(Some("after"), column)).collect();
        let source = ["db", "table"].iter().filter(|_| feed.is_avro() && feed.shard_field.is_some());
        fields.extend(source.map(|field| format!("`source.{field}` Nullable(String)")));
        for (side, image) in [("before", before), ("after", after)] {
            if feed.is_avro() {
                fields.extend(image);
            } else if !image.is_empty() {
                fields.push(tuple(side, &image));
            }
        }
    } else {
        fields.extend(feed.columns.iter().map(|column| declare(None, column)));
    }
    if feed.layout == Layout::Flat(Deletes::Marked) {
        fields.push(format!("{} Nullable(String)", name(DELETED)));
    }
    if feed.wraps_values() { vec![tuple("payload", &fields)] } else { fields }
}

fn tuple(field: &str, fields: &[String]) -> String {
    format!("{} Tuple(\n    {})", name(field), fields.join(",\n    "))
}

/// A union's branch is a step of the path too, unless it holds a single value.
fn avro_path(side: Option<&str>, column: &Column) -> String {
    let inner = match column.kind {
        Kind::Geometry(record, _) if column.nullable => format!(".{record}.wkb"),
        Kind::Geometry(..) => ".wkb".into(),
        Kind::Floats if column.nullable => ".array".into(),
        _ => String::new(),
    };
    format!("{}{}{inner}", side.map(|side| format!("{side}.Value.")).unwrap_or_default(), column.field)
}

/// Reads a field of the Kafka table. The alias keeps the query's own column names from hiding it.
fn read(feed: &Feed, path: &[&str]) -> String {
    let mut steps = feed.wraps_values().then_some("payload").into_iter().chain(path.iter().copied());
    let first = format!("_r.{}", name(steps.next().unwrap_or_default()));
    steps.fold(first, |outer, step| format!("tupleElement({outer}, {})", text(step)))
}

fn read_column(feed: &Feed, side: Option<&str>, column: &Column) -> String {
    if feed.is_avro() {
        return read(feed, &[&avro_path(side, column)]);
    }
    let inner = matches!(column.kind, Kind::Geometry(..)).then_some("wkb");
    read(feed, &side.into_iter().chain([column.field.as_str()]).chain(inner).collect::<Vec<_>>())
}

fn is_deleted(feed: &Feed) -> String {
    match feed.layout {
        Layout::Envelope => format!("{} = 'd'", read(feed, &["op"])),
        Layout::Flat(Deletes::Marked) => format!("ifNull({} = 'true', 0)", read(feed, &[DELETED])),
        Layout::Flat(_) => "0".into(),
    }
}

fn condition(feed: &Feed) -> String {
    match (feed.layout, feed.key.first()) {
        (Layout::Envelope, Some(_)) => format!("\nWHERE {} != 't'", read(feed, &["op"])),
        (Layout::Envelope, None) => format!("\nWHERE {} IN ('c', 'u', 'r')", read(feed, &["op"])),
        (Layout::Flat(Deletes::Marked), None) => format!("\nWHERE NOT {}", is_deleted(feed)),
        (Layout::Flat(Deletes::JsonNull), Some(key)) => {
            format!("\nWHERE {} IS NOT NULL", read_column(feed, None, &feed.columns[key.place]))
        }
        (Layout::Flat(_), _) => String::new(),
    }
}

fn shown_columns(feed: &Feed) -> Vec<Target> {
    let target = |(place, column): (usize, &Column)| {
        let stored = match feed.layout {
            Layout::Flat(_) => read_column(feed, None, column),
            Layout::Envelope if feed.is_in_key(place) => {
                let [before, after] = ["before", "after"].map(|side| read_column(feed, Some(side), column));
                format!("if({}, {before}, {after})", is_deleted(feed))
            }
            Layout::Envelope => read_column(feed, Some("after"), column),
        };
        let expression =
            converted(column, &if feed.is_in_key(place) { stored } else { or_default(feed, column, stored) });
        let (of_type, may_be_null) = (shown_type(column), column.kind != Kind::Floats);
        match column.nullable {
            true if may_be_null => {
                Target { name: name(&column.name), of_type: format!("Nullable({of_type})"), expression }
            }
            // A delete has no values but its key's.
            _ => {
                let expression = format!("ifNull({expression}, defaultValueOfTypeName({}))", text(&of_type));
                Target { name: name(&column.name), of_type, expression }
            }
        }
    };
    feed.columns.iter().enumerate().map(target).chain(shard_column(feed)).collect()
}

/// ClickHouse cannot decode an Avro key, so there the envelope must name the table.
fn shard_column(feed: &Feed) -> Option<Target> {
    let field = feed.shard_field.as_ref()?;
    let (column, expression) = match (feed.is_avro(), feed.layout) {
        (false, _) => {
            let wrapper = if feed.wraps_keys() { "'payload', " } else { "" };
            (field.clone(), format!("JSONExtractString(_r._key, {wrapper}{})", text(field)))
        }
        (true, Layout::Envelope) => {
            (feed.unused_name("source_table"), "ifNull(concat(_r.`source.db`, '.', _r.`source.table`), '')".into())
        }
        (true, Layout::Flat(_)) => return None,
    };
    Some(Target { name: name(&column), of_type: "String".into(), expression })
}

fn own_name(feed: &Feed, part: &str) -> String {
    name(&(feed.unused_name("record_") + part))
}

/// What the engine needs in order to keep each key's latest record.
fn kept_columns(feed: &Feed) -> Vec<Target> {
    let target = |part: &str, of_type: &str, expression: String| Target {
        name: own_name(feed, part),
        of_type: of_type.into(),
        expression,
    };
    if feed.key.is_empty() {
        return Vec::new();
    }
    let mut kept = vec![target("offset", "UInt64", "_r._offset".into()), target("deleted", "UInt8", is_deleted(feed))];
    if feed.shard_field.is_some() {
        kept.push(target("key", "String", "_r._key".into()));
    }
    kept
}

fn engine(feed: &Feed) -> String {
    if feed.key.is_empty() {
        return "MergeTree ORDER BY tuple()".into();
    }
    let key = || feed.key.iter().map(|key| &feed.columns[key.place]);
    let shard = feed.shard_field.iter().map(|_| own_name(feed, "key"));
    let order: Vec<_> = key().map(|column| name(&column.name)).chain(shard).collect();
    let settings = if key().any(|column| column.nullable) { " SETTINGS allow_nullable_key = 1" } else { "" };
    let [offset, deleted] = ["offset", "deleted"].map(|part| own_name(feed, part));
    format!("ReplacingMergeTree({offset}, {deleted}) ORDER BY ({}){settings}", order.join(", "))
}

fn or_default(feed: &Feed, column: &Column, stored: String) -> String {
    let (Some(Literal::Bare(default)) | Some(Literal::Text(default))) = &column.default else { return stored };
    format!("ifNull({stored}, CAST({} AS {}))", text(default), scalar_type(column.kind, feed.is_avro()))
}

fn stored_type(kind: Kind, is_avro: bool) -> String {
    match kind {
        Kind::Floats => "Array(Float32)".into(),
        Kind::Geometry(..) if !is_avro => "Tuple(`wkb` Nullable(String))".into(),
        _ => format!("Nullable({})", scalar_type(kind, is_avro)),
    }
}

fn scalar_type(kind: Kind, is_avro: bool) -> String {
    match kind {
        Kind::Boolean => "Bool".into(),
        // A number in JSON that is too large for its type would wrap round unnoticed.
        Kind::Integer if !is_avro => "Int128".into(),
        Kind::Integer | Kind::DateTime { clock: Clock::Millis | Clock::Micros, .. } => "Int64".into(),
        Kind::Days => "Int32".into(),
        Kind::Float => "Float32".into(),
        Kind::Double => "Float64".into(),
        Kind::Decimal { precision, scale, digits: Digits::Readable } if is_avro => {
            format!("Decimal({precision}, {scale})")
        }
        _ => "String".into(),
    }
}

/// Every integer has 64 bits, so that the table outlasts a widening.
fn shown_type(column: &Column) -> String {
    match column.kind {
        Kind::Decimal { scale: 0, .. } if column.is_unsigned_bigint() && !column.is_union => "UInt64".into(),
        Kind::Decimal { precision, scale, .. } => format!("Decimal({precision}, {scale})"),
        Kind::Days | Kind::DateText => "Date32".into(),
        Kind::DateTime { has_micros, .. } => format!("DateTime64({}, 'UTC')", if has_micros { 6 } else { 3 }),
        Kind::Floats => "Array(Float32)".into(),
        kind => scalar_type(kind, true),
    }
}

fn converted(column: &Column, stored: &str) -> String {
    let exactly =
        |value: &str| format!("accurateCast({value}, {})", text(&format!("Nullable({})", shown_type(column))));
    match column.kind {
        Kind::Integer => exactly(stored),
        Kind::Decimal { digits: Digits::Readable, .. } => exactly(&format!("toString({stored})")),
        Kind::Decimal { digits: Digits::Base64, scale, .. } => {
            let bytes = format!("base64Decode({stored})");
            let widened = format!("if({bytes} >= '\\x80', rightPad(reverse({bytes}), 32, '\\xFF'), reverse({bytes}))");
            exactly(&format!("toString(reinterpret(reinterpretAsInt256({widened}), 'Decimal(76, {scale})'))"))
        }
        Kind::Bytes(Spelling::Base64) | Kind::Geometry(_, Spelling::Base64) => format!("base64Decode({stored})"),
        Kind::Bytes(Spelling::Hex) | Kind::Geometry(_, Spelling::Hex) => format!("unhex(substring({stored}, 3))"),
        Kind::Days => format!("addDays(toDate32('1970-01-01'), {stored})"),
        Kind::DateText => format!("toDate32OrNull({stored})"),
        Kind::DateTime { clock: Clock::Millis, .. } => format!("fromUnixTimestamp64Milli({stored}, 'UTC')"),
        Kind::DateTime { clock: Clock::Micros, .. } => format!("fromUnixTimestamp64Micro({stored}, 'UTC')"),
        Kind::DateTime { clock: Clock::Text, .. } => format!("toDateTime64OrNull({stored}, 6, 'UTC')"),
        Kind::DateTime { clock: Clock::IsoText, .. } => {
            format!("toDateTime64OrNull(trimRight({stored}, 'Z'), 6, 'UTC')")
        }
        _ => stored.into(),
    }
}
