//! `outbox` under `records.tables`. The defaults are those of Debezium's EventRouter.

use std::str::FromStr;

use serde::Deserialize;

use super::rewrite::Rewrite;
use super::values::{choice, optional, parsed, positive, several, switch};
use crate::error::{Error, Kind, Result};
use crate::table::SqlType;

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct OutboxConfig {
    #[serde(deserialize_with = "parsed")]
    pub route_by: String,
    pub rewrite: Option<Rewrite>,
    #[serde(deserialize_with = "parsed")]
    pub topic: String,
    #[serde(deserialize_with = "positive")]
    pub max_topics: u32,
    #[serde(deserialize_with = "parsed")]
    pub key: String,
    #[serde(deserialize_with = "parsed")]
    pub payload: String,
    #[serde(deserialize_with = "parsed")]
    pub id: String,
    #[serde(deserialize_with = "optional")]
    pub timestamp: Option<String>,
    #[serde(deserialize_with = "several")]
    pub headers: Vec<Placement>,
    #[serde(deserialize_with = "several")]
    pub fields: Vec<Placement>,
    #[serde(deserialize_with = "optional")]
    pub partition: Option<String>,
    #[serde(deserialize_with = "switch")]
    pub expand_json: bool,
    #[serde(deserialize_with = "switch")]
    pub keep_nulls: bool,
    #[serde(deserialize_with = "switch")]
    pub tombstone_on_empty: bool,
    #[serde(deserialize_with = "choice")]
    pub updates: Updates,
    #[serde(deserialize_with = "switch")]
    pub raw_key: bool,
    #[serde(deserialize_with = "switch")]
    pub raw_payload: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Updates {
    Warn,
    Stop,
}

/// `column`, or `column:name`.
#[derive(Debug, Clone)]
pub struct Placement {
    pub column: String,
    pub name: String,
}

impl FromStr for Placement {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (column, name) = text.split_once(':').unwrap_or((text, text));
        if column.trim().is_empty() || name.trim().is_empty() || name.contains(':') {
            return Err(format!("`{text}` is neither a column nor `column:name`"));
        }
        Ok(Self { column: column.trim().into(), name: name.trim().into() })
    }
}

impl Default for OutboxConfig {
    fn default() -> Self {
        Self {
            route_by: "aggregatetype".into(),
            rewrite: None,
            topic: "outbox.event.{value}".into(),
            max_topics: 100,
            key: "aggregateid".into(),
            payload: "payload".into(),
            id: "id".into(),
            timestamp: None,
            headers: Vec::new(),
            fields: Vec::new(),
            partition: None,
            expand_json: false,
            keep_nulls: false,
            tombstone_on_empty: false,
            updates: Updates::Warn,
            raw_key: false,
            raw_payload: false,
        }
    }
}

impl OutboxConfig {
    pub fn lacks(column: &str) -> Error {
        Kind::Setup
            .error(format!("the outbox has no column {column}"))
            .cause("its events are made from that column, so it must exist and not be excluded")
            .fix("name its own columns as route_by, key, payload and id under `outbox`, or narrow that rule's `match`")
    }

    /// For the column that is its `timestamp`.
    pub fn require_time(column: &str, sql: &SqlType) -> Result<()> {
        if matches!(sql, SqlType::DateTime { .. } | SqlType::Timestamp { .. } | SqlType::Int { bytes: 8, .. }) {
            return Ok(());
        }
        let fix = "name a DATETIME, a TIMESTAMP or a BIGINT of milliseconds";
        Err(Kind::Setup.error(format!("the outbox's timestamp, {column}, is a {sql}")).fix(fix))
    }

    /// All that it reads.
    pub fn columns(&self) -> impl Iterator<Item = &String> {
        let placed = self.headers.iter().chain(&self.fields).map(|placement| &placement.column);
        [&self.route_by, &self.key, &self.payload, &self.id]
            .into_iter()
            .chain(&self.timestamp)
            .chain(&self.partition)
            .chain(placed)
    }
}
