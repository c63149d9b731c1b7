//! The checkpoint's record of a copy: which tables are still to be begun, and how far the others have come.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::config::TableFilter;
use crate::source::snapshot::Cursor;
use crate::table::TableName;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct CopyProgress {
    jobs: VecDeque<CopyJob>,
    copying: Vec<TableProgress>,
    rows_copied: u64,
}

/// Tables that are still to be begun. It is a rule rather than a list, so that its size does not grow with them.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct CopyJob {
    tables: TableFilter,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    except: Option<TableFilter>,
    /// Tables are begun in order of name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    after: Option<TableName>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TableProgress {
    #[serde(flatten)]
    pub name: TableName,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cursor: Option<Cursor>,
    pub rows: u64,
}

impl CopyJob {
    pub fn of(tables: TableFilter) -> Self {
        Self { tables, except: None, after: None }
    }

    pub fn except(self, tables: TableFilter) -> Self {
        Self { except: Some(tables), ..self }
    }

    pub fn pass(&mut self, table: &TableName) {
        self.after = Some(table.clone());
    }

    pub fn covers(&self, table: &TableName) -> bool {
        self.after.as_ref().is_none_or(|after| table > after)
            && self.tables.captures(table)
            && !self.except.as_ref().is_some_and(|except| except.captures(table))
    }
}

/// Tables in order of name, each with the server's estimate of its rows.
type Estimates = [(TableName, u64)];

/// For each job, the tables that it has yet to begin.
pub struct Waiting {
    jobs: VecDeque<VecDeque<(TableName, u64)>>,
    /// Their sum, which is asked for after every table. It is wide, since a server can estimate anything.
    rows: u128,
}

impl Waiting {
    pub fn is_empty(&self) -> bool {
        self.jobs.is_empty()
    }
}

impl CopyProgress {
    pub fn copying(&self) -> &[TableProgress] {
        &self.copying
    }

    pub fn rows_copied(&self) -> u64 {
        self.rows_copied
    }

    pub fn is_copying(&self, name: &TableName) -> bool {
        self.copying.iter().any(|table| table.name == *name)
    }

    /// Whether the table is being copied, or will be.
    pub fn owes(&self, name: &TableName) -> bool {
        self.is_copying(name) || self.jobs.iter().any(|job| job.covers(name))
    }

    pub fn waiting(&self, tables: &Estimates) -> Waiting {
        let covered = |job: &CopyJob| tables.iter().filter(|(name, _)| job.covers(name)).cloned().collect();
        let jobs: VecDeque<VecDeque<_>> = self.jobs.iter().map(covered).collect();
        Waiting { rows: jobs.iter().flatten().map(|(_, rows)| u128::from(*rows)).sum(), jobs }
    }

    /// How many tables are not done, and about how many rows they have left.
    pub fn remaining(&self, tables: &Estimates, waiting: &Waiting) -> (usize, u64) {
        let left = |table: &TableProgress| {
            let found = tables.binary_search_by(|(name, _)| name.cmp(&table.name));
            found.map_or(0, |index| tables[index].1.saturating_sub(table.rows))
        };
        let count = self.copying.len() + waiting.jobs.iter().map(VecDeque::len).sum::<usize>();
        let rows = waiting.rows + self.copying.iter().map(left).map(u128::from).sum::<u128>();
        (count, rows.try_into().unwrap_or(u64::MAX))
    }

    pub fn add_job(&mut self, job: CopyJob) {
        if !self.jobs.contains(&job) {
            self.jobs.push_back(job);
        }
    }

    /// Begins the first of `waiting`, and ends the jobs that have no table left.
    pub fn begin_next(&mut self, waiting: &mut Waiting) -> Option<TableName> {
        loop {
            let Some((name, rows)) = waiting.jobs.front_mut()?.pop_front() else {
                waiting.jobs.pop_front();
                self.jobs.pop_front();
                continue;
            };
            waiting.rows -= u128::from(rows);
            self.jobs.front_mut()?.pass(&name);
            self.begin_anew(&name);
            return Some(name);
        }
    }

    pub fn begin_anew(&mut self, name: &TableName) {
        self.finish(name);
        self.copying.push(TableProgress { name: name.clone(), cursor: None, rows: 0 });
    }

    /// Back to the table's first row.
    pub fn rewind(&mut self, name: &TableName) {
        if let Some(table) = self.copying.iter_mut().find(|table| table.name == *name) {
            table.cursor = None;
            table.rows = 0;
        }
    }

    pub fn note_chunk(&mut self, name: &TableName, cursor: Option<Cursor>, rows: u64) {
        self.rows_copied += rows;
        if let Some(table) = self.copying.iter_mut().find(|table| table.name == *name) {
            table.cursor = cursor;
            table.rows += rows;
        }
    }

    pub fn finish(&mut self, name: &TableName) {
        self.copying.retain(|table| table.name != *name);
    }

    pub fn keep_only(&mut self, filter: &TableFilter) {
        self.copying.retain(|table| filter.captures(&table.name));
    }
}
