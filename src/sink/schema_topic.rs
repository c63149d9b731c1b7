//! What a registry would remember for records in JSON, kept in a compacted topic with one record for each subject.
//!
//! No change needs it to be decoded. It lets keys keep their bytes, and merged tables their columns, across restarts.

use std::collections::{BTreeSet, HashMap};

use rdkafka::{Message, Offset};
use serde::{Deserialize, Serialize};
use serde_json::Value as Json;

use super::{Cluster, Reader};
use crate::error::{Kind, Result};

const FORMAT: u32 = 1;

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct StoredSubject {
    format: u32,
    /// Avro schemas, the latest last.
    pub versions: Vec<Json>,
    /// In lower case: all that any version has had.
    pub columns: BTreeSet<String>,
}

#[derive(Default)]
pub struct SchemaTopic {
    /// As text, which takes a tenth of the memory.
    subjects: HashMap<String, Box<[u8]>>,
    reader: Option<Reader>,
    next_offset: i64,
}

impl StoredSubject {
    fn parse(text: &[u8]) -> Option<Self> {
        serde_json::from_slice(text).ok().filter(|subject: &Self| subject.format == FORMAT)
    }
}

impl SchemaTopic {
    /// Reads what has been written since the last call.
    pub fn read_on(&mut self, cluster: &Cluster) -> Result<()> {
        let topic = cluster.config.schema_topic();
        if cluster.partitions(&topic)?.is_none() {
            return Ok(());
        }
        let reader = match &mut self.reader {
            Some(reader) => reader,
            none => none.insert(Reader::new(&cluster.config)?),
        };
        let from = if self.next_offset == 0 { Offset::Beginning } else { Offset::Offset(self.next_offset) };
        reader.read_to_end(&topic, 1, from, |record| {
            let subject = String::from_utf8_lossy(record.key().unwrap_or_default()).into_owned();
            match record.payload() {
                Some(text) => self.subjects.insert(subject, text.into()),
                None => self.subjects.remove(&subject),
            };
            self.next_offset = record.offset() + 1;
            Ok(())
        })?;
        reader.assign(&topic, std::iter::empty())
    }

    /// For a caller that will not read on.
    pub fn stop_reading(&mut self) {
        self.reader = None;
    }

    pub fn has(&self, subject: &str) -> bool {
        self.subjects.contains_key(subject)
    }

    /// One that is unknown has no versions.
    pub fn get(&self, subject: &str) -> Result<StoredSubject> {
        let Some(text) = self.subjects.get(subject) else { return Ok(StoredSubject::default()) };
        StoredSubject::parse(text).ok_or_else(|| {
            Kind::Checkpoint
                .error(format!("the stored schema of {subject} cannot be read"))
                .cause("a later release or another program has written to the topic rowcast-schemas.<name>")
                .fix("run that release, or send that topic a tombstone with this subject as its key")
        })
    }

    /// Without a `cluster`, only this process knows it.
    pub fn put(&mut self, subject: &str, stored: StoredSubject, cluster: Option<&Cluster>) -> Result<()> {
        let text = serde_json::json!(StoredSubject { format: FORMAT, ..stored }).to_string();
        if let Some(cluster) = cluster {
            let topic = cluster.config.schema_topic();
            if self.subjects.is_empty() {
                cluster.ensure_own(&topic)?;
            }
            cluster.append(&topic, subject, &text)?;
        }
        self.subjects.insert(subject.into(), text.into_bytes().into());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_opens_and_a_later_one_does_not() {
        let text = r#"{"format":1,"versions":[{"type":"record","name":"Key","fields":[]}],"columns":["id"]}"#;
        let subject = StoredSubject::parse(text.as_bytes()).unwrap();
        assert_eq!((&subject.versions[0]["name"], subject.columns.len()), (&"Key".into(), 1));
        assert_eq!(StoredSubject::parse(text.replace(":1,", ":2,").as_bytes()), None);
    }
}
