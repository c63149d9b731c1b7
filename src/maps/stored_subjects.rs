//! The subjects of a connector that writes JSON. They are kept in Kafka, and have no rule of compatibility.

use std::cell::{RefCell, RefMut};
use std::collections::HashMap;
use std::rc::Rc;

use serde_json::Value as Json;

use super::stores::{Latest, SchemaStore};
use crate::avro::{ENVELOPED, Registered, SchemaId};
use crate::error::{Kind, Result};
use crate::sink::earlier_records::{self, LastRecord, Side};
use crate::sink::{Cluster, Incompatible, SchemaTopic};

/// A key may go back to an earlier form. Of a value, the latest version is all that matters.
const MAX_KEY_VERSIONS: usize = 20;

pub struct StoredSubjects {
    cluster: Rc<Cluster>,
    /// Else it only looks on, while the connector may write.
    is_writer: bool,
    /// `None` before its first use.
    topic: RefCell<Option<SchemaTopic>>,
    /// The versions of the subject that was last asked for.
    at_hand: RefCell<HashMap<SchemaId, Json>>,
}

fn registered(schema: Json) -> Registered {
    Registered { id: SchemaId(crc32fast::hash(schema.to_string().as_bytes()) >> 1), schema }
}

/// An envelope is the same for every table, so only its row is kept.
fn stored_form(schema: &Json) -> Json {
    if schema["name"] != "Envelope" {
        return schema.clone();
    }
    let mut row = schema["fields"][0]["type"][1].clone();
    row["namespace"] = schema["namespace"].clone();
    row[ENVELOPED] = true.into();
    row
}

impl StoredSubjects {
    pub fn new(cluster: &Rc<Cluster>, is_writer: bool) -> Self {
        Self { cluster: cluster.clone(), is_writer, topic: RefCell::default(), at_hand: RefCell::default() }
    }

    fn topic(&self) -> Result<RefMut<'_, SchemaTopic>> {
        let mut topic = self.topic.borrow_mut();
        if topic.is_none() {
            let mut read = SchemaTopic::default();
            read.read_on(&self.cluster)?;
            if self.is_writer {
                read.stop_reading();
            }
            *topic = Some(read);
        }
        Ok(RefMut::map(topic, Option::get_or_insert_default))
    }
}

impl SchemaStore for StoredSubjects {
    fn latest(&self, topic: &str, side: Side, _: bool) -> Result<Latest> {
        let mut stored = self.topic()?;
        if !self.is_writer && side == Side::Value {
            stored.read_on(&self.cluster)?;
        }
        let versions: Vec<_> = stored.get(&side.subject(topic))?.versions.into_iter().map(registered).collect();
        self.at_hand.replace(versions.iter().map(|version| (version.id, version.schema.clone())).collect());
        Ok(versions.into_iter().next_back().map_or(Latest::Absent, Latest::Found))
    }

    fn by_id(&self, id: SchemaId) -> Result<Registered> {
        let lacking =
            || Kind::Schema.error(format!("the stored key schema {} is gone", id.0)).fix("give the table a new topic");
        Ok(Registered { id, schema: self.at_hand.borrow().get(&id).ok_or_else(lacking)?.clone() })
    }

    fn has_had(&self, subject: &str, columns: &[String]) -> Result<bool> {
        let stored = self.topic()?.get(subject)?;
        Ok(stored.versions.is_empty() || columns.iter().any(|column| stored.columns.contains(column)))
    }

    fn look_up(&self, subject: &str, schema: &Json) -> Result<Option<SchemaId>> {
        let schema = stored_form(schema);
        let versions = self.topic()?.get(subject)?.versions;
        Ok(versions.into_iter().find(|version| *version == schema).map(|version| registered(version).id))
    }

    fn register(&self, subject: &str, schema: &Json) -> Result<Result<SchemaId, Incompatible>> {
        if let Some(id) = self.look_up(subject, schema)? {
            return Ok(Ok(id));
        }
        let version = registered(stored_form(schema));
        let mut topic = self.topic()?;
        let mut stored = topic.get(subject)?;
        let kept = if version.schema["name"] == "Key" { MAX_KEY_VERSIONS } else { 1 };
        stored.columns.extend(version.columns());
        stored.versions.push(version.schema);
        stored.versions.drain(..stored.versions.len().saturating_sub(kept));
        topic.put(subject, stored, self.is_writer.then_some(&self.cluster))?;
        Ok(Ok(version.id))
    }

    fn force(&self, subject: &str, schema: &Json) -> Result<Result<SchemaId, Incompatible>> {
        self.register(subject, schema)
    }

    fn newest_records(&self, topic: &str) -> Result<Vec<LastRecord>> {
        earlier_records::newest(&self.cluster, topic)
    }
}
