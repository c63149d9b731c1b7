//! The `kafka` section.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Deserializer};

use super::rewrite::Rename;
use super::values::{self, optional, parsed, several};
use super::{Secret, TlsFiles};

/// It is Debezium's too.
pub const DEFAULT_TEMPLATE: &str = "{name}.{database}.{table}";

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KafkaConfig {
    #[serde(deserialize_with = "several")]
    pub brokers: Vec<String>,
    #[serde(default, deserialize_with = "even_if_empty")]
    pub tls: Option<TlsFiles>,
    #[serde(default)]
    pub sasl: Option<Sasl>,
    #[serde(default)]
    pub topics: TopicsConfig,
    #[serde(default, deserialize_with = "optional")]
    commit_interval_ms: Option<u32>,
    #[serde(default, deserialize_with = "values::optional_positive")]
    split_transaction_mb: Option<u32>,
    #[serde(default, deserialize_with = "optional")]
    pub dead_letter_topic: Option<String>,
    #[serde(default, deserialize_with = "values::properties")]
    pub properties: BTreeMap<String, Secret>,
}

/// A bare `tls:` must not send passwords in the clear.
fn even_if_empty<'de, D: Deserializer<'de>>(input: D) -> Result<Option<TlsFiles>, D::Error> {
    Option::deserialize(input).map(|files| Some(files.unwrap_or_default()))
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Sasl {
    #[serde(deserialize_with = "values::choice")]
    pub mechanism: Mechanism,
    #[serde(deserialize_with = "parsed")]
    pub username: String,
    #[serde(deserialize_with = "parsed")]
    pub password: Secret,
}

#[derive(Debug, Clone, Copy, Deserialize)]
pub enum Mechanism {
    #[serde(rename = "plain")]
    Plain,
    #[serde(rename = "scram-sha-256")]
    ScramSha256,
    #[serde(rename = "scram-sha-512")]
    ScramSha512,
}

impl Mechanism {
    pub fn name(self) -> &'static str {
        ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"][self as usize]
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct TopicsConfig {
    #[serde(deserialize_with = "parsed")]
    pub template: String,
    pub rename: Vec<Rename>,
    #[serde(deserialize_with = "values::optional_positive")]
    pub partitions: Option<u32>,
    #[serde(deserialize_with = "values::optional_positive")]
    pub replication: Option<u32>,
    #[serde(deserialize_with = "values::properties")]
    pub settings: BTreeMap<String, Secret>,
}

impl Default for TopicsConfig {
    fn default() -> Self {
        Self {
            template: DEFAULT_TEMPLATE.into(),
            rename: Vec::new(),
            partitions: None,
            replication: None,
            settings: BTreeMap::new(),
        }
    }
}

/// librdkafka's second names for its settings, each with the first.
const ALIASES: [(&str, &str); 11] = [
    ("acks", "request.required.acks"),
    ("bootstrap.servers", "metadata.broker.list"),
    ("compression.type", "compression.codec"),
    ("delivery.timeout.ms", "message.timeout.ms"),
    ("linger.ms", "queue.buffering.max.ms"),
    ("max.in.flight", "max.in.flight.requests.per.connection"),
    ("max.partition.fetch.bytes", "fetch.message.max.bytes"),
    ("retries", "message.send.max.retries"),
    ("sasl.mechanism", "sasl.mechanisms"),
    ("sasl.oauthbearer.client.credentials.client.id", "sasl.oauthbearer.client.id"),
    ("sasl.oauthbearer.client.credentials.client.secret", "sasl.oauthbearer.client.secret"),
];

/// One name for each setting. The client applies its settings in no order, so of two names either might win.
pub fn property_name(name: &str) -> &str {
    // Any setting of topics may have this prefix. The few that need it are not settings of topics.
    let needs_prefix = name.starts_with("topic.metadata.") || name == "topic.blacklist";
    let name = name.strip_prefix("topic.").filter(|_| !needs_prefix).unwrap_or(name);
    ALIASES.iter().find(|(alias, _)| *alias == name).map_or(name, |(_, first)| first)
}

impl KafkaConfig {
    pub(super) fn conflicting_properties(&self) -> Option<(&str, &str)> {
        let mut seen = BTreeMap::new();
        self.properties.iter().find_map(|(name, value)| match seen.insert(property_name(name), (name, value)) {
            Some((earlier, earlier_value)) if earlier_value != value => Some((earlier.as_str(), name.as_str())),
            _ => None,
        })
    }

    pub fn commit_interval(&self) -> Duration {
        Duration::from_millis(self.commit_interval_ms.unwrap_or(20).into())
    }

    pub fn split_transaction_bytes(&self) -> usize {
        (self.split_transaction_mb.unwrap_or(128) as usize) << 20
    }

    /// The producer's own limit. A topic's is usually lower.
    pub fn max_record_bytes(&self) -> usize {
        self.numeric_property("message.max.bytes").unwrap_or(32 << 20)
    }

    /// What a topic for records is created with. It takes over a size limit that was chosen for the producer.
    pub fn topic_settings(&self) -> impl Iterator<Item = (&str, &str)> {
        let chosen = &self.topics.settings;
        let limit = self.properties.get("message.max.bytes").filter(|_| !chosen.contains_key("max.message.bytes"));
        let chosen = chosen.iter().map(|(name, value)| (name.as_str(), value.0.as_str()));
        chosen.chain(limit.map(|limit| ("max.message.bytes", limit.0.as_str())))
    }

    /// The most that the producer puts in one batch, which must fit every topic's limit.
    pub fn batch_bytes(&self) -> usize {
        let limit = self.topic_settings().find(|(name, _)| *name == "max.message.bytes");
        let limit = limit.and_then(|(_, bytes)| bytes.parse().ok()).unwrap_or(usize::MAX);
        self.numeric_property("batch.size").unwrap_or(512 << 10).min(limit / 2)
    }

    fn numeric_property(&self, name: &str) -> Option<usize> {
        self.properties.get(name)?.0.trim().parse().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_of_a_setting_has_one_name() {
        for name in ["acks", "topic.acks", "topic.request.required.acks", "request.required.acks"] {
            assert_eq!(property_name(name), "request.required.acks");
        }
        assert_eq!(property_name("topic.metadata.refresh.interval.ms"), "topic.metadata.refresh.interval.ms");
    }
}
