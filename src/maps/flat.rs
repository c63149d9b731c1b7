//! The plan for a table whose records are its rows alone.

use std::sync::Arc;

use serde_json::{Value as Json, json};

use super::frame::Frame;
use crate::avro::{DELETED, Metadata, Record, optional};
use crate::config::{Addition, Config, Deletes, FlatConfig};
use crate::json::Style;
use crate::sink::earlier_records::Side;

pub struct Flat {
    pub deletes: Deletes,
    pub fields: Vec<Addition>,
    pub headers: Vec<(Arc<str>, Metadata)>,
    /// The value of a delete that is not rewritten. Empty for a true tombstone.
    pub null_value: Vec<u8>,
}

impl Flat {
    /// The schemas of the fields that follow the columns.
    pub fn additions(flat: &FlatConfig) -> Vec<Json> {
        let deleted = flat.deletes.are_rewritten().then(|| optional(DELETED, "string"));
        let fields = flat.fields().into_iter().map(|added| optional(&added.name, added.metadata.schema()));
        deleted.into_iter().chain(fields).collect()
    }

    pub fn new(config: &Config, record: &Record) -> Self {
        let flat = &config.records.flat;
        let mut null_value = Vec::new();
        // Debezium leaves the value its schema in this mode, and for that JsonConverter writes JSON's null.
        if flat.deletes == Deletes::Tombstone
            && config.json_style() != Some(Style::Plain)
            && let Some(frame) = Frame::json(config, Side::Value, &json!(["null", record.row_schema()]))
        {
            frame.open(&mut null_value);
            null_value.extend_from_slice(b"null");
            frame.close(&mut null_value);
        }
        let headers = flat.headers().into_iter().map(|added| (added.name.into(), added.metadata)).collect();
        Self { deletes: flat.deletes, fields: flat.fields(), headers, null_value }
    }
}
