//! The copy of one table: what is to be published of it next, and where it could go on.

use std::rc::Rc;
use std::sync::Arc;

use super::reads::{Crew, Reads};
use super::window::{Identity, Window};
use crate::avro::Op;
use crate::config::RecordsConfig;
use crate::error::{Kind, Result};
use crate::maps::Plan;
use crate::records::Change;
use crate::sink::TableProgress;
use crate::source::Place;
use crate::source::snapshot::{ChunkSize, Content, Cursor, Shape};
use crate::table::{CopiedRows, Scratch, Table, TableName};

/// What a piece of work has come to.
#[derive(Clone, Copy)]
pub struct Published {
    pub rows: u64,
    pub bytes: usize,
}

/// What is to be published next of a table.
pub enum Work {
    /// `is_keyless`: its rows cannot replace their earlier records.
    Begin {
        is_resumed: bool,
        is_keyless: bool,
    },
    Chunk(Chunk),
    /// The table is gone.
    End,
}

pub struct Chunk {
    /// `None` if there is no row.
    plan: Option<Rc<Plan>>,
    rows: CopiedRows,
    window: Window,
    end: Option<Cursor>,
    is_last: bool,
}

impl Chunk {
    /// Calls `each` for the rows that the stream has not overtaken, and counts them.
    pub fn for_each_current(&self, mut each: impl FnMut(&Plan, &Change<'_, '_>) -> Result<()>) -> Result<u64> {
        let Some(plan) = &self.plan else { return Ok(0) };
        let unreadable = |why| Kind::Setup.error(format!("cannot copy {}", plan.name)).cause(why);
        let event = self.rows.as_event();
        let mut rows = plan.split(&event).map_err(unreadable)?;
        let mut scratch = Scratch::default();
        let mut count = 0;
        while let Some(row) = rows.next_row().map_err(unreadable)? {
            let change = Change { op: Op::Read, row, moves_key: false };
            if self.window.is_current(plan, change.key_image(), &mut scratch) {
                each(plan, &change)?;
                count += 1;
            }
        }
        Ok(count)
    }

    pub(super) fn rows_read(&self) -> u64 {
        self.rows.count()
    }

    pub(super) fn is_last(&self) -> bool {
        self.is_last
    }
}

/// Rows that are to be published next, of a table that has no plan yet.
pub(super) struct FirstRows<'a> {
    pub table: &'a Table,
    pub bytes: usize,
    /// The reader has nothing more to do.
    pub are_all: bool,
}

pub struct TableCopy {
    name: TableName,
    /// Where a later session could go on.
    cursor: Option<Cursor>,
    /// Whether it has sent a row or a truncate.
    has_published: bool,
    shape: Option<Arc<Shape>>,
    plan: Option<Rc<Plan>>,
    reads: Reads,
    scratch: Scratch,
}

impl TableCopy {
    pub(super) fn open(table: TableProgress, chunk_size: ChunkSize, crew: Crew<'_>) -> Self {
        Self {
            reads: Reads::open(&table.name, chunk_size, crew),
            name: table.name,
            cursor: table.cursor,
            has_published: false,
            shape: None,
            plan: None,
            scratch: Scratch::default(),
        }
    }

    pub(super) fn name(&self) -> &TableName {
        &self.name
    }

    /// Notes a change that the stream has published.
    pub fn touch(&mut self, plan: &Plan, change: &Change<'_, '_>) {
        if self.shape.is_none() || self.has_overflowed() {
            return;
        }
        for image in [change.before(), change.after()].into_iter().flatten() {
            let Some(identity) = Identity::of(plan, image, &mut self.scratch) else { continue };
            for window in self.reads.windows_mut() {
                window.touch(&identity);
            }
        }
    }

    pub(super) fn has_overflowed(&self) -> bool {
        self.reads.windows().any(Window::has_overflowed)
    }

    /// Whether a new session would publish again what this one has.
    pub(super) fn would_repeat(&self) -> bool {
        self.has_published && self.cursor.is_none()
    }

    pub(super) fn is_ready(&self, place: &Place) -> bool {
        self.reads.first_answer().is_some_and(|answer| *place >= answer.high_watermark)
    }

    /// `Some` if `take_work` would call for a plan.
    pub(super) fn first_rows(&self) -> Option<FirstRows<'_>> {
        let shape = self.shape.as_ref().filter(|_| self.plan.is_none())?;
        let Content::Rows { rows, is_last, .. } = &self.reads.first_answer()?.content else { return None };
        (rows.count() > 0).then(|| FirstRows { table: &shape.table, bytes: rows.size(), are_all: *is_last })
    }

    /// For a table whose last rows have been read.
    pub(super) fn release_reader(&mut self) {
        self.reads.release_idle_readers();
    }

    pub(super) fn window_bytes(&self) -> usize {
        self.reads.windows().map(Window::bytes).sum()
    }

    /// Takes the readers' answers, and asks for the next chunk if there is room.
    pub(super) fn receive(&mut self, crew: Crew<'_>) -> Result<()> {
        self.reads.receive()?;
        if let Some(shape) = &self.shape {
            self.reads.ask(shape, crew);
        }
        Ok(())
    }

    /// The first answer, which must be ready. `plan` is called for the first row, so an empty table gets no topic.
    pub(super) fn take_work(
        &mut self,
        crew: Crew<'_>,
        records: &RecordsConfig,
        plan: impl FnOnce(&Table) -> Result<Plan>,
    ) -> Result<Work> {
        let (window, answer) = self.reads.take_first();
        match answer.map(|answer| answer.content) {
            Some(Content::Refusal(error)) => Err(error),
            Some(Content::Shape(Some(shape))) => Ok(self.begin(shape, records, crew)),
            Some(Content::Rows { rows, end, is_last }) => {
                // The next chunk is read while this one is encoded.
                if end.is_some() {
                    self.receive(crew)?;
                }
                if let (None, Some(shape), 1..) = (&self.plan, &self.shape, rows.count()) {
                    self.plan = Some(Rc::new(plan(&shape.table)?));
                }
                Ok(Work::Chunk(Chunk { plan: self.plan.clone(), rows, window, end, is_last }))
            }
            Some(Content::Shape(None)) | None => Ok(Work::End),
        }
    }

    fn begin(&mut self, shape: Arc<Shape>, records: &RecordsConfig, crew: Crew<'_>) -> Work {
        self.cursor = self.cursor.take().filter(|cursor| shape.can_resume_at(cursor));
        let is_keyless = shape.table.key.is_empty() && records.key_columns(&self.name).is_none();
        self.has_published = is_keyless;
        self.reads.begin_after(self.cursor.clone());
        self.reads.ask(&shape, crew);
        self.shape = Some(shape);
        Work::Begin { is_resumed: self.cursor.is_some(), is_keyless }
    }

    /// For a chunk that has been published. Returns the cursor for the checkpoint, which may hold no hidden value.
    pub(super) fn finish(&mut self, chunk: Chunk, published: Published, records: &RecordsConfig) -> Option<Cursor> {
        self.reads.chunk_size.note(chunk.rows.count(), chunk.rows.size().max(published.bytes));
        self.has_published |= chunk.rows.count() > 0;
        if chunk.end.is_some() {
            self.reads.spare_memory = chunk.rows.into_memory();
        }
        // A table that is read whole has all its parts in one window.
        if chunk.end.is_none() && !chunk.is_last {
            self.reads.give_back(chunk.window);
        }
        let table = &self.shape.as_ref()?.table;
        let has_hidden_key = table.key.iter().any(|&index| records.hides(&self.name, &table.columns[index].name));
        self.cursor = chunk.end.filter(|_| !has_hidden_key);
        self.cursor.clone()
    }
}
