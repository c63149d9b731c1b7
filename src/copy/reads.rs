//! The reads of one table that are under way, in the order of its key.
//!
//! A chunk begins where the one before it ends, so several readers can work at once only if they know that end early.
//! Where an integer key rises steadily, the end is simply chosen. Else a reader first looks up the key at which its chunk
//! will end. The next reader begins there. If a chunk ends elsewhere after all, the reads after it are given up.
//! So the chunks that are published always join, and one cursor says how far the copy has come.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};

use super::readers::{LogView, Readers};
use super::stride::Stride;
use super::window::Window;
use crate::error::{Error, Result};
use crate::source::snapshot::{Answer, Bounds, ChunkSize, Content, Cursor, Shape, TableReader, Task};
use crate::table::TableName;

/// What a reader was asked for.
#[derive(Default)]
pub struct Read {
    pub window: Window,
    pub answer: Option<Answer>,
    /// Until it has no more to say.
    reader: Option<TableReader>,
    after: Option<Cursor>,
    /// Whether other readers may work on the table beside it.
    is_shared: bool,
    foresight: Option<Receiver<Cursor>>,
}

impl Read {
    /// Where the next chunk begins, by its answer.
    fn end(&self) -> Option<&Cursor> {
        match &self.answer.as_ref()?.content {
            Content::Rows { end, is_last: false, .. } => end.as_ref(),
            _ => None,
        }
    }

    /// How far its key has advanced, if that is a number, and over how many rows.
    fn advance(&self) -> Option<(i128, u64)> {
        let Content::Rows { rows, .. } = &self.answer.as_ref()?.content else { return None };
        Some((self.end()?.integer()?.checked_sub(self.after.as_ref()?.integer()?)?, rows.count()))
    }

    /// A table that is read whole comes in several answers, which have one window.
    fn has_more_parts(&self) -> bool {
        let content = self.answer.as_ref().map(|answer| &answer.content);
        matches!(content, Some(Content::Rows { end: None, is_last: false, .. }))
    }
}

/// What a table's copy may use.
#[derive(Clone, Copy)]
pub struct Crew<'a> {
    pub readers: &'a dyn Readers,
    /// How many readers may work on the table at once.
    pub size: usize,
    pub log: LogView<'a>,
}

pub struct Reads {
    table: TableName,
    reads: VecDeque<Read>,
    idle: Vec<TableReader>,
    /// Where the next read begins, if that is known and none has been asked for.
    next: Option<Option<Cursor>>,
    /// A table that fits one chunk is not worth a second reader.
    is_large: bool,
    is_alone: bool,
    stride: Stride,
    /// Of the chunk that was published last.
    pub spare_memory: Vec<u8>,
    pub chunk_size: ChunkSize,
}

impl Reads {
    /// The first answer will describe the table.
    pub fn open(table: &TableName, chunk_size: ChunkSize, crew: Crew<'_>) -> Self {
        let reader = crew.readers.open(table);
        reader.ask((crew.log.low_watermark)(), Task::Describe);
        let reads = [Read { reader: Some(reader), ..Read::default() }].into();
        Self {
            table: table.clone(),
            reads,
            idle: Vec::new(),
            next: None,
            is_large: false,
            is_alone: false,
            stride: Stride::default(),
            spare_memory: Vec::new(),
            chunk_size,
        }
    }

    pub fn begin_after(&mut self, cursor: Option<Cursor>) {
        self.next = Some(cursor);
    }

    pub fn release_idle_readers(&mut self) {
        self.idle.clear();
    }

    pub fn windows(&self) -> impl Iterator<Item = &Window> {
        self.reads.iter().map(|read| &read.window)
    }

    pub fn windows_mut(&mut self) -> impl Iterator<Item = &mut Window> {
        self.reads.iter_mut().map(|read| &mut read.window)
    }

    pub fn first_answer(&self) -> Option<&Answer> {
        self.reads.front()?.answer.as_ref()
    }

    /// Takes the first read, which must have its answer. If more parts follow, its window must be given back.
    pub fn take_first(&mut self) -> (Window, Option<Answer>) {
        match self.reads.front_mut() {
            Some(read) if read.has_more_parts() => (std::mem::take(&mut read.window), read.answer.take()),
            _ => self.reads.pop_front().map(|read| (read.window, read.answer)).unwrap_or_default(),
        }
    }

    pub fn give_back(&mut self, window: Window) {
        if let Some(read) = self.reads.front_mut() {
            read.window = window;
        }
    }

    /// Takes what the readers have said.
    pub fn receive(&mut self) -> Result<()> {
        for index in 0..self.reads.len() {
            let Some(read) = self.reads.get_mut(index) else { break };
            let (None, Some(reader)) = (&read.answer, &read.reader) else { continue };
            match reader.answer() {
                Ok(answer) => read.answer = answer,
                Err(error) if read.is_shared => {
                    self.go_on_alone(index, &error);
                    break;
                }
                Err(error) => return Err(error),
            }
            if read.answer.is_some() && !read.has_more_parts() {
                if let Some((keys, rows)) = read.advance() {
                    self.stride.note(keys, rows);
                }
                self.idle.extend(read.reader.take());
                self.join_after(index);
            }
        }
        let foresight = self.reads.back().filter(|last| last.answer.is_none()).and_then(|last| last.foresight.as_ref());
        if let Some(end) = foresight.and_then(|foresight| foresight.try_recv().ok()) {
            self.next = Some(Some(end));
        }
        Ok(())
    }

    /// The account may be allowed no more connections. If the trouble is another, the next read meets it again.
    fn go_on_alone(&mut self, failed: usize, error: &Error) {
        if !self.is_alone {
            tracing::info!("the copy of {} goes on with one reader: {}", self.table, error.summary());
        }
        self.is_alone = true;
        self.next = Some(self.reads[failed].after.take());
        self.reads.truncate(failed);
    }

    /// Makes sure that what follows an answered read begins where it ended.
    fn join_after(&mut self, index: usize) {
        let end = self.reads[index].end().cloned();
        self.is_large |= end.is_some();
        if end.is_none() || self.reads.get(index + 1).is_none_or(|following| following.after != end) {
            self.reads.truncate(index + 1);
            self.next = end.map(Some);
        }
    }

    /// Asks for the next chunk if a reader is free. One chunk more than there are readers may wait to be published.
    pub fn ask(&mut self, shape: &Arc<Shape>, crew: Crew<'_>) {
        let crew = if self.is_alone { Crew { size: 1, ..crew } } else { crew };
        let busy = self.reads.iter().filter(|read| read.reader.is_some()).count();
        self.idle.truncate(crew.size.saturating_sub(busy));
        let Some(after) = self.next.take_if(|_| busy < crew.size && self.reads.len() <= crew.size) else { return };
        let reader = self.idle.pop().unwrap_or_else(|| crew.readers.open(&self.table));
        let is_shared = crew.size > 1 && self.is_large;
        let chosen = after.as_ref().filter(|_| is_shared).and_then(|after| self.choose_bounds(shape, after));
        let (tell_end, foresight) = (is_shared && chosen.is_none()).then(mpsc::channel).unzip();
        let bounds = chosen.unwrap_or(Bounds { after: after.clone(), until: None, limit: self.chunk_size.rows() });
        self.next = bounds.until.clone().map(Some);
        let memory = std::mem::take(&mut self.spare_memory);
        reader.ask((crew.log.low_watermark)(), Task::Read { shape: shape.clone(), bounds, memory, tell_end });
        self.reads.push_back(Read { reader: Some(reader), after, is_shared, foresight, ..Read::default() });
    }

    fn choose_bounds(&self, shape: &Shape, after: &Cursor) -> Option<Bounds> {
        let span = self.stride.span(self.chunk_size.rows(), self.chunk_size.most_rows())?;
        let until = shape.key_beyond(after, span.keys)?;
        Some(Bounds { after: Some(after.clone()), until: Some(until), limit: span.most_rows })
    }
}
