//! How a topic's values and keys are cut into parts, and its rows made comparable with today's, in either format.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use foldhash::HashMap;
use serde_json::Value as Json;

use crate::avro::read::{Content, Converter, RowLayout, ValueLayout};
use crate::avro::{DELETED, Field, SchemaId};
use crate::error::{Error, Kind, Result};
use crate::json::Converter as JsonConverter;
use crate::json::read::{self as json, Members};
use crate::maps::{Form, Plan};
use crate::sink::Registry;

pub trait Layouts {
    /// `None` if it is no change. The other methods take only a schema that this has given.
    fn read<'v>(&mut self, value: &'v [u8]) -> Result<Option<(SchemaId, Content<'v>)>>;

    /// `None` if the key has no text in such a field.
    fn key_text(&mut self, key: &[u8], field: &str) -> Result<Option<Vec<u8>>>;

    /// Appends the row in today's layout. Returns the fields that cannot hold their old values.
    fn convert(&self, schema: SchemaId, row: &[u8], out: &mut Vec<u8>) -> Option<Vec<usize>>;

    /// Whether a record can still be written under it.
    fn is_writable(&self, schema: SchemaId) -> bool;

    fn columns(&self, schema: SchemaId, row: &[u8]) -> Vec<String>;

    /// The fields in which two rows of today's layout differ.
    fn differences(&self, one: &[u8], other: &[u8]) -> Vec<usize>;

    /// For a row of today's layout, some of whose values may have been published before their fields were hidden.
    fn hide_published(&self, row: &[u8]) -> Option<Vec<u8>>;
}

pub fn foreign(topic: &str, what: String) -> Error {
    Kind::Log
        .error(format!("{topic} holds a record that is no change of a table"))
        .cause(what)
        .fix("check that registry.url is the registry that it was written with, and that nothing else writes to it")
}

/// `registry` is `None` under JSON.
pub fn of<'a>(plan: &Arc<Plan>, registry: Option<&'a Registry>) -> Result<Box<dyn Layouts + 'a>> {
    let marks_deletes = plan.value.record.published_fields().iter().all(|field| field.name != DELETED);
    let Some(registry) = registry else {
        return Ok(Box::new(JsonLayouts { plan: plan.clone(), marks_deletes, wrappers: HashMap::default() }));
    };
    let unknown = || foreign(&plan.route.topic.name, "its latest schema has a type that is not known".into());
    let today = RowLayout::of_key(&plan.value.record.row_schema()).ok_or_else(unknown)?;
    Ok(Box::new(AvroLayouts {
        plan: plan.clone(),
        marks_deletes,
        registry,
        today,
        versions: HashMap::default(),
        keys: HashMap::default(),
    }))
}

struct Version {
    value: ValueLayout,
    converter: Converter,
    is_writable: bool,
}

struct AvroLayouts<'a> {
    plan: Arc<Plan>,
    marks_deletes: bool,
    registry: &'a Registry,
    today: RowLayout,
    versions: HashMap<SchemaId, Version>,
    keys: HashMap<SchemaId, Option<RowLayout>>,
}

impl AvroLayouts<'_> {
    fn fields(&self) -> &[Field] {
        self.plan.value.record.published_fields()
    }

    fn load(&self, id: SchemaId) -> Result<Version> {
        let registered = self.registry.by_id(id)?;
        let no_change =
            || foreign(&self.plan.route.topic.name, format!("schema {} has no `before`, `after` and `op`", id.0));
        let value = ValueLayout::parse(&registered.schema).ok_or_else(no_change)?;
        let mut converter = Converter::new(&value.row, &self.today);
        for (place, _) in self.fields().iter().enumerate().filter(|(_, field)| field.is_absent()) {
            converter.ignore(place);
        }
        let is_writable = registered.has_our_envelope() && matches!(self.plan.form, Form::Envelope);
        Ok(Version { value, converter, is_writable })
    }
}

impl Layouts for AvroLayouts<'_> {
    fn read<'v>(&mut self, value: &'v [u8]) -> Result<Option<(SchemaId, Content<'v>)>> {
        let Some((id, datum)) = SchemaId::read_frame(value) else { return Ok(None) };
        if !self.versions.contains_key(&id) {
            self.versions.insert(id, self.load(id)?);
        }
        Ok(self.versions[&id].value.read(datum, self.marks_deletes).map(|content| (id, content)))
    }

    fn key_text(&mut self, key: &[u8], field: &str) -> Result<Option<Vec<u8>>> {
        let Some((id, datum)) = SchemaId::read_frame(key) else { return Ok(None) };
        let layout = match self.keys.entry(id) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => unknown.insert(RowLayout::of_key(&self.registry.by_id(id)?.schema)),
        };
        Ok(layout.as_ref().and_then(|layout| layout.text(datum, field)).map(<[u8]>::to_vec))
    }

    fn convert(&self, schema: SchemaId, row: &[u8], out: &mut Vec<u8>) -> Option<Vec<usize>> {
        self.versions[&schema].converter.convert(row, out)
    }

    fn is_writable(&self, schema: SchemaId) -> bool {
        self.versions[&schema].is_writable
    }

    fn columns(&self, schema: SchemaId, _: &[u8]) -> Vec<String> {
        self.versions[&schema].value.row.columns().map(Into::into).collect()
    }

    fn differences(&self, one: &[u8], other: &[u8]) -> Vec<usize> {
        self.today.differences(one, other)
    }

    fn hide_published(&self, row: &[u8]) -> Option<Vec<u8>> {
        self.today.replace_strings(row, |field, value| self.fields()[field].hide_published(value))
    }
}

struct JsonLayouts {
    plan: Arc<Plan>,
    /// By a digest of a wrapper: the schema that it gives each of today's fields.
    wrappers: HashMap<SchemaId, Vec<Json>>,
    marks_deletes: bool,
}

impl JsonLayouts {
    fn converter(&self) -> Option<JsonConverter<'_>> {
        let value = &self.plan.value;
        Some(JsonConverter {
            fields: value.record.published_fields(),
            style: value.style()?,
            is_typed: value.frame.has_wrapper(),
        })
    }
}

impl Layouts for JsonLayouts {
    fn read<'v>(&mut self, value: &'v [u8]) -> Result<Option<(SchemaId, Content<'v>)>> {
        let Some((wrapper, payload)) = json::unwrap(value) else { return Ok(None) };
        let wrapper = wrapper.unwrap_or_default();
        let id = SchemaId(crc32fast::hash(wrapper.as_bytes()));
        self.wrappers.entry(id).or_insert_with(|| {
            let old = json::row_fields(wrapper);
            let schema_of =
                |field: &Field| old.iter().find(|old| old["field"] == field.name).cloned().unwrap_or_default();
            self.plan.value.record.published_fields().iter().map(schema_of).filter(|_| !old.is_empty()).collect()
        });
        Ok(json::content(payload, self.marks_deletes).map(|content| (id, content)))
    }

    fn key_text(&mut self, key: &[u8], field: &str) -> Result<Option<Vec<u8>>> {
        let members = json::unwrap(key).and_then(|(_, payload)| Members::parse(payload.as_bytes()));
        Ok(members.and_then(|members| members.text(field)).map(|text| text.into_owned().into_bytes()))
    }

    fn convert(&self, schema: SchemaId, row: &[u8], out: &mut Vec<u8>) -> Option<Vec<usize>> {
        self.converter()?.convert(row, &self.wrappers[&schema], out)
    }

    fn is_writable(&self, _: SchemaId) -> bool {
        false
    }

    fn columns(&self, _: SchemaId, row: &[u8]) -> Vec<String> {
        Members::parse(row).iter().flat_map(Members::iter).map(|(name, _)| name.into()).collect()
    }

    fn differences(&self, one: &[u8], other: &[u8]) -> Vec<usize> {
        JsonConverter::differences(one, other)
    }

    fn hide_published(&self, row: &[u8]) -> Option<Vec<u8>> {
        self.converter()?.hide_published(row)
    }
}
