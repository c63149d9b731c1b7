//! The tables that a command's arguments name.

use std::sync::Arc;

use crate::config::{Config, Pattern};
use crate::error::{Kind, Result};
use crate::source::{Inventory, Server};
use crate::table::TableName;

/// The configuration as it holds on its server, and the captured tables that match; all, without any pattern.
pub fn matching(config: &Arc<Config>, patterns: &[Pattern]) -> Result<(Arc<Config>, Vec<TableName>)> {
    let config = config.for_server(Server::connect(&config.source)?.ignores_case());
    let mut tables = Inventory::new(&config.source).tables()?;
    let captured = config.source.filter();
    for pattern in patterns {
        let filter = captured.only(vec![pattern.clone()]);
        if !tables.iter().any(|table| filter.captures(table)) {
            let fix = "write it as database.table, and check source.tables; nothing was requested";
            return Err(Kind::Usage.error(format!("`{pattern}` matches no captured table")).fix(fix));
        }
    }
    if !patterns.is_empty() {
        let filter = captured.only(patterns.to_vec());
        tables.retain(|table| filter.captures(table));
    }
    Ok((config, tables))
}

/// As `matching`, without outboxes: their topics hold events, which no table can be compared with.
pub fn comparable(config: &Arc<Config>, patterns: &[Pattern]) -> Result<(Arc<Config>, Vec<TableName>)> {
    let (config, tables) = matching(config, patterns)?;
    let (outboxes, tables): (Vec<_>, Vec<_>) =
        tables.into_iter().partition(|table| config.records.outbox(table).is_some());
    match outboxes.first().filter(|_| tables.is_empty()) {
        Some(outbox) => Err(Kind::Usage
            .error(format!("{outbox} is an outbox, which is never verified or repaired"))
            .fix("name other tables; `rowcast snapshot` sends the events that it still holds again")),
        None => Ok((config, tables)),
    }
}
