//! Hands batches to Kafka, and commits them with their checkpoint.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::commit_policy::CommitPolicy;
use super::queue::{Queue, Queued};
use crate::avro::Op;
use crate::config::Config;
use crate::error::Result;
use crate::metrics::Metrics;
use crate::records::{Batch, Tally};
use crate::runtime::{allow, now_micros};
use crate::sink::{Checkpoint, Producer};

const LONGEST_WAIT: Duration = Duration::from_millis(200);
/// Batches wait for their commit until they have this size together.
const MAX_WAITING_BYTES: usize = 128 << 10;

pub struct Writer {
    producer: Producer,
    queue: Arc<Queue>,
    metrics: Arc<Metrics>,
    policy: CommitPolicy,
    /// As of the last boundary.
    checkpoint: Checkpoint,
    as_of_micros: Option<i64>,
    listeners: Vec<Sender<()>>,
    /// Sent with the commit, small batches share one round of requests. Sent at once, they would begin a transaction
    /// while the broker still ends the last one, and librdkafka would pause for 20 ms.
    waiting: Vec<Batch>,
    /// Without transactions a record is visible as soon as it is sent, and must not wait.
    is_transactional: bool,
    /// What is sent and not yet committed, by the tables' labels.
    tallies: HashMap<Arc<str>, Tally>,
}

impl Writer {
    pub fn new(
        producer: Producer,
        queue: &Arc<Queue>,
        config: &Config,
        metrics: &Arc<Metrics>,
        committed: Checkpoint,
    ) -> Self {
        Self {
            producer,
            queue: queue.clone(),
            metrics: metrics.clone(),
            policy: CommitPolicy::new(config, Instant::now()),
            checkpoint: committed,
            as_of_micros: None,
            listeners: Vec::new(),
            waiting: Vec::new(),
            is_transactional: config.is_transactional(),
            tallies: HashMap::default(),
        }
    }

    /// Ends when the queue is closed. A source transaction that is then unfinished is aborted.
    pub fn run(mut self) -> Result<()> {
        loop {
            let wait = self.policy.due().map_or(LONGEST_WAIT, |due| due.saturating_duration_since(Instant::now()));
            match self.queue.pop(wait.min(LONGEST_WAIT)) {
                Ok(Some(queued)) => self.accept(queued)?,
                Ok(None) => {
                    if wait >= LONGEST_WAIT {
                        self.queue.drop_spares();
                    }
                    self.producer.require_no_failure()?;
                }
                Err(_closed) if self.policy.has_work() => return self.commit(),
                Err(_closed) => return Ok(()),
            }
            if self.policy.due().is_some_and(|due| due <= Instant::now()) {
                self.commit()?;
            }
        }
    }

    fn accept(&mut self, Queued { batch, boundary }: Queued) -> Result<()> {
        // An abort of the transaction that begins here must not take earlier ones with it.
        if boundary.is_none() && self.policy.has_work() {
            self.commit()?;
        }
        if !batch.is_empty() {
            let bytes = batch.size();
            self.waiting.push(batch);
            if !self.is_transactional || self.waiting.iter().map(Batch::size).sum::<usize>() >= MAX_WAITING_BYTES {
                self.send_waiting()?;
            }
            allow(Duration::ZERO);
            self.policy.note_records(Instant::now(), bytes, self.producer.uncommitted_partitions());
        }
        let Some(boundary) = boundary else {
            self.policy.note_part();
            return Ok(());
        };
        self.policy.note_boundary(boundary.pace, boundary.checkpoint != self.checkpoint);
        self.checkpoint = boundary.checkpoint;
        self.listeners.extend(boundary.listener);
        self.as_of_micros = self.as_of_micros.max(boundary.as_of_micros);
        if !self.policy.has_records() {
            self.report_lag();
        }
        Ok(())
    }

    fn send_waiting(&mut self) -> Result<()> {
        let batches = std::mem::take(&mut self.waiting);
        self.producer.send(batches.iter().flat_map(Batch::messages))?;
        for (route, tally) in batches.iter().flat_map(Batch::tallies) {
            for (sum, more) in self.tallies.entry(route.label.clone()).or_default().iter_mut().zip(tally) {
                sum.rows += more.rows;
                sum.bytes += more.bytes;
            }
        }
        for batch in batches {
            self.queue.recycle(batch);
        }
        Ok(())
    }

    fn commit(&mut self) -> Result<()> {
        let began = Instant::now();
        self.send_waiting()?;
        self.producer.commit(&self.checkpoint)?;
        self.policy.note_commit(Instant::now());
        for listener in self.listeners.drain(..) {
            let _abandoned = listener.send(());
        }
        self.metrics.commit_duration.observe(began.elapsed().as_secs_f64());
        self.metrics.checkpoint_micros.store(now_micros(), Relaxed);
        self.report_lag();
        for (table, tally) in self.tallies.drain() {
            for (op, volume) in Op::ALL.into_iter().zip(tally).filter(|(_, volume)| volume.rows > 0) {
                self.metrics.rows.with_label_values(&[&*table, op.code()]).inc_by(volume.rows);
                self.metrics.bytes.with_label_values(&[&*table, op.code()]).inc_by(volume.bytes);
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
