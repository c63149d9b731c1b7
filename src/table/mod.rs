//! What a table is: its columns, their types and its key. Streamed and copied rows share this one model.

mod catalog;
mod cell;
mod charset;
mod copied;
mod from_map;
mod mariadb;
mod sql_type;

pub use crate::binlog::statement::TableName;
pub use catalog::{CatalogColumn, CatalogKeyPart, CatalogTable, Generation, TableKind};
pub use cell::{Cell, Scratch};
pub use charset::{Charset, is_utf8};
pub use copied::CopiedRows;
pub use mariadb::{can_bound_a_period, is_open_ended};
pub use sql_type::{Size, SqlType};

use crate::binlog::{Layout, RowShape};

#[derive(Debug, Clone)]
pub struct Column {
    pub name: String,
    pub sql: SqlType,
    pub layout: Layout,
    pub nullable: bool,
    /// Added by the server for its own use: in the log, but not among the declared columns.
    pub hidden: bool,
}

impl Column {
    /// MySQL before 8.0.18 names the column behind a functional index by an MD5 digest.
    pub fn is_named_like_index_column(&self) -> bool {
        self.name.len() == 32 && self.name.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Data,
    /// A MariaDB sequence, whose state is logged as if it were rows.
    Sequence,
    /// System-versioned: only rows whose `row_end` column is at its maximum are current.
    Versioned {
        row_end: usize,
    },
}

#[derive(Debug, Clone)]
pub struct Table {
    pub name: TableName,
    pub columns: Vec<Column>,
    /// Indexes into `columns`, in key order. Empty if the table has no key.
    pub key: Vec<usize>,
    pub role: Role,
}

impl Table {
    pub fn declared(&self) -> impl Iterator<Item = (usize, &Column)> {
        self.columns.iter().enumerate().filter(|(_, column)| !column.hidden)
    }

    pub fn find(&self, name: &str) -> Option<usize> {
        let name = name.to_lowercase();
        self.declared().find(|(_, column)| column.name.to_lowercase() == name).map(|(index, _)| index)
    }

    pub fn has_columns_of(&self, other: &Self) -> bool {
        let is_same = |(one, other): (&Column, &Column)| one.name == other.name && one.layout == other.layout;
        self.key == other.key
            && self.columns.len() == other.columns.len()
            && self.columns.iter().zip(&other.columns).all(is_same)
    }

    pub fn row_shape(&self) -> RowShape {
        RowShape::of(self.columns.iter().map(|column| column.layout))
    }
}
