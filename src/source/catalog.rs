//! Questions to `information_schema`.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::sql::quoted_table;
use super::{Connection, Generator, Server};
use crate::binlog::{Flavor, Image};
use crate::config::SourceConfig;
use crate::error::{Kind, Result};
use crate::table::{CatalogColumn, CatalogKeyPart, CatalogTable, CopiedRows, Generation, TableKind, TableName};

const OF_TABLE: &str = "WHERE TABLE_SCHEMA = ? AND TABLE_NAME = ?";

/// The index's name, the place in it, the column, its order and its prefix.
type IndexPart = [String; 5];

/// Connects when first asked.
pub struct Catalog {
    connection: Connection,
    flavor: Flavor,
    may_reconnect: bool,
}

fn rows<const N: usize>(rows: Vec<Vec<String>>) -> impl Iterator<Item = [String; N]> {
    rows.into_iter().filter_map(|row| row.try_into().ok())
}

impl Catalog {
    pub fn new(config: &Arc<SourceConfig>, flavor: Flavor) -> Self {
        Self { connection: Connection::lazy(config), flavor, may_reconnect: true }
    }

    /// Asks on a server's own connection. That is not replaced, since a new one might lead to another server.
    pub fn through<T>(server: &mut Server, ask: impl FnOnce(&mut Self) -> T) -> T {
        let mut catalog = Self { may_reconnect: false, ..Self::new(&server.connection.config, server.flavor) };
        std::mem::swap(&mut catalog.connection, &mut server.connection);
        let answer = ask(&mut catalog);
        server.connection = catalog.connection;
        answer
    }

    /// The connection may have lain idle for days, so one failure says nothing about the server.
    fn ask<T>(&mut self, question: impl Fn(&mut Connection) -> Result<T>) -> Result<T> {
        let tries_again = self.may_reconnect && self.connection.is_open();
        match question(&mut self.connection) {
            Err(error) if tries_again && error.kind().is_transient() => question(&mut self.connection),
            outcome => outcome,
        }
    }

    fn query(&mut self, sql: &str, parameters: &[&str]) -> Result<Vec<Vec<String>>> {
        self.ask(|connection| connection.query(sql, parameters))
    }

    pub fn evaluate(&mut self, generator: &Generator, images: &[Image<'_, '_>]) -> Result<CopiedRows> {
        self.ask(|connection| generator.evaluate(connection, images))
    }

    /// Fails unless the account may read all of the table, or could if there were one.
    /// The catalog itself just leaves out the tables and columns that an account may not read.
    pub fn require_readable(&mut self, table: &TableName) -> Result<()> {
        let sql = format!("SELECT * FROM {} LIMIT 0", quoted_table(table));
        match self.ask(|connection| connection.scan(table, &sql, |_| ControlFlow::Continue(()))) {
            Err(error) if error.kind() != Kind::Setup => Err(error),
            _ => Ok(()),
        }
    }

    fn kind(&mut self, name: &TableName) -> Result<Option<TableKind>> {
        let sql = format!("SELECT TABLE_TYPE FROM information_schema.TABLES {OF_TABLE}");
        Ok(match self.query(&sql, &[&name.database, &name.table])?.concat().first().map(String::as_str) {
            Some("BASE TABLE") => Some(TableKind::Plain),
            Some("SYSTEM VERSIONED") => Some(TableKind::Versioned),
            Some("SEQUENCE") => Some(TableKind::Sequence),
            _ => None,
        })
    }

    /// `None` if there is no such table, or the account cannot see it.
    pub fn table(&mut self, name: &TableName) -> Result<Option<CatalogTable>> {
        let Some(kind) = self.kind(name)? else { return Ok(None) };
        let names = [name.database.as_str(), name.table.as_str()];
        let sql = format!(
            "SELECT COLUMN_NAME, COLUMN_TYPE, IS_NULLABLE, CHARACTER_SET_NAME, COLLATION_NAME, COLUMN_KEY, \
            GENERATION_EXPRESSION, EXTRA, COLUMN_DEFAULT IS NULL, COLUMN_DEFAULT FROM information_schema.COLUMNS \
            {OF_TABLE} ORDER BY ORDINAL_POSITION"
        );
        let mut columns = Vec::new();
        let mut key_columns = Vec::new();
        for row in rows(self.query(&sql, &names)?) {
            let [name, column_type, nullable, charset, collation, key, expression, extra, lacks_default, default] = row;
            let is_row_end = expression == "ROW END";
            let is_generated = !matches!(expression.as_str(), "" | "ROW START" | "ROW END");
            let generation = is_generated.then(|| Generation { expression, is_stored: extra.contains("STORED") });
            if key == "PRI" && !is_row_end {
                key_columns.push(name.clone());
            }
            let charset = Some(charset).filter(|charset| !charset.is_empty());
            columns.push(CatalogColumn {
                name,
                column_type,
                nullable: nullable == "YES",
                charset,
                collation,
                is_row_end,
                generation,
                default: (lacks_default == "0").then_some(default),
            });
        }
        let mut table = CatalogTable { name: name.clone(), flavor: self.flavor, kind, columns, key: Vec::new() };
        table.key = self.key(&table, &key_columns)?;
        Ok(Some(table).filter(|table| !table.columns.is_empty()))
    }

    /// The unique index over just these columns: the primary key, or the one that the server has put in its place.
    fn key(&mut self, table: &CatalogTable, key_columns: &[String]) -> Result<Vec<CatalogKeyPart>> {
        if key_columns.is_empty() {
            return Ok(Vec::new());
        }
        if let Some(key) = key_among(self.primary_parts(&table.name)?, table, key_columns) {
            return Ok(key);
        }
        Ok(key_among(self.unique_parts(&table.name)?, table, key_columns).unwrap_or_default())
    }

    fn primary_parts(&mut self, name: &TableName) -> Result<Vec<IndexPart>> {
        let sql = format!(
            "SELECT INDEX_NAME, SEQ_IN_INDEX, COLUMN_NAME, COLLATION, SUB_PART FROM information_schema.STATISTICS \
            {OF_TABLE} AND INDEX_NAME = 'PRIMARY'"
        );
        let parts = rows(self.query(&sql, &[&name.database, &name.table])?);
        // MariaDB's comparison ignores accents, so it may also give another index.
        Ok(parts.filter(|[index, ..]: &IndexPart| index == "PRIMARY").collect())
    }

    /// Unlike the views, this lists indexes in the server's own order, in which the first that serves is the key.
    /// It is slower, since it gathers their statistics too.
    fn unique_parts(&mut self, name: &TableName) -> Result<Vec<IndexPart>> {
        let listed = match self.query(&format!("SHOW INDEX FROM {}", quoted_table(name)), &[]) {
            Err(error) if !error.kind().is_transient() && self.kind(name)?.is_none() => Vec::new(),
            listed => listed?,
        };
        let unique_part = |row: &Vec<String>| {
            let [_, repeats, index, sequence, column, order, _, prefix] = row.first_chunk()?.clone();
            (repeats == "0").then_some([index, sequence, column, order, prefix])
        };
        Ok(listed.iter().filter_map(unique_part).collect())
    }
}

fn key_among(mut parts: Vec<IndexPart>, table: &CatalogTable, key_columns: &[String]) -> Option<Vec<CatalogKeyPart>> {
    let is_period = |name: &str| table.column(name).map_or(name == "row_end", |column| column.is_row_end);
    parts.retain(|[_, _, column, ..]| !is_period(column));
    let index = |name: &str| {
        let mut own: Vec<_> = parts.iter().filter(|[index, ..]| index == name).collect();
        own.sort_by_key(|[_, sequence, ..]| sequence.parse::<u32>().ok());
        let part = |[_, _, column, order, prefix]: &IndexPart| CatalogKeyPart {
            column: column.clone(),
            descending: order == "D",
            is_prefix: !prefix.is_empty(),
        };
        own.into_iter().map(part).collect::<Vec<_>>()
    };
    let is_key = |key: &Vec<CatalogKeyPart>| {
        key.len() == key_columns.len() && key.iter().all(|part| key_columns.contains(&part.column))
    };
    let names = ["PRIMARY"].into_iter().chain(parts.iter().map(|[index, ..]| index.as_str()));
    names.map(index).find(is_key)
}
