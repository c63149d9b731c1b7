//! Reads committed records from given places, without joining the group.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaError;
use rdkafka::message::BorrowedMessage;
use rdkafka::{Offset, TopicPartitionList};

use super::client::{self, Listener, explain};
use super::token_keeper::Kept;
use crate::config::Config;
use crate::error::{Error, Kind, Result};
use crate::runtime::{DroppedAside, allow};

pub const PATIENCE: Duration = Duration::from_secs(30);

pub enum Read<'a> {
    Record(BorrowedMessage<'a>),
    /// Of one partition, for now.
    End(i32),
    Nothing,
}

pub struct Reader {
    config: Arc<Config>,
    pub(super) consumer: DroppedAside<Kept<BaseConsumer<Listener>>>,
}

impl Reader {
    pub fn new(config: &Arc<Config>) -> Result<Self> {
        Self::with_isolation(config, "read_committed")
    }

    /// Also sees aborted records, and those behind an open transaction.
    pub fn uncommitted(config: &Arc<Config>) -> Result<Self> {
        Self::with_isolation(config, "read_uncommitted")
    }

    fn with_isolation(config: &Arc<Config>, isolation: &str) -> Result<Self> {
        let defaults = [
            ("fetch.wait.max.ms", "10"),
            ("queued.min.messages", "20000"),
            ("queued.max.messages.kbytes", "8192"),
            ("fetch.queue.backoff.ms", "10"),
        ];
        let fixed = [
            ("group.id", &*config.group()),
            ("isolation.level", isolation),
            ("enable.auto.commit", "false"),
            ("enable.partition.eof", "true"),
            ("auto.offset.reset", "earliest"),
        ];
        let consumer = DroppedAside::new(client::create(config, Listener::default(), &defaults, &fixed)?);
        Ok(Self { config: config.clone(), consumer })
    }

    /// The first offset that is left, and the one after the last that this reader can see.
    pub fn bounds(&self, topic: &str, partition: i32) -> Result<(i64, i64)> {
        let bounds = self.consumer.fetch_watermarks(topic, partition, allow(PATIENCE));
        bounds.map_err(|error| explain(&self.config, &error, Some(topic)))
    }

    /// Adds a partition, from its beginning.
    pub fn add(&self, topic: &str, partition: i32) -> Result<()> {
        let mut list = TopicPartitionList::new();
        let added = list.add_partition_offset(topic, partition, Offset::Beginning);
        added
            .and_then(|()| self.consumer.incremental_assign(&list))
            .map_err(|error| explain(&self.config, &error, Some(topic)))
    }

    /// Reads these partitions alone, each from its offset.
    pub(super) fn assign(&self, topic: &str, starts: impl Iterator<Item = (i32, i64)>) -> Result<()> {
        let failed = |error| explain(&self.config, &error, Some(topic));
        let mut list = TopicPartitionList::new();
        for (partition, offset) in starts {
            list.add_partition_offset(topic, partition, Offset::Offset(offset)).map_err(failed)?;
        }
        self.consumer.assign(&list).map_err(failed)
    }

    /// `topic` is only for errors, which do not name theirs.
    pub fn next(&self, wait: Duration, topic: Option<&str>) -> Result<Read<'_>> {
        match self.consumer.poll(allow(wait)) {
            Some(Ok(record)) => Ok(Read::Record(record)),
            Some(Err(KafkaError::PartitionEOF(partition))) => Ok(Read::End(partition)),
            // librdkafka reconnects by itself.
            Some(Err(error)) => match explain(&self.config, &error, topic) {
                error if error.kind().is_transient() => Ok(Read::Nothing),
                error => Err(error),
            },
            None => Ok(Read::Nothing),
        }
    }

    /// Reads this topic alone, until each of its partitions has come to its end.
    pub fn read_to_end(
        &self,
        topic: &str,
        partitions: i32,
        from: Offset,
        mut each: impl FnMut(&BorrowedMessage<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut list = TopicPartitionList::new();
        let mut unfinished = Vec::from_iter(0..partitions);
        let mut heard = Instant::now();
        list.add_partition_range(topic, 0, partitions - 1);
        let assigned = list.set_all_offsets(from).and_then(|()| self.consumer.assign(&list));
        assigned.map_err(|error| explain(&self.config, &error, Some(topic)))?;
        while !unfinished.is_empty() {
            match self.next(Duration::from_millis(100), Some(topic))? {
                Read::Record(record) => each(&record)?,
                Read::End(ended) => unfinished.retain(|&partition| partition != ended),
                Read::Nothing if heard.elapsed() > PATIENCE => return Err(self.silence()),
                Read::Nothing => continue,
            }
            heard = Instant::now();
        }
        Ok(())
    }

    pub(super) fn silence(&self) -> Error {
        let fallback = || Kind::Kafka.error("Kafka sent no records").cause("it was silent for 30 s");
        self.consumer.context().trouble(&self.config).unwrap_or_else(fallback)
    }
}
