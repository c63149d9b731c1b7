//! What the last records of a topic tell about its past, where the checkpoint or the registry has forgotten it.

use std::cmp::Reverse;
use std::collections::HashMap;

use rdkafka::{Message, Offset};

use super::reader::PATIENCE;
use super::signal::Request;
use super::{Cluster, Reader, Registry, SchemaTopic};
use crate::avro::{SchemaId, is_written_by_rowcast};
use crate::config::{Config, Format, Pattern};
use crate::error::{Error, Kind, Result};
use crate::json;

/// Of each partition. The very last offsets are often markers and tombstones.
const TAIL: i64 = 64;

/// A topic's key or its value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Key,
    Value,
}

impl Side {
    pub fn subject(self, topic: &str) -> String {
        format!("{topic}-{}", if self == Self::Key { "key" } else { "value" })
    }
}

/// Whether records of some kind are in a topic.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Evidence {
    Found,
    NotFound,
    /// The topic has been written to, but its last records are gone or aborted, or the account may not read them.
    Unknown,
}

pub struct LastRecord {
    pub key: Option<Vec<u8>>,
    pub value: Vec<u8>,
    timestamp_millis: Option<i64>,
}

/// The last record with a value in each partition, the newest first. `None` if the topic has never been written to.
fn last_records(reader: &Reader, (topic, partitions): (&str, i32)) -> Result<Option<Vec<LastRecord>>> {
    let ends = (0..partitions).map(|partition| reader.bounds(topic, partition).map(|(_, end)| end));
    if ends.sum::<Result<i64>>()? == 0 {
        return Ok(None);
    }
    let mut last = HashMap::new();
    let read = reader.read_to_end(topic, partitions, Offset::OffsetTail(TAIL), |record| {
        if let Some(value) = record.payload() {
            let key = record.key().map(<[u8]>::to_vec);
            let timestamp_millis = record.timestamp().to_millis();
            last.insert(record.partition(), LastRecord { key, value: value.to_vec(), timestamp_millis });
        }
        Ok(())
    });
    if let Some(error) = read.err().filter(|error| error.kind() != Kind::Permission) {
        return Err(error);
    }
    let mut records: Vec<LastRecord> = last.into_values().collect();
    records.sort_by_key(|record| Reverse(record.timestamp_millis));
    Ok(Some(records))
}

fn search(reader: &Reader, topic: (&str, i32), is_wanted: impl Fn(Option<&[u8]>, &[u8]) -> bool) -> Result<Evidence> {
    Ok(match last_records(reader, topic)? {
        Some(records) if records.is_empty() => Evidence::Unknown,
        Some(records) if records.iter().any(|record| is_wanted(record.key.as_deref(), &record.value)) => {
            Evidence::Found
        }
        _ => Evidence::NotFound,
    })
}

/// A reader takes threads and connections of its own, which a topic that was only created in advance is not worth.
fn partitions_if_written(cluster: &Cluster, topic: &str) -> Result<Option<i32>> {
    let Some(partitions) = cluster.partitions(topic)? else { return Ok(None) };
    Ok(cluster.has_been_written(topic, partitions, PATIENCE)?.then_some(partitions))
}

/// Some of the topic's newest records, the newest first.
pub fn newest(cluster: &Cluster, topic: &str) -> Result<Vec<LastRecord>> {
    let Some(partitions) = partitions_if_written(cluster, topic)? else { return Ok(Vec::new()) };
    let records = last_records(&Reader::new(&cluster.config)?, (topic, partitions))?;
    if records.as_ref().is_some_and(Vec::is_empty) {
        tracing::warn!(
            "the last records of {topic} are gone, or the account may not read them. If they had keys of another form, \
            rows move to other partitions"
        );
    }
    Ok(records.unwrap_or_default())
}

/// Whether the topic holds records whose key, or value, was written under a registered schema.
pub fn with_schema(cluster: &Cluster, topic: &str, side: Side) -> Result<Evidence> {
    let Some(partitions) = partitions_if_written(cluster, topic)? else { return Ok(Evidence::NotFound) };
    search(&Reader::new(&cluster.config)?, (topic, partitions), |key, value| {
        let bytes = if side == Side::Key { key } else { Some(value) };
        bytes.and_then(SchemaId::read_frame).is_some()
    })
}

fn is_our_envelope(value: &[u8], config: &Config) -> bool {
    is_written_by_rowcast(value, &config.name) || json::read::is_written_by_rowcast(value, &config.name)
}

fn has_run_before(config: &Config, evidence: &str) -> Error {
    Kind::Checkpoint
        .error(format!("{} has no checkpoint, but has {evidence} before", config.name))
        .cause(format!(
            "{} has been lost or emptied, so a start would skip or repeat changes",
            config.checkpoint_topic()
        ))
        .fix(
            "restore that topic, or say where to go on: `rowcast checkpoint set snapshot` copies all tables again, and \
            `rowcast checkpoint set POSITION` goes on from a position",
        )
}

fn has_routed_an_outbox(cluster: &Cluster) -> Result<bool> {
    let topic = cluster.config.signal_topic();
    let mut is_noted = false;
    if cluster.config.records.outboxes().next().is_some() && cluster.partitions(&topic)?.is_some() {
        Reader::new(&cluster.config)?.read_to_end(&topic, 1, Offset::Beginning, |record| {
            is_noted |= matches!(serde_json::from_slice(record.payload().unwrap_or_default()), Ok(Request::HasOutbox));
            Ok(())
        })?;
    }
    Ok(is_noted)
}

/// For a connector without a checkpoint. Fails if it has run before, since a start would skip or repeat changes.
pub fn require_first_start(cluster: &Cluster) -> Result<()> {
    let config = &cluster.config;
    if has_routed_an_outbox(cluster)? {
        return Err(has_run_before(config, "routed an outbox"));
    }
    let globs: Vec<Pattern> = config.topic_globs(None).iter().filter_map(|glob| glob.parse().ok()).collect();
    let mut topics = cluster.topics()?;
    topics.retain(|(topic, _)| !config.is_own_topic(topic) && globs.iter().any(|glob| glob.matches(topic)));
    if topics.is_empty() {
        return Ok(());
    }
    let reader = Reader::new(config)?;
    let mut schemas = SchemaTopic::default();
    if config.is_json() {
        schemas.read_on(cluster)?;
    }
    let mut unknown = None;
    for (topic, partitions) in &topics {
        let subject = Side::Value.subject(topic);
        // A flat record does not say who wrote it, but only this connector stores its schema there.
        let is_ours = |_: Option<&[u8]>, value: &[u8]| schemas.has(&subject) || is_our_envelope(value, config);
        let is_registered = || match config.format {
            Format::Json => Ok(schemas.has(&subject)),
            Format::Avro => Registry::new(&config.registry)?
                .latest(&subject)
                .map(|latest| latest.is_some_and(|latest| latest.is_of_rowcast(config.name.as_str(), topic))),
        };
        let has_run = match search(&reader, (topic, *partitions), is_ours)? {
            Evidence::Found => true,
            Evidence::NotFound if config.is_json() || !config.records.has_flat_tables() => false,
            Evidence::NotFound if with_schema(cluster, topic, Side::Value)? == Evidence::NotFound => false,
            Evidence::NotFound | Evidence::Unknown => {
                unknown = Some(topic);
                is_registered()?
            }
        };
        if has_run {
            return Err(has_run_before(config, &format!("published to {topic}")));
        }
    }
    if let Some(topic) = unknown {
        tracing::warn!(
            "there is no checkpoint, and who wrote {topic} cannot be told. If it was this connector, its checkpoint \
            is lost: run `rowcast repair '*.*'`"
        );
    }
    Ok(())
}
