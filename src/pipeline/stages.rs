//! The stages between the stream and the queue, wired together. They do no I/O of their own, so tests can drive them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use foldhash::HashMap;

use super::batcher::Batcher;
use super::publisher::{CopyPlans, Publisher};
use super::queue::Pace;
use super::target::Target;
use super::transactions::{self, Published};
use crate::config::{Config, Pattern};
use crate::copy::{self, Copier, LogView, RepairStep, Repairer, Trouble};
use crate::error::{Error, Kind, Result};
use crate::metrics::Metrics;
use crate::sink::signal::Request;
use crate::sink::{Checkpoint, CopyJob, TableStates};
use crate::source::{Bookmark, Place, Transaction};
use crate::table::TableName;

/// For a stage that must be looked at again soon, without spinning.
pub const SHORTEST_WAIT: Duration = Duration::from_millis(1);

/// What `Stages` wires.
pub struct Parts {
    pub publisher: Publisher,
    pub copier: Copier,
    pub repairer: Repairer,
    pub batcher: Batcher,
}

pub struct Stages {
    config: Arc<Config>,
    metrics: Arc<Metrics>,
    parts: Parts,
    /// As the metrics have them.
    reported: Arc<TableStates>,
    /// Tables that were released while their copy or repair was still to be done, and since when they had been held.
    held_since: HashMap<TableName, i64>,
}

fn listed(patterns: &[Pattern]) -> String {
    patterns.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
}

impl Stages {
    pub fn new(config: &Arc<Config>, metrics: &Arc<Metrics>, mut parts: Parts) -> Self {
        let reported = parts.batcher.checkpoint().states().clone();
        parts.copier.pause(reported.held_tables());
        let stages =
            Self { config: config.clone(), metrics: metrics.clone(), parts, reported, held_since: HashMap::default() };
        stages.report_states();
        stages
    }

    pub fn checkpoint(&self) -> &Checkpoint {
        self.parts.batcher.checkpoint()
    }

    fn open<'a>(&'a mut self, bookmark: &'a Bookmark) -> (&'a mut Publisher, Target<'a>) {
        let Parts { publisher, copier, repairer, batcher } = &mut self.parts;
        (publisher, Target { config: &self.config, batcher, copier, repairer, bookmark, catching_up: None })
    }

    /// `bookmark` is the one before it. `pass` must follow.
    pub fn transaction(&mut self, transaction: &Transaction, bookmark: &Bookmark) -> Result<()> {
        let (publisher, mut target) = self.open(bookmark);
        transactions::publish(publisher, transaction, &mut target).map(drop)
    }

    /// The stream has come to `bookmark`, and has passed all that the database had committed at `as_of_micros`.
    pub fn pass(&mut self, bookmark: &Bookmark, as_of_micros: Option<i64>) -> Result<()> {
        self.parts.batcher.end_transaction(as_of_micros);
        self.commit_new_states(bookmark)?;
        if self.parts.batcher.is_full() {
            self.parts.batcher.flush(bookmark)?;
        }
        Ok(())
    }

    /// Call it between transactions. People look for a table's state in the checkpoint, so it goes there at once.
    fn commit_new_states(&mut self, bookmark: &Bookmark) -> Result<()> {
        let states = self.parts.batcher.checkpoint().states();
        if Arc::ptr_eq(states, &self.reported) {
            return Ok(());
        }
        let is_news = !states.read_like(&self.reported);
        self.reported = states.clone();
        if !is_news {
            return Ok(());
        }
        self.report_states();
        self.parts.repairer.look_again();
        self.parts.batcher.end_and_flush(bookmark, Pace::Now)
    }

    fn report_states(&self) {
        let metrics = &self.metrics;
        let states = &self.reported;
        metrics.table_state.reset();
        let show = |table: Option<&TableName>, state: &str, cause: &str| {
            let table = table.map_or("*".into(), ToString::to_string);
            let table = if self.config.http.table_labels { table.as_str() } else { "" };
            metrics.table_state.with_label_values(&[table, state, cause]).set(1);
        };
        for (table, doubt) in states.doubts() {
            show(table, "suspect", &doubt.cause.label());
        }
        for held in states.held() {
            show(Some(&held.table), "held", &held.cause);
        }
        metrics.suspect_tables.set(states.doubts().count() as i64);
        metrics.held_tables.set(states.held().len() as i64);
        let oldest = states.doubts().map(|(_, doubt)| doubt.since).min();
        metrics.suspect_since_micros.store(oldest.unwrap_or(0).saturating_mul(1_000_000), Relaxed);
    }

    pub fn flush(&mut self, bookmark: &Bookmark) -> Result<()> {
        self.parts.batcher.flush(bookmark)
    }

    /// How long the stream may be waited for, if there is a limit.
    pub fn patience(&self, place: &Place) -> Option<Duration> {
        if self.parts.batcher.is_dirty() {
            return Some(Duration::ZERO);
        }
        if self.parts.repairer.is_throttled() {
            return Some(SHORTEST_WAIT);
        }
        let is_prepared = |table: &_| self.parts.publisher.is_prepared(table);
        self.parts.copier.patience(place, is_prepared)
    }

    /// Whether a copy or a repair is due that does not wait for a person.
    pub fn has_work(&self) -> bool {
        self.parts.copier.has_work() || !self.parts.repairer.is_idle()
    }

    /// Why a connector that has done all it can has not caught up.
    pub fn shortfall(&self) -> Option<Error> {
        let held = self.checkpoint().states().held();
        let Some(first) = held.first() else { return self.parts.repairer.failure().cloned() };
        let others = if held.len() > 1 { format!(", as are {} more", held.len() - 1) } else { String::new() };
        let (cause, fix) = first.reason.split_once("; fix: ").unwrap_or((&first.reason, "see `rowcast status`"));
        Some(Kind::Setup.error(format!("{} is held{others}", first.table)).cause(cause).fix(fix))
    }

    /// Takes the open transaction's records back, and holds the table if the others can go on without it.
    fn hold(&mut self, trouble: Trouble, bookmark: &Bookmark) -> Result<()> {
        let (_, mut target) = self.open(bookmark);
        let (table, error) = target.confine(trouble)?;
        target.batcher.abandon();
        target.hold(&table, &error);
        if let Some(since) = self.held_since.remove(&table) {
            self.parts.batcher.checkpoint_mut().change_states(|states| states.backdate_hold(&table, since));
        }
        Ok(())
    }

    /// Call it between transactions. Publishes at most one chunk.
    pub fn copy(&mut self, log: LogView<'_>, bookmark: &Bookmark) -> Result<()> {
        if self.parts.copier.progress().is_none() {
            return Ok(());
        }
        if let Err(trouble) = self.publish_chunk(log, bookmark) {
            self.hold(trouble, bookmark)?;
        }
        self.parts.copier.open_tables(log);
        if self.parts.copier.take_news() {
            self.commit_copy(bookmark)?;
        }
        self.commit_new_states(bookmark)
    }

    fn publish_chunk(&mut self, log: LogView<'_>, bookmark: &Bookmark) -> Result<(), Trouble> {
        let (publisher, mut target) = self.open(bookmark);
        let mut plans = CopyPlans { publisher, batcher: target.batcher };
        let Some((table, work)) = target.copier.next_work(log, &mut plans)? else { return Ok(()) };
        target.batcher.flush(bookmark)?;
        let rows = publisher.copy(&table, &work, log.place, &mut target).map_err(|error| Trouble::of(&table, error))?;
        let published = copy::Published { rows, bytes: target.batcher.transaction_bytes() };
        Ok(target.copier.finish(&table, work, published, log)?)
    }

    fn commit_copy(&mut self, bookmark: &Bookmark) -> Result<()> {
        let Parts { publisher, copier, repairer, batcher } = &mut self.parts;
        if copier.progress().is_none() {
            publisher.end_copies();
        }
        if let Some((tables, rows)) = copier.remaining() {
            self.metrics.tables_to_copy.set(tables as i64);
            self.metrics.rows_to_copy.set(rows as i64);
        }
        if let Some(progress) = copier.progress() {
            self.metrics.rows_copied.store(progress.rows_copied() as i64, Relaxed);
        }
        repairer.look_again();
        batcher.checkpoint_mut().set_copy(copier.progress());
        batcher.end_and_flush(bookmark, if copier.progress().is_some() { Pace::Backlog } else { Pace::Now })
    }

    /// Call it between transactions. `looks_for_more` has it also begin a repair that time has made due.
    pub fn repair(&mut self, log: LogView<'_>, bookmark: &Bookmark, looks_for_more: bool) -> Result<()> {
        if let Some((table, step)) = self.parts.repairer.next_step(log)
            && let Err(error) = self.take_repair_step(step, log.place, bookmark)
        {
            self.end_failed_repair(Trouble::of(&table, error), bookmark)?;
        }
        let Parts { repairer, batcher, .. } = &mut self.parts;
        if !repairer.is_running() && (looks_for_more || !repairer.is_idle()) {
            repairer.begin_next(batcher.checkpoint_mut(), log)?;
            let checkpoint = batcher.checkpoint();
            self.held_since.retain(|table, _| {
                checkpoint.states().suspect(table).is_some() || checkpoint.copy().is_some_and(|copy| copy.owes(table))
            });
        }
        self.commit_new_states(bookmark)
    }

    fn take_repair_step(&mut self, step: RepairStep, place: &Place, bookmark: &Bookmark) -> Result<()> {
        let (publisher, mut target) = self.open(bookmark);
        match step {
            RepairStep::Commit(done) => target.batcher.end_and_tell(bookmark, Pace::Now, Some(done))?,
            RepairStep::Plan(shape, answer) => {
                let mut plan = None;
                if !shape.is_empty || publisher.has_topic(&shape.table.name)? {
                    plan = Some(Arc::new(publisher.plan_table(&shape.table, target.batcher)?));
                }
                let _abandoned = answer.send(plan);
            }
            RepairStep::Publish(plan, corrections, listener) => {
                publisher.correct(&plan, &corrections, place, &mut target)?;
                target.batcher.end_and_tell(bookmark, Pace::Live, listener)?;
            }
            // A value that cannot be published would stop the stream too.
            RepairStep::End(Err(error)) if error.kind() == Kind::Record => return Err(error),
            RepairStep::End(ending) => {
                if let Some(table) = target.repairer.conclude(ending, target.batcher.checkpoint_mut()) {
                    target.copier.copy_again(&table);
                    target.batcher.checkpoint_mut().set_copy(target.copier.progress());
                }
            }
        }
        Ok(())
    }

    /// A repair never stops the connector.
    fn end_failed_repair(&mut self, trouble: Trouble, bookmark: &Bookmark) -> Result<()> {
        match self.hold(trouble, bookmark) {
            Err(error) if !error.kind().is_transient() => {
                self.parts.batcher.abandon();
                self.parts.repairer.conclude(Err(error), self.parts.batcher.checkpoint_mut());
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// For a held table that is about to be tried again.
    pub fn forget_plans(&mut self, table: &TableName) {
        self.parts.publisher.forget(table);
    }

    /// Publishes a held table's part of a transaction that the stream, which is at `bookmark`, has passed.
    /// `advance_held` must follow, unless the table is still held.
    pub fn catch_up(&mut self, table: &TableName, transaction: &Transaction, bookmark: &Bookmark) -> Result<Published> {
        let (publisher, target) = self.open(bookmark);
        let published =
            transactions::publish(publisher, transaction, &mut Target { catching_up: Some(table), ..target })?;
        if published == Published::Stalled {
            self.pass(bookmark, None)?;
        }
        Ok(published)
    }

    pub fn advance_held(&mut self, table: &TableName, own: &Bookmark, bookmark: &Bookmark) -> Result<()> {
        self.parts.batcher.checkpoint_mut().change_states(|states| states.advance_hold(table, own));
        self.pass(bookmark, None)
    }

    /// The table goes on with the stream. `gap` is why the changes that it still lacks cannot be read.
    pub fn release(&mut self, table: &TableName, gap: Option<&Error>, bookmark: &Bookmark) -> Result<()> {
        self.held_since.extend(self.reported.hold_of(table).map(|held| (table.clone(), held.since)));
        let (_, mut target) = self.open(bookmark);
        match gap {
            Some(error) => target.mark_gap(Some(table), error),
            None => tracing::info!("{table} has caught up, and is no longer held"),
        }
        target.release(table);
        self.pass(bookmark, None)
    }

    /// `requests` are all those of the signal topic, with their offsets, and `end` is the offset after them.
    pub fn take_requests(&mut self, requests: Vec<(i64, Request)>, end: i64, bookmark: &Bookmark) -> Result<()> {
        let Parts { copier, repairer, batcher, .. } = &mut self.parts;
        let unread = batcher.checkpoint_mut().take_requests(end);
        if unread.is_empty() {
            return Ok(());
        }
        let captured = self.config.source.filter();
        for (_, request) in requests.into_iter().filter(|(offset, _)| unread.contains(offset)) {
            match request {
                Request::Snapshot(tables) => {
                    tracing::info!("asked to copy {}", listed(&tables));
                    copier.add_job(CopyJob::of(captured.only(tables)));
                }
                Request::Repair(tables) => {
                    tracing::info!("asked to repair {}", listed(&tables));
                    let tables = captured.only(tables);
                    // A comparison that is under way may have passed the rows that the request is about.
                    repairer.abandon(|table| tables.captures(table));
                    repairer.list_again();
                    repairer.look_again();
                    batcher.checkpoint_mut().change_states(|states| states.add_request(tables));
                }
                Request::RestoreRule { .. } | Request::RuleRestored { .. } | Request::HasOutbox => {}
            }
        }
        batcher.checkpoint_mut().set_copy(copier.progress());
        batcher.end_and_flush(bookmark, Pace::Now)
    }

    pub fn heartbeat(&mut self) -> Result<()> {
        self.parts.publisher.heartbeat(&mut self.parts.batcher)
    }

    /// `topic_bytes` is what Kafka's clients hold.
    pub fn is_cache_full(&self, topic_bytes: usize) -> bool {
        self.parts.publisher.held_bytes() + topic_bytes > self.config.source.table_cache_bytes()
    }

    /// For a session that is to end soon. False while there is work that a new one would have to begin again.
    pub fn wind_down(&mut self) -> bool {
        self.parts.copier.stop_reading_ahead();
        !self.parts.copier.would_repeat() && !self.parts.repairer.is_running()
    }
}
