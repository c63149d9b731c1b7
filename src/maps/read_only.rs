//! Stores for planning that changes nothing: what would be created or registered is only pretended to be.

use std::rc::Rc;
use std::sync::Arc;

use serde_json::Value as Json;

use super::stored_subjects::StoredSubjects;
use super::stores::{Latest, SchemaStore, Stores, TopicStore};
use super::subjects::Subjects;
use crate::avro::{Registered, SchemaId};
use crate::config::{Config, Format};
use crate::error::Result;
use crate::metrics::Metrics;
use crate::sink::earlier_records::Side;
use crate::sink::{Cluster, Incompatible, Topic};

/// No record has it.
const UNREGISTERED: SchemaId = SchemaId(i32::MAX as u32);

struct ReadOnlyTopics {
    cluster: Rc<Cluster>,
}

struct ReadOnly {
    subjects: Subjects,
}

impl Stores {
    pub fn read_only(config: &Config, cluster: &Rc<Cluster>) -> Result<Self> {
        let schemas: Rc<dyn SchemaStore> = match config.format {
            Format::Json => Rc::new(StoredSubjects::new(cluster, false)),
            Format::Avro => {
                Rc::new(ReadOnly { subjects: Subjects::new(config, cluster, &Arc::new(Metrics::new(&config.name)))? })
            }
        };
        Ok(Self { topics: Rc::new(ReadOnlyTopics { cluster: cluster.clone() }), schemas, preparer: None })
    }
}

impl TopicStore for ReadOnlyTopics {
    fn partitions(&self, topic: &str) -> Result<Option<i32>> {
        self.cluster.partitions(topic)
    }

    fn names(&self) -> Result<Vec<String>> {
        self.cluster.names()
    }

    fn ensure(&self, topic: &str) -> Result<Topic> {
        self.cluster.find(topic)
    }
}

impl SchemaStore for ReadOnly {
    fn latest(&self, topic: &str, side: Side, is_new: bool) -> Result<Latest> {
        self.subjects.latest(topic, side, is_new)
    }

    fn by_id(&self, id: SchemaId) -> Result<Registered> {
        self.subjects.by_id(id)
    }

    fn has_had(&self, subject: &str, columns: &[String]) -> Result<bool> {
        self.subjects.has_had(subject, columns)
    }

    fn look_up(&self, subject: &str, schema: &Json) -> Result<Option<SchemaId>> {
        self.subjects.look_up(subject, schema)
    }

    fn register(&self, _: &str, _: &Json) -> Result<Result<SchemaId, Incompatible>> {
        Ok(Ok(UNREGISTERED))
    }

    fn force(&self, _: &str, _: &Json) -> Result<Result<SchemaId, Incompatible>> {
        Ok(Ok(UNREGISTERED))
    }
}
