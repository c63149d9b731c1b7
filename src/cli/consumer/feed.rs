//! How one table is published, in the terms that matter to a reader of its topic.

use super::access::{Brokers, Registry};
use super::column::Column;
use crate::sink::Topic;
use crate::table::TableName;

pub struct Feed {
    pub table: TableName,
    pub topic: Topic,
    pub brokers: Brokers,
    pub format: Format,
    pub layout: Layout,
    pub columns: Vec<Column>,
    /// Empty if the table has no key.
    pub key: Vec<KeyField>,
    /// On a merged topic, the key's field that names the table.
    pub shard_field: Option<String>,
    /// Whether inserts, updates or deletes are left out.
    pub skips_rows: bool,
    /// Whether a TRUNCATE becomes a record. Else only a repair removes its rows.
    pub sends_truncates: bool,
    pub repairs_by_itself: bool,
    /// Whether an integer column that became BIGINT UNSIGNED would get a union for its type.
    pub widens_to_union: bool,
}

pub enum Format {
    Avro(Registry),
    /// Whether values and keys have Connect's wrapper.
    Json {
        schemas: bool,
        key_schemas: bool,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    Envelope,
    Flat(Deletes),
}

/// What a delete is on a flat topic.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Deletes {
    Tombstone,
    /// JSON's `null`, as the whole value or as the wrapper's payload.
    JsonNull,
    /// The old row, whose `__deleted` is `true`.
    Marked,
    Dropped,
}

pub struct KeyField {
    /// The key's own field, which may have kept an earlier name or type.
    pub field: Column,
    /// The column's place in `Feed::columns`.
    pub place: usize,
}

impl Feed {
    pub fn is_avro(&self) -> bool {
        matches!(self.format, Format::Avro(_))
    }

    pub fn wraps_values(&self) -> bool {
        matches!(self.format, Format::Json { schemas: true, .. })
    }

    pub fn wraps_keys(&self) -> bool {
        matches!(self.format, Format::Json { key_schemas: true, .. })
    }

    pub fn is_in_key(&self, place: usize) -> bool {
        self.key.iter().any(|key| key.place == place)
    }

    /// `wanted`, with as many underscores before it as make it the start of no column's or field's name.
    pub fn unused_name(&self, wanted: &str) -> String {
        let mut name = wanted.to_owned();
        while self.columns.iter().any(|column| column.name.starts_with(&name) || column.field.starts_with(&name)) {
            name.insert(0, '_');
        }
        name
    }
}
