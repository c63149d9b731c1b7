//! Guards shared topics against two tables whose keys name them alike, which a rewritten name makes possible.

use std::sync::Arc;

use foldhash::HashMap;

use crate::config::{Config, Destination};
use crate::error::Result;
use crate::source::Inventory;
use crate::table::TableName;

#[derive(Default)]
pub struct Sharers {
    /// The captured tables. `None` until they are needed, and again after DDL.
    tables: Option<HashMap<Destination, Vec<TableName>>>,
}

impl Sharers {
    pub fn require_distinct(&mut self, config: &Arc<Config>, table: &TableName) -> Result<()> {
        let own = config.destination(table);
        if own.tag.as_ref().is_none_or(|tag| tag.value == config.default_topic(table)) {
            return Ok(());
        }
        if self.tables.is_none() {
            let mut tables: HashMap<_, Vec<_>> = HashMap::default();
            for captured in Inventory::new(&config.source).tables()? {
                tables.entry(config.destination(&captured)).or_default().push(captured);
            }
            self.tables = Some(tables);
        }
        self.tables.as_ref().and_then(|tables| tables.get(&own)).map_or(Ok(()), |alike| config.require_distinct(alike))
    }

    pub fn forget(&mut self) {
        self.tables = None;
    }
}
