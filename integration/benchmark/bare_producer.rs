//! The ceiling: sends a topic's records again, from memory, with Rowcast's producer settings and no transactions.
//!
//!     bare_producer BROKERS SOURCE TARGET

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

fn read(brokers: &str, topic: &str) -> Outcome<Vec<Record>> {
    let more = [
        ("group.id", "bare"),
        ("enable.partition.eof", "true"),
        ("enable.auto.commit", "false"),
        ("fetch.queue.backoff.ms", "10"),
    ];
    let consumer: BaseConsumer = settings(brokers, &more).create()?;
    let mut partitions = consumer.fetch_metadata(Some(topic), PATIENCE)?.topics()[0].partitions().len() as i32;
    let (mut list, mut records) = (TopicPartitionList::new(), Vec::new());
    list.add_partition_range(topic, 0, partitions - 1);
    list.set_all_offsets(Offset::Beginning)?;
    consumer.assign(&list)?;
    while partitions > 0 {
        match consumer.poll(PATIENCE).ok_or("Kafka is silent")? {
            Ok(record) => records.push([record.key(), record.payload()].map(|part| part.map(<[u8]>::to_vec))),
            Err(KafkaError::PartitionEOF(_)) => partitions -= 1,
            Err(error) => return Err(error.into()),
        }
    }
    Ok(records)
}

/// User and system time, which Linux counts in hundredths of a second.
fn cpu_seconds() -> Outcome<f64> {
    let stat = std::fs::read_to_string("/proc/self/stat")?;
    Ok(stat.split(' ').skip(13).take(2).map(str::parse::<f64>).sum::<Result<f64, _>>()? / 100.0)
}

fn main() -> Outcome<()> {
    let [_, brokers, source, target] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: bare_producer BROKERS SOURCE TARGET".into());
    };
    let records = read(brokers, source)?;
    let more = [
        ("enable.idempotence", "true"),
        ("partitioner", "murmur2_random"),
        ("compression.type", "lz4"),
        ("linger.ms", "5"),
        ("batch.size", "524288"),
        ("delivery.report.only.error", "true"),
    ];
    let producer: BaseProducer = settings(brokers, &more).create()?;
    producer.client().fetch_metadata(Some(target), PATIENCE)?;
    let (began, cpu_before) = (Instant::now(), cpu_seconds()?);
    for [key, value] in &records {
        let mut record = BaseRecord::<[u8], [u8]>::to(target);
        (record.key, record.payload) = (key.as_deref(), value.as_deref());
        while let Err((error, refused)) = producer.send(record) {
            if error != KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull) {
                return Err(error.into());
            }
            record = refused;
            producer.poll(Duration::from_millis(1));
        }
    }
    producer.flush(PATIENCE)?;
    let (seconds, cpu) = (began.elapsed().as_secs_f64(), cpu_seconds()? - cpu_before);
    Ok(writeln!(
        std::io::stdout(),
        "{}",
        serde_json::json!({"records": records.len(), "seconds": seconds, "cpu_seconds": cpu})
    )?)
}
