//! One group of the log, with only what concerns captured tables and was not undone.

use std::sync::Arc;

use super::Place;
use super::cascades::{Cascaded, ParentEvent};
use super::feed::Logged;
use super::spool::Spool;
use crate::binlog::statement::Statement;
use crate::binlog::{Flavor, Gtid, MapDialect, Xid};
use crate::config::SpillConfig;
use crate::error::Error;

#[derive(Debug)]
pub struct LoggedStatement {
    pub statement: Statement,
    /// The session's default database.
    pub database: String,
    /// Empty for a write, whose text holds row values.
    pub text: String,
}

/// A group's part in a two-phase transaction.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Xa {
    /// Its rows are held back.
    Prepared(Xid),
    /// It has the rows that were held, if it commits them.
    Decided(Xid),
    /// It commits rows that were prepared before the first event read.
    Unknown(Xid),
}

#[derive(Debug)]
pub struct Transaction {
    pub gtid: Option<Gtid>,
    pub start: Place,
    pub end: u64,
    pub dialect: MapDialect,
    pub commit_micros: i64,
    pub server_id: u32,
    pub thread: Option<u32>,
    pub xa: Option<Xa>,
    /// These precede the rows, as in CREATE TABLE ... SELECT.
    pub statements: Vec<LoggedStatement>,
    pub rows: Spool,
    /// What it does to the parents of foreign keys, if those are watched.
    pub parent_events: Vec<ParentEvent>,
    /// The captured tables that it may thereby have changed.
    pub cascaded: Vec<Cascaded>,
    /// Why it cannot be published. This waits here, so that the group can still be skipped on purpose.
    pub fault: Option<Error>,
}

impl Transaction {
    pub(super) fn empty(spill: &Arc<SpillConfig>) -> Self {
        Self {
            gtid: None,
            start: Place::default(),
            end: 0,
            dialect: MapDialect::of(Flavor::default()),
            commit_micros: 0,
            server_id: 0,
            thread: None,
            xa: None,
            statements: Vec::new(),
            rows: Spool::new(spill),
            parent_events: Vec::new(),
            cascaded: Vec::new(),
            fault: None,
        }
    }

    /// Makes it the empty group that begins with this event. It keeps only its memory.
    pub(super) fn begin_at(&mut self, logged: &Logged<'_>) {
        let Self {
            gtid,
            start,
            end,
            dialect,
            commit_micros,
            server_id,
            thread,
            xa,
            statements,
            rows,
            parent_events,
            cascaded,
            fault,
        } = self;
        *gtid = None;
        start.move_to(logged.file, logged.start);
        *end = logged.end;
        *dialect = logged.format.dialect;
        *commit_micros = i64::from(logged.event.header.timestamp) * 1_000_000;
        *server_id = logged.event.header.server_id;
        *thread = None;
        *xa = None;
        statements.clear();
        rows.truncate(0);
        parent_events.clear();
        cascaded.clear();
        *fault = None;
    }

    pub fn is_empty(&self) -> bool {
        self.rows.size() == 0 && self.statements.is_empty() && self.fault.is_none()
    }

    /// Its GTID, or else its place, as Debezium spells it.
    pub fn id(&self) -> String {
        let by_place = || format!("file={},pos={}", self.start.file, self.start.offset);
        self.gtid.as_ref().map_or_else(by_place, Gtid::to_string)
    }

    /// The offset to report for a rows event. MariaDB gives replicas none, and XA rows may lie in an earlier file.
    pub fn offset_of(&self, rows_offset: u64) -> u64 {
        if self.dialect.flavor == Flavor::MariaDb || self.xa.is_some() { self.start.offset } else { rows_offset }
    }
}
