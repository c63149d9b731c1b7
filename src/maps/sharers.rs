//! Which captured tables share a topic, and under which names in its keys. The tables are listed once, if at all.

use std::sync::Arc;

use foldhash::HashMap;

use crate::config::Config;
use crate::error::Result;
use crate::source::Inventory;
use crate::table::TableName;

/// A topic, and what its keys call a table.
type Owner = (String, Vec<u8>);

pub struct Sharers {
    config: Arc<Config>,
    /// `None` until they are needed. Some may have been dropped since.
    tables: Option<HashMap<Owner, Vec<TableName>>>,
}

fn owner(config: &Config, table: &TableName) -> Option<Owner> {
    let destination = config.destination(table);
    Some((destination.topic, destination.tag?.value.into_bytes()))
}

impl Sharers {
    pub fn new(config: &Arc<Config>) -> Self {
        Self { config: config.clone(), tables: None }
    }

    /// Guards against two tables whose keys name them alike, which a rewritten name makes possible.
    pub(super) fn require_distinct(&mut self, table: &TableName) -> Result<()> {
        let is_rewritten = |(_, name): &Owner| name != self.config.default_topic(table).as_bytes();
        let Some(owner) = owner(&self.config, table).filter(is_rewritten) else { return Ok(()) };
        self.note(table);
        // Only the server can tell whether the other table still exists.
        if self.tables.is_none() || self.tables_of(&owner).len() > 1 {
            self.list()?;
        }
        self.config.require_distinct(self.tables_of(&owner))
    }

    /// Whether a captured table has this name in the topic's keys. Nothing else tells whose a row is.
    pub fn is_captured(&mut self, topic: &str, name: &[u8]) -> Result<bool> {
        if self.tables.is_none() {
            self.list()?;
        }
        Ok(!self.tables_of(&(topic.into(), name.into())).is_empty())
    }

    /// For a captured table that may have come to exist.
    pub(super) fn note(&mut self, table: &TableName) {
        let Some(tables) = &mut self.tables else { return };
        let Some(owner) = owner(&self.config, table) else { return };
        let alike = tables.entry(owner).or_default();
        if !alike.contains(table) {
            alike.push(table.clone());
        }
    }

    fn tables_of(&self, owner: &Owner) -> &[TableName] {
        self.tables.as_ref().and_then(|tables| tables.get(owner)).map_or(&[], Vec::as_slice)
    }

    fn list(&mut self) -> Result<()> {
        let captured = Inventory::new(&self.config.source).tables()?;
        self.tables = Some(HashMap::default());
        for table in &captured {
            self.note(table);
        }
        Ok(())
    }
}
