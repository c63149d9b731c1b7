//! The `kafka` section.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Deserializer};

use super::rewrite::Rename;
use super::text_file::{contents, digest};
use super::values::{self, optional, parsed, several};
use super::{Credential, Sasl, Secret, TlsFiles};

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
    #[serde(default, deserialize_with = "even_if_null")]
    pub properties: BTreeMap<String, Credential>,
}

fn even_if_null<'de, D: Deserializer<'de>>(input: D) -> Result<BTreeMap<String, Credential>, D::Error> {
    Option::deserialize(input).map(Option::unwrap_or_default)
}

/// A bare `tls:` must not send passwords in the clear.
fn even_if_empty<'de, D: Deserializer<'de>>(input: D) -> Result<Option<TlsFiles>, D::Error> {
    Option::deserialize(input).map(|files| Some(files.unwrap_or_default()))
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
            Some((earlier, earlier_value)) if earlier_value.current() != value.current() => {
                Some((earlier.as_str(), name.as_str()))
            }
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

    /// `None` leaves it to librdkafka, whose own is a minute.
    pub fn transaction_timeout(&self) -> Option<Duration> {
        self.numeric_property("transaction.timeout.ms").map(|millis| Duration::from_millis(millis as u64))
    }

    /// `None` if there is none of its own.
    pub fn message_timeout(&self) -> Option<Duration> {
        let millis = self.numeric_property("message.timeout.ms").filter(|&millis| millis > 0)?;
        Some(Duration::from_millis(millis as u64))
    }

    /// What a topic for records is created with. It takes over a size limit that was chosen for the producer.
    pub fn topic_settings(&self) -> BTreeMap<&str, String> {
        let limit = self.properties.get("message.max.bytes").map(|limit| ("max.message.bytes", limit.current()));
        let chosen = self.topics.settings.iter().map(|(name, value)| (name.as_str(), value.0.clone()));
        limit.into_iter().chain(chosen).collect()
    }

    /// The most that the producer puts in one batch, which must fit every topic's limit.
    pub fn batch_bytes(&self) -> usize {
        let limit = self.topic_settings().get("max.message.bytes").and_then(|bytes| bytes.parse().ok());
        let limit = limit.unwrap_or(usize::MAX);
        self.numeric_property("batch.size").unwrap_or(512 << 10).min(limit / 2)
    }

    /// A digest of all that a client is made with and that files can change. `None` if there is no such thing.
    pub fn login_digest(&self) -> Option<u64> {
        digest(self.changing_logins().into_iter())
    }

    /// While a file is missing or empty, it is being replaced, and the clients that there are serve better than none.
    pub fn has_login_changed(&self, since: Option<u64>) -> bool {
        let logins = self.changing_logins();
        logins.iter().all(|login| !login.is_empty()) && digest(logins.into_iter()) != since
    }

    fn changing_logins(&self) -> Vec<Vec<u8>> {
        let mut credentials: Vec<&Credential> = self.properties.values().collect();
        if let Some(Sasl::Password { username, password, .. }) = &self.sasl {
            credentials.extend([username, password]);
        }
        let names_a_file = |name: &str| name.starts_with("ssl.") && name.ends_with(".location");
        let located = self
            .properties
            .iter()
            .filter(|(name, _)| names_a_file(name))
            .map(|(_, path)| PathBuf::from(path.current()));
        // An authority's location may also be a directory, or the word `probe`.
        let located = located.filter(|path| !path.is_dir() && path != "probe");
        let files = located.chain(self.tls.iter().flat_map(TlsFiles::paths).cloned());
        let secrets = credentials.into_iter().filter(|credential| credential.can_change()).map(Credential::current);
        secrets.map(String::into_bytes).chain(files.map(|file| contents(&file))).collect()
    }

    pub fn numeric_property(&self, name: &str) -> Option<usize> {
        let (_, value) = self.properties.iter().find(|(chosen, _)| property_name(chosen) == name)?;
        value.current().trim().parse().ok()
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
