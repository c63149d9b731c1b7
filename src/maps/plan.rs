//! All that is needed to publish one shape of one table, worked out once.

use std::sync::Arc;

use super::flat::Flat;
use super::frame::{Frame, Framed, Key};
use super::outbox::Outbox;
use super::topics::Route;
use crate::avro::Op;
use crate::binlog::{Parsed, RowShape, RowsEvent, Splitter};
use crate::table::Table;

/// What a row becomes.
pub enum Form {
    Envelope,
    Flat(Flat),
    Outbox(Box<Outbox>),
}

pub struct Plan {
    pub table: Table,
    pub row_shape: RowShape,
    /// `database.table`
    pub name: String,
    /// Of an outbox: only a stand-in, since each row names its topic.
    pub route: Arc<Route>,
    pub value: Framed,
    pub key: Option<Key>,
    pub form: Form,
    /// The operations that its topic is not told of.
    pub skipped: Vec<Op>,
    /// Whether a tombstone follows the record of a delete.
    pub has_tombstones: bool,
}

impl Plan {
    #[inline]
    pub fn split<'a>(&self, event: &'a RowsEvent<'a>) -> Parsed<Splitter<'_, 'a>> {
        Splitter::new(event, &self.row_shape)
    }

    pub fn needed_columns(&self) -> impl Iterator<Item = usize> {
        self.value.record.columns().chain(self.table.key.iter().copied())
    }

    /// Whether a consumer can tell which row an update has replaced.
    pub fn can_follow_updates(&self) -> bool {
        self.key.is_some() || (matches!(self.form, Form::Envelope) && !self.skipped.contains(&Op::Update))
    }
}

/// The plan for a truncate, which has no row.
pub struct Truncation {
    pub route: Arc<Route>,
    pub frame: Frame,
    pub partitions: i32,
}

/// The plan for one of the opt-in topics.
#[derive(Clone)]
pub struct Channel {
    pub route: Arc<Route>,
    /// The name of its key's one field.
    pub key_field: String,
    pub key: Frame,
    pub value: Frame,
    pub is_json: bool,
}
