//! The reader's end of the queue. It owns the batch being filled, and the checkpoint that will be committed with it.
//!
//! Records come in transactions; a chunk of a copy counts as one. If one fails, exactly those before it must be
//! committed. A small transaction is therefore cut from the batch again. Any other begins with a flush, and if it
//! fails, nothing more is flushed and the writer aborts whatever part of it has been passed on.

use std::sync::Arc;
use std::sync::mpsc::Sender;

use super::queue::{Boundary, Pace, Queue, Queued};
use crate::error::{Error, Kind, Result};
use crate::records::{Batch, Mark};
use crate::runtime::now_micros;
use crate::sink::Checkpoint;
use crate::source::Bookmark;

const BATCH_BYTES: usize = 256 << 10;

/// Passing part of a transaction on costs a commit, so one is held until it has this size.
const HOLD_BYTES: usize = 8 << 20;

/// Changes younger than this are not a backlog.
const LIVE_MICROS: i64 = 2_000_000;

pub struct Batcher {
    queue: Arc<Queue>,
    batch: Batch,
    /// Its bookmark is only set at a flush.
    checkpoint: Checkpoint,
    as_of_micros: Option<i64>,
    /// Where the last whole transaction ended.
    mark: Mark,
    /// Where the last whole event ended, of a transaction that has been passed on in part.
    event_mark: Mark,
    listener: Option<Sender<()>>,
    is_dirty: bool,
    /// Of the open transaction, since the last boundary.
    passed_on_bytes: usize,
}

pub fn writer_ended() -> Error {
    Kind::Kafka.error("the writer has ended")
}

impl Batcher {
    pub fn new(queue: &Arc<Queue>, checkpoint: Checkpoint) -> Self {
        Self {
            queue: queue.clone(),
            batch: Batch::default(),
            checkpoint,
            as_of_micros: None,
            mark: Mark::default(),
            event_mark: Mark::default(),
            listener: None,
            is_dirty: false,
            passed_on_bytes: 0,
        }
    }

    #[inline]
    pub fn batch(&mut self) -> &mut Batch {
        &mut self.batch
    }

    pub fn checkpoint(&self) -> &Checkpoint {
        &self.checkpoint
    }

    /// A change that must not outlive a failure of its transaction may only be made after a flush.
    pub fn checkpoint_mut(&mut self) -> &mut Checkpoint {
        &mut self.checkpoint
    }

    /// Whether there is anything to flush, if only a later position.
    pub fn is_dirty(&self) -> bool {
        self.is_dirty
    }

    pub fn is_full(&self) -> bool {
        self.batch.size() >= BATCH_BYTES
    }

    pub fn end_transaction(&mut self, as_of_micros: Option<i64>) {
        self.mark = self.batch.mark();
        self.is_dirty = true;
        self.as_of_micros = as_of_micros.max(self.as_of_micros);
    }

    /// Sends all whole transactions, and drops what follows them.
    pub fn flush(&mut self, bookmark: &Bookmark) -> Result<()> {
        let is_live = self.as_of_micros.is_some_and(|as_of| now_micros() - as_of < LIVE_MICROS);
        self.flush_at(bookmark, if is_live { Pace::Live } else { Pace::Backlog })
    }

    /// Ends a transaction that did not come from the log, and sends it.
    pub fn end_and_flush(&mut self, bookmark: &Bookmark, pace: Pace) -> Result<()> {
        self.end_transaction(None);
        self.flush_at(bookmark, pace)
    }

    /// As `end_and_flush`. The listener is told once that has been committed.
    pub fn end_and_tell(&mut self, bookmark: &Bookmark, pace: Pace, listener: Option<Sender<()>>) -> Result<()> {
        self.listener = listener;
        self.end_and_flush(bookmark, pace)
    }

    /// Drops the open transaction's records. If some have been passed on, it can drop only those of its last event,
    /// and returns false.
    pub fn abandon(&mut self) -> bool {
        let is_whole = self.passed_on_bytes == 0;
        self.batch.cut_back(if is_whole { self.mark } else { self.event_mark });
        is_whole
    }

    fn flush_at(&mut self, bookmark: &Bookmark, pace: Pace) -> Result<()> {
        if !self.is_dirty {
            return Ok(());
        }
        self.is_dirty = false;
        self.batch.cut_back(self.mark);
        self.mark = Mark::default();
        self.passed_on_bytes = 0;
        self.checkpoint.advance_to(bookmark);
        let boundary = Boundary {
            checkpoint: self.checkpoint.clone(),
            pace,
            as_of_micros: self.as_of_micros.take(),
            listener: self.listener.take(),
        };
        self.send(Some(boundary))
    }

    /// How much a transaction has written that began with a flush.
    pub fn transaction_bytes(&self) -> usize {
        self.passed_on_bytes + self.batch.size()
    }

    /// Keeps a transaction that began with a flush from filling the memory. Call it after each event.
    pub fn relieve(&mut self) -> Result<()> {
        if self.is_full() && self.transaction_bytes() >= HOLD_BYTES {
            self.passed_on_bytes += self.batch.size();
            self.send(None)?;
        }
        self.event_mark = self.batch.mark();
        Ok(())
    }

    fn send(&mut self, boundary: Option<Boundary>) -> Result<()> {
        let mut next = Batch::default();
        if !self.batch.is_empty() {
            next = self.queue.empty_batch();
            next.make_room_like(&self.batch, HOLD_BYTES / 2);
        }
        let batch = std::mem::replace(&mut self.batch, next);
        self.queue.push(Queued { batch, boundary }).map_err(|_closed| writer_ended())
    }
}
