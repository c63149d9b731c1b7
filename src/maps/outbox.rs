//! The plan for an outbox: which columns make an event, and the topics that its rows have named so far.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use serde_json::Value as Json;

use super::frame::Frame;
use super::schemas::Schemas;
use super::topics::{Route, Topics};
use crate::avro::{Field, Record, names};
use crate::config::{Config, OutboxConfig, Pattern, Placement};
use crate::error::Result;
use crate::json::{self, Style};
use crate::runtime::locked;
use crate::sink::earlier_records::Side;
use crate::table::Table;

/// No topic's name is made from a longer value.
const MAX_VALUE_BYTES: usize = 1024;

pub struct Outbox {
    pub config: OutboxConfig,
    pub route_by: Field,
    pub key: Field,
    /// The payload, then the fields that are placed beside it, each under its name in the record.
    pub value: Record,
    pub headers: Vec<(Arc<str>, Field)>,
    pub timestamp: Option<Field>,
    pub partition: Option<Field>,
    /// `None` under Avro.
    pub style: Option<Style>,
    namespace: String,
    channels: Mutex<HashMap<String, Arc<OutboxChannel>>>,
}

/// One of an outbox's topics.
pub struct OutboxChannel {
    pub route: Arc<Route>,
    pub partitions: i32,
    pub key: Part,
    pub value: Part,
    /// Kafka Connect's, for a payload that brings its own schema into it.
    pub value_schema: Json,
}

/// An event's key or value.
pub struct Part {
    pub frame: Frame,
    pub is_raw: bool,
    /// Its subject has a union with null, and its column has been made NOT NULL since.
    pub needs_branch: bool,
}

/// Why a row has no place to go. It never holds a value of the row.
#[derive(Debug)]
pub struct Unroutable {
    pub why: String,
    pub fix: &'static str,
}

impl Unroutable {
    pub fn new(why: impl Into<String>) -> Self {
        Self { why: why.into(), fix: "correct the program that writes the outbox" }
    }
}

impl Outbox {
    /// `record` has all the columns that may be published.
    pub fn new(config: &Config, outbox: &OutboxConfig, table: &Table, record: &Record) -> Result<Self> {
        let field = |column: &String| {
            let index = table.find(column);
            let field = record.published_fields().iter().find(|field| Some(field.index) == index);
            field.ok_or_else(|| OutboxConfig::lacks(column))
        };
        let placed = |placement: &Placement| Ok((placement.name.as_str().into(), field(&placement.column)?.clone()));
        let id = Placement { column: outbox.id.clone(), name: "id".into() };
        let mut value = vec![(field(&outbox.payload)?, "payload")];
        for placement in &outbox.fields {
            value.push((field(&placement.column)?, &placement.name));
        }
        let timestamp = outbox.timestamp.as_ref().map(field).transpose()?.cloned();
        if let Some(field) = &timestamp {
            OutboxConfig::require_time(&field.column.name, &field.column.sql)?;
        }
        Ok(Self {
            config: outbox.clone(),
            route_by: field(&outbox.route_by)?.clone(),
            key: field(&outbox.key)?.clone(),
            value: record.of_fields(&value),
            headers: [&id].into_iter().chain(&outbox.headers).map(placed).collect::<Result<_>>()?,
            timestamp,
            partition: outbox.partition.as_ref().map(field).transpose()?.cloned(),
            style: config.json_style(),
            namespace: config.destination(&table.name).namespace,
            channels: Mutex::default(),
        })
    }

    /// The topic for a row with this `value` in its routing column. It is created if it is missing and may be.
    pub(super) fn channel(
        &self,
        value: &[u8],
        label: &str,
        (config, topics, schemas): (&Config, &Topics, &Schemas),
    ) -> Result<Result<Arc<OutboxChannel>, Unroutable>> {
        let Some(value) = str::from_utf8(value).ok().filter(|value| (1..=MAX_VALUE_BYTES).contains(&value.len()))
        else {
            return Ok(Err(self.refusal("is null, empty, very long or no text")));
        };
        let rewritten = self.config.rewrite.as_ref().and_then(|rewrite| rewrite.apply(value));
        let value = rewritten.as_deref().unwrap_or(value);
        if let Some(channel) = locked(&self.channels).get(value) {
            return Ok(Ok(channel.clone()));
        }
        let topic = config.renamed(config.outbox_topic(&self.config, value));
        if let Some(refusal) = self.objection(&topic, config, topics)? {
            return Ok(Err(refusal));
        }
        let route = topics.route(&topic, label)?;
        let value_schema = self.value_schema(config, value);
        let part = |side, is_raw: bool, fields: &[Field]| {
            let (frame, needs_branch) = match fields {
                _ if is_raw => Default::default(),
                [field] => schemas.lone_frame(&route.topic, side, field)?,
                _ => (schemas.fixed_frame(&route.topic, side, &value_schema)?, false),
            };
            Ok(Part { frame, is_raw, needs_branch })
        };
        let channel = Arc::new(OutboxChannel {
            partitions: topics.partitions(&route.topic.name)?,
            key: part(Side::Key, self.config.raw_key, std::slice::from_ref(&self.key))?,
            value: part(Side::Value, self.config.raw_payload, self.value.published_fields())?,
            value_schema: self.style.map_or(Json::Null, |style| json::connect_schema(&value_schema, style)),
            route,
        });
        locked(&self.channels).insert(value.into(), channel.clone());
        Ok(Ok(channel))
    }

    fn value_schema(&self, config: &Config, routed_by: &str) -> Json {
        match self.value.published_fields() {
            [payload] => payload.type_schema(),
            _ => self.value.named_after(config.namespace(&format!("{}.{routed_by}", self.namespace))).row_schema(),
        }
    }

    fn refusal(&self, problem: &str) -> Unroutable {
        Unroutable::new(format!("its {} {problem}", self.route_by.column.name))
    }

    fn objection(&self, topic: &str, config: &Config, topics: &Topics) -> Result<Option<Unroutable>> {
        if !names::is_legal_topic(topic) {
            return Ok(Some(
                self.refusal("gives no topic's name, which has at most 249 letters, digits, `.`, `_` and `-`"),
            ));
        }
        if config.is_reserved_from(&self.config, topic) {
            return Ok(Some(self.refusal("names a topic of Kafka's own, of a connector's own or of a table")));
        }
        if topics.exists(topic)? {
            return Ok(None);
        }
        let globs = config.outbox_globs(&self.config).into_iter().filter_map(|glob| glob.parse::<Pattern>().ok());
        let Some(glob) = globs.into_iter().find(|glob| glob.matches(topic)) else { return Ok(None) };
        let count = topics.count(&glob)?;
        Ok((count >= self.config.max_topics as usize).then(|| Unroutable {
            fix: "if the row is right, create its topic yourself, or raise max_topics under `outbox`",
            ..self.refusal(&format!("names a new topic, and {count} fit `{glob}` already"))
        }))
    }
}
