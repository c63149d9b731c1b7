//! How the producer's client is set up.

use std::time::Duration;

use rdkafka::producer::BaseProducer;

use super::client::{self, Listener};
use super::token_keeper::Kept;
use crate::config::Config;
use crate::error::Result;

const QUEUE_PROPERTY: &str = "queue.buffering.max.kbytes";
const QUEUE_BYTES: usize = 12 << 20;
/// A request under way, the next one, and some to spare. More would only take memory, and leave the caches.
const QUEUE_BYTES_PER_PARTITION: usize = 4 << 20;
const VISIBLE_LINGER: Duration = Duration::from_millis(5);
const TRANSACTIONAL_LINGER: Duration = Duration::from_millis(500);

/// What the producer holds its queue to. librdkafka's own limit must admit the largest record, and so is far higher.
pub struct QueueLimit {
    is_chosen: bool,
}

impl QueueLimit {
    pub fn new(config: &Config) -> Self {
        Self { is_chosen: config.kafka.numeric_property(QUEUE_PROPERTY).is_some() }
    }

    pub fn bytes(&self, partitions: usize) -> usize {
        if self.is_chosen { usize::MAX } else { QUEUE_BYTES.min(QUEUE_BYTES_PER_PARTITION * partitions.max(1)) }
    }
}

/// librdkafka spins while a record has lingered and its partition has a request in flight. In a transaction nobody
/// sees a record before the commit, which cuts the linger short, so there it can be long.
fn linger(config: &Config) -> Duration {
    if !config.is_transactional() {
        return VISIBLE_LINGER;
    }
    let timeouts = [config.kafka.transaction_timeout(), config.kafka.message_timeout()];
    timeouts.into_iter().flatten().map(|timeout| timeout / 10).fold(TRANSACTIONAL_LINGER, Duration::min)
}

pub fn create(config: &Config, batch_bytes: usize) -> Result<Kept<BaseProducer<Listener>>> {
    let max_bytes = config.kafka.max_record_bytes();
    // The queue must have room for the largest record, or that one would wait for ever.
    let queue_kilobytes = (max_bytes.max(16 << 20) / 1024 + 1).to_string();
    let max_bytes = max_bytes.to_string();
    let batch_bytes = batch_bytes.to_string();
    let linger = linger(config).as_millis().to_string();
    let mut defaults = vec![
        ("partitioner", "murmur2_random"),
        ("compression.type", "lz4"),
        ("linger.ms", &linger),
        ("retry.backoff.ms", "10"),
        ("message.max.bytes", &max_bytes),
        (QUEUE_PROPERTY, &queue_kilobytes),
        ("queue.buffering.max.messages", "20000"),
    ];
    let mut fixed = vec![("delivery.report.only.error", "false"), ("batch.size", &batch_bytes)];
    if config.is_transactional() {
        fixed.extend([("enable.idempotence", "true"), ("transactional.id", &config.name)]);
    } else {
        defaults.extend([("enable.idempotence", "true"), ("message.timeout.ms", "60000")]);
        fixed.push(("request.required.acks", "all"));
    }
    client::create(config, Listener::requiring_offsets(), &defaults, &fixed)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::config_with;

    #[test]
    fn records_linger_for_a_small_part_of_any_timeout_that_was_chosen() {
        let millis = |properties| linger(&config_with(&format!("properties: {{{properties}}}"), "", "")).as_millis();
        let chosen = ["", "transaction.timeout.ms: 2000", "delivery.timeout.ms: 400", "message.timeout.ms: 0"];
        assert_eq!(chosen.map(millis), [500, 200, 40, 500]);
    }
}
