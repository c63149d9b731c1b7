//! Debezium's schemas, as Confluent's converter writes them, down to the order of attributes.

use std::io::Write;

use serde_json::{Value as Json, json};

use super::encoding::Encoding;
use super::{Redaction, TypeOverride, wire};
use crate::table::{Cell, SqlType};

/// Adds Kafka Connect's name for a type.
pub fn named(schema: Json, version: Option<u8>, parameters: Option<Json>, name: &str) -> Json {
    let mut schema = if schema.is_string() { json!({"type": schema}) } else { schema };
    if let Some(version) = version {
        schema["connect.version"] = version.into();
    }
    if let Some(parameters) = parameters {
        schema["connect.parameters"] = parameters;
    }
    schema["connect.name"] = name.into();
    schema
}

pub fn note_redaction(schema: &mut Json, redaction: &Redaction) {
    let (name, value) = match redaction {
        Redaction::Truncate(length) => ("truncateLength", length.to_string()),
        Redaction::Mask(_) | Redaction::Hash(_) => ("masked", "true".into()),
    };
    if schema.is_string() {
        *schema = json!({"type": schema});
    }
    schema["connect.parameters"][name] = value.into();
}

pub fn optional(name: &str, schema: impl Into<Json>) -> Json {
    json!({"name": name, "type": ["null", schema.into()], "default": null})
}

pub fn required(name: &str, schema: impl Into<Json>) -> Json {
    json!({"name": name, "type": schema.into()})
}

pub fn record(namespace: &str, name: &str, version: Option<u8>, fields: impl Into<Json>) -> Json {
    let schema = json!({"type": "record", "name": name, "namespace": namespace, "fields": fields.into()});
    named(schema, version, None, &format!("{namespace}.{name}"))
}

fn spatial(name: &str, doc: &str, fields: Json) -> Json {
    let namespace = "io.debezium.data.geometry";
    let schema = json!({"type": "record", "name": name, "namespace": namespace, "fields": fields, "connect.doc": doc});
    named(schema, Some(1), None, &format!("{namespace}.{name}"))
}

pub fn schema(encoding: Encoding, sql: &SqlType, choice: Option<TypeOverride>) -> Json {
    let own = |base: Json, parameters, name: &str| named(base, Some(1), parameters, &format!("io.debezium.{name}"));
    let simple = |base: &str, name: &str| own(base.into(), None, name);
    let connect = |base: Json, parameters, name: &str, logical: &str| {
        let mut schema = named(base, Some(1), parameters, &format!("org.apache.kafka.connect.data.{name}"));
        schema["logicalType"] = logical.into();
        schema
    };
    let labelled = |labels: &[String], name| {
        let allowed: Vec<_> = labels.iter().map(|label| label.replace('\\', "\\\\").replace(',', "\\,")).collect();
        own("string".into(), Some(json!({"allowed": allowed.join(",")})), name)
    };
    match (encoding, sql) {
        (Encoding::Decimal { precision, scale }, _) => {
            let parameters = json!({"scale": scale.to_string(), "connect.decimal.precision": precision.to_string()});
            connect(
                json!({"type": "bytes", "scale": scale, "precision": precision}),
                Some(parameters),
                "Decimal",
                "decimal",
            )
        }
        (Encoding::Ticks { .. }, _) if choice.is_some() => match sql {
            SqlType::Date => connect("int".into(), None, "Date", "date"),
            SqlType::Time { .. } => connect("int".into(), None, "Time", "time-millis"),
            _ => connect("long".into(), None, "Timestamp", "timestamp-millis"),
        },
        _ if choice.is_some() => encoding.schema(sql),
        (Encoding::Int, SqlType::Int { bytes: 1, .. } | SqlType::Int { bytes: 2, unsigned: false }) => {
            json!({"type": "int", "connect.type": "int16"})
        }
        (Encoding::Int, SqlType::Year) => simple("int", "time.Year"),
        (Encoding::Bits { .. }, SqlType::Bit { bits }) => {
            own("bytes".into(), Some(json!({"length": bits.to_string()})), "data.Bits")
        }
        (Encoding::DAYS, _) => simple("int", "time.Date"),
        (Encoding::MILLIS, _) => simple("long", "time.Timestamp"),
        (Encoding::MICROS, SqlType::Time { .. }) => simple("long", "time.MicroTime"),
        (Encoding::MICROS, _) => simple("long", "time.MicroTimestamp"),
        (Encoding::ZonedText, _) => simple("string", "time.ZonedTimestamp"),
        (Encoding::CompactJson, _) => simple("string", "data.Json"),
        (_, SqlType::Enum { labels, .. }) => labelled(labels, "data.Enum"),
        (_, SqlType::Set { labels, .. }) => labelled(labels, "data.EnumSet"),
        (_, SqlType::Uuid) => simple("string", "data.Uuid"),
        (Encoding::Floats, _) => own(encoding.schema(sql), None, "data.FloatVector"),
        (Encoding::Geometry, _) => {
            spatial("Geometry", "Geometry", json!([required("wkb", "bytes"), optional("srid", "int")]))
        }
        (Encoding::Point, _) => {
            let fields =
                [required("x", "double"), required("y", "double"), optional("wkb", "bytes"), optional("srid", "int")];
            spatial("Point", "Geometry (POINT)", fields.into())
        }
        _ => encoding.schema(sql),
    }
}

/// One key field in a key-change header, as Kafka Connect's header converter spells it.
/// `datum` is the field's Avro value, so that a hashed key stays hashed.
pub fn write_header_value(encoding: Encoding, cell: Cell<'_>, sql: &SqlType, datum: &[u8], out: &mut Vec<u8>) {
    let (number, rest) = wire::read_long(datum);
    let _infallible = match (encoding, cell) {
        (_, Cell::Null) => write!(out, "null"),
        (Encoding::Boolean, _) => write!(out, "{}", datum == [1]),
        (Encoding::Int | Encoding::Long | Encoding::Ticks { .. }, _) => write!(out, "{number}"),
        (Encoding::Float | Encoding::Double, Cell::Float(value)) => write_java_number(value.into(), value, out),
        (Encoding::Double, _) => {
            let nearest = f64::from_le_bytes(datum.try_into().unwrap_or_default());
            write_java_number(nearest, nearest, out)
        }
        (Encoding::Decimal { .. }, _) => return cell.write_text(sql, out),
        (Encoding::Bits { .. } | Encoding::Bytes, _) => write!(out, "\"{}\"", openssl::base64::encode_block(rest)),
        _ => write!(out, "\"{}\"", String::from_utf8_lossy(rest).replace('\\', "\\\\").replace('"', "\\\"")),
    };
}

/// As Java's `toString` spells a float or a double, whose shortest `digits` these are.
pub fn write_java_number(
    value: f64,
    digits: impl std::fmt::Debug + std::fmt::UpperExp,
    out: &mut Vec<u8>,
) -> std::io::Result<()> {
    if value == 0.0 || (1e-3..1e7).contains(&value.abs()) {
        return write!(out, "{digits:?}");
    }
    let text = format!("{digits:E}");
    write!(out, "{}", if text.contains('.') { text } else { text.replace('E', ".0E") })
}
