//! MariaDB 11.8 leaves generated columns out of updates and deletes, whatever `binlog_row_image` is.
//! This has the server work them out again from the logged values, in variables of the columns' own types.

use std::fmt::Write;
use std::ops::ControlFlow;

use super::Connection;
use super::snapshot::append_row;
use super::sql::{quoted, quoted_table};
use crate::binlog::Image;
use crate::error::{Kind, Result};
use crate::table::{CatalogTable, Cell, Column, CopiedRows, Generation, Scratch, SqlType, Table};

pub struct Generator {
    /// As logged.
    table: Table,
    /// The logged columns that the expressions read.
    inputs: Vec<usize>,
    /// Their layouts are those of `CopiedRows`.
    pub outputs: Vec<Column>,
    declarations: String,
    /// Sets the generated variables, and selects the outputs.
    evaluation: String,
}

fn literal(cell: Cell<'_>, sql: &SqlType) -> String {
    let mut text = Vec::new();
    cell.write_text(sql, &mut text);
    match cell {
        Cell::Float(value) => format!("{:e}", f64::from(value)),
        Cell::Double(value) => format!("{value:e}"),
        Cell::Null | Cell::Int(_) | Cell::Unsigned(_) | Cell::Decimal(_) => String::from_utf8_lossy(&text).into(),
        Cell::Bytes(_) | Cell::Vector(_) | Cell::Geometry { .. } => format!("_binary X'{}'", hex::encode(text)),
        _ => format!("_utf8mb4 X'{}'", hex::encode(text)),
    }
}

impl Generator {
    /// For the `wanted` columns. `is_logged` tells which can be read. The error says why it cannot be done.
    pub fn new(
        table: &Table,
        wanted: &[usize],
        is_logged: impl Fn(usize) -> bool,
        catalog: &CatalogTable,
    ) -> Result<Self, String> {
        let mut needed = wanted.to_vec();
        let mut inputs = Vec::new();
        let mut formulas = Vec::new();
        let mut visited = 0;
        while let Some(&index) = needed.get(visited) {
            visited += 1;
            let column = &table.columns[index];
            let is_unchanged = |sql: SqlType| sql.to_string() == column.sql.to_string();
            let declared = catalog.column(&column.name).filter(|c| c.sql_type(catalog.flavor).is_ok_and(is_unchanged));
            let declared = declared.ok_or_else(|| format!("column {} has changed since", column.name))?;
            if is_logged(index) {
                inputs.push(index);
                continue;
            }
            let Generation { expression, is_stored } =
                declared.generation.as_ref().ok_or_else(|| format!("column {} is not logged either", column.name))?;
            let words = expression.to_lowercase();
            let reads = |(_, other): &(usize, &Column)| words.contains(&quoted(&other.name.to_lowercase()));
            let read: Vec<_> = table.declared().filter(reads).collect();
            let is_timestamp = |column: &Column| matches!(column.sql, SqlType::Timestamp { .. });
            let uses_zone = ["unix_timestamp(", "from_unixtime("].iter().any(|function| words.contains(function))
                || read.iter().any(|(_, other)| is_timestamp(other))
                || is_timestamp(column);
            if *is_stored && uses_zone {
                return Err(format!("the value of column {} depends on its writer's time zone", column.name));
            }
            for (other, _) in read {
                if !needed.contains(&other) {
                    needed.push(other);
                }
            }
            formulas.push((index, expression));
        }
        // An expression can refer only to generated columns that precede it.
        formulas.sort();
        let name = |index: usize| quoted(&table.columns[index].name);
        let declare = |&index: &usize| format!("DECLARE {0} TYPE OF {1}.{0}; ", name(index), quoted_table(&table.name));
        let assignments: String =
            formulas.iter().map(|(index, sql)| format!("SET {} = {sql}; ", name(*index))).collect();
        let selected: Vec<_> = wanted.iter().map(|&index| name(index)).collect();
        let output = |&index: &usize| {
            let column = &table.columns[index];
            Column { layout: CopiedRows::layout(&column.sql), ..column.clone() }
        };
        Ok(Self {
            table: table.clone(),
            inputs,
            outputs: wanted.iter().map(output).collect(),
            declarations: needed.iter().map(declare).collect(),
            evaluation: format!("{assignments}SELECT {}; ", selected.join(", ")),
        })
    }

    /// The outputs for each image, in one round trip.
    pub(super) fn evaluate(&self, connection: &mut Connection, images: &[Image<'_, '_>]) -> Result<CopiedRows> {
        let failed = |cause: &str| {
            let fix = "leave its generated columns out with `exclude: true` under records.columns";
            Kind::Log
                .error(format!("the generated columns of {} cannot be worked out", self.table.name))
                .cause(cause)
                .fix(fix)
        };
        let mut block = format!("BEGIN NOT ATOMIC {}", self.declarations);
        let mut scratch = Scratch::default();
        for image in images {
            for &index in &self.inputs {
                let column = &self.table.columns[index];
                let cell =
                    column.read(image[index], image[index], &mut scratch).map_err(|why| failed(&why.to_string()))?;
                let _infallible = write!(block, "SET {} = {}; ", quoted(&column.name), literal(cell, &column.sql));
            }
            block += &self.evaluation;
        }
        let mut rows = CopiedRows::new(self.outputs.len());
        let scanned = connection.scan(&self.table.name, &(block + "END"), |row| {
            append_row(&self.outputs, row, &mut rows).map_or(ControlFlow::Break(()), ControlFlow::Continue)
        });
        match scanned {
            Ok(true) if rows.count() == images.len() as u64 => Ok(rows),
            Err(error) if error.kind() != Kind::Setup => Err(error),
            // The server's own words may quote a value.
            _ => Err(failed("the server does not evaluate their expressions as the catalog gave them")),
        }
    }
}
