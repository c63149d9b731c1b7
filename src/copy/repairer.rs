//! The session's side of repairs: it runs one at a time, and says what has become of its table.
//!
//! A worker's differences are right as of the last commit that it waited for. From that commit on, the keys that the
//! stream publishes are noted here, and their differences are dropped. What is left is still true at its place in the
//! stream. Nothing of a repair is in the checkpoint but its table's mark, which goes with the last record: after a
//! kill the table is compared again, and what was committed no longer differs.

use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::time::Instant;

use foldhash::HashSet;

use super::agenda::{Agenda, Job, Next, too_large};
use super::compare::{Tally, key_identity};
use super::conclusion::Conclusion;
use super::readers::LogView;
use super::repair_worker::{Ask, Ending, Worker};
use super::throttle::Throttle;
use crate::config::Config;
use crate::error::{Error, Result};
use crate::maps::Plan;
use crate::metrics::Metrics;
use crate::records::Correction;
use crate::runtime::Alarm;
use crate::sink::{Cause, Checkpoint, Doubt, Purpose, Sweep, TableStates, now_seconds};
use crate::source::snapshot::{Lister, Shape};
use crate::table::TableName;

/// About 18 MB. Past this the repair ends, and the next has only the rest to do.
const MAX_NOTED_KEYS: usize = 1_800_000;

/// What the session is to do for the repair of a table.
pub enum RepairStep {
    /// Commit all that has been published, and then send.
    Commit(Sender<()>),
    Plan(Arc<Shape>, Sender<Option<Arc<Plan>>>),
    /// The sender, if there is one, is to be told once they have been committed.
    Publish(Arc<Plan>, Vec<Correction>, Option<Sender<()>>),
    /// Pass it to `Repairer::conclude`.
    End(Result<Ending>),
}

struct Running {
    job: Job,
    worker: Worker,
    began: Instant,
    /// An ask that the stream has not come far enough for.
    waiting: Option<Ask>,
    /// Hashes of the keys that have been published since the worker's last commit.
    noted_keys: Option<HashSet<u64>>,
    throttle: Throttle,
    published: Tally,
    has_dead_letters: bool,
    /// What has put the table in doubt again since the repair began.
    new_doubt: Option<Doubt>,
}

enum Listing {
    NotAsked,
    Asked(Lister),
    Known(Vec<TableName>),
}

pub struct Repairer {
    config: Arc<Config>,
    metrics: Arc<Metrics>,
    wake: Arc<Alarm>,
    agenda: Agenda,
    listing: Listing,
    running: Option<Running>,
    is_idle: bool,
    /// The last that kept a table from being repaired.
    failure: Option<(TableName, Error)>,
}

impl Repairer {
    /// `is_hurried`: the connector is to end once it has caught up.
    pub fn new(config: &Arc<Config>, metrics: &Arc<Metrics>, wake: &Arc<Alarm>, is_hurried: bool) -> Self {
        Self {
            config: config.clone(),
            metrics: metrics.clone(),
            wake: wake.clone(),
            agenda: Agenda::new(config, is_hurried),
            listing: Listing::NotAsked,
            running: None,
            is_idle: false,
            failure: None,
        }
    }

    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }

    /// Whether nothing was due at the last call of `begin_next`, and nothing has been marked since.
    pub fn is_idle(&self) -> bool {
        self.is_idle
    }

    pub fn failure(&self) -> Option<&Error> {
        self.failure.as_ref().map(|(_, error)| error)
    }

    /// Something may have become due.
    pub fn look_again(&mut self) {
        self.is_idle = false;
    }

    /// A new sweep needs the tables as they are now.
    pub fn list_again(&mut self) {
        self.listing = Listing::NotAsked;
    }

    /// `table` is `None` for all.
    pub fn note_doubt(&mut self, table: Option<&TableName>, doubt: impl FnOnce() -> Doubt) {
        let is_concerned = |running: &&mut Running| table.is_none_or(|table| *table == running.job.table);
        let Some(running) = self.running.as_mut().filter(is_concerned) else { return };
        match &mut running.new_doubt {
            Some(earlier) => earlier.add(doubt()),
            none => *none = Some(doubt()),
        }
    }

    /// The stream must add the identity of each key of the table that it publishes.
    pub fn keys_to_note(&mut self, table: &TableName) -> Option<&mut HashSet<u64>> {
        let keys = self.running.as_mut().filter(|running| running.job.table == *table)?.noted_keys.as_mut()?;
        (keys.len() <= MAX_NOTED_KEYS).then_some(keys)
    }

    /// The stream has published a transaction.
    pub fn note_change(&mut self) {
        if let Some(running) = &mut self.running {
            running.throttle.note_change(Instant::now());
        }
    }

    /// Whether it waits for a commit, of which nothing will wake the session.
    pub fn is_throttled(&self) -> bool {
        self.running.as_ref().is_some_and(|running| running.throttle.is_waiting())
    }

    pub fn note_dead_letter(&mut self) {
        if let Some(running) = &mut self.running {
            running.has_dead_letters = true;
        }
    }

    /// For DDL, a copy or a hold. The table keeps its mark or its place in a sweep, and so is compared again.
    pub fn abandon(&mut self, is_concerned: impl Fn(&TableName) -> bool) {
        self.running.take_if(|running| is_concerned(&running.job.table));
    }

    /// Starts the repair that is due. None may be running.
    pub fn begin_next(&mut self, checkpoint: &mut Checkpoint, log: LogView<'_>) -> Result<()> {
        self.begin_audit(checkpoint);
        self.take_listing(checkpoint, log)?;
        while self.running.is_none() {
            let tables = if let Listing::Known(tables) = &self.listing { Some(tables.as_slice()) } else { None };
            let next = self.agenda.next(checkpoint, tables, Instant::now());
            self.is_idle = next.is_none();
            match next {
                Some(Next::Compare(job)) => self.start(job),
                Some(Next::PassOver(sweep, table)) => {
                    checkpoint.change_states(|states| self.pass_over(&sweep, &table, states))
                }
                Some(Next::End(sweep)) => checkpoint.change_states(|states| states.end_sweep(&sweep)),
                Some(Next::List) if matches!(self.listing, Listing::NotAsked) => {
                    self.listing =
                        Listing::Asked(Lister::start(&self.config.source, (log.low_watermark)(), &self.wake));
                }
                Some(Next::List) | None => break,
            }
        }
        Ok(())
    }

    fn begin_audit(&mut self, checkpoint: &mut Checkpoint) {
        let Some(interval) = self.config.repair.audit_interval() else { return };
        let states = checkpoint.states();
        let is_under_way = states.sweeps().iter().any(|sweep| sweep.purpose == Purpose::Audit);
        match states.audited_at() {
            None => checkpoint.change_states(|states| states.begin_audit(None)),
            Some(last) if !is_under_way && (now_seconds() - last) as f64 >= interval.as_secs_f64() => {
                tracing::info!("auditing all tables");
                checkpoint.change_states(|states| states.begin_audit(Some(self.config.source.filter())));
                self.list_again();
            }
            Some(_) => {}
        }
    }

    fn take_listing(&mut self, checkpoint: &mut Checkpoint, log: LogView<'_>) -> Result<()> {
        let Listing::Asked(lister) = &mut self.listing else { return Ok(()) };
        let Some(listed) = lister.take(log.place)? else { return Ok(()) };
        let mut tables: Vec<_> = listed.into_iter().map(|(table, _)| table).collect();
        tables.retain(|table| self.config.records.outbox(table).is_none());
        // A request that is still to compare every table in doubt takes that doubt over.
        let sweeps = checkpoint.states().sweeps().to_vec();
        for doubted in sweeps.iter().filter(|sweep| sweep.doubt().is_some() && !self.config.repair.is_auto()) {
            let is_asked_for = |table: &TableName| {
                let mut requests = sweeps.iter().filter(|sweep| sweep.purpose == Purpose::Request);
                requests.any(|request| request.tables.covers(table))
            };
            if tables.iter().filter(|table| doubted.tables.covers(table)).all(is_asked_for) {
                checkpoint.change_states(|states| states.end_sweep(doubted));
            }
        }
        self.listing = Listing::Known(tables);
        Ok(())
    }

    fn pass_over(&self, sweep: &Sweep, table: &TableName, states: &mut TableStates) {
        let doubt = match &sweep.purpose {
            Purpose::Doubt(doubt) => Some(doubt.clone()),
            Purpose::Request => Some(Doubt::new(Cause::Request, "its repair was asked for while it was held")),
            Purpose::Audit => None,
        };
        states.advance_sweep(sweep, table);
        if let Some(doubt) = doubt {
            states.mark(table, doubt, &self.config.source.filter());
        }
    }

    fn start(&mut self, job: Job) {
        tracing::info!("comparing {} with its topic", job.table);
        self.running = Some(Running {
            worker: Worker::start(&self.config, &job, &self.wake),
            job,
            began: Instant::now(),
            waiting: None,
            noted_keys: None,
            throttle: Throttle::default(),
            published: Tally::default(),
            has_dead_letters: false,
            new_doubt: None,
        });
    }

    /// Call it between transactions.
    pub fn next_step(&mut self, log: LogView<'_>) -> Option<(TableName, RepairStep)> {
        let running = self.running.as_mut()?;
        if !running.throttle.may_publish() {
            return None;
        }
        let step = match running.waiting.take().or_else(|| running.worker.next_ask())? {
            _ if running.noted_keys.as_ref().is_some_and(|keys| keys.len() > MAX_NOTED_KEYS) => {
                RepairStep::End(Ok(Ending::Interrupted))
            }
            Ask::Watermark(answer) => {
                let _abandoned = answer.send((log.low_watermark)());
                return None;
            }
            Ask::Commit { place, is_last, done } if *log.place < place => {
                running.waiting = Some(Ask::Commit { place, is_last, done });
                return None;
            }
            Ask::Commit { is_last, done, .. } => {
                running.noted_keys = is_last.then(HashSet::default);
                RepairStep::Commit(done)
            }
            Ask::Plan(shape, answer) => RepairStep::Plan(shape, answer),
            Ask::Publish(plan, mut corrections) => {
                running.drop_overtaken(&mut corrections);
                if corrections.is_empty() {
                    return None;
                }
                for correction in &corrections {
                    self.metrics.repaired_rows.with_label_values(&[correction.mismatch.label()]).inc();
                }
                RepairStep::Publish(plan, corrections, running.throttle.note_batch(Instant::now()))
            }
            Ask::End(ending) => RepairStep::End(ending),
        };
        Some((running.job.table.clone(), step))
    }

    /// Returns the table if it must be copied instead.
    pub fn conclude(&mut self, ending: Result<Ending>, checkpoint: &mut Checkpoint) -> Option<TableName> {
        let running = self.running.take()?;
        let needs_copy = matches!(ending, Ok(Ending::NeedsCopy));
        let copied = needs_copy.then(|| running.job.table.clone());
        checkpoint.change_states(|states| self.settle(running, ending, states));
        copied
    }

    fn settle(&mut self, running: Running, ending: Result<Ending>, states: &mut TableStates) {
        let Running { job, began, published, has_dead_letters, new_doubt, .. } = running;
        let table = &job.table;
        let filter = self.config.source.filter();
        let is_last_attempt = self.agenda.note_attempt(table, began, ending.is_err(), Instant::now());
        let is_passing = ending.as_ref().is_err_and(|error| error.kind().is_transient());
        self.failure.take_if(|(failed, _)| failed == table);
        if let Err(error) = &ending {
            self.failure = Some((table.clone(), error.clone().at(format_args!("the repair of {table}"))));
        }
        let result = match Conclusion::of(&self.config, &job, ending, published) {
            Conclusion::Repaired if has_dead_letters => Conclusion::DeadLetters,
            result => result,
        };
        self.metrics.repairs.with_label_values(&[result.label()]).inc();
        let is_repeated =
            (matches!(result, Conclusion::Unfinished | Conclusion::Copied) || is_passing) && !is_last_attempt;
        let obstacle = match result {
            Conclusion::Equal | Conclusion::Repaired => {
                states.clear(table);
                self.agenda.note_equal(table);
                None
            }
            Conclusion::Differs(found) => {
                states.mark(table, Doubt::new(Cause::Audit, &found), &filter);
                None
            }
            Conclusion::DeadLetters => {
                states.clear(table);
                states.mark(
                    table,
                    Doubt::new(Cause::DeadLetter, "a repair met rows that are too large to publish"),
                    &filter,
                );
                None
            }
            Conclusion::Copied => {
                self.agenda.note_copy(table);
                Some("it has no key, and is copied before it is compared again".to_owned())
            }
            Conclusion::Unfinished => Some("it changed too much while it was compared".to_owned()),
            Conclusion::TooLarge => Some(too_large(&self.config)),
            Conclusion::Failed(why) => Some(why),
        };
        if let Some(sweep) = job.sweep.as_ref().filter(|_| !is_repeated) {
            match (&obstacle, &sweep.purpose) {
                (Some(_), Purpose::Doubt(doubt)) => states.mark(table, doubt.clone(), &filter),
                (Some(_), Purpose::Request) => {
                    states.mark(table, Doubt::new(Cause::Request, "its repair was asked for"), &filter)
                }
                _ => {}
            }
            states.advance_sweep(sweep, table);
        }
        if let Some(doubt) = new_doubt {
            states.mark(table, doubt, &filter);
        }
        if let Some(obstacle) = obstacle {
            states.note_obstacle(table, &obstacle);
        }
    }
}

impl Running {
    /// Counts of rows without a key are not overtaken: the stream only adds to them and takes from them.
    fn drop_overtaken(&mut self, corrections: &mut Vec<Correction>) {
        let Some(noted) = &self.noted_keys else { return };
        corrections.retain(|correction| {
            let is_overtaken = !correction.key.is_empty() && noted.contains(&(key_identity(&correction.key) as u64));
            if !is_overtaken {
                self.published.count(correction.mismatch);
            }
            // The stream's record was under the new key, so the old one is still there.
            self.published.undecided += u64::from(is_overtaken && correction.has_old_key);
            !is_overtaken
        });
    }
}
