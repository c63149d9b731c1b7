//! The `Key` and `Value` records of a table: their schemas, and rows written against them.

use std::collections::HashSet;

use serde_json::{Value as Json, json};

use super::encoding::Encoding;
use super::field::{Field, FieldDefault, Outcome};
use super::notation::Binary;
use super::{Buffers, ColumnShape, Conventions, FieldError, Redaction, TypeMode, debezium, envelope, names};
use crate::binlog::{Flavor, Image};
use crate::table::{Scratch, SqlType, Table};

#[derive(Clone)]
pub struct Record {
    pub(super) fields: Vec<Field>,
    pub(super) mode: TypeMode,
    /// Decides the name of the `source` record, which is part of a subject's identity.
    pub(super) flavor: Flavor,
    pub(super) namespace: String,
    /// Of a flat value: the schemas of the fields that follow the columns. Any other value is in an envelope.
    pub(super) additions: Option<Vec<Json>>,
    pub(super) tag: Option<Tag>,
}

/// The last field of a key in a shared topic, which names the row's table.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Tag {
    pub field: String,
    pub value: String,
}

impl Record {
    /// `shapes` has one entry per column of `table`.
    pub fn value(
        namespace: String,
        table: &Table,
        shapes: &[ColumnShape],
        conventions: Conventions,
        flavor: Flavor,
    ) -> Outcome<Self> {
        let mode = conventions.mode;
        let columns: Vec<&str> = table.declared().map(|(_, column)| column.name.as_str()).collect();
        let names = if conventions.has_avro_names {
            names::fields(&columns, mode)
        } else {
            columns.iter().map(|&column| column.to_owned()).collect()
        };
        let fields = table
            .declared()
            .zip(names)
            .filter(|((index, _), _)| !shapes[*index].excluded)
            .map(|((index, column), name)| Field::new(name, index, column, &shapes[index], mode))
            .collect::<Outcome<_>>()?;
        Ok(Self { fields, mode, ..Self::without_fields(namespace, flavor) })
    }

    /// For a record without a row, of a table whose columns are not known.
    pub fn without_fields(namespace: String, flavor: Flavor) -> Self {
        Self { fields: Vec::new(), mode: TypeMode::Avro, flavor, namespace, additions: None, tag: None }
    }

    /// Without an envelope, and with these fields after its columns.
    pub fn flattened(self, additions: Vec<Json>) -> Outcome<Self> {
        let fix = "give the added field another name, as in `op:kind`, or another prefix, under records.flat";
        self.require_no_field(additions.iter().filter_map(|field| field["name"].as_str()), fix)?;
        Ok(Self { additions: Some(additions), ..self })
    }

    /// For a key.
    pub fn tagged(self, tag: Tag) -> Outcome<Self> {
        self.require_no_field([tag.field.as_str()], "choose another `field` under `merge`")?;
        Ok(Self { tag: Some(tag), ..self })
    }

    fn require_no_field<'a>(&self, names: impl IntoIterator<Item = &'a str>, fix: &'static str) -> Outcome {
        match names.into_iter().find_map(|name| self.fields.iter().find(|field| field.name == name)) {
            Some(field) => Err(field.error("a field that is added to the record has its name", fix)),
            None => Ok(()),
        }
    }

    /// These fields alone, each under the name that it is given here.
    pub fn of_fields(&self, fields: &[(&Field, &str)]) -> Self {
        let fields = fields.iter().map(|&(field, name)| Field { name: name.into(), ..field.clone() }).collect();
        Self { fields, mode: self.mode, ..Self::without_fields(self.namespace.clone(), self.flavor) }
    }

    pub fn named_after(&self, namespace: String) -> Self {
        Self { namespace, ..self.clone() }
    }

    /// The key made of these columns of a value record that has not been widened.
    pub fn key(&self, table: &Table, columns: &[usize], least_precision: u8) -> Outcome<Self> {
        let field = |&index: &usize| {
            let usable = |field: &&Field| matches!(field.redaction, None | Some(Redaction::Hash(_)));
            let field =
                self.fields.iter().filter(usable).find(|field| field.index == index).ok_or_else(|| FieldError {
                    column: table.columns[index].name.clone(),
                    why: "it is in the key, so it cannot be excluded, masked or truncated".into(),
                    fix: "use `hash: true` for it, or choose other key columns under records.tables",
                })?;
            let mut field = Field { in_key: true, default: None, ..field.clone() };
            // The widest type of its kind, so that widening the column leaves the key's bytes alone.
            match (self.mode, field.encoding, &field.column.sql) {
                (TypeMode::Debezium, ..) => {}
                (_, Encoding::Int, SqlType::Int { .. }) => field.retype(Encoding::Long),
                (_, Encoding::Decimal { precision, scale }, SqlType::Decimal { .. }) => {
                    field.retype(Encoding::Decimal { precision: precision.max(least_precision), scale });
                }
                _ => {}
            }
            Ok(field)
        };
        let fields = columns.iter().map(field).collect::<Outcome<_>>()?;
        Ok(Self { fields, mode: self.mode, ..Self::without_fields(self.namespace.clone(), self.flavor) })
    }

    pub fn key_schema(&self) -> Json {
        self.schema("Key", self.tag.iter().map(|tag| debezium::required(&tag.field, "string")))
    }

    pub fn value_schema(&self) -> Json {
        match &self.additions {
            Some(additions) => self.schema("Value", additions.iter().cloned()),
            None => self.envelope_around(self.row_schema()),
        }
    }

    pub fn envelope_around(&self, row: Json) -> Json {
        envelope::schema(&self.namespace, row, self.flavor)
    }

    /// The columns alone.
    pub fn row_schema(&self) -> Json {
        self.schema("Value", [])
    }

    pub fn published_fields(&self) -> &[Field] {
        &self.fields
    }

    pub fn tag(&self) -> Option<&Tag> {
        self.tag.as_ref()
    }

    /// Where its fields' columns are in a row image.
    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.fields.iter().filter(|field| !field.is_absent()).map(|field| field.index)
    }

    fn schema(&self, name: &str, additions: impl IntoIterator<Item = Json>) -> Json {
        let mut defined = HashSet::new();
        let columns = self.fields.iter().map(|field| self.field_schema(field, &mut defined));
        debezium::record(&self.namespace, name, None, columns.chain(additions).collect::<Vec<_>>())
    }

    fn field_schema(&self, field: &Field, defined: &mut HashSet<String>) -> Json {
        let mut own = field.schema.clone();
        // A record type is defined once, and named after that.
        if let (Some(namespace), Some(name)) = (own["namespace"].as_str(), own["name"].as_str()) {
            let full_name = format!("{namespace}.{name}");
            if !defined.insert(full_name.clone()) {
                own = full_name.into();
            }
        }
        let null = field.nullable.then(|| "null".into());
        let mut branches: Vec<Json> = null.into_iter().chain([own]).chain(field.earlier_types.clone()).collect();
        let union = if branches.len() == 1 { branches.remove(0) } else { branches.into() };
        let mut schema = json!({"name": field.name, "type": union});
        match &field.default {
            _ if field.nullable => schema["default"] = Json::Null,
            Some(FieldDefault::Zero) => schema["default"] = field.encoding.zero(),
            Some(FieldDefault::Value(value)) => schema["default"] = value.clone(),
            None => {}
        }
        if self.mode != TypeMode::Debezium && !field.in_key {
            schema["sqlType"] = field.shared_sql.clone().unwrap_or_else(|| field.column.sql.to_string()).into();
        }
        if self.mode != TypeMode::Debezium && field.name != field.column.name {
            schema["sqlName"] = field.column.name.as_str().into();
        }
        schema
    }

    pub fn is_unchanged(&self, before: Image<'_, '_>, after: Image<'_, '_>) -> bool {
        self.fields.iter().all(|field| before[field.index] == after[field.index])
    }

    /// The key, for an error or a dead letter.
    pub fn describe(&self, image: Image<'_, '_>) -> Json {
        let mut scratch = Scratch::default();
        let describe = |field: &Field| {
            let value = match field.read(image, None, &mut scratch) {
                Ok(cell) if field.redaction.is_none() => cell.to_json(&field.column.sql),
                Ok(_) => "(hidden)".into(),
                Err(_) => "(unreadable)".into(),
            };
            (field.column.name.clone(), value)
        };
        self.fields.iter().map(describe).collect()
    }

    /// The key as Debezium's key-change headers spell it.
    pub fn header_text(
        &self,
        image: Image<'_, '_>,
        before: Option<Image<'_, '_>>,
        buffers: &mut Buffers,
    ) -> Outcome<Vec<u8>> {
        let mut out = vec![b'{'];
        let mut datum = Vec::new();
        for field in &self.fields {
            let cell = field.read(image, before, &mut buffers.scratch)?;
            datum.clear();
            field.write(&Binary, cell, &mut buffers.text, &mut buffers.impossible_dates, &mut datum)?;
            out.extend_from_slice(format!("{}\"{}\":", if out.len() > 1 { "," } else { "" }, field.name).as_bytes());
            debezium::write_header_value(
                field.encoding,
                cell,
                &field.column.sql,
                &datum[field.nullable.into()..],
                &mut out,
            );
        }
        out.push(b'}');
        Ok(out)
    }
}
