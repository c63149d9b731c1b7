//! The ceiling: sends a topic's records again, from memory, with Rowcast's producer settings and no transactions.
//!
//!     bare_producer BROKERS SOURCE TARGET RECORDS SECONDS
//!
//! It takes the first RECORDS of SOURCE's first partition, and sends all of them over and over until SECONDS have passed.

use std::io::Write;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};

const PATIENCE: Duration = Duration::from_secs(60);

type Outcome<T> = Result<T, Box<dyn std::error::Error>>;
type Record = [Option<Vec<u8>>; 2];

fn settings(brokers: &str, more: &[(&str, &str)]) -> ClientConfig {
    let all = more.iter().copied().chain([("bootstrap.servers", brokers)]);
    all.map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
}

fn read(brokers: &str, topic: &str, count: usize) -> Outcome<Vec<Record>> {
    let more = [("group.id", "bare"), ("enable.auto.commit", "false"), ("fetch.queue.backoff.ms", "10")];
    let consumer: BaseConsumer = settings(brokers, &more).create()?;
    let mut list = TopicPartitionList::new();
    list.add_partition_offset(topic, 0, Offset::Beginning)?;
    consumer.assign(&list)?;
    let mut records = Vec::with_capacity(count);
    while records.len() < count {
        let record = consumer.poll(PATIENCE).ok_or("Kafka is silent, or the topic has too few records")??;
        records.push([record.key(), record.payload()].map(|part| part.map(<[u8]>::to_vec)));
    }
    Ok(records)
}

fn send(producer: &BaseProducer, topic: &str, [key, value]: &Record) -> Outcome<()> {
    let mut record = BaseRecord::<[u8], [u8]>::to(topic);
    record.key = key.as_deref();
    record.payload = value.as_deref();
    while let Err((error, refused)) = producer.send(record) {
        if error != KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull) {
            return Err(error.into());
        }
        record = refused;
        producer.poll(Duration::from_millis(1));
    }
    Ok(())
}

/// User and system time, which Linux counts in hundredths of a second.
fn cpu_seconds() -> Outcome<f64> {
    let stat = std::fs::read_to_string("/proc/self/stat")?;
    Ok(stat.split(' ').skip(13).take(2).map(str::parse::<f64>).sum::<Result<f64, _>>()? / 100.0)
}

fn main() -> Outcome<()> {
    let [_, brokers, source, target, count, seconds] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: bare_producer BROKERS SOURCE TARGET RECORDS SECONDS".into());
    };
    let duration = Duration::try_from_secs_f64(seconds.parse()?)?;
    let records = read(brokers, source, count.parse()?)?;
    let more = [
        ("enable.idempotence", "true"),
        ("partitioner", "murmur2_random"),
        ("compression.type", "lz4"),
        ("linger.ms", "500"),
        ("batch.size", "524288"),
        ("delivery.report.only.error", "true"),
    ];
    let producer: BaseProducer = settings(brokers, &more).create()?;
    producer.client().fetch_metadata(Some(target), PATIENCE)?;
    let began = Instant::now();
    let cpu_before = cpu_seconds()?;
    let mut passes = 0;
    while began.elapsed() < duration {
        for record in &records {
            send(&producer, target, record)?;
        }
        passes += 1;
    }
    producer.flush(PATIENCE)?;
    let cpu = cpu_seconds()? - cpu_before;
    Ok(writeln!(std::io::stdout(), "{}", serde_json::json!({"passes": passes, "cpu_seconds": cpu}))?)
}
