//! A connector's properties, and what there is to say about them. Each is taken out as it is translated, so what
//! remains was not.

use std::collections::BTreeMap;

pub type Values = BTreeMap<String, String>;

/// Prefixes of properties that shape records or name topics, and what follows from leaving them behind.
const NOTICEABLE: [(&str, &str); 26] = [
    ("converters", "columns get Debezium's usual types, not the custom converters'; see records.columns"),
    ("post.processors", "records are not post-processed"),
    ("decimal.handling.mode", "DECIMAL columns come as under `precise`"),
    ("bigint.unsigned.handling.mode", "BIGINT UNSIGNED columns come as under `long`"),
    ("binary.handling.mode", "binary columns come as under `bytes`"),
    ("time.precision.mode", "times come as under `adaptive_time_microseconds`"),
    ("enable.time.adjuster", "years below 100 stay as they are stored"),
    ("message.key.columns", "keys are the primary keys, so rows change partition; list the columns in records.tables"),
    ("tombstones.on.delete", "every delete is followed by a tombstone"),
    ("provide.transaction.metadata", "there is no transaction topic; see extra_topics"),
    ("heartbeat.interval.ms", "there are no heartbeats; see extra_topics"),
    ("include.query", "source.query is always null"),
    ("skip.messages.without.change", "updates that change no published column are published too"),
    ("column.propagate.source.type", "schemas do not name the columns' SQL types"),
    ("datatype.propagate.source.type", "schemas do not name the columns' SQL types"),
    ("source.struct.version", "`source` has Debezium's present fields"),
    ("sourceinfo.struct.maker", "`source` has Debezium's usual fields"),
    ("topic.naming.strategy", "topics get the default names; see kafka.topics.template and kafka.topics.rename"),
    ("topic.transaction", "the transaction topic gets its default name; see kafka.topics.rename"),
    ("topic.heartbeat.prefix", "the heartbeat topic gets its default name; see kafka.topics.rename"),
    ("heartbeat.topics.prefix", "the heartbeat topic gets its default name; see kafka.topics.rename"),
    ("header.converter", "headers are plain text, as Kafka Connect writes them by default"),
    ("key.converter.key.subject.name.strategy", "key schemas go to the subject TOPIC-key"),
    ("value.converter.value.subject.name.strategy", "value schemas go to the subject TOPIC-value"),
    ("producer.override.partitioner.", "the key's hash chooses the partition, so rows may change partition"),
    ("sink.producer.partitioner.", "the key's hash chooses the partition, so rows may change partition"),
];

/// Prefixes of other properties, and what to tell of them.
const ADVICE: [(&str, &str); 14] = [
    ("schema.history.", "Rowcast needs no schema history"),
    ("database.history", "Rowcast needs no schema history"),
    ("offset.", "Rowcast keeps its checkpoint in Kafka; pass Debezium's with --offsets"),
    ("transforms.", "it is no option of a transform that was carried over"),
    ("predicates.", "no transform that was carried over uses it"),
    ("database.ssl.", "convert the stores to PEM, for source.tls"),
    ("signal.", "use `rowcast snapshot`"),
    ("snapshot.", "see the `snapshot` section"),
    ("producer.override.", "see the `kafka` section"),
    ("sink.producer.ssl.", "convert the stores to PEM, for kafka.tls"),
    ("sink.producer.", "see the `kafka` section"),
    ("sink.", "Rowcast writes only to Kafka"),
    ("key.converter.", "Rowcast writes what the converter does without it"),
    ("value.converter.", "Rowcast writes what the converter does without it"),
];

/// Remarks name properties, and never quote their values, which may be secrets.
#[derive(Default)]
pub struct Properties {
    values: Values,
    /// What the file calls a property, where Kafka Connect calls it something else.
    spellings: Values,
    differences: Vec<String>,
    assumptions: Vec<String>,
    notes: Vec<String>,
}

impl Properties {
    pub fn new(values: Values) -> Self {
        Self { values, ..Self::default() }
    }

    /// Adds a property that the file spells otherwise, unless it is there already.
    pub fn add(&mut self, name: &str, spelling: &str, value: &str) {
        if !self.values.contains_key(name) {
            self.values.insert(name.into(), value.into());
            self.spellings.insert(name.into(), spelling.into());
        }
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.values.get(name).map(|value| value.trim())
    }

    /// Takes the property only if `translate` makes something of it.
    pub fn take_as<T>(&mut self, name: &str, translate: impl FnOnce(&str) -> Option<T>) -> Option<T> {
        let translated = translate(self.values.get(name)?.trim())?;
        self.values.remove(name);
        Some(translated)
    }

    pub fn take(&mut self, name: &str) -> Option<String> {
        self.take_as(name, |value| Some(value.to_owned())).filter(|value| !value.is_empty())
    }

    pub fn names(&self) -> Vec<String> {
        self.values.keys().cloned().collect()
    }

    /// On one line, whatever the name holds, since it goes into a comment.
    fn spelling(&self, name: &str) -> String {
        self.spellings.get(name).map_or(name, String::as_str).escape_debug().to_string()
    }

    /// Consumers would get other bytes or topics than before.
    pub fn differs(&mut self, name: &str, what: impl Into<String>) {
        self.differences.push(format!("{} ({})", what.into(), self.spelling(name)));
    }

    pub fn assume(&mut self, what: impl Into<String>) {
        let what = what.into();
        if !self.assumptions.contains(&what) {
            self.assumptions.push(what);
        }
    }

    /// It is not carried over, and consumers cannot tell.
    pub fn note(&mut self, name: &str, why: impl Into<String>) {
        self.notes.push(format!("{} ({})", self.spelling(name), why.into()));
    }

    /// Each with its heading, the gravest first.
    pub fn remarks(mut self) -> impl Iterator<Item = (&'static str, String)> {
        for (name, value) in std::mem::take(&mut self.values) {
            let about = |table: &[(&str, &'static str)]| {
                table.iter().find(|(prefix, _)| name.starts_with(prefix)).map(|(_, text)| *text)
            };
            let is_option = name.starts_with("header.converter.");
            match about(&NOTICEABLE).filter(|_| !value.trim().is_empty() && !is_option) {
                Some(what) => self.differs(&name, what),
                None => self.note(&name, about(&ADVICE).unwrap_or("Rowcast has no equivalent of it, or of its value")),
            }
        }
        let groups = [
            ("Differs for consumers", self.differences),
            ("Assumed", self.assumptions),
            ("Not carried over", self.notes),
        ];
        groups.into_iter().flat_map(|(heading, remarks)| remarks.into_iter().map(move |remark| (heading, remark)))
    }
}
