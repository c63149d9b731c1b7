//! Batches from the reader to the writer. It is bounded in bytes, so a slow Kafka slows the reader.

use std::collections::VecDeque;
use std::sync::mpsc::Sender;
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use crate::records::Batch;
use crate::runtime::locked;
use crate::sink::Checkpoint;

/// Enough to keep the reader busy while a transaction commits.
const MAX_BYTES: usize = 4 << 20;
const MAX_SPARE_BYTES: usize = 6 << 20;
const BATCH_OVERHEAD: usize = 4096;

/// How soon what precedes a boundary should be committed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pace {
    /// More is coming, and larger transactions drain it faster.
    Backlog,
    Live,
    Now,
}

/// A point at which the writer may commit.
pub struct Boundary {
    pub checkpoint: Checkpoint,
    pub pace: Pace,
    /// All that the database had committed at this time precedes it.
    pub as_of_micros: Option<i64>,
    /// It is told once this has been committed.
    pub listener: Option<Sender<()>>,
}

pub struct Queued {
    pub batch: Batch,
    /// `None` inside a source transaction.
    pub boundary: Option<Boundary>,
}

pub struct Closed;

#[derive(Default)]
struct State {
    batches: VecDeque<Queued>,
    bytes: usize,
    /// Batches that have been sent. Fresh memory costs a page fault for every few records.
    spares: Vec<Batch>,
    is_closed: bool,
}

#[derive(Default)]
pub struct Queue {
    state: Mutex<State>,
    changed: Condvar,
}

impl Queue {
    pub fn push(&self, queued: Queued) -> Result<(), Closed> {
        let is_full = |state: &mut State| state.bytes >= MAX_BYTES && !state.is_closed;
        let mut state = self.changed.wait_while(locked(&self.state), is_full).unwrap_or_else(PoisonError::into_inner);
        if state.is_closed {
            return Err(Closed);
        }
        state.bytes += queued.batch.size() + BATCH_OVERHEAD;
        state.batches.push_back(queued);
        drop(state);
        self.changed.notify_all();
        Ok(())
    }

    /// What was pushed before the queue was closed still comes out.
    pub fn pop(&self, wait: Duration) -> Result<Option<Queued>, Closed> {
        let is_empty = |state: &mut State| state.batches.is_empty() && !state.is_closed;
        let waited = self.changed.wait_timeout_while(locked(&self.state), wait, is_empty);
        let (mut state, _) = waited.unwrap_or_else(PoisonError::into_inner);
        let Some(queued) = state.batches.pop_front() else {
            return if state.is_closed { Err(Closed) } else { Ok(None) };
        };
        state.bytes -= queued.batch.size() + BATCH_OVERHEAD;
        drop(state);
        self.changed.notify_all();
        Ok(Some(queued))
    }

    pub fn recycle(&self, mut sent: Batch) {
        sent.clear();
        let mut state = locked(&self.state);
        if state.spares.iter().chain([&sent]).map(Batch::room).sum::<usize>() <= MAX_SPARE_BYTES {
            state.spares.push(sent);
        }
    }

    pub fn empty_batch(&self) -> Batch {
        locked(&self.state).spares.pop().unwrap_or_default()
    }

    /// For a quiet stream.
    pub fn drop_spares(&self) {
        locked(&self.state).spares.clear();
    }

    pub fn close(&self) {
        locked(&self.state).is_closed = true;
        self.changed.notify_all();
    }

    pub fn is_closed(&self) -> bool {
        locked(&self.state).is_closed
    }
}
