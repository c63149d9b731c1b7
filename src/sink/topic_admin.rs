//! Creating topics, and finding out what they take.

use std::time::{Duration, Instant};

use rdkafka::admin::{
    AdminOptions, ConfigResource, NewTopic, OwnedResourceSpecifier, ResourceSpecifier, TopicReplication,
};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};

use super::client::{explain, explain_code};
use super::cluster::{Cluster, PATIENCE};
use crate::avro::names;
use crate::error::{Error, Kind, Result};
use crate::runtime::block_on_within;

const BROKER_DEFAULT_MAX_BYTES: usize = 1_048_588;
const WAIT_FOR_OFFSETS: Duration = Duration::from_secs(2);

/// A compacted topic's newest segment is never cleaned, and by default it grows to a gigabyte.
const OWN_TOPIC_SETTINGS: [(&str, &str); 2] = [("cleanup.policy", "compact"), ("segment.bytes", "67108864")];

/// Losing the checkpoint costs more than losing any other topic, and brokers default to one replica.
const OWN_TOPIC_REPLICAS: i32 = 3;
const BROKER_DEFAULT: i32 = -1;

#[derive(Debug, Clone)]
pub struct Topic {
    pub name: String,
    pub max_bytes: usize,
    pub is_compacted: bool,
    /// Whether Kafka deletes its old records.
    pub expires: bool,
    /// It is known never to have had a record, as when it was created just now.
    pub is_new: bool,
}

impl Cluster {
    pub fn ensure_own_topics(&self) -> Result<()> {
        self.ensure_own(&self.config.checkpoint_topic())?;
        self.ensure_own(&self.config.signal_topic())
    }

    pub(super) fn ensure_own(&self, topic: &str) -> Result<()> {
        self.ensure_exists(topic)?.map(drop).map_err(|code| explain_code(&self.config, code, Some(topic), code))
    }

    /// Creates a topic for records if it is missing.
    pub fn ensure(&self, name: &str) -> Result<Topic> {
        let mut name = name.to_owned();
        let mut outcome = self.ensure_exists(&name)?;
        if outcome == Err(Code::InvalidTopic) {
            name = names::topic_after_collision(&name);
            outcome = self.ensure_exists(&name)?;
        }
        let is_new = outcome.map_err(|code| explain_code(&self.config, code, Some(&name), code))?;
        self.describe(name, is_new)
    }

    /// As `ensure` for each, with one request to create them and one to describe them. No two may collide.
    ///
    /// `None` is a topic that the cluster refuses, or does not show in time. `ensure` knows what to do about that.
    pub fn ensure_all(&self, names: &[&str]) -> Result<Vec<Option<Topic>>> {
        let mut found = Vec::new();
        let mut missing = Vec::new();
        for &name in names {
            match self.partitions(name) {
                Ok(Some(partitions)) => found.push((name, partitions)),
                Ok(None) => missing.push(name),
                Err(error) if error.kind().is_transient() => return Err(error),
                Err(_) => {}
            }
        }
        let mut existing: Vec<_> = found.iter().map(|&(name, _)| name).collect();
        let mut unwritten = self.unwritten_among(&found);
        let refusals = self.create_all(&missing, self.chosen_replicas().unwrap_or(BROKER_DEFAULT), false)?;
        missing.retain(|name| !refusals.iter().any(|(refused, _)| refused == name));
        let began = Instant::now();
        for name in missing {
            if self.await_created(name, began)? {
                existing.push(name);
                unwritten.push(name);
            }
        }
        let described = self.settings_of(&existing)?;
        let topic = |name: &&str| self.topic((*name).into(), unwritten.contains(name), &described);
        Ok(names.iter().map(|name| existing.contains(name).then(|| topic(name))).collect())
    }

    /// Knowing them only saves time, so it gives up at the first that does not answer.
    fn unwritten_among<'a>(&self, topics: &[(&'a str, i32)]) -> Vec<&'a str> {
        let mut unwritten = Vec::new();
        for &(name, partitions) in topics {
            match self.has_been_written(name, partitions, WAIT_FOR_OFFSETS) {
                Ok(true) => {}
                Ok(false) => unwritten.push(name),
                Err(_) => break,
            }
        }
        unwritten
    }

    /// As `ensure`, but a missing topic is only described as it would be created.
    pub fn find(&self, name: &str) -> Result<Topic> {
        for name in [name.to_owned(), names::topic_after_collision(name)] {
            if self.partitions(&name)?.is_some() {
                return self.describe(name, false);
            }
        }
        self.describe(name.to_owned(), true)
    }

    /// Says so if one of the connector's own topics has fewer replicas than it could.
    pub fn replica_shortfall(&self, topic: &str) -> Result<Option<Error>> {
        let metadata = self.metadata(Some(topic))?;
        let wanted = metadata.brokers().len().min(OWN_TOPIC_REPLICAS as usize);
        let partitions = metadata.topics().iter().flat_map(|topic| topic.partitions());
        let replicas = partitions.map(|partition| partition.replicas().len()).min();
        Ok(replicas.filter(|&replicas| replicas < wanted).map(|replicas| {
            Kind::Setup
                .error(format!("{topic} has a replication factor of {replicas}, and could have {wanted} replicas"))
                .cause("if it is lost with a broker, the connector does not know where to go on")
                .fix("add replicas with kafka-reassign-partitions.sh")
        }))
    }

    /// Returns whether it had to be created.
    fn ensure_exists(&self, topic: &str) -> Result<Result<bool, Code>> {
        if self.partitions(topic)?.is_some() {
            return Ok(Ok(false));
        }
        if let Err(code) = self.create(topic, false)? {
            return Ok(Err(code));
        }
        Ok(if self.await_created(topic, Instant::now())? { Ok(true) } else { Err(Code::LeaderNotAvailable) })
    }

    /// The controller answers before the brokers know. False if they still do not.
    fn await_created(&self, topic: &str, began: Instant) -> Result<bool> {
        while self.partitions(topic)?.is_none() {
            if began.elapsed() > PATIENCE {
                return Ok(false);
            }
            std::thread::sleep(Duration::from_millis(2).max(began.elapsed() / 8));
        }
        tracing::info!("created the topic {topic}");
        Ok(true)
    }

    fn chosen_replicas(&self) -> Option<i32> {
        self.config.kafka.topics.replication.and_then(|replicas| replicas.try_into().ok())
    }

    /// The inner error is the cluster's refusal.
    pub(super) fn create(&self, name: &str, only_validate: bool) -> Result<Result<(), Code>> {
        let chosen = self.chosen_replicas();
        if !self.config.is_own_topic(name) {
            return self.create_with(name, chosen.unwrap_or(BROKER_DEFAULT), only_validate);
        }
        // Only the controller knows of the brokers that are down just now, so it is asked for the most first.
        let mut replicas = chosen.unwrap_or(0).max(OWN_TOPIC_REPLICAS);
        loop {
            match self.create_with(name, replicas, only_validate)? {
                Err(Code::InvalidReplicationFactor) if (2..=OWN_TOPIC_REPLICAS).contains(&replicas) => replicas -= 1,
                Err(Code::PolicyViolation) => {
                    return self.create_with(name, chosen.unwrap_or(BROKER_DEFAULT), only_validate);
                }
                outcome => return Ok(outcome),
            }
        }
    }

    fn create_with(&self, name: &str, replicas: i32, only_validate: bool) -> Result<Result<(), Code>> {
        Ok(self.create_all(&[name], replicas, only_validate)?.pop().map_or(Ok(()), |(_, code)| Err(code)))
    }

    /// Returns the topics that the cluster refuses.
    fn create_all(&self, names: &[&str], replicas: i32, only_validate: bool) -> Result<Vec<(String, Code)>> {
        if names.is_empty() {
            return Ok(Vec::new());
        }
        let kafka = &self.config.kafka;
        let chosen = kafka.topics.partitions.and_then(|partitions| partitions.try_into().ok());
        let settings = kafka.topic_settings();
        let mut topics = Vec::new();
        for name in names {
            let is_own = self.config.is_own_topic(name);
            let partitions = if is_own { 1 } else { chosen.unwrap_or(BROKER_DEFAULT) };
            let mut topic = NewTopic::new(name, partitions, TopicReplication::Fixed(replicas));
            topic.config = if is_own {
                OWN_TOPIC_SETTINGS.into()
            } else {
                settings.iter().map(|(name, value)| (*name, value.as_str())).collect()
            };
            topics.push(topic);
        }
        let options = AdminOptions::new().request_timeout(Some(PATIENCE)).validate_only(only_validate);
        let options = options.operation_timeout(Some(PATIENCE / 2));
        let outcomes = self.answer(self.admin()?.create_topics(&topics, &options))?;
        Ok(outcomes.into_iter().filter_map(Result::err).filter(|(_, code)| *code != Code::TopicAlreadyExists).collect())
    }

    fn describe(&self, name: String, is_new: bool) -> Result<Topic> {
        let described = self.settings_of(&[&name])?;
        Ok(self.topic(name, is_new, &described))
    }

    fn settings_of(&self, names: &[&str]) -> Result<Vec<ConfigResource>> {
        if names.is_empty() {
            return Ok(Vec::new());
        }
        let topics: Vec<_> = names.iter().map(|name| ResourceSpecifier::Topic(name)).collect();
        let options = AdminOptions::new().request_timeout(Some(PATIENCE));
        Ok(self.answer(self.admin()?.describe_configs(&topics, &options))?.into_iter().flatten().collect())
    }

    fn topic(&self, name: String, is_new: bool, described: &[ConfigResource]) -> Topic {
        let specifier = OwnedResourceSpecifier::Topic(name.clone());
        let own = described.iter().find(|topic| topic.specifier == specifier);
        // An account that may not see a topic's settings is taken at its configuration's word.
        let configured = self.config.kafka.topic_settings();
        let setting = |key: &str| {
            let actual = own.and_then(|topic| topic.get(key)?.value.as_deref());
            actual.or_else(|| configured.get(key).map(String::as_str))
        };
        let max_bytes = setting("max.message.bytes").and_then(|bytes| bytes.parse().ok());
        let is_compacted = setting("cleanup.policy").is_some_and(|policy| policy.contains("compact"));
        let deletes = setting("cleanup.policy").is_none_or(|policy| policy.contains("delete"));
        let is_unlimited =
            setting("retention.ms") == Some("-1") && setting("retention.bytes").is_none_or(|bytes| bytes == "-1");
        let max_bytes = max_bytes.unwrap_or(BROKER_DEFAULT_MAX_BYTES);
        Topic { name, max_bytes, is_compacted, expires: deletes && !is_unlimited, is_new }
    }

    /// `None` if the account may not see the brokers' settings.
    pub(super) fn default_partitions(&self) -> Option<i32> {
        let broker = ResourceSpecifier::Broker(
            self.metadata(Some(&self.config.checkpoint_topic())).ok()?.brokers().first()?.id(),
        );
        let options = AdminOptions::new().request_timeout(Some(PATIENCE));
        let described = self.answer(self.admin().ok()?.describe_configs([&broker], &options)).ok()?;
        described.iter().flatten().find_map(|broker| broker.get("num.partitions")?.value.as_ref()?.parse().ok())
    }

    fn answer<T>(&self, request: impl Future<Output = Result<T, KafkaError>>) -> Result<T> {
        let answer = block_on_within(PATIENCE * 2, request).unwrap_or(Err(KafkaError::AdminOp(Code::RequestTimedOut)));
        answer.map_err(|error| explain(&self.config, &error, None))
    }
}
