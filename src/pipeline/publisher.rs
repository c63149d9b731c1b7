//! A transaction's statements and rows, a copy's chunks and a repair's corrections, to records in the batcher.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::batcher::Batcher;
use super::emitter::Emitter;
use super::event_rows::EventRows;
use super::foresight::foresee;
use super::gone;
use super::outlet::Outlet;
use super::split::Split;
use super::statements::{Effect, Interpreter, captured_tables, write_without_rows};
use super::target::Target;
use crate::avro::{Op, Origin};
use crate::binlog::statement::Statement;
use crate::binlog::{GtidText, RowsEvent, TableMap};
use crate::config::Config;
use crate::copy::{Plans, Trouble, Work};
use crate::error::{Kind, Result};
use crate::maps::{ExtraTopic, Foreseen, Form, LoggedMap, Plan, TableMaps};
use crate::metrics::Metrics;
use crate::records::{Correction, extras};
use crate::runtime::{allow, now_micros};
use crate::sink::Cause;
use crate::source::{self, Item, LoggedStatement, Place, Transaction};
use crate::table::{Table, TableName};

/// A transaction that has written more than this is not finished for a stop.
const FINISHED_FOR_A_STOP_BYTES: usize = 1 << 20;

pub struct Publisher {
    config: Arc<Config>,
    metrics: Arc<Metrics>,
    stop: Arc<AtomicBool>,
    maps: TableMaps,
    emitter: Emitter,
    gtid_text: GtidText,
}

/// The publisher as a copy sees it.
pub struct CopyPlans<'a> {
    pub publisher: &'a mut Publisher,
    pub batcher: &'a mut Batcher,
}

impl Plans for CopyPlans<'_> {
    fn prepare(&mut self, table: &Table) {
        self.publisher.maps.prepare(table);
    }

    fn is_prepared(&self, table: &TableName) -> bool {
        self.publisher.is_prepared(table)
    }

    fn plan(&mut self, table: &Table) -> Result<Plan> {
        self.publisher.plan_table(table, self.batcher)
    }
}

/// The map that the next rows belong to.
enum CurrentMap {
    /// `None` if its rows are not published.
    Planned(Option<Rc<Plan>>),
    Unplanned(Vec<u8>),
}

fn table_of(map: &[u8]) -> Option<TableName> {
    TableMap::names(map).ok().map(|(database, table)| TableName::new(database, table))
}

impl CurrentMap {
    fn table(&self) -> Option<TableName> {
        match self {
            Self::Planned(plan) => plan.as_ref().map(|plan| plan.table.name.clone()),
            Self::Unplanned(map) => table_of(map),
        }
    }
}

impl Publisher {
    pub fn new(config: &Arc<Config>, metrics: &Arc<Metrics>, stop: &Arc<AtomicBool>, maps: TableMaps) -> Self {
        let emitter = Emitter::new(config, metrics);
        Self {
            config: config.clone(),
            metrics: metrics.clone(),
            stop: stop.clone(),
            maps,
            emitter,
            gtid_text: GtidText::default(),
        }
    }

    /// An estimate of what the plans take.
    pub fn held_bytes(&self) -> usize {
        self.maps.held_bytes()
    }

    /// Its next change finds out anew what its topic and its subjects take.
    pub fn forget(&mut self, table: &TableName) {
        self.maps.forget(|planned| planned == table);
    }

    /// `split` is `None` only for a small transaction without statements. The rows of `left_out` are passed over.
    pub fn transaction(
        &mut self,
        transaction: &Transaction,
        split: Option<&mut Split>,
        left_out: &[TableName],
        target: &mut Target<'_>,
    ) -> Result<(), Trouble> {
        let mut gtid_text = std::mem::take(&mut self.gtid_text);
        let origin = Origin {
            connector: &target.config.name,
            flavor: transaction.dialect.flavor,
            is_snapshot: false,
            commit_micros: transaction.commit_micros,
            server_id: transaction.server_id,
            gtid: transaction.gtid.as_ref().map(|gtid| gtid_text.of(gtid)),
            file: &transaction.start.file,
            offset: transaction.start.offset,
            thread: transaction.thread,
        };
        if split.as_ref().is_some_and(|split| !split.is_resumed()) {
            self.metrics.spilled_bytes.inc_by(transaction.rows.spilled_bytes());
            for logged in &transaction.statements {
                self.statement(logged, &origin, left_out, target)?;
            }
        }
        // The transaction's boundaries were published without the table that is catching up.
        self.emitter.begin_transaction(Some(transaction).filter(|_| target.catching_up.is_none()));
        self.rows(transaction, &origin, split, left_out, target)?;
        let mut out = Outlet { origin: &origin, maps: &mut self.maps, batch: target.batcher.batch() };
        self.emitter.end_transaction(&mut out)?;
        self.gtid_text = gtid_text;
        Ok(())
    }

    fn statement(
        &mut self,
        logged: &LoggedStatement,
        origin: &Origin<'_>,
        left_out: &[TableName],
        target: &mut Target<'_>,
    ) -> Result<(), Trouble> {
        let statement = &logged.statement;
        let captured = captured_tables(statement, &self.config);
        for table in &captured {
            self.maps.note_name(table);
        }
        let mut tables = captured.clone();
        tables.retain(|table| target.takes(table) && !left_out.contains(table));
        if target.catching_up.is_some() && tables.is_empty() {
            return Ok(());
        }
        if let Statement::Write(_) = statement {
            let error = write_without_rows(&captured, origin);
            if !captured.iter().all(|table| self.config.repairs_by_itself(table)) || !self.config.repair.is_auto() {
                return Err(error.into());
            }
            for table in captured {
                // It may be a CREATE TABLE ... SELECT.
                target.batcher.checkpoint_mut().forget_dropped(&gone::table(&self.config, table));
                target.mark_gap(Some(table), &error);
            }
            // Through a view, a trigger or a function it can have changed any table, and the account may see none of those.
            target.mark_gap(None, &error);
            return Ok(());
        }
        let interpreter = Interpreter::new(&self.config, &mut self.maps, target.batcher.checkpoint_mut());
        for effect in interpreter.effects(statement, &tables)? {
            self.apply(effect, origin, target)?;
        }
        if target.catching_up.is_none() {
            let mut out = Outlet { origin, maps: &mut self.maps, batch: target.batcher.batch() };
            self.emitter.ddl(logged, captured.first().copied(), &mut out)?;
            target.copier.note_statement(statement);
            target.batcher.checkpoint_mut().set_copy(target.copier.progress());
            target.repairer.abandon(|table| statement.concerns(table));
        }
        self.maps.forget(|table| statement.concerns(table));
        self.metrics.map_entries.set(self.maps.count() as i64);
        Ok(())
    }

    fn apply(&mut self, effect: Effect, origin: &Origin<'_>, target: &mut Target<'_>) -> Result<(), Trouble> {
        let Origin { file, offset, .. } = origin;
        match effect {
            Effect::Truncate(table) => {
                let mut out = Outlet { origin, maps: &mut self.maps, batch: target.batcher.batch() };
                match self.emitter.truncate(&table, &mut out).map_err(|error| Trouble::of(&table, error))? {
                    // The topic is now as empty as the table. One that is catching up may have been marked since.
                    Ok(()) if target.catching_up.is_none() => {
                        target.batcher.checkpoint_mut().change_states(|states| states.clear(&table));
                    }
                    Err(why) if self.maps.has_topic(&table)? => {
                        target.mark(&table, Cause::Truncate, || format!("{why} ({file}:{offset})"));
                    }
                    _ => {}
                }
            }
            Effect::Doubt(table, cause, why) => target.mark(&table, cause, || format!("{why} ({file}:{offset})")),
            Effect::Unlogged(what) => {
                tracing::warn!("{file}:{offset}: {what}");
                self.metrics.unlogged_changes.inc();
            }
        }
        Ok(())
    }

    fn rows(
        &mut self,
        transaction: &Transaction,
        origin: &Origin<'_>,
        mut split: Option<&mut Split>,
        left_out: &[TableName],
        target: &mut Target<'_>,
    ) -> Result<(), Trouble> {
        let takes_all = left_out.is_empty() && target.takes_all();
        let mut map = CurrentMap::Planned(None);
        let mut foreseen: Option<Foreseen> = None;
        let outcome = transaction.rows.for_each(|item| {
            let (kind, offset, body) = match item {
                Item::Rows { kind, offset, body } => (kind, offset, body),
                Item::Map(bytes) => {
                    let is_taken = |table: TableName| target.takes(&table) && !left_out.contains(&table);
                    let is_taken = takes_all || table_of(bytes).is_none_or(is_taken);
                    map = if is_taken { self.look_up(bytes, transaction) } else { CurrentMap::Planned(None) };
                    return Ok(());
                }
            };
            if let CurrentMap::Planned(None) = map {
                return Ok(());
            }
            let origin = Origin { offset: transaction.offset_of(offset), ..*origin };
            let event = RowsEvent::parse(kind, body).map_err(|why| source::damaged(origin.file, origin.offset, why))?;
            if let CurrentMap::Unplanned(bytes) = &map {
                let logged = LoggedMap { bytes, transaction, event: &event };
                let foreseen = foreseen.get_or_insert_default();
                if !foreseen.has(bytes) {
                    self.maps.foresee(&logged, foreseen)?;
                    let is_taken = |table: TableName| target.takes(&table) && !left_out.contains(&table);
                    foresee(&mut self.maps, transaction, |map| table_of(map).is_some_and(is_taken), foreseen)?;
                }
                map = CurrentMap::Planned(self.plan_map(&logged, foreseen, target)?);
            }
            let CurrentMap::Planned(Some(plan)) = &map else { return Ok(()) };
            let repeats = split.as_ref().map_or(0, |split| split.repeats(&plan.name));
            let rows = self.event(plan, &event, &origin, repeats, target)?;
            if let Some(split) = &mut split {
                split.note_read(&plan.name, rows);
                self.make_room(split, target)?;
            }
            Ok(())
        });
        outcome.map_err(|error| Trouble { table: map.table(), error })
    }

    fn look_up(&mut self, map: &[u8], transaction: &Transaction) -> CurrentMap {
        let Some(plan) = self.maps.get(map, transaction.dialect) else { return CurrentMap::Unplanned(map.to_vec()) };
        self.metrics.map_hits.inc();
        CurrentMap::Planned(plan)
    }

    fn plan_map(
        &mut self,
        map: &LoggedMap<'_>,
        foreseen: &mut Foreseen,
        target: &mut Target<'_>,
    ) -> Result<Option<Rc<Plan>>> {
        self.metrics.map_misses.inc();
        let plan = self.maps.plan_map(map, foreseen, target.batcher.checkpoint().added_defaults())?;
        if let Some(plan) = &plan {
            target.batcher.checkpoint_mut().forget_defaults(&plan.table.name, |_| true);
            self.note_rows_of(&plan.table.name, target);
            if self.maps.has_unexpected_key(&plan.table) {
                target.mark(&plan.table.name, Cause::Alter, || "an ALTER changed its key for a while".into());
            }
        }
        self.metrics.map_entries.set(self.maps.count() as i64);
        Ok(plan)
    }

    /// A table that has rows is not gone, even if its CREATE was never read. A later one must not empty its topic.
    fn note_rows_of(&self, table: &TableName, target: &mut Target<'_>) {
        if target.batcher.checkpoint_mut().forget_dropped(&gone::table(&self.config, table)) {
            target.mark(table, Cause::Truncate, || {
                "it was dropped, and made again where the log does not show it".into()
            });
        }
    }

    /// Returns the number of rows. The first `repeats` have been published before.
    fn event(
        &mut self,
        plan: &Rc<Plan>,
        event: &RowsEvent<'_>,
        origin: &Origin<'_>,
        repeats: u64,
        target: &mut Target<'_>,
    ) -> Result<u64> {
        let mut completed = None;
        if !event.holds_all_columns() && !plan.needed_columns().all(|column| event.holds_column(column)) {
            completed = Some(self.maps.complete(plan, event, origin)?);
        }
        let table = &plan.table.name;
        if let Form::Outbox(_) = plan.form {
            let is_to_be_copied = target.copier.progress().is_some_and(|progress| progress.owes(table));
            self.emitter.sent_events().expect(plan, is_to_be_copied);
        }
        self.emitter.begin_event(table, origin);
        let mut rows = EventRows::new(table, repeats, origin, &mut self.maps, target);
        if let Some(completed) = completed {
            completed.for_each(|row| rows.publish(&mut self.emitter, completed.plan(), row))?;
            return Ok(rows.count());
        }
        let damaged = |why| source::damaged(origin.file, origin.offset, why).at(&plan.name);
        let mut splitter = plan.split(event).map_err(damaged)?;
        while let Some(row) = splitter.next_row().map_err(damaged)? {
            rows.publish(&mut self.emitter, plan, row)?;
        }
        Ok(rows.count())
    }

    /// Between two events of a transaction that is alone: passes its records on, or commits them as a part.
    fn make_room(&self, split: &mut Split, target: &mut Target<'_>) -> Result<()> {
        allow(Duration::ZERO);
        let bytes = target.batcher.transaction_bytes();
        if bytes >= self.config.kafka.split_transaction_bytes() {
            return target.commit_part(split);
        }
        if self.stop.load(Relaxed) && bytes > FINISHED_FOR_A_STOP_BYTES {
            return Err(Kind::Fenced.error("a large transaction is left for the next start"));
        }
        target.batcher.relieve()
    }

    /// For rows that come from SELECT.
    pub fn plan_table(&mut self, table: &Table, batcher: &mut Batcher) -> Result<Plan> {
        let plan = self.maps.plan_table(table, batcher.checkpoint().added_defaults())?;
        batcher.checkpoint_mut().forget_defaults(&table.name, |_| true);
        Ok(plan)
    }

    pub fn is_prepared(&self, table: &TableName) -> bool {
        self.maps.is_prepared(table)
    }

    pub fn end_copies(&mut self) {
        self.emitter.sent_events().clear();
    }

    pub fn has_topic(&self, table: &TableName) -> Result<bool> {
        self.maps.has_topic(table)
    }

    /// For records that are in no transaction of the log, and stand at `place` in the stream.
    fn begin_unlogged<'a>(&mut self, config: &'a Config, place: &'a Place) -> Origin<'a> {
        self.emitter.begin_transaction(None);
        Origin {
            connector: &config.name,
            flavor: self.maps.flavor(),
            is_snapshot: true,
            commit_micros: now_micros(),
            server_id: 0,
            gtid: None,
            file: &place.file,
            offset: place.offset,
            thread: None,
        }
    }

    /// Returns the number of rows that were published.
    pub fn copy(&mut self, table: &TableName, work: &Work, place: &Place, target: &mut Target<'_>) -> Result<u64> {
        if let Work::Begin { .. } = work {
            target.repairer.abandon(|repaired| repaired == table);
            self.note_rows_of(table, target);
        }
        let origin = self.begin_unlogged(target.config, place);
        let mut out = Outlet { origin: &origin, maps: &mut self.maps, batch: target.batcher.batch() };
        match work {
            Work::Chunk(chunk) => {
                self.emitter.begin_event(table, &origin);
                return chunk.for_each_current(|plan, change| self.emitter.change(plan, change, 0, &mut out));
            }
            Work::Begin { is_keyless: true, .. } if out.maps.has_topic(table)? => {
                if self.emitter.truncate(table, &mut out)?.is_err() {
                    tracing::warn!("{table} has no key and its topic gets no truncate, so its rows may come twice");
                }
            }
            Work::Begin { .. } | Work::End => {}
        }
        Ok(0)
    }

    pub fn correct(
        &mut self,
        plan: &Plan,
        corrections: &[Correction],
        place: &Place,
        target: &mut Target<'_>,
    ) -> Result<()> {
        let origin = self.begin_unlogged(target.config, place);
        for alike in corrections.chunk_by(|one, other| one.mismatch == other.mismatch) {
            let origin = Origin { is_snapshot: alike[0].mismatch.op() == Op::Read, ..origin };
            self.emitter.begin_event(&plan.table.name, &origin);
            let mut out = Outlet { origin: &origin, maps: &mut self.maps, batch: target.batcher.batch() };
            for correction in alike {
                if !self.emitter.correction(plan, correction, &mut out)? {
                    target.repairer.note_dead_letter();
                }
            }
        }
        Ok(())
    }

    pub fn heartbeat(&mut self, batcher: &mut Batcher) -> Result<()> {
        extras::heartbeat(self.maps.channel(ExtraTopic::Heartbeats)?, &self.config.name, now_micros(), batcher.batch());
        batcher.end_transaction(None);
        Ok(())
    }
}
