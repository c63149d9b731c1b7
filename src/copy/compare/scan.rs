//! Reads a table for a comparison, and encodes its rows as the stream would.

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_json::Value as Json;

use super::buckets::Role;
use super::ledger::{Item, Ledger};
use super::versions::digest;
use crate::avro::{Buffers, FieldError, Op};
use crate::config::Config;
use crate::error::{Kind, Result};
use crate::maps::{Plan, field_error};
use crate::records::Change;
use crate::source::Place;
use crate::source::snapshot::{Answer, Bounds, ChunkSize, Content, Shape, SparesHandle, TableReader, Task, Watermark};
use crate::table::{CopiedRows, TableName};

/// A comparison reports at least this often.
const REPORT_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, Copy)]
pub enum Progress {
    Records(u64),
    Rows(u64),
}

/// Whoever follows the log for a comparison: the connector itself, or a reader beside it.
///
/// Once it has seen DDL on the table, it must fail, since the rows before and after cannot be compared.
pub trait Follower {
    /// It follows every change that has been published.
    fn watermark(&mut self) -> Result<Watermark>;

    /// Returns once Kafka has all of the table's changes that were logged before `place`.
    fn await_published(&mut self, place: &Place) -> Result<()>;

    /// `None` if the table is empty and has no topic, and so needs none.
    fn plan(&mut self, shape: &Arc<Shape>) -> Result<Option<Arc<Plan>>>;

    /// An error ends the comparison.
    fn report(&mut self, progress: Progress) -> Result<()>;
}

pub struct Scan<'a> {
    config: &'a Config,
    reader: TableReader,
    pub rows: u64,
    /// The end of the log after the last answer.
    pub high_watermark: Place,
}

impl<'a> Scan<'a> {
    pub fn new(config: &'a Config, table: &TableName) -> Self {
        let reader = TableReader::start(&config.source, table, SparesHandle::default(), &Arc::default());
        Self { config, reader, rows: 0, high_watermark: Place::default() }
    }

    /// `None` if the table is gone.
    pub fn describe(&mut self, low_watermark: &Watermark, follower: &mut dyn Follower) -> Result<Option<Arc<Shape>>> {
        self.reader.ask(low_watermark.clone(), Task::Describe);
        Ok(if let Content::Shape(shape) = self.answer(follower)? { shape } else { None })
    }

    fn answer(&mut self, follower: &mut dyn Follower) -> Result<Content> {
        loop {
            follower.report(Progress::Rows(self.rows))?;
            let Some(Answer { content, high_watermark }) = self.reader.answer_within(REPORT_INTERVAL)? else {
                continue;
            };
            self.high_watermark = high_watermark;
            let Content::Refusal(error) = content else { return Ok(content) };
            // It counts only if the log shows no DDL that explains it.
            follower.await_published(&self.high_watermark)?;
            return Err(error);
        }
    }

    /// Hands on the table's chunks until `each` returns false. Returns whether it came to their end.
    pub fn read(
        &mut self,
        shape: &Arc<Shape>,
        low_watermark: &Watermark,
        follower: &mut dyn Follower,
        mut each: impl FnMut(&CopiedRows, u64) -> Result<bool>,
    ) -> Result<bool> {
        let began = Instant::now();
        let mut size = ChunkSize::at_most(self.config.snapshot.rows_per_chunk());
        let task = |after, size: ChunkSize| {
            let bounds = Bounds { after, until: None, limit: size.rows() };
            Task::Read { shape: shape.clone(), bounds, memory: Vec::new(), tell_end: None }
        };
        self.reader.ask(low_watermark.clone(), task(None, size));
        while let Content::Rows { rows, end, is_last } = self.answer(follower)? {
            self.rows += rows.count();
            size.note(rows.count(), rows.size());
            while !is_last && let Some(rest) = self.config.snapshot.pause_after(self.rows).checked_sub(began.elapsed())
            {
                follower.report(Progress::Rows(self.rows))?;
                std::thread::sleep(rest.min(REPORT_INTERVAL));
            }
            // The next chunk is read while this one is encoded. A table that is read whole needs no asking.
            if end.is_some() && !is_last {
                self.reader.ask(low_watermark.clone(), task(end, size));
            }
            if !each(&rows, self.rows)? {
                return Ok(false);
            }
            if is_last {
                break;
            }
        }
        Ok(true)
    }
}

/// With `keys_only`, the rows have no other values.
pub fn enter_rows(plan: &Plan, rows: &CopiedRows, keys_only: bool, ledger: &mut Ledger) -> Result<()> {
    let unreadable = |why| Kind::Setup.error(format!("cannot read {}", plan.name)).cause(why);
    let event = rows.as_event();
    let mut rows = plan.split(&event).map_err(unreadable)?;
    let mut buffers = Buffers::default();
    let mut key = Vec::new();
    let mut value = Vec::new();
    while let Some(row) = rows.next_row().map_err(unreadable)? {
        let change = Change { op: Op::Read, row, moves_key: false };
        let unfit = |error: Box<FieldError>| {
            field_error(Kind::Record, &error).at(format_args!("{}, key {}", plan.name, change.describe_key(plan)))
        };
        key.clear();
        value.clear();
        if let Some(schemas) = &plan.key {
            schemas.write(change.key_image(), None, &mut buffers, &mut key).map_err(unfit)?;
        }
        if !keys_only {
            plan.value.write_row(change.key_image(), None, &mut buffers, &mut value).map_err(unfit)?;
        }
        let mut originals = Vec::new();
        if !buffers.impossible_dates.is_empty() {
            originals = Json::from_iter(buffers.impossible_dates.drain(..)).to_string().into_bytes();
        }
        ledger.add(&Item {
            role: Role::Row,
            key: &key,
            schema: plan.value.id,
            row: &value,
            originals: &originals,
            digest: digest(&value, &originals),
            partition: 0,
            timestamp_millis: 0,
        })?;
    }
    Ok(())
}
