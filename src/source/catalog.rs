//! Questions to `information_schema`.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::connection::quoted_table;
use super::{Connection, Generator};
use crate::binlog::{Flavor, Image};
use crate::config::{SourceConfig, TableFilter};
use crate::error::{Kind, Result};
use crate::table::{CatalogColumn, CatalogKeyPart, CatalogTable, CopiedRows, Generation, TableKind, TableName};

const OF_TABLE: &str = "WHERE TABLE_SCHEMA = ? AND TABLE_NAME = ?";
const HOLDS_ROWS: &str = "TABLE_TYPE IN ('BASE TABLE', 'SYSTEM VERSIONED')";

/// Connects when first asked.
pub struct Catalog {
    connection: Connection,
    flavor: Flavor,
}

fn rows<const N: usize>(rows: Vec<Vec<String>>) -> impl Iterator<Item = [String; N]> {
    rows.into_iter().filter_map(|row| row.try_into().ok())
}

impl Catalog {
    pub fn new(config: &Arc<SourceConfig>, flavor: Flavor) -> Self {
        Self { connection: Connection::lazy(config), flavor }
    }

    /// The connection may have lain idle for days, so one failure says nothing about the server.
    fn ask<T>(&mut self, question: impl Fn(&mut Connection) -> Result<T>) -> Result<T> {
        let was_open = self.connection.is_open();
        match question(&mut self.connection) {
            Err(error) if was_open && error.kind().is_transient() => question(&mut self.connection),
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

    /// The tables that pass the filter and their estimated rows, in order of name.
    pub fn tables(&mut self, filter: &TableFilter) -> Result<Vec<(TableName, u64)>> {
        let sql =
            format!("SELECT TABLE_SCHEMA, TABLE_NAME, TABLE_ROWS FROM information_schema.TABLES WHERE {HOLDS_ROWS}");
        let mut tables: Vec<_> = rows(self.query(&sql, &[])?)
            .map(|[database, table, count]| (TableName::new(database, table), count.parse().unwrap_or(0)))
            .filter(|(name, _)| filter.captures(name))
            .collect();
        tables.sort();
        Ok(tables)
    }

    pub fn tables_with_keys(&mut self) -> Result<Vec<TableName>> {
        let sql = "SELECT DISTINCT TABLE_SCHEMA, TABLE_NAME FROM information_schema.COLUMNS WHERE COLUMN_KEY = 'PRI'";
        Ok(rows(self.query(sql, &[])?).map(|[database, table]| TableName::new(database, table)).collect())
    }

    pub fn columns(&mut self, filter: &TableFilter) -> Result<Vec<(TableName, String)>> {
        let sql = "SELECT TABLE_SCHEMA, TABLE_NAME, COLUMN_NAME FROM information_schema.COLUMNS";
        let all =
            rows(self.query(sql, &[])?).map(|[database, table, column]| (TableName::new(database, table), column));
        Ok(all.filter(|(table, _)| filter.captures(table)).collect())
    }

    /// Tables whose rows a foreign key can change.
    pub fn cascade_targets(&mut self) -> Result<Vec<TableName>> {
        let sql = "SELECT DISTINCT CONSTRAINT_SCHEMA, TABLE_NAME FROM information_schema.REFERENTIAL_CONSTRAINTS \
            WHERE UPDATE_RULE IN ('CASCADE', 'SET NULL') OR DELETE_RULE IN ('CASCADE', 'SET NULL')";
        Ok(rows(self.query(sql, &[])?).map(|[database, table]| TableName::new(database, table)).collect())
    }

    /// `None` if there is no such table, or the account cannot see it.
    pub fn table(&mut self, name: &TableName) -> Result<Option<CatalogTable>> {
        let names = [name.database.as_str(), name.table.as_str()];
        let sql = format!("SELECT TABLE_TYPE FROM information_schema.TABLES {OF_TABLE}");
        let kind = match rows(self.query(&sql, &names)?).next().as_ref().map(|[kind]| kind.as_str()) {
            Some("BASE TABLE") => TableKind::Plain,
            Some("SYSTEM VERSIONED") => TableKind::Versioned,
            Some("SEQUENCE") => TableKind::Sequence,
            _ => return Ok(None),
        };
        let sql = format!(
            "SELECT COLUMN_NAME, COLUMN_TYPE, IS_NULLABLE, CHARACTER_SET_NAME, COLLATION_NAME, COLUMN_KEY, \
            GENERATION_EXPRESSION, EXTRA FROM information_schema.COLUMNS {OF_TABLE} ORDER BY ORDINAL_POSITION"
        );
        let (mut columns, mut key_columns) = (Vec::new(), Vec::new());
        for [name, column_type, nullable, charset, collation, key, expression, extra] in rows(self.query(&sql, &names)?)
        {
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
            });
        }
        let mut table = CatalogTable { name: name.clone(), flavor: self.flavor, kind, columns, key: Vec::new() };
        table.key = self.key(&table, &key_columns)?;
        Ok(Some(table).filter(|table| !table.columns.is_empty()))
    }

    /// The unique index over just these columns: the primary key, or the one that the server has put in its place.
    fn key(&mut self, table: &CatalogTable, key_columns: &[String]) -> Result<Vec<CatalogKeyPart>> {
        let sql = format!(
            "SELECT INDEX_NAME, SEQ_IN_INDEX, COLUMN_NAME, COLLATION, SUB_PART FROM information_schema.STATISTICS \
            {OF_TABLE} AND NON_UNIQUE = 0"
        );
        let mut parts: Vec<[String; 5]> = rows(self.query(&sql, &[&table.name.database, &table.name.table])?).collect();
        let is_period = |name: &str| table.column(name).map_or(name == "row_end", |column| column.is_row_end);
        parts.retain(|[_, _, column, ..]| !is_period(column));
        let index = |name: &str| {
            let mut own: Vec<_> = parts.iter().filter(|[index, ..]| index == name).collect();
            own.sort_by_key(|[_, sequence, ..]| sequence.parse::<u32>().ok());
            let part = |[_, _, column, order, prefix]: &[String; 5]| CatalogKeyPart {
                column: column.clone(),
                descending: order == "D",
                is_prefix: !prefix.is_empty(),
            };
            own.into_iter().map(part).collect::<Vec<_>>()
        };
        let is_key = |key: &Vec<CatalogKeyPart>| {
            !key.is_empty()
                && key.len() == key_columns.len()
                && key.iter().all(|part| key_columns.contains(&part.column))
        };
        let names = ["PRIMARY"].into_iter().chain(parts.iter().map(|[index, ..]| index.as_str()));
        Ok(names.map(index).find(is_key).unwrap_or_default())
    }
}
