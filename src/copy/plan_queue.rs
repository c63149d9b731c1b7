//! Copies whose first rows have been read, in the order of their turns, while their topics and schemas are made.
//!
//! Their windows stay open, so to wait here is as safe as to wait for the rate limit. A table that was read in one
//! chunk gives its reader to the next, which is how the topics of many small tables come to be made together.

use std::collections::VecDeque;

use super::table_copy::TableCopy;
use crate::error::Result;
use crate::maps::Plan;
use crate::table::{Table, TableName};

/// Beyond either, a table that waits counts as one that is being read.
const MAX_TABLES: usize = 64;
const MAX_BYTES: usize = 4 << 20;

/// Roughly what a column takes in the schemas that are on their way.
const COLUMN_BYTES: usize = 1500;

/// Of the keys in all windows here. Beyond it, reading a small table again is cheaper.
const MAX_WINDOW_BYTES: usize = 16 << 20;

/// What a copy needs of the table-map registry.
pub trait Plans {
    /// For a table that has rows to publish at this place in the log.
    fn prepare(&mut self, table: &Table);

    /// Whether `plan` would not have to wait for that.
    fn is_prepared(&self, table: &TableName) -> bool;

    fn plan(&mut self, table: &Table) -> Result<Plan>;
}

struct Queued {
    copy: TableCopy,
    bytes: usize,
    has_reader: bool,
}

#[derive(Default)]
pub struct PlanQueue {
    queued: VecDeque<Queued>,
}

impl PlanQueue {
    pub fn len(&self) -> usize {
        self.queued.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &TableCopy> {
        self.queued.iter().map(|queued| &queued.copy)
    }

    pub fn retain(&mut self, keeps: impl Fn(&TableCopy) -> bool) {
        self.queued.retain(|queued| keeps(&queued.copy));
    }

    /// How many of the readers its tables count for.
    pub fn readers(&self) -> usize {
        let bytes: usize = self.queued.iter().map(|queued| queued.bytes).sum();
        if self.len() >= MAX_TABLES || bytes >= MAX_BYTES {
            return self.len();
        }
        self.queued.iter().filter(|queued| queued.has_reader).count()
    }

    /// For a copy that has its `first_rows`.
    pub fn push(&mut self, mut copy: TableCopy, plans: &mut dyn Plans) {
        let mut bytes = 0;
        let mut has_reader = true;
        if let Some(first) = copy.first_rows() {
            plans.prepare(first.table);
            bytes = first.bytes + first.table.columns.len() * COLUMN_BYTES;
            has_reader = !first.are_all;
        }
        if !has_reader {
            copy.release_reader();
        }
        self.queued.push_back(Queued { copy, bytes, has_reader });
    }

    /// The table whose turn is next.
    pub fn next(&self) -> Option<&TableName> {
        self.iter().next().map(TableCopy::name)
    }

    pub fn pop_prepared(&mut self, plans: &dyn Plans) -> Option<TableCopy> {
        self.queued.pop_front_if(|next| plans.is_prepared(next.copy.name())).map(|next| next.copy)
    }

    /// For a change of the table. A copy that is dropped instead is opened again, as after an overflow.
    pub fn copy_of(&mut self, table: &TableName) -> Option<&mut TableCopy> {
        let index = self.iter().position(|copy| copy.name() == table)?;
        if !self.queued[index].has_reader && self.iter().map(TableCopy::window_bytes).sum::<usize>() > MAX_WINDOW_BYTES
        {
            self.queued.remove(index);
            return None;
        }
        Some(&mut self.queued[index].copy)
    }
}
