//! The clients for questions about topics and groups.

use std::cell::{OnceCell, RefCell};
use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::admin::AdminClient;
use rdkafka::error::RDKafkaErrorCode as Code;
use rdkafka::metadata::Metadata;
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};

use super::client::{self, Listener, explain, explain_code};
use super::login;
use super::token_keeper::Kept;
use crate::config::Config;
use crate::error::{Kind, Result};
use crate::runtime::{DroppedAside, allow};

pub(super) const PATIENCE: Duration = Duration::from_secs(15);
/// Roughly what this client and the producer together hold for a topic.
pub const TOPIC_BYTES: usize = 12_000;

pub struct Cluster {
    pub(super) config: Arc<Config>,
    /// Unlike an admin client, a producer says why it cannot connect.
    pub(super) client: Kept<BaseProducer<Listener>>,
    admin: OnceCell<DroppedAside<Kept<AdminClient<Listener>>>>,
    looked_up: RefCell<HashSet<String>>,
}

impl Cluster {
    /// Returns once a broker has answered.
    pub fn connect(config: &Arc<Config>) -> Result<Self> {
        // Each record that it writes is waited for, so none could join it.
        let client = client::create(config, Listener::default(), &[("linger.ms", "0")], &[])?;
        let cluster = Self { config: config.clone(), client, admin: OnceCell::new(), looked_up: RefCell::default() };
        cluster.metadata(Some(&config.checkpoint_topic()))?;
        login::note_login();
        Ok(cluster)
    }

    /// An estimate. librdkafka forgets no topic while its client lives, and walks through all of them to find one.
    pub fn held_bytes(&self) -> usize {
        self.looked_up.borrow().len() * TOPIC_BYTES
    }

    /// Begins with short waits, so that a refused login shows at once.
    pub(super) fn metadata(&self, topic: Option<&str>) -> Result<Metadata> {
        self.looked_up.borrow_mut().extend(topic.map(str::to_owned));
        let mut wait = Duration::from_millis(500);
        loop {
            let outcome = self.client.client().fetch_metadata(topic, allow(wait));
            self.client.poll(Duration::from_millis(if outcome.is_ok() { 0 } else { 20 }));
            let trouble = self.client.context().trouble(&self.config);
            let error = match outcome {
                Ok(metadata) => return Ok(metadata),
                Err(error) => trouble.unwrap_or_else(|| explain(&self.config, &error, topic)),
            };
            wait *= 2;
            if !error.kind().is_transient() || wait > Duration::from_secs(4) {
                return Err(error);
            }
        }
    }

    pub(super) fn admin(&self) -> Result<&AdminClient<Listener>> {
        if let Some(admin) = self.admin.get() {
            return Ok(admin);
        }
        let admin = client::create(&self.config, Listener::default(), &[], &[])?;
        Ok(self.admin.get_or_init(|| DroppedAside::new(admin)))
    }

    /// `None` if there is no such topic.
    pub fn partitions(&self, topic: &str) -> Result<Option<i32>> {
        let metadata = self.metadata(Some(topic))?;
        match metadata.topics().first().map(|found| (found.error().map(Code::from), found.partitions().len())) {
            None | Some((Some(Code::UnknownTopicOrPartition | Code::LeaderNotAvailable), _) | (None, 0)) => Ok(None),
            Some((Some(code), _)) => Err(explain_code(&self.config, code, Some(topic), code)),
            Some((None, count)) => Ok(Some(count as i32)),
        }
    }

    /// Whether a record has ever been committed or aborted there, even if it is gone.
    pub(super) fn has_been_written(&self, topic: &str, partitions: i32, wait: Duration) -> Result<bool> {
        for partition in 0..partitions {
            let bounds = self.client.client().fetch_watermarks(topic, partition, allow(wait));
            let (_, end) = bounds.map_err(|error| explain(&self.config, &error, Some(topic)))?;
            if end > 0 {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Each topic that the account may see, with its number of partitions.
    pub fn topics(&self) -> Result<Vec<(String, i32)>> {
        let metadata = self.metadata(None)?;
        Ok(metadata.topics().iter().map(|topic| (topic.name().to_owned(), topic.partitions().len() as i32)).collect())
    }

    /// Writes to one of the connector's own topics, in no transaction, and waits for the broker's answer.
    pub(super) fn append(&self, topic: &str, key: &str, text: &str) -> Result<()> {
        let Self { config, client, .. } = self;
        let record = BaseRecord::to(topic).partition(0).key(key).payload(text);
        client.send(record).map_err(|(error, _)| explain(config, &error, Some(topic)))?;
        let deadline = Instant::now() + allow(PATIENCE * 2);
        while client.in_flight_count() > 0 && Instant::now() < deadline {
            client.poll(Duration::from_millis(1));
        }
        client.flush(Duration::ZERO).map_err(|error| explain(config, &error, Some(topic)))?;
        client.context().undelivered().map_or(Ok(()), |(code, _)| Err(explain_code(config, code, Some(topic), code)))
    }

    /// Whether any instance of this connector is in its group.
    pub fn is_running(&self) -> Result<bool> {
        let list = self.client.client().fetch_group_list(Some(&self.config.group()), allow(PATIENCE));
        let list = list.map_err(|error| explain(&self.config, &error, None))?;
        Ok(list.groups().iter().any(|group| !group.members().is_empty()))
    }

    /// An instance that was killed stays in the group until its session ends, so this waits that long.
    pub fn require_stopped(&self) -> Result<()> {
        let deadline = Instant::now() + client::SESSION + Duration::from_secs(3);
        while self.is_running()? {
            if Instant::now() > deadline {
                return Err(Kind::Setup
                    .error(format!("the connector {} is running", self.config.name))
                    .cause(format!("the group {} has members", self.config.group()))
                    .fix("stop all its instances first, standbys too"));
            }
            std::thread::sleep(Duration::from_millis(250));
        }
        Ok(())
    }
}
