//! The records of the opt-in topics: transaction boundaries, heartbeats and DDL.

use serde_json::{Value as Json, json};

use super::debezium::{optional, record, required};
use super::{SourceBlock, envelope, wire};
use crate::binlog::Flavor;

const COMMON: &str = "io.debezium.connector.common";

/// Each of these topics has a key of one string.
pub struct Schemas {
    pub key: Json,
    pub value: Json,
}

pub fn transaction_schemas() -> Schemas {
    let collection = record(
        "event",
        "collection",
        Some(1),
        [required("data_collection", "string"), required("event_count", "long")],
    );
    let fields = [
        required("status", "string"),
        required("id", "string"),
        optional("event_count", "long"),
        optional("data_collections", json!({"type": "array", "items": ["null", collection]})),
        required("ts_ms", "long"),
    ];
    Schemas {
        key: record(COMMON, "TransactionMetadataKey", Some(1), [required("id", "string")]),
        value: record(COMMON, "TransactionMetadataValue", Some(1), fields),
    }
}

/// BEGIN if there are no `counts` of events per table, else END.
pub fn write_transaction(id: &str, counts: Option<&[(String, u64)]>, commit_micros: i64, out: &mut Vec<u8>) {
    wire::bytes(if counts.is_some() { b"END" } else { b"BEGIN" }, out);
    wire::bytes(id.as_bytes(), out);
    wire::optional_long(counts.map(|counts| counts.iter().map(|(_, count)| *count as i64).sum()), out);
    wire::optional_long(counts.map(|counts| counts.len() as i64), out);
    for (table, count) in counts.unwrap_or_default() {
        wire::optional_string(Some(table), out);
        wire::long(*count as i64, out);
    }
    if counts.is_some_and(|counts| !counts.is_empty()) {
        out.push(0);
    }
    wire::long(commit_micros / 1000, out);
}

pub fn heartbeat_schemas() -> Schemas {
    Schemas {
        key: record(COMMON, "ServerNameKey", Some(1), [required("serverName", "string")]),
        value: record(COMMON, "Heartbeat", Some(1), [required("ts_ms", "long")]),
    }
}

pub fn ddl_schemas(flavor: Flavor) -> Schemas {
    let fields = [
        required("source", envelope::source_schema(flavor)),
        required("databaseName", "string"),
        required("ddl", "string"),
    ];
    Schemas {
        key: record("rowcast", "SchemaChangeKey", None, [required("databaseName", "string")]),
        value: record("rowcast", "SchemaChangeValue", None, fields),
    }
}

pub fn write_ddl(source: &SourceBlock, database: &str, statement: &str, out: &mut Vec<u8>) {
    source.write(0, out);
    wire::bytes(database.as_bytes(), out);
    wire::bytes(statement.as_bytes(), out);
}
