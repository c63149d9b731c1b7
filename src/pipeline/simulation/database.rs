//! A database of one table, `shop.t (id INT PRIMARY KEY, n INT NOT NULL)`, with its log and its readers.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender};

use fastrand::Rng;

use crate::binlog::{EventType, Flavor, MapDialect};
use crate::copy::Readers;
use crate::error::Result;
use crate::source::snapshot::{Answer, Bounds, Content, Lister, Shape, TableReader, Task, Watermark};
use crate::source::{Bookmark, Place, Position, Spool, Transaction};
use crate::table::{CatalogTable, CopiedRows, TableName};
use crate::testing::catalog_table;

/// Names, two INT columns that are not nullable, then signedness, column names and the key.
const MAP: &[u8] = b"\x04shop\0\x01t\0\x02\x03\x03\0\0\x01\x01\0\x04\x05\x02id\x01n\x08\x01\0";

/// An id, and `n`.
pub type Row = (i32, i32);

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Change {
    pub before: Option<Row>,
    pub after: Option<Row>,
}

struct OpenReader {
    tasks: Receiver<(Watermark, Task)>,
    answers: SyncSender<Result<Answer>>,
    /// A read whose end it has foreseen.
    begun: Option<Task>,
}

pub struct Database {
    table: CatalogTable,
    rows: BTreeMap<i32, i32>,
    log: Vec<Vec<Change>>,
    readers: Vec<OpenReader>,
}

/// A place is the number of transactions before it.
fn place(transactions: usize) -> Place {
    Place::new("binlog.000001", transactions as u64)
}

pub fn bookmark(transactions: usize) -> Bookmark {
    Position { place: place(transactions), ..Position::default() }.into()
}

/// A rows event of version 2, without its table id and flags.
fn rows_event(change: &Change) -> (EventType, Vec<u8>) {
    let images: Vec<Row> = [change.before, change.after].into_iter().flatten().collect();
    let mut body = vec![2, 0, 2];
    body.extend(images.iter().map(|_| 0b11));
    for (id, n) in images {
        body.push(0);
        body.extend([id, n].into_iter().flat_map(i32::to_le_bytes));
    }
    let kind = match (change.before, change.after) {
        (None, _) => 30,
        (_, Some(_)) => 31,
        (_, None) => 32,
    };
    (EventType(kind), body)
}

impl Database {
    pub fn with_rows(count: i32) -> Self {
        let table = catalog_table(&[("id", "int"), ("n", "int")]);
        Self { table, rows: (0..count).map(|id| (id, 0)).collect(), log: Vec::new(), readers: Vec::new() }
    }

    pub fn drop_key(&mut self) {
        self.table.key.clear();
    }

    pub fn rows(&self) -> &BTreeMap<i32, i32> {
        &self.rows
    }

    pub fn logged(&self) -> usize {
        self.log.len()
    }

    pub fn changes(&self) -> Vec<Change> {
        self.log.concat()
    }

    fn change(&mut self, dice: &mut Rng, id: i32) -> Change {
        let before = self.rows.remove(&id).map(|n| (id, n));
        let after = (before.is_none() || dice.u8(..3) > 0).then(|| (id, dice.i32(..)));
        self.rows.extend(after);
        Change { before, after }
    }

    /// One transaction, of up to `most` changes to the first `ids` keys.
    pub fn write(&mut self, dice: &mut Rng, ids: i32, most: usize) {
        let ids: Vec<_> = (0..dice.usize(1..=most)).map(|_| dice.i32(0..ids)).collect();
        let changes = ids.into_iter().map(|id| self.change(dice, id)).collect();
        self.log.push(changes);
    }

    pub fn write_many(&mut self, dice: &mut Rng, count: i32) {
        let changes = (0..count).map(|number| self.change(dice, number % 1000)).collect();
        self.log.push(changes);
    }

    pub fn transaction(&self, index: usize) -> Option<Transaction> {
        let mut rows = Spool::new(&Arc::default());
        rows.push(EventType::TABLE_MAP, 0, MAP).unwrap();
        for (kind, body) in self.log.get(index)?.iter().map(rows_event) {
            rows.push(kind, index as u64, &body).unwrap();
        }
        Some(Transaction {
            gtid: None,
            start: place(index),
            end: index as u64 + 1,
            dialect: MapDialect::of(Flavor::MySql),
            commit_micros: 0,
            server_id: 1,
            thread: None,
            xa: None,
            statements: Vec::new(),
            rows,
            parent_events: Vec::new(),
            cascaded: Vec::new(),
            fault: None,
        })
    }

    /// Has some readers take their next step, as the table is now. So they overtake one another, and rows come and go
    /// between the end that a reader foresees and its read.
    pub fn serve_reads(&mut self, dice: &mut Rng) {
        let mut readers = std::mem::take(&mut self.readers);
        for reader in readers.iter_mut().filter(|_| dice.u8(..4) > 0) {
            let content = match reader.begun.take().or_else(|| reader.tasks.try_recv().ok().map(|(_, task)| task)) {
                Some(Task::Describe) => Content::Shape(Some(Arc::new(self.shape()))),
                Some(Task::Read { shape, bounds, memory, tell_end: Some(listener) }) => {
                    if let Content::Rows { end: Some(end), is_last: false, .. } = self.chunk(&shape, &bounds) {
                        let _killed = listener.send(end);
                    }
                    reader.begun = Some(Task::Read { shape, bounds, memory, tell_end: None });
                    continue;
                }
                Some(Task::Read { shape, bounds, .. }) => self.chunk(&shape, &bounds),
                None => continue,
            };
            let _killed = reader.answers.try_send(Ok(Answer { content, high_watermark: place(self.logged()) }));
        }
        self.readers = readers;
    }

    fn shape(&self) -> Shape {
        Shape::new(&self.table).unwrap().ending_at(self.rows.keys().last().map_or(0, |&id| id.into()))
    }

    /// Chunks are cut short at odd places, as wide rows would have them.
    fn chunk(&self, shape: &Shape, Bounds { after, until, limit }: &Bounds) -> Content {
        let first = after.as_ref().map_or(0, |after| after.integer().unwrap() as i32 + 1);
        let last = until.as_ref().map_or(i32::MAX, |until| until.integer().unwrap() as i32);
        let limit = (*limit as usize).min(1 + first as usize % 5);
        let mut rows = CopiedRows::new(2);
        let mut end = None;
        for (&id, &n) in self.rows.range(first..=last).take(limit) {
            rows.begin_row();
            rows.number(&i64::from(id).to_le_bytes());
            rows.number(&i64::from(n).to_le_bytes());
            end = Some(shape.cursor_of(id.into()));
        }
        let end = if rows.count() < limit as u64 { until.clone() } else { end };
        Content::Rows { is_last: end.is_none(), rows, end }
    }
}

pub struct SharedDatabase(pub Rc<RefCell<Database>>);

impl Readers for SharedDatabase {
    fn list(&self, _: Watermark) -> Lister {
        let database = self.0.borrow();
        Lister::answered(vec![(database.table.name.clone(), 0)], place(database.logged()))
    }

    fn open(&self, _: &TableName) -> TableReader {
        let (reader, tasks, answers) = TableReader::unserved();
        self.0.borrow_mut().readers.push(OpenReader { tasks, answers, begun: None });
        reader
    }
}
