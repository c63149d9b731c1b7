//! Which schema a table's records are written under: one that is registered if it serves, else a new version.

use std::rc::Rc;
use std::sync::Arc;

use serde_json::{Value as Json, json};

use super::frame::{Frame, Framed, Key};
use super::stores::{Latest, SchemaStore};
use crate::avro::{Constants, Field, Record, Registered, SchemaId};
use crate::config::Config;
use crate::error::{Error, Kind, Result};
use crate::json;
use crate::sink::earlier_records::{LastRecord, Side};
use crate::sink::{Incompatible, Topic};
use crate::table::Table;

/// Makes a new version of a schema that an earlier version already has, as when an added column is dropped again.
const REVISION: &str = "revision";
/// On a wide key schema: the id of the usual one.
const WIDENS: &str = "widens";

/// On a key schema under JSON: the settings that its bytes depend on.
const NOTATION: &str = "notation";

const OTHER_NOTATION: &str = "its keys so far were written under other settings of `json` or `types`";
const MOVES: &str = "under a new key schema, rows move to other partitions";

/// How a value's schema follows its table.
#[derive(Clone, Copy)]
pub enum Evolution<'a> {
    /// With the constants that its added columns were filled with.
    Own(&'a Constants),
    /// Other tables are published under it too.
    Shared,
}

pub struct Schemas {
    config: Arc<Config>,
    store: Rc<dyn SchemaStore>,
}

fn with(mut schema: Json, attribute: &str, SchemaId(id): SchemaId) -> Json {
    schema[attribute] = id.into();
    schema
}

fn is_version_of(schema: &Json, registered: &Registered) -> bool {
    let mut plain = registered.schema.clone();
    if let Some(attributes) = plain.as_object_mut() {
        attributes.shift_remove(REVISION);
    }
    plain == *schema
}

fn other_format(topic: &Topic, format: &str) -> Error {
    let name = &topic.name;
    Kind::Schema
        .error(format!("the topic {name} holds records that are not {format}"))
        .cause("its consumers could not read what follows, and rows would move to other partitions")
        .fix(format!(
            "choose new topics with kafka.topics.template; or once they are ready, add {name}-* to registry.relax"
        ))
}

/// The styles of JSON differ only in how they spell binary values and decimals.
fn has_other_notation(key: &Registered, schema: &Json) -> bool {
    let differs = |setting: &str| key.schema[NOTATION][setting] != schema[NOTATION][setting];
    differs("wrapper") || (differs("style") && key.has_bytes())
}

/// A subject, and which side of which topic it is for.
struct Subject {
    name: String,
    side: Side,
}

impl Subject {
    fn of(topic: &Topic, side: Side) -> Self {
        Self { name: side.subject(&topic.name), side }
    }
}

fn incompatible(Subject { name, side }: &Subject, differences: &[String]) -> Error {
    let cause = if differences.is_empty() {
        "the subject's compatibility rule forbids it".into()
    } else {
        differences.join("; ")
    };
    let otherwise = match side {
        Side::Key => {
            "keep the old key with `key` under records.tables, or its old type with `type` under records.columns"
        }
        Side::Value => "keep a column's old type with `type`, or leave it out with `exclude`, under records.columns",
    };
    Kind::Schema.error(format!("the new schema does not fit the subject {name}")).cause(cause).fix(format!(
        "once its consumers are ready, add {name} to registry.relax; or {otherwise}. Nothing is lost: the next \
        start goes on from here"
    ))
}

impl Schemas {
    pub fn new(config: &Arc<Config>, store: Rc<dyn SchemaStore>) -> Self {
        Self { config: config.clone(), store }
    }

    /// Taking a lost subject for a new table would give the rows another key schema, and so other partitions.
    pub fn latest(&self, topic: &Topic, side: Side) -> Result<Option<Registered>> {
        let subject = side.subject(&topic.name);
        match self.store.latest(&topic.name, side, topic.is_new)? {
            Latest::Found(latest) => Ok(Some(latest)),
            Latest::Lost if !self.is_relaxed(&subject) => Err(Kind::Schema
                .error(format!("the registry lacks the subject {subject}"))
                .cause("its topic has records that were written under it, and a new key schema would move rows to other partitions")
                .fix(format!("check registry.url, or restore the subject; to begin it anew, add {subject} to registry.relax"))),
            Latest::InJson if !self.is_relaxed(&subject) => Err(other_format(topic, "Avro")),
            Latest::Lost | Latest::InJson | Latest::Absent => Ok(None),
        }
    }

    /// Whether the topic's records are those of a table in this database.
    pub fn is_of_database(&self, topic: &str, database: &str) -> Result<bool> {
        let Latest::Found(latest) = self.store.latest(topic, Side::Value, false)? else { return Ok(false) };
        Ok(latest.is_inside(&format!("{}.{database}", self.config.name)))
    }

    pub fn is_anothers(&self, topic: &str, record: &Record) -> Result<bool> {
        let Latest::Found(latest) = self.store.latest(topic, Side::Value, false)? else { return Ok(false) };
        Ok(record.other_owner(&latest).is_some())
    }

    pub fn has_had(&self, topic: &Topic, columns: &[String]) -> Result<bool> {
        self.store.has_had(&Side::Value.subject(&topic.name), columns)
    }

    fn is_relaxed(&self, subject: &str) -> bool {
        self.config.registry.relax.iter().any(|relaxed| relaxed.matches(subject))
    }

    fn require_may_register(&self, subject: &str, schema: &Json) -> Result<()> {
        if self.config.registry.register || self.config.is_json() {
            return Ok(());
        }
        tracing::warn!("{subject} needs this schema: {schema}");
        Err(Kind::Schema
            .error(format!("the subject {subject} lacks the schema that is needed"))
            .cause("registry.register is false")
            .fix("register the schema that the log shows just above, and start again"))
    }

    fn register(&self, subject: &Subject, schema: &Json) -> Result<Result<SchemaId, Incompatible>> {
        self.require_may_register(&subject.name, schema)?;
        self.store.register(&subject.name, schema)
    }

    fn register_first(&self, subject: &Subject, schema: &Json) -> Result<SchemaId> {
        self.register(subject, schema)?.map_err(|Incompatible| incompatible(subject, &[]))
    }

    fn register_if_relaxed(&self, subject: &Subject, schema: &Json, differences: &[String]) -> Result<SchemaId> {
        if !self.is_relaxed(&subject.name) {
            return Err(incompatible(subject, differences));
        }
        self.require_may_register(&subject.name, schema)?;
        self.store.force(&subject.name, schema)?.map_err(|Incompatible| incompatible(subject, differences))
    }

    /// For a schema that has no other form to choose from.
    fn fixed(&self, subject: &Subject, schema: &Json, differences: &[String]) -> Result<SchemaId> {
        if let Some(id) = self.store.look_up(&subject.name, schema)? {
            return Ok(id);
        }
        match self.register(subject, schema)? {
            Ok(id) => Ok(id),
            Err(Incompatible) => self.register_if_relaxed(subject, schema, differences),
        }
    }

    /// For records that are no table's rows.
    pub fn fixed_frame(&self, topic: &Topic, side: Side, schema: &Json) -> Result<Frame> {
        match Frame::json(&self.config, side, schema) {
            Some(frame) => Ok(frame),
            None => self.fixed(&Subject::of(topic, side), schema, &[]).map(Frame::avro),
        }
    }

    /// For an outbox's key or value that is one field. Also returns whether that needs a branch which its type lacks.
    pub fn lone_frame(&self, topic: &Topic, side: Side, field: &Field) -> Result<(Frame, bool)> {
        let schema = field.type_schema();
        let latest = if self.config.is_json() { None } else { self.latest(topic, side)? };
        if let Some((id, needs_branch)) =
            latest.as_ref().and_then(|latest| Some((latest.id, latest.takes_alone(field)?)))
        {
            return Ok((Frame::avro(id), needs_branch));
        }
        let subject = &Subject::of(topic, side);
        if side == Side::Key && latest.is_some() && self.store.look_up(&subject.name, &schema)?.is_none() {
            let differences =
                [format!("column {} has another type than the keys so far", field.column.name), MOVES.into()];
            return Ok((Frame::avro(self.register_if_relaxed(subject, &schema, &differences)?), false));
        }
        Ok((self.fixed_frame(topic, side, &schema)?, false))
    }

    /// `schema` is called only for JSON.
    fn framed(&self, record: Record, id: SchemaId, side: Side, schema: impl FnOnce(&Record) -> Json) -> Framed {
        let Some(style) = self.config.json_style() else { return Framed::avro(record, id) };
        let frame = Frame::json(&self.config, side, &schema(&record)).unwrap_or_default();
        Framed::json(record, id, frame, style)
    }

    /// `natural` is the record that the table would get if it were new.
    pub fn value(
        &self,
        topic: &Topic,
        mut natural: Record,
        latest: Option<&Registered>,
        evolution: Evolution<'_>,
    ) -> Result<Framed> {
        let subject = &Subject::of(topic, Side::Value);
        if let Some(latest) = latest {
            self.require_owner(&subject.name, &natural, latest)?;
            // A registry takes each for a version of the other, since all the fields that they differ in have defaults.
            if latest.is_flat() != natural.is_flat() && !self.is_relaxed(&subject.name) {
                let fix = format!(
                    "give the table a new `topic`; or once its consumers are ready, add {} to registry.relax",
                    subject.name
                );
                return Err(incompatible(
                    subject,
                    &["records.envelope is not the one that its records so far have".into()],
                )
                .fix(fix));
            }
        }
        let (record, id) = match (latest, evolution) {
            (None, _) => {
                natural.keep_booleans(&self.inherited_booleans(topic)?);
                let id = self.register_first(subject, &natural.value_schema())?;
                (natural, id)
            }
            (Some(latest), Evolution::Shared) => self.shared_value(subject, &natural, latest)?,
            // Each record stands alone, so there are no earlier ones to stay compatible with.
            (Some(latest), _) if self.config.is_json() => {
                natural.keep_booleans(&latest.booleans());
                let id = self.register_first(subject, &natural.value_schema())?;
                (natural, id)
            }
            (Some(latest), Evolution::Own(constants)) => self.next_value(subject, natural, latest, constants)?,
        };
        Ok(self.framed(record, id, Side::Value, Record::value_schema))
    }

    fn newest_records(&self, topic: &Topic) -> Result<Vec<LastRecord>> {
        if topic.is_new { Ok(Vec::new()) } else { self.store.newest_records(&topic.name) }
    }

    /// For the first JSON value of a topic, which Debezium may have written to.
    fn inherited_booleans(&self, topic: &Topic) -> Result<Vec<String>> {
        let records = self.newest_records(topic)?;
        let subject = Subject::of(topic, Side::Value);
        if records.first().is_some_and(|record| json::read::unwrap(&record.value).is_none())
            && !self.is_relaxed(&subject.name)
        {
            return Err(other_format(topic, "JSON"));
        }
        Ok(records.iter().flat_map(|record| json::read::booleans(&record.value)).collect())
    }

    fn shared_value(&self, subject: &Subject, natural: &Record, latest: &Registered) -> Result<(Record, SchemaId)> {
        let columns = latest.only_columns(natural);
        let mut record = natural.clone();
        record.unite_with(&columns);
        let schema = record.value_schema();
        let mut id = latest.id;
        if !is_version_of(&schema, latest) {
            id = self.fixed(subject, &schema, &record.differences_from(&columns))?;
        }
        if self.config.is_json() && !self.config.json.schemas {
            record.keep_types_of(natural);
        }
        Ok((record, id))
    }

    fn next_value(
        &self,
        subject: &Subject,
        mut natural: Record,
        latest: &Registered,
        constants: &Constants,
    ) -> Result<(Record, SchemaId)> {
        let columns = &latest.only_columns(&natural);
        let mut widened = natural.clone();
        widened.widen_to(columns);
        widened.add_defaults(columns, constants);
        let mut schema = widened.value_schema();
        if is_version_of(&schema, latest) {
            return Ok((widened, latest.id));
        }
        let mut earlier = self.earlier_version(&subject.name, [&natural, &widened])?;
        // Consumers that read with the latest version must still see which columns there are.
        if let Some(earlier) = earlier.take_if(|_| natural.has_fields_of(columns) || !self.config.registry.register) {
            return Ok(earlier);
        }
        if earlier.is_some() {
            schema = with(schema, REVISION, latest.id);
        }
        if let Ok(id) = self.register(subject, &schema)? {
            return Ok((widened, id));
        }
        if let Some(earlier) = earlier {
            return Ok(earlier);
        }
        natural.add_defaults(columns, constants);
        let id = self.register_if_relaxed(subject, &natural.value_schema(), &natural.differences_from(columns))?;
        Ok((natural, id))
    }

    /// One may fit when the log is being read again, or a change has been undone.
    fn earlier_version(&self, subject: &str, candidates: [&Record; 2]) -> Result<Option<(Record, SchemaId)>> {
        for record in candidates {
            if let Some(id) = self.store.look_up(subject, &record.value_schema())? {
                return Ok(Some((record.clone(), id)));
            }
        }
        Ok(None)
    }

    /// The frame for a record without a row. No map comes with a TRUNCATE, and any version will do.
    pub fn rowless(&self, topic: &Topic, record: Record) -> Result<Frame> {
        let latest = self.latest(topic, Side::Value)?;
        if let Some(latest) = &latest {
            self.require_owner(&Side::Value.subject(&topic.name), &record, latest)?;
        }
        if self.config.is_json() {
            let schema = latest.map_or_else(|| record.value_schema(), |latest| record.envelope_around(latest.schema));
            return self.fixed_frame(topic, Side::Value, &schema);
        }
        match latest {
            Some(latest) if latest.has_our_envelope() => Ok(Frame::avro(latest.id)),
            latest => Ok(self.value(topic, record, latest.as_ref(), Evolution::Own(&Constants::new()))?.frame),
        }
    }

    fn require_owner(&self, subject: &str, record: &Record, latest: &Registered) -> Result<()> {
        let Some(owner) = record.other_owner(latest).filter(|_| !self.is_relaxed(subject)) else { return Ok(()) };
        let naming = if owner.is_empty() { "have no namespace".into() } else { format!("are named after `{owner}`") };
        Err(Kind::Schema
            .error(format!("the subject {subject} belongs to another table"))
            .cause(format!("its records {naming}, and two tables share a topic only if both have `merge`"))
            .fix(format!("give the table its own `topic` under records.tables, or all of them `merge: true` and a new topic; if it is the same table under a new name, add {subject} to registry.relax")))
    }

    /// In JSON the bytes of a key depend on settings too, so those are part of its schema.
    fn key_schema(&self, key: &Record) -> Json {
        let mut schema = key.key_schema();
        if let Some(style) = self.config.json_style() {
            schema[NOTATION] = json!({"wrapper": self.config.json.key_schemas(), "style": style.name()});
        }
        schema
    }

    /// For the first JSON key of a topic, which Debezium may have written to.
    fn inherited_key(&self, topic: &Topic, natural: &Json) -> Result<Option<Registered>> {
        let Some(style) = self.config.json_style() else { return Ok(None) };
        let Some(key) = self.newest_records(topic)?.into_iter().find_map(|record| record.key) else { return Ok(None) };
        let subject = &Subject::of(topic, Side::Key);
        match json::published_key(&key, natural, style, self.config.json.key_schemas()) {
            Some(schema) => Ok(Some(Registered { id: self.register_first(subject, &schema)?, schema })),
            None if self.is_relaxed(&subject.name) => Ok(None),
            None => Err(incompatible(
                subject,
                &[
                    OTHER_NOTATION.into(),
                    format!("or they have other fields, and {} does not tell of a rename", self.config.schema_topic()),
                    MOVES.into(),
                ],
            )),
        }
    }

    /// A new key schema has a new id, which changes every key's bytes and partition. So even one that the registry
    /// would accept needs a person's consent.
    pub fn key(&self, topic: &Topic, natural: Record, value: &Record, table: &Table) -> Result<Key> {
        let subject = &Subject::of(topic, Side::Key);
        let schema = self.key_schema(&natural);
        let framed = |record, id, schema: &Json| self.framed(record, id, Side::Key, |_| schema.clone());
        let plain = |record, id| Key { usual: framed(record, id, &schema), wide: None };
        let latest = match self.latest(topic, Side::Key)? {
            None => self.inherited_key(topic, &schema)?,
            latest => latest,
        };
        let Some(mut usual) = latest else { return Ok(plain(natural, self.register_first(subject, &schema)?)) };
        if let Some(id) = usual.schema[WIDENS].as_u64() {
            usual = self.store.by_id(SchemaId(id as u32))?;
        }
        let columns = usual.only_columns(&natural);
        let mut differences = Vec::new();
        if has_other_notation(&usual, &schema) {
            differences.push(OTHER_NOTATION.into());
        }
        if natural.tag().is_some_and(|tag| !usual.has_field(&tag.field)) {
            differences.push("its keys so far do not name their table in the `field` of `merge`".into());
        }
        if let Some(record) = natural.adopt_key(&columns, value, table).filter(|_| differences.is_empty()) {
            let mut wide = None;
            if let Some(record) = natural.outgrow(&record, &columns) {
                let schema = with(self.key_schema(&record), WIDENS, usual.id);
                wide = Some(framed(record, self.fixed(subject, &schema, &[])?, &schema));
            }
            return Ok(Key { usual: framed(record, usual.id, &usual.schema), wide });
        }
        if let Some(id) = self.store.look_up(&subject.name, &schema)? {
            return Ok(plain(natural, id));
        }
        differences.extend(natural.differences_from(&columns));
        differences.push(MOVES.into());
        Ok(plain(natural, self.register_if_relaxed(subject, &schema, &differences)?))
    }
}
