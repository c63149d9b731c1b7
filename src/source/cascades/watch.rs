//! What a transaction does to the parents of foreign keys.

use std::sync::Arc;

use foldhash::HashMap;

use crate::binlog::statement::{Action, ForeignKey, Statement};
use crate::binlog::{
    EventType, Flavor, Image, MapDialect, Parsed, RowChange, RowShape, RowsEvent, Slot, Splitter, TableMap,
};
use crate::table::{TableName, can_bound_a_period, is_open_ended};

const MAX_REMEMBERED_MAPS: usize = 1024;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum ParentEvent {
    Delete(TableName),
    /// Of a column that a key refers to.
    Update(TableName),
    Redefinition(Redefinition),
}

/// DDL that can change which foreign keys there are.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Redefinition {
    pub table: TableName,
    pub may_add_keys: bool,
    pub drops_key: bool,
    /// The table is renamed or dropped.
    pub changes_name: bool,
    /// It touches a column that a key refers to, so earlier maps may have had another column under that name.
    pub redefines_referred_column: bool,
}

#[derive(Default)]
struct Parent {
    acts_on_delete: bool,
    /// In lower case: those whose update changes children.
    columns: Vec<String>,
}

/// How to find a parent's columns in its rows.
struct Columns {
    shape: RowShape,
    /// `None` if the map does not name them all.
    watched: Option<Vec<usize>>,
    /// Those that may end a system-versioned row's period. Only the catalog could tell, and it may be ahead.
    period_ends: Vec<usize>,
}

#[derive(Default)]
pub struct Watch {
    parents: HashMap<TableName, Parent>,
    /// By the bytes of their maps.
    columns: HashMap<Box<[u8]>, Arc<Columns>>,
    is_on: bool,
    watches_rows: bool,
}

fn note(event: ParentEvent, events: &mut Vec<ParentEvent>) {
    if !events.contains(&event) {
        events.push(event);
    }
}

impl Watch {
    pub(super) fn of<'a>(keys: impl Iterator<Item = &'a ForeignKey>, watches_rows: bool) -> Self {
        let mut watch = Self { is_on: true, watches_rows, ..Self::default() };
        for key in keys {
            let parent = watch.parents.entry(key.parent.clone()).or_default();
            parent.acts_on_delete |= key.on_delete != Action::Restrict;
            if key.on_update != Action::Restrict {
                parent.columns.extend(key.parent_columns.iter().map(|column| column.to_lowercase()));
            }
        }
        watch
    }

    pub fn needs_rows_of(&self, table: &TableName) -> bool {
        self.watches_rows && self.is_parent(table)
    }

    fn is_parent(&self, table: &TableName) -> bool {
        self.parents.contains_key(table)
    }

    /// For a rows event, without its table id and flags.
    pub fn rows(
        &mut self,
        table: &TableName,
        (map, dialect): (&[u8], MapDialect),
        (kind, body): (EventType, &[u8]),
        events: &mut Vec<ParentEvent>,
    ) {
        let Some(parent) = self.parents.get(table) else { return };
        let (acts_on_delete, acts_on_update) = (parent.acts_on_delete, !parent.columns.is_empty());
        match RowChange::of(kind) {
            RowChange::Delete if acts_on_delete => note(ParentEvent::Delete(table.clone()), events),
            RowChange::Update => {
                let columns = self.columns(table, map, dialect).ok();
                // What cannot be read may have changed anything.
                let may_have = |happened: fn(&Columns, EventType, &[u8]) -> Parsed<bool>| {
                    columns.as_ref().is_none_or(|columns| happened(columns, kind, body).unwrap_or(true))
                };
                if acts_on_update && may_have(Columns::are_changed_by) {
                    note(ParentEvent::Update(table.clone()), events);
                }
                if acts_on_delete && dialect.flavor == Flavor::MariaDb && may_have(Columns::is_period_ended_by) {
                    note(ParentEvent::Delete(table.clone()), events);
                }
            }
            _ => {}
        }
    }

    fn columns(&mut self, table: &TableName, map: &[u8], dialect: MapDialect) -> Parsed<Arc<Columns>> {
        if let Some(known) = self.columns.get(map) {
            return Ok(known.clone());
        }
        if self.columns.len() >= MAX_REMEMBERED_MAPS {
            self.columns.clear();
        }
        let columns = TableMap::parse(map, dialect)?.columns;
        let place = |name: &String| {
            columns.iter().position(|column| column.name.is_some_and(|own| own.to_lowercase() == *name))
        };
        let watched = self.parents[table].columns.iter().map(place).collect();
        let shape = RowShape::of(columns.iter().map(|column| column.layout));
        let can_end = |&at: &usize| can_bound_a_period(columns[at].layout, columns[at].nullable);
        let period_ends = (0..columns.len()).filter(can_end).collect();
        Ok(self.columns.entry(map.into()).or_insert(Arc::new(Columns { shape, watched, period_ends })).clone())
    }

    pub fn statement(
        &self,
        statement: &Statement,
        text: &str,
        is_captured: impl Fn(&TableName) -> bool,
        events: &mut Vec<ParentEvent>,
    ) {
        if !self.is_on {
            return;
        }
        for table in statement.tables().into_iter().filter(|table| self.is_parent(table) || is_captured(table)) {
            let table = table.clone();
            if let Statement::Write(_) = statement {
                note(ParentEvent::Delete(table.clone()), events);
                note(ParentEvent::Update(table), events);
                continue;
            }
            let is_rename = matches!(statement, Statement::Rename(_));
            let ddl = Redefinition {
                redefines_referred_column: self.is_referred_column_redefined(&table, statement),
                table,
                may_add_keys: is_rename || text.to_ascii_uppercase().contains("REFERENCES"),
                drops_key: matches!(statement, Statement::Alter { alteration, .. } if alteration.drops_foreign_key),
                changes_name: is_rename || matches!(statement, Statement::Drop(_)),
            };
            note(ParentEvent::Redefinition(ddl), events);
        }
    }

    fn is_referred_column_redefined(&self, table: &TableName, statement: &Statement) -> bool {
        let (Statement::Alter { alteration, .. }, Some(parent)) = (statement, self.parents.get(table)) else {
            return false;
        };
        parent.columns.iter().any(|column| alteration.redefined.contains(column))
    }
}

impl Columns {
    fn are_changed_by(&self, kind: EventType, body: &[u8]) -> Parsed<bool> {
        let Some(watched) = &self.watched else { return Ok(true) };
        self.has_update(kind, body, |before, after| {
            watched.iter().any(|&column| after[column] != Slot::Absent && after[column] != before[column])
        })
    }

    /// MariaDB logs a delete from a system-versioned table as such an update.
    fn is_period_ended_by(&self, kind: EventType, body: &[u8]) -> Parsed<bool> {
        if self.period_ends.is_empty() {
            return Ok(false);
        }
        self.has_update(kind, body, |before, after| {
            self.period_ends.iter().any(|&end| is_open_ended(before[end]) && !is_open_ended(after[end]))
        })
    }

    fn has_update(
        &self,
        kind: EventType,
        body: &[u8],
        is_wanted: impl Fn(Image<'_, '_>, Image<'_, '_>) -> bool,
    ) -> Parsed<bool> {
        let event = RowsEvent::parse(kind, body)?;
        let mut rows = Splitter::new(&event, &self.shape)?;
        while let Some(row) = rows.next_row()? {
            let (Some(before), Some(after)) = (row.before, row.after) else { continue };
            if is_wanted(before, after) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
