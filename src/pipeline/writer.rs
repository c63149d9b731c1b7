//! Hands batches to Kafka, and decides when to commit.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::Metrics;
use super::batch::{Batch, Route};
use super::queue::{Pace, Parcel, Queue};
use crate::avro::Op;
use crate::config::Config;
use crate::error::Result;
use crate::runtime::{allow, now_micros};
use crate::sink::{Checkpoint, Producer};

const BACKLOG_INTERVAL: Duration = Duration::from_millis(500);
/// A pause this long ends a backlog.
const LULL: Duration = Duration::from_millis(50);
/// Without transactions a record is visible at once, and a checkpoint only limits the repeats after a crash.
const AT_LEAST_ONCE_INTERVAL: Duration = Duration::from_millis(250);
const POSITION_INTERVAL: Duration = Duration::from_secs(5);
const IDLE_INTERVAL: Duration = Duration::from_secs(30);

/// Rows and bytes, by operation.
type Tally = [(u64, u64); Op::ALL.len()];

pub struct Writer {
    producer: Producer,
    metrics: Arc<Metrics>,
    interval: Duration,
    /// As of the last boundary.
    checkpoint: Checkpoint,
    has_moved: bool,
    as_of_micros: Option<i64>,
    is_inside_transaction: bool,
    pace: Pace,
    /// When the first and the last uncommitted records were sent.
    sent: Option<(Instant, Instant)>,
    committed_at: Instant,
    tallies: HashMap<Arc<str>, Tally>,
}

impl Writer {
    pub fn new(producer: Producer, config: &Config, metrics: &Arc<Metrics>, committed: Checkpoint) -> Self {
        let least = if config.is_transactional() { Duration::ZERO } else { AT_LEAST_ONCE_INTERVAL };
        Self {
            producer,
            metrics: metrics.clone(),
            interval: config.kafka.commit_interval().max(least),
            checkpoint: committed,
            has_moved: false,
            as_of_micros: None,
            is_inside_transaction: false,
            pace: Pace::Backlog,
            sent: None,
            committed_at: Instant::now(),
            tallies: HashMap::default(),
        }
    }

    /// Ends when the queue is closed. A source transaction that is then unfinished is aborted.
    pub fn run(mut self, queue: &Queue) -> Result<()> {
        let longest_wait = Duration::from_millis(200);
        loop {
            let wait = self.due().map_or(longest_wait, |due| due.saturating_duration_since(Instant::now()));
            match queue.pop(wait.min(longest_wait)) {
                Ok(Some(parcel)) => self.accept(parcel)?,
                Ok(None) => self.producer.poll()?,
                Err(_closed) if self.has_work() => return self.commit(),
                Err(_closed) => return Ok(()),
            }
            if self.due().is_some_and(|due| due <= Instant::now()) {
                self.commit()?;
            }
        }
    }

    fn has_work(&self) -> bool {
        !self.is_inside_transaction && (self.sent.is_some() || self.has_moved)
    }

    fn due(&self) -> Option<Instant> {
        let earliest = self.committed_at + self.interval;
        Some(match (self.sent, self.pace) {
            _ if self.is_inside_transaction => return None,
            (_, Pace::Now) => self.committed_at,
            (Some(_), Pace::Live) => earliest,
            (Some((first, last)), Pace::Backlog) => earliest.max((first + BACKLOG_INTERVAL).min(last + LULL)),
            (None, _) => self.committed_at + if self.has_moved { POSITION_INTERVAL } else { IDLE_INTERVAL },
        })
    }

    fn accept(&mut self, Parcel { batch, boundary }: Parcel) -> Result<()> {
        // An abort of the transaction that begins here must not take earlier ones with it.
        if boundary.is_none() && self.has_work() {
            self.commit()?;
        }
        self.send(&batch)?;
        self.is_inside_transaction = boundary.is_none();
        if let Some(boundary) = boundary {
            self.has_moved |= boundary.checkpoint != self.checkpoint;
            self.checkpoint = boundary.checkpoint;
            self.as_of_micros = self.as_of_micros.max(boundary.as_of_micros);
            if self.sent.is_some() || boundary.pace == Pace::Now {
                self.pace = self.pace.max(boundary.pace);
            } else {
                self.report_lag();
            }
        }
        Ok(())
    }

    fn send(&mut self, batch: &Batch) -> Result<()> {
        let (mut run, mut tally): (Option<&Arc<Route>>, _) = (None, Tally::default());
        for item in batch.items() {
            if !run.is_some_and(|route| Arc::ptr_eq(route, item.route)) {
                self.add(run.replace(item.route), std::mem::take(&mut tally));
                self.producer.prepare(item.message.topic)?;
            }
            self.producer.send(item.message)?;
            if let Some(op) = item.counts_as {
                let size = item.message.key.map_or(0, <[u8]>::len) + item.message.value.map_or(0, <[u8]>::len);
                let (rows, bytes) = &mut tally[op as usize];
                (*rows, *bytes) = (*rows + 1, *bytes + size as u64);
            }
        }
        self.add(run, tally);
        if !batch.is_empty() {
            allow(Duration::ZERO);
            let now = Instant::now();
            self.sent.get_or_insert((now, now)).1 = now;
        }
        Ok(())
    }

    fn add(&mut self, route: Option<&Arc<Route>>, tally: Tally) {
        let Some(route) = route else { return };
        for (sum, (rows, bytes)) in self.tallies.entry(route.label.clone()).or_default().iter_mut().zip(tally) {
            *sum = (sum.0 + rows, sum.1 + bytes);
        }
    }

    fn commit(&mut self) -> Result<()> {
        let began = Instant::now();
        self.producer.commit(&self.checkpoint)?;
        (self.sent, self.has_moved, self.pace, self.committed_at) = (None, false, Pace::Backlog, Instant::now());
        self.metrics.commit_duration.observe(began.elapsed().as_secs_f64());
        self.metrics.checkpoint_micros.store(now_micros(), Relaxed);
        self.report_lag();
        for (table, tally) in self.tallies.drain() {
            for (op, (rows, bytes)) in Op::ALL.into_iter().zip(tally).filter(|(_, (rows, _))| *rows > 0) {
                self.metrics.rows.with_label_values(&[&*table, op.code()]).inc_by(rows);
                self.metrics.bytes.with_label_values(&[&*table, op.code()]).inc_by(bytes);
            }
        }
        Ok(())
    }

    fn report_lag(&self) {
        if let Some(as_of) = self.as_of_micros {
            self.metrics.current_as_of_micros.store(as_of, Relaxed);
        }
    }
}
