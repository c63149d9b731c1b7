//! Which records `tail` prints, and as what.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use rdkafka::Message;
use rdkafka::message::{BorrowedMessage, Headers};
use serde_json::{Value as Json, json};

use super::{avro, json};
use crate::avro::{SchemaId, names};
use crate::config::{Config, OutboxConfig, Pattern};
use crate::error::{Error, Kind, Result};
use crate::records::ORIGINAL_HEADER;
use crate::sink::earlier_records::Side;
use crate::sink::{Cluster, Registry, SchemaTopic};
use crate::table::{Cell, SqlType, TableName};

const SOURCE_FIELDS: [&str; 8] = ["db", "table", "gtid", "file", "pos", "row", "server_id", "ts_ms"];

pub struct Selection {
    pub tables: Pattern,
    /// If the pattern is the name of one table.
    pub table: Option<TableName>,
    /// The outboxes whose events are printed, by the globs of their topics.
    pub outboxes: Vec<(Pattern, OutboxConfig)>,
}

enum Format {
    Avro(Box<Registry>, HashMap<SchemaId, avro::Reader>),
    Json(SchemaTopic),
}

pub struct Lines<'a> {
    config: &'a Config,
    selection: &'a Selection,
    cluster: &'a Cluster,
    format: Format,
    /// By topic: what its schemas are named after, if it has flat records of this connector's.
    owners: HashMap<String, Option<String>>,
}

fn unreadable(record: &BorrowedMessage<'_>, why: &str) -> Error {
    let what =
        format!("cannot read offset {} of {}, partition {}", record.offset(), record.topic(), record.partition());
    Kind::Record.error(what).cause(why).fix("check that `format` and registry.url are those that it was written with")
}

fn raw(bytes: &[u8]) -> Json {
    str::from_utf8(bytes).map_or_else(|_| Cell::Bytes(bytes).to_json(&SqlType::Json), Json::from)
}

impl<'a> Lines<'a> {
    pub fn new(config: &'a Config, selection: &'a Selection, cluster: &'a Cluster) -> Result<Self> {
        let format = match config.is_json() {
            true => Format::Json(SchemaTopic::default()),
            false => Format::Avro(Registry::new(&config.registry)?.into(), HashMap::new()),
        };
        Ok(Self { config, selection, cluster, format, owners: HashMap::new() })
    }

    pub fn line(&mut self, record: &BorrowedMessage<'_>) -> Result<Option<Json>> {
        let topic = record.topic();
        let outbox = self.selection.outboxes.iter().find(|(glob, _)| glob.matches(topic)).map(|(_, outbox)| outbox);
        let value = match record.payload().map(|value| self.read(record, value)).transpose() {
            Ok(value) => value,
            // A wide pattern also covers other programs' topics.
            Err(error) if error.kind() == Kind::Record && (outbox.is_some() || !self.is_surely_ours(topic)) => None,
            Err(error) => return Err(error),
        };
        if let Some(envelope) =
            value.as_ref().filter(|value| json::is_envelope(value) && value["source"]["name"] == self.config.name)
        {
            return Ok(self.change(record, envelope));
        }
        if value.is_some() && !self.owners.contains_key(topic) {
            let owner = self.flat_owner(record)?;
            self.owners.insert(topic.into(), owner);
        }
        let owner = self.owners.get(topic).cloned().flatten();
        let (is_raw_key, is_raw_value) = match (owner.is_some(), outbox) {
            (true, _) => (false, false),
            (false, Some(outbox)) => (outbox.raw_key, outbox.raw_payload || value.is_none()),
            (false, None) => return Ok(None),
        };
        let key = record.key().map(|key| if is_raw_key { Ok(raw(key)) } else { self.read(record, key) });
        let key = key.transpose().unwrap_or_else(|_| record.key().map(raw)).unwrap_or_default();
        let value = if is_raw_value { record.payload().map(raw) } else { value };
        let is_wanted = owner.is_none_or(|owner| self.is_selected(&owner, &key));
        Ok(is_wanted.then(|| json!({"topic": topic, "key": key, "value": value})))
    }

    fn is_surely_ours(&self, topic: &str) -> bool {
        self.selection.table.is_some() || topic.contains(&self.config.name)
    }

    fn read(&mut self, record: &BorrowedMessage<'_>, bytes: &[u8]) -> Result<Json> {
        let header =
            record.headers().and_then(|headers| headers.iter().find(|header| header.key == ORIGINAL_HEADER)?.value);
        let is_value = record.payload().is_some_and(|value| std::ptr::eq(value, bytes));
        let originals =
            header.filter(|_| is_value).and_then(|text| serde_json::from_slice(text).ok()).unwrap_or_default();
        let Format::Avro(registry, readers) = &mut self.format else {
            return json::read(bytes, &originals).ok_or_else(|| unreadable(record, "it is not JSON"));
        };
        let (id, datum) = SchemaId::read_frame(bytes).ok_or_else(|| unreadable(record, "it has no schema id"))?;
        let reader = match readers.entry(id) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => {
                unknown.insert(avro::Reader::new(registry.by_id(id)?).map_err(|why| unreadable(record, &why))?)
            }
        };
        reader.read(datum, &originals).map_err(|why| unreadable(record, &why))
    }

    fn change(&self, record: &BorrowedMessage<'_>, envelope: &Json) -> Option<Json> {
        let source = &envelope["source"];
        let part = |name: &str| source[name].as_str().unwrap_or_default();
        // Every partition has each truncate.
        let is_copy = envelope["op"] == "t" && record.partition() > 0;
        if is_copy || !self.selection.tables.matches(&format!("{}.{}", part("db"), part("table"))) {
            return None;
        }
        let source: Json = SOURCE_FIELDS.into_iter().map(|name| (name, source[name].clone())).collect();
        Some(json!({"op": envelope["op"], "source": source, "before": envelope["before"], "after": envelope["after"]}))
    }

    /// For a record that has been read: what its schema is named after, if it is a row of this connector's.
    fn flat_owner(&mut self, record: &BorrowedMessage<'_>) -> Result<Option<String>> {
        let topic = record.topic();
        let schema = match &mut self.format {
            Format::Json(schemas) => {
                let subject = Side::Value.subject(topic);
                if !schemas.has(&subject) {
                    schemas.read_on(self.cluster)?;
                }
                // Debezium may have written all of the topic, or its stored schema may be lost.
                let by_name = || json!({"name": "Value", "namespace": topic});
                let is_a_tables =
                    topic.starts_with(&format!("{}.", self.config.name)) && topic.matches('.').count() >= 2;
                let is_named = self.selection.table.as_ref().is_some_and(|table| self.config.topic_for(table) == topic);
                let is_outbox = self.selection.outboxes.iter().any(|(glob, _)| glob.matches(topic));
                schemas
                    .get(&subject)?
                    .versions
                    .pop()
                    .or_else(|| ((is_a_tables || is_named) && !is_outbox).then(by_name))
            }
            Format::Avro(_, readers) => {
                let reader = record.payload().and_then(SchemaId::read_frame).and_then(|(id, _)| readers.get(&id));
                let own = reader
                    .map(|reader| &reader.registered)
                    .filter(|registered| registered.is_of(&self.config.name, topic));
                own.map(|registered| registered.schema.clone())
            }
        };
        let row = schema.filter(|schema| schema["name"] == "Value" && self.config.records.has_flat_tables());
        Ok(row.and_then(|row| row["namespace"].as_str().map(Into::into)))
    }

    /// A flat record names its table only in its schema, or in a shared topic in its key.
    fn is_selected(&self, namespace: &str, key: &Json) -> bool {
        let tag = self.config.merges().find_map(|merge| key[&merge.field].as_str());
        if let Some(table) = &self.selection.table {
            return self.config.destination(table).tag.is_none_or(|own| Some(own.value.as_str()) == tag);
        }
        let name = tag.unwrap_or(namespace);
        let below = |connector: &str| name.strip_prefix(connector)?.strip_prefix('.');
        let table = below(&self.config.name).or_else(|| below(&names::dotted(&self.config.name)));
        self.selection.tables.text() == "*.*" || table.is_some_and(|table| self.selection.tables.matches(table))
    }
}
