//! The thread that compares one table for a repair. Whatever must stand in order with the stream, it asks of the session.

use std::rc::Rc;
use std::sync::mpsc::{self, Receiver, Sender, SyncSender};
use std::sync::{Arc, Weak};

use super::agenda::Job;
use super::compare::{Comparer, Comparison, Follower, Outcome, Progress, Tally};
use crate::config::Config;
use crate::error::{Error, Kind, Result};
use crate::maps::{Form, Plan};
use crate::records::Correction;
use crate::runtime::{self, Alarm};
use crate::sink::Cluster;
use crate::source::snapshot::{Shape, Watermark};
use crate::source::{Inventory, Place};

/// Small enough that other tables' changes do not wait behind it.
const BATCH_BYTES: usize = 64 << 10;
/// Roughly what an envelope adds to its rows.
const ENVELOPE_BYTES: usize = 128;

pub enum Ask {
    Watermark(Sender<Watermark>),
    /// `is_last`: the topic is read no further than this commit, so the session must note the keys that follow it.
    Commit {
        place: Place,
        is_last: bool,
        done: Sender<()>,
    },
    Plan(Arc<Shape>, Sender<Option<Arc<Plan>>>),
    Publish(Arc<Plan>, Vec<Correction>),
    End(Result<Ending>),
}

#[derive(Debug)]
pub enum Ending {
    /// `is_cut`: Kafka has deleted some of the topic's first records.
    Compared {
        tally: Tally,
        is_cut: bool,
    },
    Gone,
    TooLarge,
    Interrupted,
    /// The table has no key, and only a truncate can bring all consumers to one state.
    NeedsCopy,
    /// The table has no key, and for this reason its topic does not tell what consumers hold.
    CannotBeMatched(&'static str),
}

/// Dropping it ends the thread.
pub struct Worker {
    asks: Receiver<Ask>,
    _is_wanted: Arc<()>,
}

impl Worker {
    pub fn start(config: &Arc<Config>, job: &Job, wake: &Arc<Alarm>) -> Self {
        let (sender, asks) = mpsc::sync_channel(1);
        let is_wanted = Arc::new(());
        let mut link =
            Link { asks: sender, wake: wake.clone(), is_wanted: Arc::downgrade(&is_wanted), has_plan: false };
        let config = config.clone();
        let job = job.clone();
        runtime::spawn("repair", move || {
            let ending = work(&config, &job, &mut link);
            let _unheard = link.send(Ask::End(ending));
        });
        Self { asks, _is_wanted: is_wanted }
    }

    pub fn next_ask(&self) -> Option<Ask> {
        self.asks.try_recv().ok()
    }
}

fn work(config: &Arc<Config>, job: &Job, link: &mut Link) -> Result<Ending> {
    // An estimate can be off by half, so a table near the limit is counted as it is read.
    let estimates = Inventory::new(&config.source).estimate_rows(vec![job.table.clone()])?;
    if estimates.iter().any(|(_, rows)| rows / 2 > job.scope.max_rows) {
        return Ok(Ending::TooLarge);
    }
    let comparer = Comparer::new(config, &Rc::new(Cluster::connect(config)?))?;
    Ok(match comparer.compare(&job.table, job.scope, link)? {
        Outcome::Compared(comparison) if needs_copy(&comparison, job)? => Ending::NeedsCopy,
        Outcome::Compared(comparison) if comparison.is_cut && comparison.plan.key.is_none() => {
            Ending::CannotBeMatched("it has no key, and Kafka has deleted its first records")
        }
        Outcome::Compared(comparison) => {
            let tally =
                if job.publishes { publish(&comparison, link) } else { comparison.for_each_difference(|_| Ok(())) }?;
            if tally.skipped > 0 && comparison.plan.key.is_none() && matches!(comparison.plan.form, Form::Flat(_)) {
                return Ok(Ending::CannotBeMatched(
                    "it has no key, and flat records cannot say which row they replace",
                ));
            }
            Ending::Compared { tally, is_cut: comparison.is_cut }
        }
        Outcome::Empty => Ending::Compared { tally: Tally::default(), is_cut: false },
        Outcome::Gone => Ending::Gone,
        Outcome::TooLarge => Ending::TooLarge,
        Outcome::Interrupted => Ending::Interrupted,
    })
}

fn needs_copy(comparison: &Comparison<'_>, job: &Job) -> Result<bool> {
    let plan = &comparison.plan;
    if !job.publishes || plan.key.is_some() || !plan.skipped.is_empty() {
        return Ok(false);
    }
    // Deletes during a copy can leave the topic ambiguous again, and copying for ever would not help.
    Ok(comparison.is_cut || (!job.follows_copy && comparison.is_ambiguous()?))
}

fn publish(comparison: &Comparison<'_>, link: &Link) -> Result<Tally> {
    let mut batch: Vec<Correction> = Vec::new();
    let mut bytes = 0;
    let tally = comparison.for_each_difference(|difference| {
        bytes += difference.correction.size() + ENVELOPE_BYTES;
        batch.push(difference.correction);
        if bytes >= BATCH_BYTES {
            bytes = 0;
            link.send(Ask::Publish(comparison.plan.clone(), std::mem::take(&mut batch)))?;
        }
        Ok(())
    })?;
    if !batch.is_empty() {
        link.send(Ask::Publish(comparison.plan.clone(), batch))?;
    }
    Ok(tally)
}

struct Link {
    asks: SyncSender<Ask>,
    wake: Arc<Alarm>,
    is_wanted: Weak<()>,
    has_plan: bool,
}

fn abandoned() -> Error {
    Kind::Kafka.error("the repair has been abandoned")
}

impl Link {
    fn send(&self, ask: Ask) -> Result<()> {
        self.asks.send(ask).map_err(|_| abandoned())?;
        self.wake.ring();
        Ok(())
    }

    fn ask<T>(&self, question: impl FnOnce(Sender<T>) -> Ask) -> Result<T> {
        let (sender, answer) = mpsc::channel();
        self.send(question(sender))?;
        answer.recv().map_err(|_| abandoned())
    }
}

impl Follower for Link {
    fn watermark(&mut self) -> Result<Watermark> {
        self.ask(Ask::Watermark)
    }

    fn await_published(&mut self, place: &Place) -> Result<()> {
        self.ask(|done| Ask::Commit { place: place.clone(), is_last: self.has_plan, done })
    }

    fn plan(&mut self, shape: &Arc<Shape>) -> Result<Option<Arc<Plan>>> {
        self.has_plan = true;
        self.ask(|plan| Ask::Plan(shape.clone(), plan))
    }

    fn report(&mut self, _: Progress) -> Result<()> {
        self.is_wanted.upgrade().map(drop).ok_or_else(abandoned)
    }
}
