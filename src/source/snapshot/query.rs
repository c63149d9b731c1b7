//! The SELECT for a chunk, and its rows as row images. The server alone compares keys, under its own collations.

use std::ops::ControlFlow;

use serde::{Deserialize, Serialize};

use crate::binlog::Layout;
use crate::binlog::temporal::Civil;
use crate::error::{Error, Kind, Result};
use crate::source::Connection;
use crate::source::sql::{quoted, quoted_table};
use crate::source::wire::{Row, Value};
use crate::table::{CatalogTable, Column, CopiedRows, SqlType, Table};

/// The key of the last row copied.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    /// A digest of all that decides the key's order. Under another order, the values mean nothing.
    order: u32,
    /// Each column's bytes or text, in hexadecimal.
    values: Vec<String>,
}

impl Cursor {
    /// Its value, if that is one number. Only a `Shape` knows whether its key is ordered as numbers are.
    pub fn integer(&self) -> Option<i128> {
        let [value] = self.values.as_slice() else { return None };
        str::from_utf8(&hex::decode(value).ok()?).ok()?.parse().ok()
    }
}

/// Which rows a chunk has.
#[derive(Debug, Clone, Default)]
pub struct Bounds {
    pub after: Option<Cursor>,
    /// It ends at this key, whether or not a row has it, unless it comes to its limit first.
    pub until: Option<Cursor>,
    pub limit: u64,
}

#[derive(Debug, Clone)]
struct KeyPart {
    name: String,
    sql: SqlType,
    descending: bool,
    /// Where its value is in a result row.
    selected_at: usize,
}

/// A table as the catalog had it, and how to read it.
#[derive(Debug, Clone)]
pub struct Shape {
    pub table: Table,
    /// It had no row when it was described.
    pub is_empty: bool,
    /// Its columns, and then what its key needs besides.
    selected: Vec<String>,
    /// Empty if no index gives the rows an order.
    key: Vec<KeyPart>,
    order: u32,
    /// The last row's key. Rows appended since are in the log, and a copy that read them might never end.
    last: Option<Cursor>,
}

/// With more members than this, a SET has too many values to list.
const MAX_LISTED_SET_MEMBERS: usize = 12;

impl KeyPart {
    /// How many values an ENUM or a SET has. Servers use an index only to find such a value, not those beyond it.
    fn listed_values(&self) -> Option<u64> {
        match &self.sql {
            SqlType::Enum { labels, .. } => Some(labels.len() as u64 + 1),
            SqlType::Set { labels, .. } if labels.len() <= MAX_LISTED_SET_MEMBERS => Some(1 << labels.len()),
            _ => None,
        }
    }

    fn has_usable_index(&self) -> bool {
        match self.sql {
            SqlType::Geometry { .. } => false,
            SqlType::Set { .. } => self.listed_values().is_some(),
            _ => true,
        }
    }

    fn equal_to(&self, literal: &str) -> String {
        match self.listed_values() {
            // With one number alone, servers sort all that follows it instead of using the index. MariaDB sees through
            // a repeat, so it also gets a number that no row has; MySQL would look that one up as 0.
            Some(count) => format!("{} IN ({literal}, {literal} /*M! , {count} */)", self.name),
            None => format!("{} = {literal}", self.name),
        }
    }

    /// The condition for values that follow this one in the key's order.
    fn beyond(&self, literal: &str) -> String {
        let (Some(count), Ok(number)) = (self.listed_values(), literal.parse::<u64>()) else {
            return format!("{} {} {literal}", self.name, if self.descending { '<' } else { '>' });
        };
        let numbers = if self.descending { 0..number.min(count) } else { number.saturating_add(1)..count };
        let numbers: Vec<String> = numbers.map(|number| number.to_string()).collect();
        if numbers.is_empty() { "FALSE".into() } else { format!("{} IN ({})", self.name, numbers.join(", ")) }
    }

    /// `None` unless the value has a harmless form, since it may come from a stored checkpoint.
    fn literal(&self, hexadecimal: &str) -> Option<String> {
        let bytes = hex::decode(hexadecimal).ok()?;
        let plain = |legal: &str| {
            str::from_utf8(&bytes).ok().filter(|text| !text.is_empty() && text.chars().all(|c| legal.contains(c)))
        };
        Some(match self.sql {
            SqlType::Text { charset, .. } => format!("_{} X'{hexadecimal}'", charset.name()),
            SqlType::Binary { .. } => format!("X'{hexadecimal}'"),
            SqlType::Date => format!("'{}'", plain("0123456789-:. ")?.split(' ').next()?),
            SqlType::Time { .. }
            | SqlType::DateTime { .. }
            | SqlType::Timestamp { .. }
            | SqlType::Uuid
            | SqlType::Inet4
            | SqlType::Inet6 => {
                format!("'{}'", plain("0123456789abcdef-:. ")?)
            }
            _ => plain("0123456789e-.")?.to_owned(),
        })
    }
}

impl Shape {
    pub fn new(catalog: &CatalogTable) -> Result<Self> {
        let table = Table::from_catalog(catalog).map_err(|why| {
            Kind::Setup
                .error(format!("cannot copy {}", catalog.name))
                .cause(why)
                .fix("leave it out with source.exclude")
        })?;
        let mut selected: Vec<String> = table.columns.iter().map(|column| quoted(&column.name)).collect();
        let mut key = Vec::new();
        let mut order = crc32fast::Hasher::new();
        for (part, &index) in catalog.key.iter().zip(&table.key) {
            let name = quoted(&part.column);
            let sql = table.columns[index].sql.clone();
            let declared = &catalog.columns[index];
            order.update(
                format!("{name} {} {} {},", declared.column_type, declared.collation, part.descending).as_bytes(),
            );
            // These sort by their numbers, not by their labels or bytes.
            let is_numbered = matches!(sql, SqlType::Enum { .. } | SqlType::Set { .. } | SqlType::Bit { .. });
            let selected_at = if is_numbered { selected.len() } else { index };
            if is_numbered {
                selected.push(format!("CAST({name} AS UNSIGNED)"));
            }
            key.push(KeyPart { name, sql, descending: part.descending, selected_at });
        }
        if catalog.key.iter().any(|part| part.is_prefix) || !key.iter().all(KeyPart::has_usable_index) {
            key.clear();
        }
        Ok(Self { table, is_empty: false, selected, key, order: order.finalize(), last: None })
    }

    /// Leaves out the rows that are appended from now on.
    pub(super) fn bounded(mut self, connection: &mut Connection) -> Result<Self> {
        self.last = self.find_last(connection)?;
        if self.last.is_none() {
            let mut is_empty = true;
            let any_row = format!("SELECT 1 FROM {} LIMIT 1", quoted_table(&self.table.name));
            connection.scan(&self.table.name, &any_row, |_| {
                is_empty = false;
                ControlFlow::Continue(())
            })?;
            self.is_empty = is_empty;
        }
        Ok(self)
    }

    /// Reads NULL for every column outside the key, which spares the server the long values and the network the rest.
    pub fn keys_only(&self) -> Self {
        let mut narrow = self.clone();
        for index in (0..self.table.columns.len()).filter(|index| !self.table.key.contains(index)) {
            narrow.selected[index] = "NULL".into();
        }
        narrow
    }

    fn select_all(&self) -> String {
        format!("SELECT {} FROM {}", self.selected.join(", "), quoted_table(&self.table.name))
    }

    fn find_last(&self, connection: &mut Connection) -> Result<Option<Cursor>> {
        if self.key.first().is_none_or(|first| first.listed_values().is_some()) {
            return Ok(None);
        }
        let mut last = None;
        connection.scan(
            &self.table.name,
            &format!("{} {} LIMIT 1", self.select_all(), self.order_by(true)),
            |row| {
                last = Some(self.cursor_at(row));
                ControlFlow::Continue(())
            },
        )?;
        Ok(last)
    }

    /// The condition for rows that do not follow this key in its first column.
    fn up_to(&self, cursor: &Cursor) -> Option<String> {
        let first = self.key.first()?;
        let literal = first.literal(cursor.values.first()?)?;
        Some(format!("{} {} {literal}", first.name, if first.descending { ">=" } else { "<=" }))
    }

    /// The key that lies so much further on, if keys are rising integers and the table goes on beyond it.
    pub fn key_beyond(&self, cursor: &Cursor, keys: u64) -> Option<Cursor> {
        let [KeyPart { sql: SqlType::Int { .. }, descending: false, .. }] = self.key.as_slice() else { return None };
        let key = cursor.integer()?.checked_add(keys.into())?;
        (key < self.last.as_ref()?.integer()?).then(|| self.cursor_of(key))
    }

    pub fn is_chunked(&self) -> bool {
        !self.key.is_empty()
    }

    pub fn can_resume_at(&self, cursor: &Cursor) -> bool {
        self.is_chunked() && cursor.order == self.order && cursor.values.len() == self.key.len()
    }

    fn order_by(&self, reversed: bool) -> String {
        let part = |part: &KeyPart| format!("{}{}", part.name, if part.descending == reversed { "" } else { " DESC" });
        format!("ORDER BY {}", self.key.iter().map(part).collect::<Vec<_>>().join(", "))
    }

    pub(super) fn select(&self, Bounds { after, until, limit }: &Bounds) -> Result<String> {
        if !self.is_chunked() {
            return Ok(self.select_all());
        }
        let after = after.as_ref().map(|cursor| self.following(cursor)).transpose()?;
        let until = until.as_ref().or(self.last.as_ref()).and_then(|cursor| self.up_to(cursor));
        let conditions: Vec<&str> = after.iter().chain(&until).map(String::as_str).chain(["TRUE"]).collect();
        Ok(format!("{} WHERE {} {} LIMIT {limit}", self.select_all(), conditions.join(" AND "), self.order_by(false)))
    }

    /// Where the chunk of `select` would end now, unless it would have fewer rows than its limit.
    pub(super) fn foresee_end(&self, connection: &mut Connection, bounds: &Bounds) -> Result<Option<Cursor>> {
        let first_key = self.keys_only().select(&Bounds { limit: 1, ..bounds.clone() })?;
        let sql = format!("{first_key} OFFSET {}", bounds.limit - 1);
        let mut end = None;
        connection.scan(&self.table.name, &sql, |row| {
            end = Some(self.cursor_at(row));
            ControlFlow::Continue(())
        })?;
        Ok(end)
    }

    /// Spelt out, since servers use no index for `(a, b) > (x, y)`.
    fn following(&self, cursor: &Cursor) -> Result<String> {
        let mut equal_so_far = String::new();
        let mut choices = Vec::new();
        for (part, value) in self.key.iter().zip(&cursor.values) {
            let literal = part.literal(value).ok_or_else(|| self.unexpected(&part.name))?;
            choices.push(format!("({equal_so_far}{})", part.beyond(&literal)));
            equal_so_far += &format!("{} AND ", part.equal_to(&literal));
        }
        Ok(format!("({})", choices.join(" OR ")))
    }

    pub(super) fn cursor_at(&self, row: Row<'_>) -> Cursor {
        let values: Vec<Value<'_>> = row.collect();
        let value =
            |part: &KeyPart| values.get(part.selected_at).map(|value| hex::encode(value.text())).unwrap_or_default();
        Cursor { order: self.order, values: self.key.iter().map(value).collect() }
    }

    /// For a key of one integer.
    pub fn cursor_of(&self, id: i128) -> Cursor {
        Cursor { order: self.order, values: vec![hex::encode(id.to_string())] }
    }

    #[cfg(test)]
    pub fn ending_at(self, id: i128) -> Self {
        Self { last: Some(self.cursor_of(id)), ..self }
    }

    pub(super) fn append(&self, row: Row<'_>, rows: &mut CopiedRows) -> Result<()> {
        append_row(&self.table.columns, row, rows).map_err(|column| self.unexpected(column))
    }

    fn unexpected(&self, column: &str) -> Error {
        Kind::Setup
            .error(format!("cannot copy {}", self.table.name))
            .cause(format!("a value of column {column} is not of the type that the catalog gives"))
            .fix(format!("ask for a new copy with `rowcast snapshot {}`", self.table.name))
    }
}

/// The error is the name of a column whose value has another type.
#[inline]
pub fn append_row<'a>(columns: &'a [Column], mut row: Row<'_>, rows: &mut CopiedRows) -> Result<(), &'a str> {
    rows.begin_row();
    for (index, column) in columns.iter().enumerate() {
        match (row.next(), column.layout) {
            (Some(Value::Null), _) => rows.null(index),
            (Some(Value::Bytes(bytes)), Layout::Blob { .. }) => rows.bytes(bytes),
            (Some(Value::Int(number)), Layout::Int { .. }) => rows.number(&number.to_le_bytes()),
            (Some(Value::UInt(number)), Layout::Int { .. }) => rows.number(&number.to_le_bytes()),
            (Some(Value::Float(number)), Layout::Float) => rows.number(&number.to_le_bytes()),
            (Some(Value::Double(number)), Layout::Double) => rows.number(&number.to_le_bytes()),
            (Some(Value::Date { year, month, day, hour, minute, second, micros }), Layout::DateTime { .. }) => {
                rows.datetime(Civil { year, month, day, micros_of_day: 0 }, (hour, minute, second, micros));
            }
            (Some(Value::Time { is_negative, hours, minute, second, micros }), Layout::Time { .. }) => {
                rows.time(is_negative, hours, (minute, second, micros));
            }
            _ => return Err(&column.name),
        }
    }
    Ok(())
}
