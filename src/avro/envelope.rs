//! Debezium's envelope around a row: its schema, and everything in it after `before` and `after`.

use serde::Deserialize;
use serde_json::{Value as Json, json};

use super::debezium::{named, optional, record, required};
use super::wire;
use crate::binlog::Flavor;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
pub enum Op {
    #[serde(rename = "c")]
    Create,
    #[serde(rename = "u")]
    Update,
    #[serde(rename = "d")]
    Delete,
    #[serde(skip)]
    Read,
    #[serde(rename = "t")]
    Truncate,
}

impl Op {
    pub const ALL: [Self; 5] = [Self::Create, Self::Update, Self::Delete, Self::Read, Self::Truncate];

    pub fn code(self) -> &'static str {
        ["c", "u", "d", "r", "t"][self as usize]
    }
}

pub fn connector_type(flavor: Flavor) -> &'static str {
    if flavor == Flavor::MariaDb { "mariadb" } else { "mysql" }
}

/// Whether a value is one of this connector's, and not of a Debezium of that name, whose versions end in a word.
pub fn is_written_by_rowcast(value: &[u8], connector: &str) -> bool {
    [Flavor::MySql, Flavor::MariaDb].into_iter().any(|flavor| {
        let mut after_version = Vec::new();
        wire::bytes(connector_type(flavor).as_bytes(), &mut after_version);
        wire::bytes(connector.as_bytes(), &mut after_version);
        let Some(end) = value.windows(after_version.len()).rposition(|bytes| bytes == after_version) else {
            return false;
        };
        let size = value[..end].iter().rev().take_while(|byte| matches!(byte, b'0'..=b'9' | b'.')).count();
        size >= "0.0.0".len() && end > size && usize::from(value[end - size - 1]) == 2 * size
    })
}

pub fn source_schema(flavor: Flavor) -> Json {
    let allowed = "true,first,first_in_data_collection,last_in_data_collection,last,false,incremental";
    let snapshot = json!({"type": "string", "connect.version": 1, "connect.parameters": {"allowed": allowed},
        "connect.default": "false"});
    let snapshot = named(snapshot, None, None, "io.debezium.data.Enum");
    let fields = [
        required("version", "string"),
        required("connector", "string"),
        required("name", "string"),
        required("ts_ms", "long"),
        json!({"name": "snapshot", "type": [snapshot, "null"], "default": "false"}),
        required("db", "string"),
        optional("sequence", "string"),
        optional("ts_us", "long"),
        optional("ts_ns", "long"),
        optional("table", "string"),
        required("server_id", "long"),
        optional("gtid", "string"),
        required("file", "string"),
        required("pos", "long"),
        required("row", "int"),
        optional("thread", "long"),
        optional("query", "string"),
    ];
    record(&format!("io.debezium.connector.{}", connector_type(flavor)), "Source", Some(1), fields)
}

pub fn schema(namespace: &str, mut value: Json, flavor: Flavor) -> Json {
    if let Some(value) = value.as_object_mut() {
        value.shift_remove("namespace");
    }
    let block = [required("id", "string"), required("total_order", "long"), required("data_collection_order", "long")];
    let fields = [
        optional("before", value),
        optional("after", "Value"),
        required("source", source_schema(flavor)),
        optional("transaction", record("event", "block", Some(1), block)),
        required("op", "string"),
        optional("ts_ms", "long"),
        optional("ts_us", "long"),
        optional("ts_ns", "long"),
    ];
    record(namespace, "Envelope", Some(2), fields)
}

/// Where and when a change was logged.
#[derive(Debug, Clone, Copy)]
pub struct Origin<'a> {
    pub connector: &'a str,
    pub flavor: Flavor,
    pub is_snapshot: bool,
    pub commit_micros: i64,
    pub server_id: u32,
    pub gtid: Option<&'a str>,
    pub file: &'a str,
    pub offset: u64,
    pub thread: Option<u32>,
}

/// The `source` record and the envelope's times, encoded once for all the rows of an event.
#[derive(Debug, Default)]
pub struct SourceBlock {
    before_row: Vec<u8>,
    thread: Option<u32>,
    processed_at: Vec<u8>,
}

impl SourceBlock {
    pub fn set(&mut self, origin: &Origin<'_>, database: &str, table: Option<&str>, now_micros: i64) {
        let out = &mut self.before_row;
        out.clear();
        wire::bytes(env!("CARGO_PKG_VERSION").as_bytes(), out);
        wire::bytes(connector_type(origin.flavor).as_bytes(), out);
        wire::bytes(origin.connector.as_bytes(), out);
        wire::long(origin.commit_micros / 1000, out);
        wire::long(0, out);
        match origin.is_snapshot {
            true => wire::bytes(b"true", out),
            false => wire::bytes(b"false", out),
        }
        wire::bytes(database.as_bytes(), out);
        wire::optional_string(None, out);
        wire::optional_long(Some(origin.commit_micros), out);
        wire::optional_long(origin.commit_micros.checked_mul(1000), out);
        wire::optional_string(table, out);
        wire::long(origin.server_id.into(), out);
        wire::optional_string(origin.gtid, out);
        wire::bytes(origin.file.as_bytes(), out);
        wire::long(origin.offset as i64, out);

        self.thread = origin.thread;

        self.processed_at.clear();
        for time in [now_micros / 1000, now_micros, now_micros * 1000] {
            wire::optional_long(Some(time), &mut self.processed_at);
        }
    }

    #[inline(always)]
    pub fn write(&self, row: u32, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.before_row);
        wire::long(row.into(), out);
        wire::optional_long(self.thread.map(i64::from), out);
        wire::optional_string(None, out);
    }
}

#[derive(Debug, Clone, Copy)]
pub struct TransactionBlock<'a> {
    pub id: &'a str,
    pub total_order: u64,
    pub table_order: u64,
}

#[inline]
pub fn finish_envelope(
    source: &SourceBlock,
    row: u32,
    transaction: Option<TransactionBlock<'_>>,
    op: Op,
    out: &mut Vec<u8>,
) {
    source.write(row, out);
    wire::optional_string(transaction.map(|block| block.id), out);
    if let Some(block) = transaction {
        wire::long(block.total_order as i64, out);
        wire::long(block.table_order as i64, out);
    }
    wire::bytes(&op.code().as_bytes()[..1], out);
    out.extend_from_slice(&source.processed_at);
}
