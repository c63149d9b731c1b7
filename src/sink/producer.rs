//! Records and their checkpoint, made durable together.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::message::OwnedHeaders;
use rdkafka::producer::{BaseRecord, Producer as _};

use super::client::{self, UNCONFIRMED, explain, explain_code};
use super::native_producer::{NativeProducer, Pair, TopicHandle};
use super::producer_settings::{self, QueueLimit};
use super::runs::Runs;
use super::sole_partition::SolePartition;
use super::spread::{Spread, TopicUse};
use super::{Checkpoint, Header, Message};
use crate::config::Config;
use crate::error::{Error, Kind, Result};
use crate::login::is_awaited;
use crate::runtime::allow;

const PATIENCE: Duration = Duration::from_secs(30);
/// A queue that seems to hold a full batch is flushed after all once it has been awaited for this long.
const STALL: Duration = Duration::from_millis(50);
const WAIT_FOR_ROOM: Duration = Duration::from_millis(1);
/// For a count of partitions that records can do without.
const WAIT_FOR_COUNT: Duration = Duration::from_millis(200);

struct OpenTopic {
    handle: TopicHandle,
    sole_partition: SolePartition,
    usage: TopicUse,
}

/// After any error it must be dropped: the next one settles whatever this one left open.
pub struct Producer {
    config: Arc<Config>,
    client: NativeProducer,
    topics: HashMap<String, OpenTopic>,
    login_digest: Option<u64>,
    is_in_transaction: bool,
    spread: Spread,
    queue_limit: QueueLimit,
}

fn count_partitions(client: &NativeProducer, topic: &str, wait: Duration) -> Result<usize, KafkaError> {
    let metadata = client.client().fetch_metadata(Some(topic), allow(wait))?;
    Ok(metadata.topics().iter().map(|found| found.partitions().len()).sum())
}

impl Producer {
    /// Under exactly-once this fences every earlier producer of the name, and ends its transaction.
    pub fn open(config: &Arc<Config>, batch_bytes: usize) -> Result<Self> {
        Self::open_within(config, batch_bytes, PATIENCE)
    }

    pub(super) fn open_within(config: &Arc<Config>, batch_bytes: usize, patience: Duration) -> Result<Self> {
        let login_digest = config.kafka.login_digest();
        let mut producer = Self {
            config: config.clone(),
            client: NativeProducer::new(producer_settings::create(config, batch_bytes)?),
            topics: HashMap::default(),
            login_digest,
            is_in_transaction: false,
            spread: Spread::new(batch_bytes),
            queue_limit: QueueLimit::new(config),
        };
        producer.prepare(&config.checkpoint_topic())?;
        if config.is_transactional() {
            producer.fence(patience).map_err(|error| explain(config, &error, None))?;
        }
        Ok(producer)
    }

    /// librdkafka hangs up on the broker that answered first, and without another it would pause for 500 ms.
    fn fence(&self, patience: Duration) -> Result<(), KafkaError> {
        let _only_to_connect = count_partitions(&self.client, &self.config.checkpoint_topic(), WAIT_FOR_COUNT);
        self.client.init_transactions(allow(patience))
    }

    /// Left to itself, librdkafka would look a new topic up only at its next scan, up to a second later.
    fn prepare(&mut self, topic: &str) -> Result<()> {
        if self.topics.contains_key(topic) {
            return Ok(());
        }
        let config = &self.config;
        let partitions =
            count_partitions(&self.client, topic, PATIENCE).map_err(|error| explain(config, &error, Some(topic)))?;
        let open = OpenTopic {
            handle: self.client.open_topic(topic).map_err(|code| explain_code(config, code, Some(topic), code))?,
            sole_partition: SolePartition::new(config, partitions),
            usage: TopicUse::new(partitions),
        };
        self.topics.insert(topic.to_owned(), open);
        Ok(())
    }

    /// Records keep their order within each topic.
    pub fn send<'a>(&mut self, messages: impl IntoIterator<Item = Message<'a>>) -> Result<()> {
        let mut runs = Runs::default();
        for message in messages {
            if message.is_pair() {
                runs.add(message.topic, (message.key, message.value));
            } else {
                self.send_runs(&mut runs)?;
                self.send_one(message)?;
            }
            if runs.is_full() {
                self.send_runs(&mut runs)?;
            }
        }
        self.send_runs(&mut runs)
    }

    fn send_runs(&mut self, runs: &mut Runs<'_>) -> Result<()> {
        runs.take().iter().try_for_each(|(topic, pairs)| self.send_pairs(topic, pairs))
    }

    /// Precedes the sending of these records. Returns their partition, if the topic is known to have no other.
    fn announce(&mut self, topic: &str, pairs: &[Pair<'_>]) -> Result<Option<i32>> {
        self.prepare(topic)?;
        let mut full_since = None;
        while self.spread.bytes_of(self.queued()) > self.queue_limit.bytes(self.spread.partitions()) {
            self.await_room(*full_since.get_or_insert_with(Instant::now))?;
        }
        if !self.is_in_transaction && self.config.is_transactional() {
            self.client.begin_transaction().map_err(|error| explain(&self.config, &error, None))?;
            self.is_in_transaction = true;
        }
        let size = |(key, value): &Pair<'_>| key.map_or(0, <[u8]>::len) + value.map_or(0, <[u8]>::len);
        Ok(self.topics.get_mut(topic).and_then(|open| {
            self.spread.note_sent(&mut open.usage, pairs.len(), pairs.iter().map(size).sum());
            let count = || count_partitions(&self.client, topic, WAIT_FOR_COUNT).ok();
            open.sole_partition.choose(pairs.len(), Instant::now(), count)
        }))
    }

    fn send_pairs(&mut self, topic: &str, mut pairs: &[Pair<'_>]) -> Result<()> {
        let partition = self.announce(topic, pairs)?;
        let handle = &self.topics[topic].handle;
        let mut full_since = None;
        while !pairs.is_empty() {
            match handle.enqueue(partition, pairs) {
                Ok(()) => break,
                Err((accepted, Code::QueueFull)) => {
                    pairs = &pairs[accepted..];
                    self.await_room(*full_since.get_or_insert_with(Instant::now))?;
                }
                Err((_, code)) => return Err(self.explain_refusal(&KafkaError::MessageProduction(code), topic)),
            }
        }
        Ok(())
    }

    fn send_one(&mut self, message: Message<'_>) -> Result<()> {
        let sole_partition = self.announce(message.topic, &[(message.key, message.value)])?;
        let mut record = BaseRecord::<[u8], [u8]>::to(message.topic);
        record.partition = message.partition.or(sole_partition);
        record.key = message.key;
        record.payload = message.value;
        record.timestamp = message.timestamp_millis;
        if !message.headers.is_empty() {
            let add = |headers: OwnedHeaders, header: &Header| {
                headers.insert(rdkafka::message::Header { key: &header.name, value: header.value.as_ref() })
            };
            record.headers = Some(message.headers.iter().fold(OwnedHeaders::new(), add));
        }
        let mut full_since = None;
        loop {
            match self.client.send(record) {
                Ok(()) => return Ok(()),
                Err((KafkaError::MessageProduction(Code::QueueFull), refused)) => record = refused,
                Err((error, _)) => return Err(self.explain_refusal(&error, message.topic)),
            }
            self.await_room(*full_since.get_or_insert_with(Instant::now))?;
        }
    }

    /// A record is often refused only because an earlier one has failed.
    fn explain_refusal(&self, error: &KafkaError, topic: &str) -> Error {
        self.client.drain(Duration::from_millis(100));
        let earlier = self.require_no_failure().err().or_else(|| self.state_error());
        earlier.unwrap_or_else(|| explain(&self.config, error, Some(topic)))
    }

    /// Whether the queue gets shorter without a flush, as far as can be told after waiting since `began`.
    fn drains_by_itself(&self, began: Instant) -> bool {
        began.elapsed() < STALL && self.spread.has_full_batch(self.queued())
    }

    /// Of the topics that have been sent to since the last commit.
    pub fn uncommitted_partitions(&self) -> usize {
        self.spread.partitions()
    }

    fn queued(&self) -> usize {
        self.client.in_flight_count().max(0) as usize
    }

    fn await_room(&self, full_since: Instant) -> Result<()> {
        if self.drains_by_itself(full_since) {
            std::thread::sleep(allow(WAIT_FOR_ROOM));
        } else {
            self.client.drain(WAIT_FOR_ROOM);
            // The broker is slow, and a flush without pause would spin for as long.
            if self.spread.has_full_batch(self.queued()) {
                std::thread::sleep(allow(4 * WAIT_FOR_ROOM));
            }
        }
        self.require_no_failure()
    }

    /// Fails if any record has.
    pub fn require_no_failure(&self) -> Result<()> {
        let Some((code, topic)) = self.client.context().undelivered() else { return Ok(()) };
        if code == UNCONFIRMED {
            return Err(Kind::Kafka
                .error(format!("Kafka may have passed over records for {topic}"))
                .cause("it took later ones first, as a partition does that is new or has a new leader")
                .fix("none is needed: they are sent again from the checkpoint"));
        }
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

    fn await_acknowledgements(&self) -> Result<()> {
        let began = Instant::now();
        while self.drains_by_itself(began) {
            std::thread::sleep(allow(WAIT_FOR_ROOM));
        }
        let mut has_warned = false;
        while !self.client.drain(Duration::from_millis(20)) {
            self.require_no_failure()?;
            if has_warned {
                self.require_current_login()?;
            }
            if began.elapsed() > Duration::from_secs(5) && !has_warned {
                has_warned = true;
                let trouble = self.client.context().trouble(&self.config);
                if let Some(refusal) = trouble.as_ref().filter(|error| is_awaited(error)) {
                    return Err(refusal.clone());
                }
                tracing::warn!("waiting for Kafka: {}", trouble.map_or("it is slow".into(), |error| error.summary()));
            }
        }
        self.require_no_failure()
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
        self.send([Message {
            topic: &topic,
            partition: Some(0),
            key,
            value: Some(&value),
            headers: &[],
            timestamp_millis: None,
        }])?;
        self.await_acknowledgements()?;
        if self.is_in_transaction {
            self.commit_transaction()?;
            self.is_in_transaction = false;
        }
        self.spread.note_commit();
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
        let is_drained = self.client.drain(Duration::from_secs(2));
        if is_drained && self.client.context().undelivered().is_none() {
            let _left_to_the_next_producer = self.client.abort_transaction(allow(Duration::from_secs(2)));
        }
    }
}
