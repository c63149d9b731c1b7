//! Rows that were logged without some columns. Generated ones are worked out; for any other, the connector stops.

use std::rc::Rc;

use super::logged_table::incomplete;
use super::plan::Plan;
use crate::avro::Origin;
use crate::binlog::{Flavor, Malformed, Row, RowShape, RowsEvent, Slot, Splitter};
use crate::error::{Kind, Result};
use crate::source::{self, Catalog, Generator};
use crate::table::{CopiedRows, Table};

/// How to work out the columns that one shape of event lacks.
pub struct Formula {
    missing: Vec<usize>,
    generator: Generator,
}

pub struct Completion {
    /// The plan for the rows as they are logged.
    logged: Rc<Plan>,
    formula: Formula,
    /// The same schemas, with the missing columns laid out as the generator gives them.
    plan: Plan,
}

type OwnedRow<'a> = [Option<Vec<Slot<'a>>>; 2];

/// An event's rows, and the values that they lack.
pub struct CompletedRows<'a> {
    completion: Rc<Completion>,
    rows: Vec<OwnedRow<'a>>,
    generated: CopiedRows,
}

fn missing_columns(plan: &Plan, event: &RowsEvent<'_>) -> Vec<usize> {
    let mut missing: Vec<_> = plan.needed_columns().filter(|&column| !event.holds_column(column)).collect();
    missing.sort_unstable();
    missing.dedup();
    missing
}

impl Formula {
    pub fn find(plan: &Plan, event: &RowsEvent<'_>, origin: &Origin<'_>, catalog: &mut Catalog) -> Result<Self> {
        let missing = missing_columns(plan, event);
        let what = format!("{} at {}:{} was logged without some of its columns", plan.name, origin.file, origin.offset);
        let declared = match origin.flavor {
            Flavor::MariaDb => catalog.table(&plan.table.name)?,
            Flavor::MySql => None,
        };
        let is_generated = |&index: &usize| {
            let column = declared.as_ref().and_then(|table| table.column(&plan.table.columns[index].name));
            column.is_some_and(|column| column.generation.is_some())
        };
        let Some(declared) = declared.as_ref().filter(|_| missing.iter().all(is_generated)) else {
            return Err(incomplete(what, origin.flavor, ("binlog_row_image", "FULL"), &plan.name));
        };
        match Generator::new(&plan.table, &missing, |column| event.holds_column(column), declared) {
            Ok(generator) => Ok(Self { missing, generator }),
            Err(why) => Err(Kind::Log
                .error(what)
                .cause(format!("they are generated, and cannot be worked out: {why}"))
                .fix("leave the table's generated columns out with `exclude: true` under records.columns")),
        }
    }

    pub fn completed_table(&self, logged: &Table) -> Table {
        let mut table = logged.clone();
        for (&index, output) in self.missing.iter().zip(&self.generator.outputs) {
            table.columns[index] = output.clone();
        }
        table
    }
}

impl Completion {
    pub fn new(logged: &Rc<Plan>, formula: Formula, plan: Plan) -> Self {
        Self { logged: logged.clone(), formula, plan }
    }

    pub fn serves(&self, plan: &Rc<Plan>, event: &RowsEvent<'_>) -> bool {
        Rc::ptr_eq(&self.logged, plan) && self.formula.missing == missing_columns(plan, event)
    }

    pub fn complete<'a>(
        self: &Rc<Self>,
        event: &'a RowsEvent<'a>,
        origin: &Origin<'_>,
        catalog: &mut Catalog,
    ) -> Result<CompletedRows<'a>> {
        let damaged = |why| source::damaged(origin.file, origin.offset, why).at(&self.plan.name);
        let shape = self.logged.table.row_shape();
        let mut splitter = Splitter::new(event, &shape).map_err(damaged)?;
        let mut rows = Vec::new();
        while let Some(row) = splitter.next_row().map_err(damaged)? {
            rows.push([row.before, row.after].map(|image| image.map(<[_]>::to_vec)));
        }
        let images: Vec<_> = rows.iter().flatten().flatten().map(Vec::as_slice).collect();
        let generated = catalog.evaluate(&self.formula.generator, &images)?;
        Ok(CompletedRows { completion: self.clone(), rows, generated })
    }
}

impl CompletedRows<'_> {
    pub fn plan(&self) -> &Plan {
        &self.completion.plan
    }

    pub fn for_each(&self, mut each: impl FnMut(Row<'_, '_>) -> Result<()>) -> Result<()> {
        let Formula { missing, generator } = &self.completion.formula;
        let unreadable = |why: Malformed| {
            Kind::Log.error(format!("the generated columns of {} cannot be read", self.plan().name)).cause(why)
        };
        let generated = self.generated.as_event();
        let shape = RowShape::of(generator.outputs.iter().map(|column| column.layout));
        let mut generated = Splitter::new(&generated, &shape).map_err(unreadable)?;
        for row in &self.rows {
            let mut row = row.clone();
            for image in row.iter_mut().flatten() {
                let values = generated.next_row().map_err(unreadable)?.and_then(|row| row.after).unwrap_or_default();
                for (&index, &value) in missing.iter().zip(values) {
                    image[index] = value;
                }
            }
            let [before, after] = &row;
            each(Row { before: before.as_deref(), after: after.as_deref() })?;
        }
        Ok(())
    }
}
