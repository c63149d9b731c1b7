//! Reads one table's chunks as it is asked to.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender, SyncSender};
use std::time::Duration;

use super::chunk_size::CHUNK_BYTES;
use super::{Bounds, Cursor, Shape, SparesHandle, Watermark};
use crate::config::SourceConfig;
use crate::error::{Error, Result};
use crate::runtime::{self, Alarm};
use crate::source::wire::Row;
use crate::source::{Catalog, Place, Server};
use crate::table::{CopiedRows, TableName};

/// A chunk ends at this size, however few rows it has.
const MAX_CHUNK_BYTES: usize = 8 << 20;

/// A server has one limit on the prepared statements of all its clients. By default that is 16,382.
const AMPLE_STATEMENTS: u64 = 10_000;

pub enum Task {
    Describe,
    /// The next chunk; or, of a table that cannot be read in chunks, all of them.
    Read {
        shape: Arc<Shape>,
        bounds: Bounds,
        /// For the rows.
        memory: Vec<u8>,
        /// It is told beforehand where the chunk will probably end.
        tell_end: Option<Sender<Cursor>>,
    },
}

pub enum Content {
    /// `None` if the table is gone.
    Shape(Option<Arc<Shape>>),
    Rows {
        rows: CopiedRows,
        /// Where the next chunk begins. A table that is read whole has none.
        end: Option<Cursor>,
        is_last: bool,
    },
    /// It counts only if the log shows no schema change that explains it.
    Refusal(Error),
}

pub struct Answer {
    pub content: Content,
    /// Where the log ended after the read, so that all the changes it saw lie before.
    pub high_watermark: Place,
}

/// Dropping it ends the thread at its next answer.
pub struct TableReader {
    tasks: Sender<(Watermark, Task)>,
    answers: Receiver<Result<Answer>>,
}

#[derive(Clone)]
struct Replies {
    answers: SyncSender<Result<Answer>>,
    wake: Arc<Alarm>,
}

impl Replies {
    /// False if nobody listens any more.
    fn send(&self, answer: Result<Answer>) -> bool {
        let is_heard = self.answers.send(answer).is_ok();
        self.wake.ring();
        is_heard
    }
}

impl TableReader {
    pub fn start(source: &Arc<SourceConfig>, table: &TableName, spares: SparesHandle, wake: &Arc<Alarm>) -> Self {
        let (reader, tasks, answers) = Self::unserved();
        let replies = Replies { answers, wake: wake.clone() };
        let source = source.clone();
        let table = table.clone();
        runtime::spawn("snapshot", move || {
            let served = spares.take_or_connect(&source).and_then(|server| {
                let mut worker = Worker { server, table, replies: replies.clone() };
                worker.serve(&tasks).map(|()| worker.server)
            });
            match served {
                Ok(server) => spares.leave(Some(server)),
                Err(error) => {
                    spares.leave(None);
                    replies.send(Err(error));
                }
            }
        });
        reader
    }

    /// A reader, and the other ends of its channels.
    pub fn unserved() -> (Self, Receiver<(Watermark, Task)>, SyncSender<Result<Answer>>) {
        let (tasks, received_tasks) = mpsc::channel();
        let (sent_answers, answers) = mpsc::sync_channel(1);
        (Self { tasks, answers }, received_tasks, sent_answers)
    }

    /// The task begins once SELECT sees all that precedes `low_watermark`.
    pub fn ask(&self, low_watermark: Watermark, task: Task) {
        // If the thread has ended, its error is waiting among the answers.
        let _unheard = self.tasks.send((low_watermark, task));
    }

    pub fn answer(&self) -> Result<Option<Answer>> {
        self.answers.try_recv().ok().transpose()
    }

    pub fn answer_within(&self, wait: Duration) -> Result<Option<Answer>> {
        self.answers.recv_timeout(wait).ok().transpose()
    }
}

struct Worker {
    server: Server,
    table: TableName,
    replies: Replies,
}

impl Worker {
    fn serve(&mut self, tasks: &Receiver<(Watermark, Task)>) -> Result<()> {
        while let Ok((low_watermark, task)) = tasks.recv() {
            let is_abandoned = || matches!(tasks.try_recv(), Err(mpsc::TryRecvError::Disconnected));
            if !low_watermark.await_visible(&mut self.server, is_abandoned)? {
                break;
            }
            let content = match self.perform(task, &low_watermark) {
                Ok(content) => content,
                Err(error) if error.kind().is_transient() => return Err(error),
                Err(error) => Content::Refusal(error),
            };
            if !self.server.connection.is_open() {
                self.server = Server::connect(&self.server.connection.config)?;
            }
            let high_watermark = low_watermark.log_end(&mut self.server)?;
            self.replies.send(Ok(Answer { content, high_watermark }));
        }
        Ok(())
    }

    fn perform(&mut self, task: Task, low_watermark: &Watermark) -> Result<Content> {
        match task {
            Task::Describe => self.describe(),
            Task::Read { shape, bounds, memory, tell_end } if shape.is_chunked() => {
                if let Some(listener) = tell_end
                    && let Some(end) = shape.foresee_end(&mut self.server.connection, &bounds)?
                {
                    let _abandoned = listener.send(end);
                    self.replies.wake.ring();
                }
                self.read_chunk(&shape, bounds, memory)
            }
            Task::Read { shape, bounds, .. } => self.read_whole(&shape, bounds.limit, low_watermark),
        }
    }

    fn describe(&mut self) -> Result<Content> {
        if self.server.variable("max_prepared_stmt_count").parse().is_ok_and(|limit: u64| limit >= AMPLE_STATEMENTS) {
            self.server.connection.keep_statements();
        }
        let described = Catalog::through(&mut self.server, |catalog| {
            catalog.require_readable(&self.table)?;
            catalog.table(&self.table)
        });
        let Some(described) = described? else { return Ok(Content::Shape(None)) };
        let shape = Shape::new(&described)?.bounded(&mut self.server.connection)?;
        Ok(Content::Shape(Some(Arc::new(shape))))
    }

    fn read_chunk(&mut self, shape: &Shape, bounds: Bounds, mut memory: Vec<u8>) -> Result<Content> {
        let limit = bounds.limit;
        // A buffer that doubles its way up is copied as often.
        if bounds.after.is_some() && memory.capacity() == 0 {
            memory.reserve(CHUNK_BYTES);
        }
        let mut rows = CopiedRows::reusing(shape.table.columns.len(), memory);
        let mut end = None;
        let mut appended = Ok(());
        self.server.connection.scan(&self.table, &shape.select(&bounds)?, |row| {
            appended = shape.append(row.clone(), &mut rows);
            let is_full = rows.size() > MAX_CHUNK_BYTES;
            if is_full || rows.count() == limit {
                end = Some(shape.cursor_at(row));
            }
            // Stopping costs the connection, so the end of the result is awaited after its last row.
            let stops = appended.is_err() || (is_full && rows.count() < limit);
            if stops { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        appended?;
        let end = end.or(bounds.until);
        Ok(Content::Rows { rows, is_last: end.is_none(), end })
    }

    /// One statement, and so one consistent view.
    fn read_whole(&mut self, shape: &Shape, max_rows: u64, low_watermark: &Watermark) -> Result<Content> {
        let mut parts = Parts {
            shape,
            low_watermark,
            source: self.server.connection.config.clone(),
            replies: &self.replies,
            max_rows,
            rows: CopiedRows::new(shape.table.columns.len()),
            high_watermark: None,
        };
        let mut added = Ok(true);
        self.server.connection.scan(&self.table, &shape.select(&Bounds::default())?, |row| {
            added = parts.add(row);
            if matches!(added, Ok(true)) { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        added?;
        Ok(Content::Rows { rows: parts.rows, end: None, is_last: true })
    }
}

/// The rows of a table that is read whole. They are handed on as they fill a part.
struct Parts<'a> {
    shape: &'a Shape,
    low_watermark: &'a Watermark,
    source: Arc<SourceConfig>,
    replies: &'a Replies,
    max_rows: u64,
    rows: CopiedRows,
    high_watermark: Option<Place>,
}

impl Parts<'_> {
    /// False if nobody listens any more.
    fn add(&mut self, row: Row<'_>) -> Result<bool> {
        self.shape.append(row, &mut self.rows)?;
        if self.rows.count() < self.max_rows && self.rows.size() <= CHUNK_BYTES {
            return Ok(true);
        }
        let high_watermark = self.high_watermark()?;
        let rows = std::mem::replace(&mut self.rows, CopiedRows::new(self.shape.table.columns.len()));
        let content = Content::Rows { rows, end: None, is_last: false };
        Ok(self.replies.send(Ok(Answer { content, high_watermark })))
    }

    /// The view was fixed before the first row came, so one place serves all parts.
    fn high_watermark(&mut self) -> Result<Place> {
        if let Some(known) = &self.high_watermark {
            return Ok(known.clone());
        }
        // This thread's own connection is inside the read.
        let place = self.low_watermark.log_end(&mut Server::connect(&self.source)?)?;
        self.high_watermark = Some(place.clone());
        Ok(place)
    }
}
