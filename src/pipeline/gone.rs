//! The names under which the checkpoint remembers what has been dropped while its records are still in a topic.
//!
//! That is the topic's name, unless tables share it. No topic's name has a slash.

use crate::config::Config;
use crate::table::TableName;

pub fn table(config: &Config, table: &TableName) -> String {
    if config.shares_topic(table) { format!("table/{table}") } else { config.topic_for(table) }
}

/// Stands for those of its tables that shared a topic, since nothing tells which they were.
pub fn database(database: &str) -> String {
    format!("database/{database}")
}

/// A column that one of a shared topic's tables has lost. The topic's schema keeps it, and so does not tell.
pub fn column(config: &Config, table: &TableName, column: &str) -> String {
    format!("column/{}/{column}", config.topic_for(table))
}
