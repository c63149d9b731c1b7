//! All that is needed to publish one shape of one table, worked out once.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use super::batch::Route;
use super::completion::Completion;
use crate::avro::{Op, Record, SchemaId};
use crate::binlog::{Image, Row};
use crate::table::{Scratch, Table};

/// A record, and the id of its schema.
pub struct Framed {
    pub record: Record,
    pub id: SchemaId,
}

pub struct Key {
    pub usual: Framed,
    /// For values that have outgrown the usual schema, which all others stay under to keep their partitions.
    pub wide: Option<Framed>,
}

pub struct Plan {
    pub table: Table,
    /// `database.table`
    pub name: String,
    pub route: Arc<Route>,
    pub value: Framed,
    pub key: Option<Key>,
    pub skipped: Vec<Op>,
    /// Made at the first event that lacks columns.
    pub completion: RefCell<Option<Rc<Completion>>>,
}

impl Plan {
    pub fn needed_columns(&self) -> impl Iterator<Item = usize> {
        self.value.record.columns().chain(self.table.key.iter().copied())
    }

    /// The changes that a row stands for and that are not skipped. There are two if its key has changed.
    #[inline]
    pub fn changes<'r, 'a>(&self, row: Row<'r, 'a>) -> impl Iterator<Item = Change<'r, 'a>> {
        let moves = |before, after| self.key.as_ref().is_some_and(|key| !key.usual.record.is_unchanged(before, after));
        let (ops, moves_key): (&[Op], _) = match (row.before, row.after) {
            (None, Some(_)) => (&[Op::Create], false),
            (Some(before), Some(after)) if moves(before, after) => (&[Op::Delete, Op::Create], true),
            (Some(_), Some(_)) => (&[Op::Update], false),
            (Some(_), None) => (&[Op::Delete], false),
            (None, None) => (&[], false),
        };
        ops.iter().filter(|op| !self.skipped.contains(op)).map(move |&op| Change { op, row, moves_key })
    }

    /// Tells a row from the table's others, alike whether it was logged or copied. `None` if nothing does.
    pub fn identity(&self, image: Image<'_, '_>, scratch: &mut Scratch) -> Option<Vec<u8>> {
        let mut identity = Vec::new();
        let mut add = |index: usize| {
            let (column, start) = (&self.table.columns[index], identity.len());
            column.read(image[index], image[index], scratch).ok()?.write_text(&column.sql, &mut identity);
            identity.extend_from_slice(&((identity.len() - start) as u32).to_le_bytes());
            Some(())
        };
        match &self.table.key[..] {
            [] => self.key.as_ref()?.usual.record.columns().try_for_each(&mut add)?,
            key => key.iter().copied().try_for_each(&mut add)?,
        }
        Some(identity)
    }
}

/// What one record says.
#[derive(Debug, Clone, Copy)]
pub struct Change<'r, 'a> {
    pub op: Op,
    /// Of a change of key, both halves have the whole update.
    pub row: Row<'r, 'a>,
    pub moves_key: bool,
}

impl<'r, 'a> Change<'r, 'a> {
    pub fn before(&self) -> Option<Image<'r, 'a>> {
        self.row.before.filter(|_| self.op != Op::Create)
    }

    pub fn after(&self) -> Option<Image<'r, 'a>> {
        self.row.after.filter(|_| self.op != Op::Delete)
    }

    pub fn key_image(&self) -> Image<'r, 'a> {
        self.after().or(self.row.before).unwrap_or_default()
    }
}
