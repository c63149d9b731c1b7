//! Transactions to lines that a person can read.

use std::collections::HashSet;
use std::io::{BufRead, Write};
use std::rc::Rc;

use foldhash::HashMap;
use serde_json::{Value as Json, json};

use super::explain::explain;
use crate::avro::{ColumnShape, Conventions, Op, Record, TypeMode, names};
use crate::binlog::statement::Statement;
use crate::binlog::{Flavor, Image, MapDialect, Parsed, RowsEvent, Slot, Splitter, TableMap, malformed};
use crate::cli::output;
use crate::error::Result;
use crate::source::{self, Catalog, Grouper, Item, LogFile, Transaction, Xa};
use crate::table::{Role, Scratch, Table, TableName};

const MAX_REMEMBERED_MAP_BYTES: usize = 4 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum View {
    Rows,
    Schemas,
    Maps,
}

pub struct Decoder<W> {
    view: View,
    pub out: W,
    /// Of a live server, for MariaDB's own types.
    pub catalog: Option<Catalog>,
    tables: HashMap<Box<[u8]>, Rc<Table>>,
    map_bytes: usize,
    /// Of the maps in `tables`.
    dialect: Option<MapDialect>,
    warnings: HashSet<String>,
    scratch: Scratch,
}

fn line(
    op: Op,
    table: &TableName,
    transaction: &Transaction,
    (offset, row): (u64, u32),
    [before, after]: [Json; 2],
) -> Json {
    let source = json!({
        "db": table.database,
        "table": table.table,
        "gtid": transaction.gtid.as_ref().map(ToString::to_string),
        "file": *transaction.start.file,
        "pos": offset,
        "row": row,
        "server_id": transaction.server_id,
        "ts_ms": transaction.commit_micros / 1000,
    });
    Json::from_iter([("op", op.code().into()), ("source", source), ("before", before), ("after", after)])
}

fn schemas(table: &Table, flavor: Flavor) -> Option<Json> {
    let shapes = vec![ColumnShape::default(); table.columns.len()];
    let conventions = Conventions::from(TypeMode::Avro);
    let value =
        Record::value(names::dotted(&format!("app.{}", table.name)), table, &shapes, conventions, flavor).ok()?;
    let key = value.key(table, &table.key, conventions.key_precision).ok().filter(|_| !table.key.is_empty());
    Some(
        json!({"table": table.name.to_string(), "key": key.map(|key| key.key_schema()), "value": value.value_schema()}),
    )
}

impl<W: Write> Decoder<W> {
    pub fn new(view: View, out: W) -> Self {
        Self {
            view,
            out,
            catalog: None,
            tables: HashMap::default(),
            map_bytes: 0,
            dialect: None,
            warnings: HashSet::new(),
            scratch: Scratch::default(),
        }
    }

    fn warn_once(&mut self, warning: String) {
        if !self.warnings.contains(&warning) {
            tracing::warn!("{warning}");
            self.warnings.insert(warning);
        }
    }

    pub fn file(&mut self, mut file: LogFile<impl BufRead>, grouper: &mut Grouper) -> Result<()> {
        while let Some(logged) = file.next_event()? {
            if let Some(transaction) = grouper.push(&logged)? {
                self.transaction(&transaction)?;
            }
        }
        if let Some(start) = grouper.open_since() {
            tracing::warn!("the transaction at {start} has no commit in its file, so its rows are left out");
        }
        Ok(())
    }

    pub fn transaction(&mut self, transaction: &Transaction) -> Result<()> {
        let start = &transaction.start;
        if let Some(Xa::Unknown(xid)) = &transaction.xa {
            tracing::warn!("{start}: XA transaction {xid} commits rows that were prepared before this log");
        } else if let Some(fault) = &transaction.fault {
            return Err(fault.clone());
        }
        for logged in &transaction.statements {
            match &logged.statement {
                Statement::Truncate(table) if self.view == View::Rows => {
                    output::json_line(
                        &mut self.out,
                        &line(Op::Truncate, table, transaction, (start.offset, 0), Default::default()),
                    )?;
                }
                Statement::Write(tables) => {
                    let name = tables.first().map_or("some table".into(), ToString::to_string);
                    self.warn_once(format!("{name} is changed by statements whose rows are not in the log"));
                }
                _ => {}
            }
        }
        let mut table = None;
        transaction.rows.for_each(|item| match (item, &table) {
            (Item::Map(description), _) => self.table(description, transaction).map(|found| table = Some(found)),
            (Item::Rows { kind, offset, body }, Some(table))
                if self.view == View::Rows && table.role != Role::Sequence =>
            {
                let damaged = |why| source::damaged(&start.file, offset, why).at(&table.name);
                let event = RowsEvent::parse(kind, body).map_err(damaged)?;
                let shape = table.row_shape();
                let mut rows = Splitter::new(&event, &shape).map_err(damaged)?;
                let mut index = 0;
                while let Some(row) = rows.next_row().map_err(damaged)? {
                    let row = table.current(row);
                    let place = (transaction.offset_of(offset), index);
                    index += 1;
                    let op = match (row.before, row.after) {
                        (None, None) => continue,
                        (None, Some(_)) => Op::Create,
                        (Some(_), Some(_)) => Op::Update,
                        (Some(_), None) => Op::Delete,
                    };
                    let images = [
                        self.image(table, row.before, None).map_err(damaged)?,
                        self.image(table, row.after, row.before).map_err(damaged)?,
                    ];
                    output::json_line(&mut self.out, &line(op, &table.name, transaction, place, images))?;
                }
                Ok(())
            }
            _ => Ok(()),
        })
    }

    fn table(&mut self, description: &[u8], transaction: &Transaction) -> Result<Rc<Table>> {
        if self.dialect.replace(transaction.dialect) != Some(transaction.dialect) {
            self.tables.clear();
        }
        if let Some(table) = self.tables.get(description) {
            return Ok(table.clone());
        }
        let start = &transaction.start;
        let flavor = transaction.dialect.flavor;
        let damaged = |why| source::damaged(&start.file, start.offset, why);
        let map = TableMap::parse(description, transaction.dialect).map_err(damaged)?;
        let (mut table, missing) = Table::from_map(&map, flavor).map_err(damaged)?;
        let mut assumptions = missing.assumptions();
        if flavor == Flavor::MariaDb {
            let declared = self.catalog.as_mut().map(|catalog| catalog.table(&table.name)).transpose()?.flatten();
            if !table.refine_for_mariadb(declared.as_ref()).is_empty() {
                assumptions.push("times in the old format are taken to have no fraction");
            }
        }
        if !assumptions.is_empty() {
            self.warn_once(format!("the log does not describe {} fully: {}", table.name, assumptions.join("; ")));
        }
        match self.view {
            View::Rows => {}
            View::Schemas => {
                if let Some(line) = schemas(&table, flavor) {
                    output::json_line(&mut self.out, &line)?;
                }
            }
            View::Maps => explain(&map, &table, start, &mut self.out).map_err(output::failure)?,
        }
        if self.map_bytes > MAX_REMEMBERED_MAP_BYTES {
            self.tables.clear();
            self.map_bytes = 0;
        }
        self.map_bytes += description.len();
        Ok(self.tables.entry(description.into()).or_insert(Rc::new(table)).clone())
    }

    /// Columns that the log leaves out are left out.
    fn image(&mut self, table: &Table, image: Option<Image<'_, '_>>, before: Option<Image<'_, '_>>) -> Parsed<Json> {
        let Some(image) = image else { return Ok(Json::Null) };
        let mut values = serde_json::Map::new();
        for (index, column) in table.declared() {
            match (image[index], before.map_or(Slot::Absent, |before| before[index])) {
                (Slot::Absent, _) if column.is_named_like_index_column() => {}
                (Slot::Absent, _) | (Slot::JsonEdits(_), Slot::Absent) => {
                    self.warn_once(format!("some rows of {} are logged without all their columns", table.name));
                }
                (slot, old) => {
                    let cell = column
                        .read(slot, old, &mut self.scratch)
                        .map_err(|why| malformed(format!("column {}: {why}", column.name)))?;
                    values.insert(column.name.clone(), cell.to_json(&column.sql));
                }
            }
        }
        Ok(values.into())
    }
}
