//! The parts of an envelope that a flat record can carry as fields and headers.

use std::str::FromStr;

use serde_json::Value as Json;

use super::envelope::{Op, Origin, TransactionBlock, connector_type, source_schema};
use crate::binlog::Flavor;
use crate::table::TableName;

/// The field that tells a rewritten delete from a row. It holds the text `true` or `false`.
pub const DELETED: &str = "__deleted";

/// All that an envelope says beside its rows.
#[derive(Clone, Copy)]
pub struct Circumstances<'a> {
    pub origin: &'a Origin<'a>,
    pub table: &'a TableName,
    pub op: Op,
    pub row: u32,
    pub transaction: Option<TransactionBlock<'a>>,
    pub processed_micros: i64,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Scalar<'a> {
    Long(i64),
    Text(&'a str),
}

type Getter = for<'a> fn(&Circumstances<'a>) -> Option<Scalar<'a>>;

#[derive(Debug, Clone, Copy)]
pub struct Metadata {
    path: &'static str,
    avro_type: &'static str,
    get: Getter,
}

const fn part(path: &'static str, avro_type: &'static str, get: Getter) -> Metadata {
    Metadata { path, avro_type, get }
}

/// A bare name means the first of these that ends in it.
const PARTS: [Metadata; 24] = {
    use Scalar::{Long, Text};
    [
        part("op", "string", |at| Some(Text(at.op.code()))),
        part("ts_ms", "long", |at| Some(Long(at.processed_micros / 1000))),
        part("ts_us", "long", |at| Some(Long(at.processed_micros))),
        part("ts_ns", "long", |at| at.processed_micros.checked_mul(1000).map(Long)),
        part("source.version", "string", |_| Some(Text(env!("CARGO_PKG_VERSION")))),
        part("source.connector", "string", |at| Some(Text(connector_type(at.origin.flavor)))),
        part("source.name", "string", |at| Some(Text(at.origin.connector))),
        part("source.ts_ms", "long", |at| Some(Long(at.origin.commit_micros / 1000))),
        part("source.ts_us", "long", |at| Some(Long(at.origin.commit_micros))),
        part("source.ts_ns", "long", |at| at.origin.commit_micros.checked_mul(1000).map(Long)),
        // Debezium gives null here, and not the `false` of its envelope.
        part("source.snapshot", "string", |at| at.origin.is_snapshot.then_some(Text("true"))),
        part("source.db", "string", |at| Some(Text(&at.table.database))),
        part("source.sequence", "string", |_| None),
        part("source.table", "string", |at| Some(Text(&at.table.table))),
        part("source.server_id", "long", |at| Some(Long(at.origin.server_id.into()))),
        part("source.gtid", "string", |at| at.origin.gtid.map(Text)),
        part("source.file", "string", |at| Some(Text(at.origin.file))),
        part("source.pos", "long", |at| Some(Long(at.origin.offset as i64))),
        part("source.row", "int", |at| Some(Long(at.row.into()))),
        part("source.thread", "long", |at| at.origin.thread.map(|thread| Long(thread.into()))),
        part("source.query", "string", |_| None),
        part("transaction.id", "string", |at| Some(Text(at.transaction?.id))),
        part("transaction.total_order", "long", |at| Some(Long(at.transaction?.total_order as i64))),
        part("transaction.data_collection_order", "long", |at| Some(Long(at.transaction?.table_order as i64))),
    ]
};

impl FromStr for Metadata {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let is_named = |part: &Self| part.path == name || part.path.split_once('.').is_some_and(|(_, own)| own == name);
        PARTS.into_iter().find(is_named).ok_or_else(|| {
            format!("`{name}` is no part of the envelope; there are {}", PARTS.map(|part| part.path).join(", "))
        })
    }
}

impl Metadata {
    pub fn value<'a>(&self, circumstances: &Circumstances<'a>) -> Option<Scalar<'a>> {
        (self.get)(circumstances)
    }

    pub fn schema(&self) -> Json {
        if self.path != "source.snapshot" {
            return self.avro_type.into();
        }
        let mut labelled = source_schema(Flavor::MySql)["fields"][4]["type"][0].take();
        if let Some(attributes) = labelled.as_object_mut() {
            attributes.shift_remove("connect.default");
        }
        labelled
    }
}
