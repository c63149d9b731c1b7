//! Which topic is a table's, and what that topic can take.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use super::stores::TopicStore;
use crate::avro::names;
use crate::config::{Config, Pattern};
use crate::error::{Kind, Result};
use crate::sink::Topic;
use crate::table::TableName;

/// Where records go, and what they count towards.
#[derive(Debug)]
pub struct Route {
    pub topic: Topic,
    /// The `table` label of its metrics.
    pub label: Arc<str>,
}

pub struct Topics {
    config: Arc<Config>,
    store: Rc<dyn TopicStore>,
    /// The producer's batch size, which the next producer takes from here.
    batch_bytes: Rc<Cell<usize>>,
}

impl Topics {
    pub fn new(config: &Arc<Config>, store: Rc<dyn TopicStore>, batch_bytes: &Rc<Cell<usize>>) -> Self {
        Self { config: config.clone(), store, batch_bytes: batch_bytes.clone() }
    }

    pub fn table_route(&self, table: &TableName) -> Result<Arc<Route>> {
        self.require_no_move(table)?;
        self.config.require_usable_topic(table)?;
        self.route(&self.config.topic_for(table), &self.label(table))
    }

    /// For an outbox, which has no topic of its own.
    pub fn stand_in(&self, table: &TableName) -> Arc<Route> {
        let topic = Topic { name: String::new(), max_bytes: 0, is_compacted: false, expires: true, is_new: true };
        Arc::new(Route { topic, label: self.label(table).into() })
    }

    fn label(&self, table: &TableName) -> String {
        if self.config.http.table_labels { table.to_string() } else { String::new() }
    }

    /// Taking over from Debezium must not move an oddly named table to a topic that nobody reads.
    fn require_no_move(&self, table: &TableName) -> Result<()> {
        let Some(theirs) = self.config.other_debezium_topic(table) else { return Ok(()) };
        if self.exists_for(table)? || self.store.partitions(&theirs)?.is_none() {
            return Ok(());
        }
        Err(Kind::Setup
            .error(format!("{table} would be published to {}", self.config.topic_for(table)))
            .cause(format!("Debezium's name for its topic is {theirs}, and that topic exists"))
            .fix("choose one of the two as the table's `topic` under records.tables"))
    }

    pub fn route(&self, topic: &str, label: &str) -> Result<Arc<Route>> {
        let mut topic = self.store.ensure(topic)?;
        if topic.max_bytes < self.batch_bytes.get() {
            self.batch_bytes.set(topic.max_bytes / 2);
            let cause = format!("the topic {} takes at most {} bytes", topic.name, topic.max_bytes);
            return Err(Kind::Kafka.error("the producer needs smaller batches").cause(cause));
        }
        topic.max_bytes = topic.max_bytes.min(self.config.kafka.max_record_bytes());
        Ok(Arc::new(Route { topic, label: label.into() }))
    }

    pub fn partitions(&self, topic: &str) -> Result<i32> {
        self.store.partitions(topic)?.ok_or_else(|| Kind::Kafka.error(format!("the topic {topic} has vanished")))
    }

    pub fn exists_for(&self, table: &TableName) -> Result<bool> {
        Ok(self.config.records.outbox(table).is_none() && self.exists(&self.config.topic_for(table))?)
    }

    pub fn exists(&self, topic: &str) -> Result<bool> {
        Ok(self.store.partitions(topic)?.is_some()
            || self.store.partitions(&names::topic_after_collision(topic))?.is_some())
    }

    pub fn count(&self, glob: &Pattern) -> Result<usize> {
        Ok(self.store.names()?.iter().filter(|topic| glob.matches(names::topic_before_collision(topic))).count())
    }

    /// The topics whose names fit a table of this database.
    pub fn named_after(&self, database: &str) -> Result<Vec<String>> {
        let globs: Vec<Pattern> =
            self.config.topic_globs(Some(database)).iter().filter_map(|glob| glob.parse().ok()).collect();
        let mut topics = self.store.names()?;
        topics.retain(|topic| globs.iter().any(|glob| glob.matches(names::topic_before_collision(topic))));
        Ok(topics)
    }
}
