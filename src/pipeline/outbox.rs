//! The reader's end of the queue: the batch being filled, and the state that will be its checkpoint.
//!
//! Work comes in units, such as a transaction or a chunk of a copy. If one fails, exactly the units before it
//! must be committed. A small unit is therefore cut from the batch again. Any other begins with a flush, and if
//! it fails, nothing more is flushed and the writer aborts whatever part of it has been passed on.

use std::sync::Arc;

use super::batch::{Batch, Mark};
use super::queue::{Boundary, Pace, Parcel, Queue};
use crate::error::{Error, Kind, Result};
use crate::runtime::now_micros;
use crate::sink::Checkpoint;
use crate::source::Bookmark;

const BATCH_BYTES: usize = 256 << 10;

/// Passing part of a unit on costs a commit, so one is held until it has this size.
const HOLD_BYTES: usize = 8 << 20;

/// Changes younger than this are not a backlog.
const LIVE_MICROS: i64 = 2_000_000;

pub struct Outbox {
    queue: Arc<Queue>,
    pub batch: Batch,
    /// Its bookmark is only set at a flush. Only a unit that is alone may change the rest.
    pub state: Checkpoint,
    as_of_micros: Option<i64>,
    /// Where the last whole unit ended.
    mark: Mark,
    is_dirty: bool,
    /// Of the open unit, since the last boundary.
    passed_on_bytes: usize,
}

pub fn writer_ended() -> Error {
    Kind::Kafka.error("the writer has ended")
}

impl Outbox {
    pub fn new(queue: &Arc<Queue>, state: Checkpoint) -> Self {
        let (batch, mark) = Default::default();
        Self { queue: queue.clone(), batch, state, as_of_micros: None, mark, is_dirty: false, passed_on_bytes: 0 }
    }

    /// Whether there is anything to flush, if only a later position.
    pub fn is_dirty(&self) -> bool {
        self.is_dirty
    }

    pub fn is_full(&self) -> bool {
        self.batch.size() >= BATCH_BYTES
    }

    pub fn end_unit(&mut self, as_of_micros: Option<i64>) {
        (self.mark, self.is_dirty) = (self.batch.mark(), true);
        self.as_of_micros = as_of_micros.max(self.as_of_micros);
    }

    /// Sends all whole units, and drops what follows them.
    pub fn flush(&mut self, bookmark: &Bookmark) -> Result<()> {
        let is_live = self.as_of_micros.is_some_and(|as_of| now_micros() - as_of < LIVE_MICROS);
        self.flush_at(bookmark, if is_live { Pace::Live } else { Pace::Backlog })
    }

    pub fn flush_at(&mut self, bookmark: &Bookmark, pace: Pace) -> Result<()> {
        if !std::mem::take(&mut self.is_dirty) {
            return Ok(());
        }
        self.batch.cut_back(std::mem::take(&mut self.mark));
        self.state.bookmark.clone_from(bookmark);
        self.passed_on_bytes = 0;
        let boundary = Boundary { checkpoint: self.state.clone(), pace, as_of_micros: self.as_of_micros.take() };
        self.send(Some(boundary))
    }

    /// How much a unit that is alone has written.
    pub fn unit_bytes(&self) -> usize {
        self.passed_on_bytes + self.batch.size()
    }

    /// Keeps a unit that is alone from filling the memory.
    pub fn relieve(&mut self) -> Result<()> {
        if !self.is_full() || self.unit_bytes() < HOLD_BYTES {
            return Ok(());
        }
        self.passed_on_bytes += self.batch.size();
        self.send(None)
    }

    fn send(&mut self, boundary: Option<Boundary>) -> Result<()> {
        let batch = std::mem::take(&mut self.batch);
        // A buffer that doubles its way up is copied as often.
        self.batch.bytes.reserve(batch.bytes.len().min(2 * BATCH_BYTES) * 9 / 8);
        self.queue.push(Parcel { batch, boundary }).map_err(|_closed| writer_ended())
    }
}
