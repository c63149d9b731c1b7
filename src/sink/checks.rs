//! Whether Kafka and the registry will let the connector work. Nothing here creates or changes anything.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use rdkafka::consumer::Consumer;
use rdkafka::error::RDKafkaErrorCode as Code;
use rdkafka::{Offset, TopicPartitionList};

use super::client::{code_of, explain, explain_code};
use super::{Cluster, Producer, Reader, Registry, StoredCheckpoint, earlier_records, login};
use crate::avro::TypeMode;
use crate::config::{Config, Sasl};
use crate::error::{Finding, Kind, Result};
use crate::runtime::now_micros;
use crate::table::TableName;

const PATIENCE: Duration = Duration::from_secs(6);
/// Twice the time within which a running connector writes its checkpoint.
const IDLE_MICROS: i64 = 60_000_000;

pub fn kafka(config: &Arc<Config>, captured: &[TableName]) -> Vec<Finding> {
    let table = captured.iter().find(|table| config.records.outbox(table).is_none());
    let table = &table.cloned().unwrap_or_else(|| TableName::new("database", "table"));
    let mut findings = tokens(config);
    let cluster = match Cluster::connect(config) {
        Ok(cluster) => cluster,
        Err(error) => return findings.into_iter().chain([Finding::Failure(error)]).collect(),
    };
    findings.push(Finding::Fine(format!("Kafka answers at {}", config.kafka.brokers.join(","))));
    let own = [config.checkpoint_topic(), config.signal_topic()]
        .into_iter()
        .chain(config.is_json().then(|| config.schema_topic()));
    let outboxes = config.records.outboxes().map(|outbox| config.usual_outbox_topic(outbox, "example"));
    for topic in own.chain([config.topic_for(table)]).chain(outboxes) {
        findings.push(Finding::of(may_have(&cluster, &topic), format!("the topic {topic} exists or can be created")));
    }
    for topic in [config.checkpoint_topic(), config.signal_topic(), config.schema_topic()] {
        findings.extend(cluster.replica_shortfall(&topic).ok().flatten().map(Finding::Warning));
    }
    if config.repair.is_auto() {
        findings
            .extend(repairs(&cluster, &config.topic_for(table)).unwrap_or_else(|error| Some(Finding::Failure(error))));
    }
    if config.types == TypeMode::Debezium {
        findings.extend(repeated_truncates(&cluster, captured).unwrap_or_else(|error| Some(Finding::Failure(error))));
    }
    findings.push(Finding::of(may_join(config), format!("the group {} can be used", config.group())));
    let stored = StoredCheckpoint::read(&cluster);
    if config.is_transactional() {
        findings.push(transactions(&cluster, &stored));
    }
    match stored {
        Ok(Some(stored)) => findings.push(Finding::of(stored.parse().map(drop), "the checkpoint can be read")),
        Ok(None) => {
            let lost = earlier_records::require_first_start(&cluster).err();
            findings.extend(lost.filter(|error| error.kind() == Kind::Checkpoint).map(Finding::Failure));
        }
        Err(error) if error.kind() == Kind::Checkpoint => findings.push(Finding::Failure(error)),
        Err(_) => {}
    }
    findings
}

/// A failure to get one shows when Kafka is tried.
fn tokens(config: &Config) -> Vec<Finding> {
    let mut findings = Vec::new();
    if let Ok(Some(token)) = login::token(config) {
        let life = token.expires_at.duration_since(SystemTime::now()).unwrap_or_default();
        findings.push(Finding::Fine(format!("there is a token for Kafka, valid for {:.0} s", life.as_secs_f64())));
    }
    if config.kafka.sasl.as_ref().is_some_and(Sasl::has_tokens) && config.kafka.tls.is_none() {
        let warning = Kind::Setup
            .error("tokens go to Kafka without TLS")
            .cause("whoever reads one can use it, and MSK and Confluent Cloud do not answer without TLS")
            .fix("add `tls: {}` under `kafka`");
        findings.push(Finding::Warning(warning));
    }
    let for_kafka = if let Some(Sasl::OAuth(oauth)) = &config.kafka.sasl { Some(&**oauth) } else { None };
    let urls = for_kafka.into_iter().chain(&config.registry.oauth).map(|oauth| oauth.token_url.to_string());
    for url in urls.filter(|url| url.starts_with("http:")).collect::<BTreeSet<_>>() {
        let warning = Kind::Setup.error(format!("the client secret goes to {url} without TLS"));
        findings.push(Finding::Warning(warning.fix("give token_url with https://")));
    }
    findings
}

fn may_have(cluster: &Cluster, topic: &str) -> Result<()> {
    if cluster.partitions(topic)?.is_some() {
        return Ok(());
    }
    cluster.create(topic, true)?.map_err(|code| explain_code(&cluster.config, code, Some(topic), code))
}

/// Debezium sends one truncate, and consumers that are made for it empty their whole table at each.
fn repeated_truncates(cluster: &Cluster, captured: &[TableName]) -> Result<Option<Finding>> {
    let config = &cluster.config;
    let existing: HashMap<String, i32> = cluster.topics()?.into_iter().collect();
    let mut for_new_topics = config.kafka.topics.partitions.map(|count| count as i32);
    for table in captured.iter().filter(|table| config.why_no_truncate(table).is_none()) {
        let topic = config.topic_for(table);
        let partitions = match existing.get(&topic) {
            Some(&count) => count,
            None => *for_new_topics.get_or_insert_with(|| cluster.default_partitions().unwrap_or(1)),
        };
        if partitions > 1 {
            let warning = Kind::Setup
                .error(format!("a TRUNCATE of {table} would be sent to each of the {partitions} partitions of {topic}"))
                .cause("Debezium sends one, so a sink may empty its table again after it has taken later rows")
                .fix("add `t` to records.skip_operations and set repair.mode to auto, which sends deletes instead");
            return Ok(Some(Finding::Warning(warning)));
        }
    }
    Ok(None)
}

/// A repair reads the topic from its beginning, so that must be allowed, and should still be there.
fn repairs(cluster: &Cluster, topic: &str) -> Result<Option<Finding>> {
    let topic = cluster.find(topic)?;
    if !topic.is_new {
        Reader::new(&cluster.config)?.read_to_end(&topic.name, 1, Offset::OffsetTail(1), |_| Ok(()))?;
    }
    let warning = Kind::Setup
        .error(format!("Kafka deletes the old records of {}", topic.name))
        .cause("once it has, a repair cannot know all the rows that consumers hold, and may miss deletes")
        .fix("give the tables' topics cleanup.policy=compact; kafka.topics.settings does so for new ones");
    Ok(topic.expires.then_some(Finding::Warning(warning)))
}

/// Asks for the group's offsets, which needs its coordinator and an ACL but disturbs no member.
fn may_join(config: &Arc<Config>) -> Result<()> {
    let reader = Reader::new(config)?;
    let mut list = TopicPartitionList::new();
    list.add_partition(&config.signal_topic(), 0);
    let began = Instant::now();
    let mut offsets = reader.consumer.committed_offsets(list.clone(), PATIENCE);
    // A cluster's first group waits for its coordinator to start.
    while offsets.as_ref().is_err_and(|error| code_of(error) == Some(Code::NotCoordinator))
        && began.elapsed() < PATIENCE
    {
        std::thread::sleep(Duration::from_millis(100));
        offsets = reader.consumer.committed_offsets(list.clone(), PATIENCE);
    }
    // A refusal to name the coordinator arrives as an event.
    reader.next(Duration::from_millis(if offsets.is_ok() { 0 } else { 100 }), None)?;
    offsets.map(drop).map_err(|error| explain(config, &error, None))
}

/// Opening a producer fences the connector, so it takes proof that none runs. A silent broker is no such proof.
fn is_surely_stopped(cluster: &Cluster, stored: &Result<Option<StoredCheckpoint>>) -> bool {
    let is_checkpoint_idle = match stored {
        Ok(stored) => stored.as_ref().is_none_or(|stored| now_micros() - stored.written_micros > IDLE_MICROS),
        // With these, the connector cannot run either.
        Err(error) => !error.kind().is_transient(),
    };
    is_checkpoint_idle && cluster.is_running().is_ok_and(|is_running| !is_running)
}

fn transactions(cluster: &Cluster, stored: &Result<Option<StoredCheckpoint>>) -> Finding {
    if !is_surely_stopped(cluster, stored) {
        return Finding::Fine("transactions are not tried, since that would fence the connector if it runs".into());
    }
    let opened = Producer::open_within(&cluster.config, cluster.config.kafka.batch_bytes(), PATIENCE).map(drop);
    let explained = opened.map_err(|error| match error.kind() {
        Kind::Kafka => Kind::Kafka.error("Kafka offers no transactions").cause(error.summary()).fix(
            "check the brokers' transaction.state.log.replication.factor and transaction.state.log.min.isr, or set \
            `delivery: at-least-once`",
        ),
        _ => error,
    });
    Finding::of(explained, "Kafka offers transactions")
}

pub fn registry(config: &Config) -> Finding {
    if config.is_json() {
        return Finding::Fine("JSON needs no registry".into());
    }
    match Registry::new(&config.registry).and_then(|registry| registry.compatibility()) {
        Ok(rule) if rule == "BACKWARD" || rule == "NONE" => Finding::Fine(format!("the registry's rule is {rule}")),
        Ok(rule) => Finding::Warning(
            Kind::Schema
                .error(format!("the registry's rule is {rule}"))
                .cause("under it some ordinary migrations, such as widening a column, can stop the connector")
                .fix("set BACKWARD for this connector's subjects"),
        ),
        Err(error) => Finding::Failure(error),
    }
}
