//! Events to transactions. Rows of other tables and rows that were rolled back end here.

use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;

use super::cascades::Watch;
use super::feed::Logged;
use super::{LoggedStatement, Place, Transaction, Xa};
use crate::binlog::statement::Statement;
use crate::binlog::{EventType, GroupStart, Parsed, Query, RowsEvent, TableId, TableMap, Xid};
use crate::config::{SpillConfig, TableFilter};
use crate::error::{Kind, Result};
use crate::table::{Charset, TableName};

const MAX_REMEMBERED_NAMES: usize = 1 << 16;
const SKIP_AND_REPAIR: &str =
    "pass it with `rowcast checkpoint skip`, then `rowcast repair '*.*'` (`rowcast snapshot` would send no deletes)";

/// Why a table's rows matter.
#[derive(Clone)]
struct Interest {
    is_captured: bool,
    /// Its name, if it is the parent of a foreign key that is watched.
    parent: Option<Arc<TableName>>,
}

struct StatementMap {
    id: TableId,
    interest: Interest,
    /// In `map_bytes`. Empty for a table that does not matter.
    bytes: Range<usize>,
}

pub struct Grouper {
    filter: TableFilter,
    spill: Arc<SpillConfig>,
    /// By the bytes of a map that name its database and table.
    interests: HashMap<Box<[u8]>, Interest>,
    watch: Watch,
    open: Option<Box<Transaction>>,
    /// A handled transaction, whose memory serves the next.
    spare: Option<Box<Transaction>>,
    /// Whether the open group lasts until a commit, rather than for one statement.
    has_begun: bool,
    maps: Vec<StatementMap>,
    map_bytes: Vec<u8>,
    spooled_map: Option<Range<usize>>,
    savepoints: Vec<(String, u64)>,
    prepared: Vec<(Xid, Box<Transaction>)>,
}

impl Grouper {
    pub fn new(filter: TableFilter, spill: SpillConfig) -> Self {
        Self {
            filter,
            spill: Arc::new(spill),
            interests: HashMap::default(),
            watch: Watch::default(),
            open: None,
            spare: None,
            has_begun: false,
            maps: Vec::new(),
            map_bytes: Vec::new(),
            spooled_map: None,
            savepoints: Vec::new(),
            prepared: Vec::new(),
        }
    }

    pub fn watch(&mut self, watch: Watch) {
        self.watch = watch;
        self.interests.clear();
    }

    /// Where the group began that has not ended yet.
    pub fn open_since(&self) -> Option<&Place> {
        self.open.as_ref().map(|open| &open.start)
    }

    pub fn undecided(&self) -> impl Iterator<Item = &Xid> {
        self.prepared.iter().map(|(xid, _)| xid)
    }

    pub fn forget_prepared(&mut self) {
        self.prepared.clear();
    }

    /// Returns the group that this event ends.
    pub fn push(&mut self, logged: &Logged<'_>) -> Result<Option<Box<Transaction>>> {
        let header = logged.event.header;
        let body = logged.event.body;
        let ends = match header.kind {
            kind if kind.is_rows() => self.rows(logged)?,
            EventType::TABLE_MAP => self.map(logged).map(|()| false).map_err(|why| logged.damaged(why))?,
            EventType::XID => true,
            EventType::QUERY | EventType::COMPRESSED_QUERY | EventType::EXECUTE_LOAD_QUERY => {
                self.query(logged).map_err(|why| logged.damaged(why))?
            }
            kind if kind.opens_group() => self.begin(logged).map(|()| false)?,
            EventType::XA_PREPARE => {
                let (xid, is_one_phase) = Xid::parse_prepare(body).map_err(|why| logged.damaged(why))?;
                if !is_one_phase {
                    self.prepare(xid, logged)?;
                }
                true
            }
            // A group that a crash cut short was rolled back.
            EventType::FORMAT_DESCRIPTION => {
                self.close();
                false
            }
            EventType::INCIDENT => {
                let message = String::from_utf8_lossy(body.get(3..).unwrap_or_default());
                self.fail(logged, "the server logged an incident: changes are missing from its log", &message)
            }
            kind if kind.is_informational() || header.is_ignorable() => false,
            kind => {
                let cause = format!("its type, {}, is unknown to this release, and not marked as ignorable", kind.0);
                self.fail(logged, "an event may hold changes that cannot be read", &cause)
            }
        };
        if !ends {
            return Ok(None);
        }
        self.group(logged).end = logged.end;
        Ok(self.close())
    }

    pub fn recycle(&mut self, mut handled: Box<Transaction>) {
        handled.rows.reset();
        self.spare = Some(handled);
    }

    #[inline(always)]
    fn group(&mut self, logged: &Logged<'_>) -> &mut Transaction {
        match &mut self.open {
            Some(group) => group,
            none => none.insert(Self::empty_group(&mut self.spare, &self.spill, logged)),
        }
    }

    #[inline(never)]
    fn empty_group(
        spare: &mut Option<Box<Transaction>>,
        spill: &Arc<SpillConfig>,
        logged: &Logged<'_>,
    ) -> Box<Transaction> {
        let mut group = spare.take().unwrap_or_else(|| Box::new(Transaction::empty(spill)));
        group.begin_at(logged);
        group
    }

    fn begin(&mut self, logged: &Logged<'_>) -> Result<()> {
        if let Some(start) = self.open_since() {
            return Err(logged.damaged(format!("it begins a transaction inside the one at {start}")));
        }
        let start = GroupStart::parse(&logged.event).map_err(|why| logged.damaged(why))?;
        self.has_begun = start.begins_transaction;
        let group = self.group(logged);
        group.gtid = start.gtid;
        group.commit_micros =
            start.commit_micros.filter(|&micros| micros > 0).map_or(group.commit_micros, |micros| micros as i64);
        Ok(())
    }

    fn close(&mut self) -> Option<Box<Transaction>> {
        self.end_statement();
        self.savepoints.clear();
        self.has_begun = false;
        self.open.take()
    }

    fn end_statement(&mut self) {
        self.maps.clear();
        self.map_bytes.clear();
        self.spooled_map = None;
    }

    #[cold]
    fn fail(&mut self, logged: &Logged<'_>, what: &str, cause: &str) -> bool {
        let error = Kind::Log.error(what).cause(cause).fix(SKIP_AND_REPAIR);
        self.group(logged).fault.get_or_insert(error.at(format_args!("{}:{}", logged.file, logged.start)));
        !self.has_begun
    }

    fn map(&mut self, logged: &Logged<'_>) -> Parsed<()> {
        self.group(logged);
        let (id, _, description) = TableId::split(logged.event.body, &logged.format)?;
        let interest = self.interest(description)?;
        let from = self.map_bytes.len();
        if interest.is_captured || interest.parent.is_some() {
            self.map_bytes.extend_from_slice(description);
        }
        self.maps.push(StatementMap { id, interest, bytes: from..self.map_bytes.len() });
        Ok(())
    }

    fn interest(&mut self, map: &[u8]) -> Parsed<Interest> {
        let names = TableMap::name_bytes(map)?;
        match self.interests.get(names) {
            Some(known) => Ok(known.clone()),
            None => self.learn_interest(map, names),
        }
    }

    #[cold]
    fn learn_interest(&mut self, map: &[u8], names: &[u8]) -> Parsed<Interest> {
        if self.interests.len() >= MAX_REMEMBERED_NAMES {
            self.interests.clear();
        }
        let (database, table) = TableMap::names(map)?;
        let name = TableName::new(database, table);
        let is_captured = self.filter.captures(&name);
        let interest = Interest { is_captured, parent: self.watch.needs_rows_of(&name).then(|| Arc::new(name)) };
        self.interests.insert(names.into(), interest.clone());
        Ok(interest)
    }

    fn rows(&mut self, logged: &Logged<'_>) -> Result<bool> {
        // Old servers end some statements with an event of this id and no rows.
        const NO_TABLE: TableId = TableId(0x00ff_ffff);
        let (id, flags, body) = TableId::split(logged.event.body, &logged.format).map_err(|why| logged.damaged(why))?;
        let kind = logged.event.header.kind;
        match (self.maps.iter().rfind(|map| map.id == id), &mut self.open) {
            (Some(map), Some(group)) => {
                let map_bytes = &self.map_bytes[map.bytes.clone()];
                if let Some(parent) = &map.interest.parent {
                    self.watch.rows(parent, (map_bytes, group.dialect), (kind, body), &mut group.parent_events);
                }
                if map.interest.is_captured {
                    if self.spooled_map.as_ref() != Some(&map.bytes) {
                        self.spooled_map = Some(map.bytes.clone());
                        group.rows.push(EventType::TABLE_MAP, 0, map_bytes)?;
                    }
                    group.rows.push(kind, logged.start, body)?;
                }
            }
            (None, _) if id != NO_TABLE => {
                return Err(logged.damaged(format!("no map precedes it for table id {}", id.0)));
            }
            _ => {}
        }
        let ends_statement = flags & RowsEvent::ENDS_STATEMENT != 0;
        if ends_statement {
            self.end_statement();
        }
        Ok(ends_statement && !self.has_begun)
    }

    fn query(&mut self, logged: &Logged<'_>) -> Parsed<bool> {
        let query = Query::parse(&logged.event)?;
        self.group(logged).thread = Some(query.thread);
        if *query.text == *b"BEGIN" {
            self.has_begun = true;
            return Ok(false);
        }
        self.statement(&query, logged)
    }

    #[inline(never)]
    fn statement(&mut self, query: &Query<'_>, logged: &Logged<'_>) -> Parsed<bool> {
        let database = query.database()?;
        let dialect = query.dialect()?;
        let charset =
            dialect.client_collation.and_then(|id| Charset::of_collation(id.into(), logged.format.dialect.flavor).ok());
        let text = charset.and_then(|charset| charset.decode_to_string(&query.text));
        let text = text.unwrap_or_else(|| String::from_utf8_lossy(&query.text).into_owned());
        let mut statement = Statement::recognise(&text, database, !dialect.no_backslash_escapes);
        if self.filter.ignores_case {
            statement.fold_case();
        }
        if let Some(group) = &mut self.open {
            self.watch.statement(&statement, &text, |table| self.filter.captures(table), &mut group.parent_events);
        }
        match statement {
            Statement::Begin => self.has_begun = true,
            Statement::Commit => return Ok(true),
            // Statements stay: one that is logged despite a rollback has changed a table that cannot undo it.
            Statement::Rollback => {
                self.group(logged).rows.truncate(0);
                return Ok(true);
            }
            Statement::Savepoint(name) => {
                let name = name.to_lowercase();
                let size = self.group(logged).rows.size();
                self.savepoints.retain(|(earlier, _)| *earlier != name);
                self.savepoints.push((name, size));
            }
            Statement::RollbackTo(name) => self.roll_back_to(&name.to_lowercase(), logged),
            Statement::XaCommit(xid) => return Ok(self.decide(xid, true, logged)),
            Statement::XaRollback(xid) => return Ok(self.decide(xid, false, logged)),
            statement if self.concerns_captured(&statement, database) => {
                let is_write = matches!(statement, Statement::Write(_));
                let statements = &mut self.group(logged).statements;
                if !is_write || !statements.iter().any(|earlier| earlier.statement == statement) {
                    let text = if is_write { String::new() } else { text };
                    statements.push(LoggedStatement { statement, database: database.into(), text });
                }
            }
            _ => {}
        }
        Ok(!self.has_begun)
    }

    fn concerns_captured(&self, statement: &Statement, database: &str) -> bool {
        match (statement, statement.tables()) {
            (Statement::Other, _) => false,
            (Statement::DropDatabase(name), _) => self.filter.may_capture_in(name),
            (_, tables) if tables.is_empty() => database.is_empty() || self.filter.may_capture_in(database),
            (_, tables) => tables.into_iter().any(|table| self.filter.captures(table)),
        }
    }

    /// A savepoint that was not logged was set before the transaction's first write.
    fn roll_back_to(&mut self, name: &str, logged: &Logged<'_>) {
        let kept = self.savepoints.iter().position(|(savepoint, _)| savepoint == name).map_or(0, |index| index + 1);
        self.savepoints.truncate(kept);
        let size = self.savepoints.last().map_or(0, |(_, size)| *size);
        self.group(logged).rows.truncate(size);
        self.end_statement();
    }

    /// Sets the group's content aside, and leaves an empty group in its place.
    #[cold]
    fn prepare(&mut self, xid: Xid, logged: &Logged<'_>) -> Result<()> {
        let Some(mut held) = self.open.take() else { return Err(logged.damaged("it prepares no transaction")) };
        held.rows.park()?;
        let group = self.group(logged);
        group.gtid = held.gtid.take();
        group.start = held.start.clone();
        group.xa = Some(Xa::Prepared(xid.clone()));
        self.prepared.retain(|(earlier, _)| *earlier != xid);
        self.prepared.push((xid, held));
        Ok(())
    }

    fn decide(&mut self, xid: Xid, commits: bool, logged: &Logged<'_>) -> bool {
        let held =
            self.prepared.iter().position(|(prepared, _)| *prepared == xid).map(|index| self.prepared.remove(index).1);
        let group = self.group(logged);
        group.xa = Some(if held.is_none() && commits { Xa::Unknown(xid) } else { Xa::Decided(xid) });
        if let Some(held) = held.filter(|_| commits) {
            group.rows = held.rows;
            group.statements = held.statements;
            group.parent_events = held.parent_events;
            group.fault = held.fault;
        }
        true
    }
}
