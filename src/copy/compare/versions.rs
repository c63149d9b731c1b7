//! A topic's records under whichever schemas they were written, as rows of today's.

use std::sync::Arc;

use foldhash::HashSet;
use serde_json::{Map, Value as Json};
use twox_hash::XxHash3_128;

use super::buckets::Role;
use super::layouts::{self, Layouts, foreign};
use super::ledger::{Item, Ledger};
use crate::avro::read::Content;
use crate::avro::{Field, SchemaId};
use crate::error::{Error, Kind, Result};
use crate::maps::Plan;
use crate::records::{EncodedRow, ORIGINAL_HEADER};
use crate::sink::{Registry, StoredRecord};

const MAX_OWNERS: usize = 100_000;

/// Whether a record was published before the table was read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Timing {
    Early,
    Late,
}

pub struct Versions<'a> {
    plan: Arc<Plan>,
    pub layouts: Box<dyn Layouts + 'a>,
    /// What the keys of other tables in the topic name.
    other_owners: HashSet<Vec<u8>>,
    buffer: Vec<u8>,
}

/// For a row in today's layout.
pub fn digest(row: &[u8], originals: &[u8]) -> u128 {
    let seed = if originals.is_empty() { 0 } else { XxHash3_128::oneshot(originals) as u64 };
    XxHash3_128::oneshot_with_seed(seed, row)
}

impl<'a> Versions<'a> {
    /// `registry` is `None` under JSON.
    pub fn new(registry: Option<&'a Registry>, plan: &Arc<Plan>) -> Result<Self> {
        Ok(Self {
            plan: plan.clone(),
            layouts: layouts::of(plan, registry)?,
            other_owners: HashSet::default(),
            buffer: Vec::new(),
        })
    }

    fn fields(&self) -> &[Field] {
        self.plan.value.record.published_fields()
    }

    fn unreadable(&self, record: &StoredRecord<'_>) -> Error {
        let place = format!("offset {} of partition {} fits no schema", record.offset(), record.partition());
        foreign(&self.plan.route.topic.name, place)
    }

    /// Whether the record is one of another table that shares the topic.
    fn is_anothers(&mut self, record: &StoredRecord<'_>) -> Result<bool> {
        let Some(tag) = self.plan.key.as_ref().and_then(|key| key.usual.record.tag()) else { return Ok(false) };
        let Some(key) = record.key() else { return Ok(true) };
        let owner = self.layouts.key_text(key, &tag.field)?.ok_or_else(|| {
            Kind::Setup
                .error(format!("{} holds a record whose key names no table", self.plan.route.topic.name))
                .cause(format!("offset {} of partition {} lacks {}", record.offset(), record.partition(), tag.field))
                .fix("merge the tables into a new topic, and copy them there with `rowcast snapshot`")
        })?;
        let is_anothers = owner != tag.value.as_bytes();
        if is_anothers && self.other_owners.len() < MAX_OWNERS {
            self.other_owners.insert(owner);
        }
        Ok(is_anothers)
    }

    pub fn other_owners(&self) -> impl Iterator<Item = &[u8]> {
        self.other_owners.iter().map(Vec::as_slice)
    }

    /// Returns whether the record is a truncate.
    pub fn enter(&mut self, record: &StoredRecord<'_>, timing: Timing, ledger: &mut Ledger) -> Result<bool> {
        if self.is_anothers(record)? {
            return Ok(false);
        }
        let (put, remove) =
            if timing == Timing::Early { (Role::Put, Role::Remove) } else { (Role::LatePut, Role::LateRemove) };
        let mut item = Item {
            role: remove,
            key: record.key().unwrap_or_default(),
            schema: SchemaId(0),
            row: &[],
            originals: &[],
            digest: 0,
            partition: record.partition(),
            timestamp_millis: record.timestamp_millis(),
        };
        let has_key = !item.key.is_empty();
        let mut content = Content::Change { before: None, after: None };
        if let Some(value) = record.value() {
            (item.schema, content) = self.layouts.read(value)?.ok_or_else(|| self.unreadable(record))?;
        }
        let Content::Change { before, after } = content else {
            ledger.truncate(item.partition);
            return Ok(true);
        };
        // A row with a key is replaced or removed by it, so its old content does not matter.
        if has_key && after.is_none() {
            ledger.add(&item)?;
        }
        let removed = before.filter(|_| !has_key);
        for (role, side, row) in [(remove, "before", removed), (put, "after", after)] {
            let Some(row) = row else { continue };
            let originals = &self.originals(record, side);
            let digest = self.digest(item.schema, row, originals).ok_or_else(|| self.unreadable(record))?;
            ledger.add(&Item { role, row, originals, digest, ..item })?;
        }
        Ok(false)
    }

    /// One side of the header that keeps impossible dates, as today's schema would have it.
    fn originals(&self, record: &StoredRecord<'_>, side: &str) -> Vec<u8> {
        let header = record.header(ORIGINAL_HEADER).and_then(|text| serde_json::from_slice::<Json>(text).ok());
        let Some(header) = header else { return Vec::new() };
        let shown = self.fields().iter().filter(|field| field.redaction.is_none() && !field.is_absent());
        let date = |field: &Field| Some((field.name.clone(), header[side].get(&field.name)?.clone()));
        let dates: Map<_, _> = shown.filter_map(date).collect();
        if dates.is_empty() { Vec::new() } else { Json::Object(dates).to_string().into_bytes() }
    }

    /// The fields in which two rows of today's layout differ.
    pub fn differences(&self, one: &EncodedRow, other: &EncodedRow) -> Vec<usize> {
        let mut fields = self.layouts.differences(&one.bytes, &other.bytes);
        if one.originals != other.originals {
            let [one, other] =
                [one, other].map(|row| serde_json::from_slice::<Json>(&row.originals).unwrap_or_default());
            let dates = self.fields().iter().enumerate().filter(|(_, field)| one[&field.name] != other[&field.name]);
            fields.extend(dates.map(|(field, _)| field));
        }
        fields
    }

    fn digest(&mut self, schema: SchemaId, row: &[u8], originals: &[u8]) -> Option<u128> {
        self.buffer.clear();
        if self.layouts.convert(schema, row, &mut self.buffer)?.is_empty() {
            return Some(digest(&self.buffer, originals));
        }
        // No row of today's table has these values.
        Some(XxHash3_128::oneshot_with_seed(u64::from(schema.0) + 1, row))
    }
}
