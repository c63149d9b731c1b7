//! Records and their checkpoint, made durable together.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::message::OwnedHeaders;
use rdkafka::producer::{BaseProducer, BaseRecord, Producer as _};

use super::Checkpoint;
use super::client::{self, Listener, explain, explain_code};
use super::token_keeper::Kept;
use crate::config::Config;
use crate::error::{Error, Kind, Result};
use crate::login::is_awaited;
use crate::runtime::allow;

const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Debug, Clone)]
pub struct Header {
    pub name: Arc<str>,
    pub value: Option<Vec<u8>>,
}

impl Header {
    pub fn new(name: &str, value: impl Into<Vec<u8>>) -> Self {
        Self { name: name.into(), value: Some(value.into()) }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Message<'a> {
    pub topic: &'a str,
    /// `None` leaves it to the key.
    pub partition: Option<i32>,
    pub key: Option<&'a [u8]>,
    pub value: Option<&'a [u8]>,
    pub headers: &'a [Header],
    /// `None` is the time of sending.
    pub timestamp_millis: Option<i64>,
}

/// After any error it must be dropped: the next one settles whatever this one left open.
pub struct Producer {
    config: Arc<Config>,
    client: Kept<BaseProducer<Listener>>,
    login_digest: Option<u64>,
    is_in_transaction: bool,
    known_topics: HashSet<String>,
}

impl Producer {
    /// Under exactly-once this fences every earlier producer of the name, and ends its transaction.
    pub fn open(config: &Arc<Config>, batch_bytes: usize) -> Result<Self> {
        Self::open_within(config, batch_bytes, PATIENCE)
    }

    pub(super) fn open_within(config: &Arc<Config>, batch_bytes: usize, patience: Duration) -> Result<Self> {
        let max_bytes = config.kafka.max_record_bytes();
        // The queue must have room for the largest record, or that one would wait for ever.
        let queue_kilobytes = (max_bytes.max(16 << 20) / 1024 + 1).to_string();
        let max_bytes = max_bytes.to_string();
        let batch_bytes = batch_bytes.to_string();
        let mut defaults = vec![
            ("partitioner", "murmur2_random"),
            ("compression.type", "lz4"),
            // A longer one saves little CPU, and delays commits: a flush that does not wait often fails to cut it short.
            ("linger.ms", "5"),
            ("retry.backoff.ms", "10"),
            ("message.max.bytes", &max_bytes),
            ("queue.buffering.max.kbytes", &queue_kilobytes),
            ("queue.buffering.max.messages", "20000"),
        ];
        let mut fixed =
            vec![("enable.idempotence", "true"), ("delivery.report.only.error", "true"), ("batch.size", &batch_bytes)];
        if config.is_transactional() {
            fixed.push(("transactional.id", &config.name));
        } else {
            defaults.extend([("message.timeout.ms", "60000"), fixed.remove(0)]);
            fixed.push(("request.required.acks", "all"));
        }
        let login_digest = config.kafka.login_digest();
        let client = client::create(config, Listener::default(), &defaults, &fixed)?;
        let mut producer = Self {
            config: config.clone(),
            client,
            login_digest,
            is_in_transaction: false,
            known_topics: HashSet::new(),
        };
        producer.prepare(&config.checkpoint_topic())?;
        if config.is_transactional() {
            producer.client.init_transactions(allow(patience)).map_err(|error| explain(config, &error, None))?;
        }
        Ok(producer)
    }

    /// Left to itself, librdkafka would look a new topic up only at its next scan, up to a second later.
    pub fn prepare(&mut self, topic: &str) -> Result<()> {
        if !self.known_topics.contains(topic) {
            let metadata = self.client.client().fetch_metadata(Some(topic), allow(PATIENCE));
            metadata.map_err(|error| explain(&self.config, &error, Some(topic)))?;
            self.known_topics.insert(topic.to_owned());
        }
        Ok(())
    }

    pub fn send(&mut self, message: Message<'_>) -> Result<()> {
        if !self.is_in_transaction && self.config.is_transactional() {
            self.client.begin_transaction().map_err(|error| explain(&self.config, &error, None))?;
            self.is_in_transaction = true;
        }
        let mut record = BaseRecord::<[u8], [u8]>::to(message.topic);
        record.partition = message.partition;
        record.key = message.key;
        record.payload = message.value;
        record.timestamp = message.timestamp_millis;
        if !message.headers.is_empty() {
            let add = |headers: OwnedHeaders, header: &Header| {
                headers.insert(rdkafka::message::Header { key: &header.name, value: header.value.as_ref() })
            };
            record.headers = Some(message.headers.iter().fold(OwnedHeaders::new(), add));
        }
        loop {
            match self.client.send(record) {
                Ok(()) => return Ok(()),
                Err((KafkaError::MessageProduction(Code::QueueFull), refused)) => record = refused,
                Err((error, _)) => {
                    self.poll()?;
                    return Err(self
                        .state_error()
                        .unwrap_or_else(|| explain(&self.config, &error, Some(message.topic))));
                }
            }
            self.poll()?;
            std::thread::sleep(allow(Duration::from_millis(1)));
        }
    }

    /// Fails if any record has.
    pub fn poll(&self) -> Result<()> {
        // Each call serves one event, and the count includes those that wait.
        let mut before = i32::MAX;
        loop {
            let in_flight = self.client.in_flight_count();
            if in_flight >= before {
                break;
            }
            before = in_flight;
            self.client.poll(Duration::ZERO);
        }
        let Some((code, topic)) = self.client.context().undelivered() else { return Ok(()) };
        let own = explain_code(&self.config, code, Some(&topic), code);
        // A purge is only the consequence of another error.
        Err(if matches!(code, Code::PurgeQueue | Code::PurgeInflight) {
            self.state_error().unwrap_or(own)
        } else {
            own
        })
    }

    /// What has spoilt the producer or its transaction, which any transactional call reports.
    fn state_error(&self) -> Option<Error> {
        if let Some((code, reason)) = self.client.client().fatal_error() {
            return Some(explain_code(&self.config, code, None, reason));
        }
        if !self.is_in_transaction {
            return None;
        }
        let error = self.client.begin_transaction().err()?;
        (client::code_of(&error) != Some(Code::State)).then(|| explain(&self.config, &error, None))
    }

    /// The crate's own `flush` waits in steps of 100 ms.
    fn await_acknowledgements(&self) -> Result<()> {
        let began = Instant::now();
        let mut has_warned = false;
        while self.client.in_flight_count() > 0 {
            self.poll()?;
            if has_warned {
                self.require_current_login()?;
            }
            // With no time to wait, this only cuts the linger short.
            let _unfinished = self.client.flush(Duration::ZERO);
            if began.elapsed() > Duration::from_secs(5) && !has_warned {
                has_warned = true;
                let trouble = self.client.context().trouble(&self.config);
                if let Some(refusal) = trouble.as_ref().filter(|error| is_awaited(error)) {
                    return Err(refusal.clone());
                }
                tracing::warn!("waiting for Kafka: {}", trouble.map_or("it is slow".into(), |error| error.summary()));
            }
            std::thread::sleep(allow(
                (began.elapsed() / 8).clamp(Duration::from_micros(250), Duration::from_millis(20)),
            ));
        }
        self.poll()
    }

    /// For a wait that has grown long: a client whose login has been replaced may never get through again.
    fn require_current_login(&self) -> Result<()> {
        if self.config.kafka.has_login_changed(self.login_digest) {
            return Err(Kind::Kafka.error("Kafka does not answer, and its secrets have changed"));
        }
        Ok(())
    }

    /// A commit that has run out of time goes on where it was when it is called again.
    fn commit_transaction(&self) -> Result<()> {
        let began = Instant::now();
        let wait = if self.login_digest.is_some() { PATIENCE / 10 } else { PATIENCE };
        loop {
            match self.client.commit_transaction(allow(wait)) {
                Err(KafkaError::Transaction(error))
                    if error.is_retriable() && wait < PATIENCE && began.elapsed() < PATIENCE =>
                {
                    self.require_current_login()?;
                }
                outcome => return outcome.map_err(|error| explain(&self.config, &error, None)),
            }
        }
    }

    pub fn commit(&mut self, checkpoint: &Checkpoint) -> Result<()> {
        let config = self.config.clone();
        if !config.is_transactional() {
            self.await_acknowledgements()?;
        }
        let value = serde_json::to_vec(checkpoint)
            .map_err(|error| Kind::Checkpoint.error("the checkpoint cannot be written").cause(error))?;
        let topic = config.checkpoint_topic();
        let key = Some(config.name.as_bytes());
        self.send(Message {
            topic: &topic,
            partition: Some(0),
            key,
            value: Some(&value),
            headers: &[],
            timestamp_millis: None,
        })?;
        self.await_acknowledgements()?;
        if self.is_in_transaction {
            self.commit_transaction()?;
            self.is_in_transaction = false;
        }
        Ok(())
    }
}

/// An open transaction holds up every read_committed consumer until it times out, so this tries to end it.
///
/// It may be aborted only once every request has been answered. Brokers before 3.6 take one that arrives after the
/// abort, and commit it with the next transaction. Otherwise it is left to the next producer, whose new epoch has
/// such a request refused.
impl Drop for Producer {
    fn drop(&mut self) {
        if !self.is_in_transaction {
            return;
        }
        let is_drained = self.client.flush(allow(Duration::from_secs(2))).is_ok();
        if is_drained && self.client.context().undelivered().is_none() {
            let _left_to_the_next_producer = self.client.abort_transaction(allow(Duration::from_secs(2)));
        }
    }
}
