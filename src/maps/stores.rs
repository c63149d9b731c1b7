//! What planning needs of Kafka and of the schema registry. Tests keep both in memory.

use std::rc::Rc;
use std::sync::mpsc::Receiver;
use std::time::Instant;

use serde_json::Value as Json;

use crate::avro::{Registered, SchemaId};
use crate::error::Result;
use crate::sink::earlier_records::{LastRecord, Side};
use crate::sink::{Cluster, Incompatible, Topic};

pub struct Stores {
    pub topics: Rc<dyn TopicStore>,
    pub schemas: Rc<dyn SchemaStore>,
    /// Without one, all is done when the planner asks for it.
    pub preparer: Option<Box<dyn Preparing>>,
}

/// What a table is about to need.
pub struct Order {
    pub topic: String,
    pub has_key: bool,
    /// For a new topic whose subjects are absent. `None` if only the planner may register.
    pub first_value: Option<Json>,
    pub first_key: Option<Json>,
}

/// The answers to the planner's first questions. Each `None` is one that it must ask itself.
pub struct Prepared {
    pub topic: Option<Result<Topic>>,
    /// The subject's latest version.
    pub value: Option<Result<Registered>>,
    pub key: Option<Result<Registered>>,
    pub at: Instant,
}

pub trait Preparing {
    /// It hangs up without an answer only if it is not going to register anything for the order.
    fn begin(&self, order: Order) -> Receiver<Prepared>;
}

pub trait TopicStore {
    /// `None` if there is no such topic.
    fn partitions(&self, topic: &str) -> Result<Option<i32>>;

    fn names(&self) -> Result<Vec<String>>;

    /// Creates the topic if it is missing.
    fn ensure(&self, topic: &str) -> Result<Topic>;
}

pub enum Latest {
    Found(Registered),
    Absent,
    /// The topic has records that were written under the subject.
    Lost,
    /// This connector has written JSON to the topic.
    InJson,
}

pub trait SchemaStore {
    /// `is_new`: the topic has never had a record, so none can contradict the registry.
    fn latest(&self, topic: &str, side: Side, is_new: bool) -> Result<Latest>;

    fn by_id(&self, id: SchemaId) -> Result<Registered>;

    /// Whether any version of the subject has one of these columns, which are in lower case.
    fn has_had(&self, subject: &str, columns: &[String]) -> Result<bool>;

    fn look_up(&self, subject: &str, schema: &Json) -> Result<Option<SchemaId>>;

    fn register(&self, subject: &str, schema: &Json) -> Result<Result<SchemaId, Incompatible>>;

    /// Without regard to the subject's compatibility rule.
    fn force(&self, subject: &str, schema: &Json) -> Result<Result<SchemaId, Incompatible>>;

    /// The newest first. Only JSON needs them, where no registry tells what another connector has written.
    fn newest_records(&self, _topic: &str) -> Result<Vec<LastRecord>> {
        Ok(Vec::new())
    }
}

impl TopicStore for Cluster {
    fn partitions(&self, topic: &str) -> Result<Option<i32>> {
        Cluster::partitions(self, topic)
    }

    fn names(&self) -> Result<Vec<String>> {
        Ok(self.topics()?.into_iter().map(|(name, _)| name).collect())
    }

    fn ensure(&self, topic: &str) -> Result<Topic> {
        Cluster::ensure(self, topic)
    }
}
