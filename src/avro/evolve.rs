//! Fitting a new table shape to what is already registered, so that ordinary migrations stay compatible.

use serde_json::Value as Json;

use super::encoding::Encoding;
use super::field::{Field, FieldDefault};
use super::{Constants, Record, SchemaId, TypeMode, names};
use crate::binlog::Flavor;
use crate::table::{SqlType, Table};

/// On a row's schema that is stored without its envelope.
pub const ENVELOPED: &str = "enveloped";

/// A subject's latest version.
#[derive(Debug, Clone)]
pub struct Registered {
    pub id: SchemaId,
    pub schema: Json,
}

pub(super) fn branches(schema: &Json) -> &[Json] {
    schema.as_array().map_or(std::slice::from_ref(schema), Vec::as_slice)
}

pub(super) fn base(schema: &Json) -> &str {
    schema.as_str().or_else(|| schema["type"].as_str()).unwrap_or_default()
}

/// What a type's bytes stand for, beyond its base type.
pub(super) fn meaning(schema: &Json) -> &str {
    let name = schema["logicalType"].as_str().or_else(|| schema["connect.name"].as_str()).unwrap_or_default();
    if name.contains(".data.Enum") { "" } else { name }
}

pub(super) fn is_plain(schema: &Json, name: &str) -> bool {
    base(schema) == name && meaning(schema).is_empty()
}

fn holds_any_integer(schema: &Json) -> bool {
    meaning(schema) == "decimal" && schema["scale"] == 0 && schema["precision"].as_u64() >= Some(20)
}

impl Registered {
    pub fn is_envelope(&self) -> bool {
        self.schema["name"] == "Envelope"
    }

    /// For a value.
    pub fn is_flat(&self) -> bool {
        !self.is_envelope() && self.schema.get(ENVELOPED).is_none()
    }

    /// For a key or a value that is one `field`: whether that can be written under it, and if so, whether it must
    /// then be given a branch that its own type lacks.
    pub fn takes_alone(&self, field: &Field) -> Option<bool> {
        let (own, has_null) = match branches(&self.schema) {
            [own] if !field.nullable => (own, false),
            [null, own] if null == "null" => (own, true),
            _ => return None,
        };
        let is_same = base(own) == base(&field.schema)
            && meaning(own) == meaning(&field.schema)
            && own["scale"] == field.schema["scale"];
        is_same.then_some(has_null && !field.nullable)
    }

    /// The fields of a key, of a flat value, or of an envelope's `Value`.
    pub(super) fn fields(&self) -> &[Json] {
        let record = if self.is_envelope() { &self.schema["fields"][0]["type"][1] } else { &self.schema };
        record["fields"].as_array().map_or(&[], Vec::as_slice)
    }

    fn field(&self, name: &str) -> Option<&Json> {
        self.fields().iter().find(|field| field["name"] == name)
    }

    /// Without the fields that `record` adds to its columns.
    pub fn only_columns(&self, record: &Record) -> Self {
        let is_added = |field: &Json| {
            record.additions.iter().flatten().any(|added| added["name"] == field["name"])
                || record.tag.as_ref().is_some_and(|tag| field["name"] == tag.field)
        };
        let mut columns = self.clone();
        if let Some(Json::Array(fields)) = columns.schema.get_mut("fields").filter(|_| !self.is_envelope()) {
            fields.retain(|field| !is_added(field));
        }
        columns
    }

    pub fn has_field(&self, name: &str) -> bool {
        self.field(name).is_some()
    }

    /// Whether any field is binary, or a decimal.
    pub fn has_bytes(&self) -> bool {
        self.fields().iter().flat_map(|field| branches(&field["type"])).any(|branch| base(branch) == "bytes")
    }

    /// The names of the fields that are published as true and false.
    pub fn booleans(&self) -> Vec<String> {
        let is_boolean = |field: &&Json| branches(&field["type"]).iter().any(|branch| base(branch) == "boolean");
        self.fields().iter().filter(is_boolean).filter_map(|field| field["name"].as_str()).map(Into::into).collect()
    }

    /// Whether all that surrounds its row is as this release writes it.
    pub fn has_our_envelope(&self) -> bool {
        let surroundings =
            |schema: &Json| schema["fields"].as_array().and_then(|fields| fields.get(1..)).map(<[_]>::to_vec);
        let ours = |flavor| surroundings(&super::envelope::schema("", Json::Null, flavor));
        [Flavor::MySql, Flavor::MariaDb].into_iter().any(|flavor| ours(flavor) == surroundings(&self.schema))
    }

    /// Whether it has the attributes that only this connector writes, and only under `types: avro`.
    pub fn is_of_rowcast(&self, connector: &str, topic: &str) -> bool {
        self.is_of(connector, topic) && self.fields().iter().any(|field| field.get("sqlType").is_some())
    }

    /// Whether it is named after one of this connector's tables, or after a topic that several share.
    pub fn is_of(&self, connector: &str, topic: &str) -> bool {
        self.is_inside(connector) || self.schema["namespace"] == names::dotted(topic)
    }

    /// Whether its namespace lies below `name`, which is a connector's, or that and a database's after a dot.
    pub fn is_inside(&self, name: &str) -> bool {
        let prefix = names::dotted(name) + ".";
        self.schema["namespace"].as_str().is_some_and(|namespace| names::dotted(namespace).starts_with(&prefix))
    }

    /// In lower case.
    pub fn columns(&self) -> Vec<String> {
        let column = |field: &Json| field.get("sqlName").unwrap_or(&field["name"]).as_str().map(str::to_lowercase);
        self.fields().iter().filter_map(column).collect()
    }

    /// The SQL type that this version recorded for a column.
    pub fn sql_type(&self, column: &str) -> Option<&str> {
        let is_column = |field: &&Json| *field.get("sqlName").unwrap_or(&field["name"]) == *column;
        self.fields().iter().find(is_column)?["sqlType"].as_str()
    }
}

impl Record {
    /// Gives the fields that `latest` lacks their defaults. After a version without any, no record has a row to lack them.
    pub fn add_defaults(&mut self, latest: &Registered, constants: &Constants) {
        let is_added = |field: &&mut Field| !latest.fields().is_empty() && latest.field(&field.name).is_none();
        for field in self.fields.iter_mut().filter(is_added) {
            field.set_default_of_added(constants);
        }
    }

    /// Debezium knows BOOLEAN from the DDL. A map calls it TINYINT.
    pub fn keep_booleans(&mut self, names: &[String]) {
        for field in self.fields.iter_mut().filter(|field| names.contains(&field.name)) {
            field.keep_boolean(self.mode);
        }
    }

    pub(super) fn keep_flavor(&mut self, latest: &Registered) {
        match latest.schema["fields"][2]["type"]["namespace"].as_str() {
            Some("io.debezium.connector.mysql") => self.flavor = Flavor::MySql,
            Some("io.debezium.connector.mariadb") => self.flavor = Flavor::MariaDb,
            _ => {}
        }
    }

    /// Keeps each field at least as wide as `latest` has it.
    pub fn widen_to(&mut self, latest: &Registered) {
        self.keep_flavor(latest);
        for field in &mut self.fields {
            let Some(old) = latest.field(&field.name) else {
                field.default.get_or_insert(FieldDefault::Zero);
                continue;
            };
            let old_types = branches(&old["type"]);
            field.widen_to(old_types, self.mode);
            if let Some(default) = old.get("default") {
                let was = old_types.first().unwrap_or(&Json::Null);
                let now = &field.schema;
                let is_same = base(was) == base(now) && meaning(was) == meaning(now) && was["scale"] == now["scale"];
                field.keep_default(default, is_same);
            }
        }
    }

    /// This key under the registered key schema, if it can be written so. That schema's id, and with it every
    /// row's key bytes and partition, then stay as they are.
    pub fn adopt_key(&self, latest: &Registered, value: &Record, table: &Table) -> Option<Self> {
        let adopt = |(field, old): (&Field, &Json)| {
            // Another name is the same column only if the old one has left the table.
            let name = old["name"].as_str()?;
            let is_own = |field: &Field| field.name == name && !field.is_absent();
            let still_there = value.fields.iter().any(is_own) || table.find(name).is_some();
            let mut field =
                (field.name == name || !still_there).then(|| Field { name: name.into(), ..field.clone() })?;
            field.adopt(branches(&old["type"])).then_some(field)
        };
        // The same columns in another order are the same key.
        let by_name = |old: &Json| self.fields.iter().find(|field| old["name"] == field.name);
        let reordered: Option<Vec<&Field>> = latest.fields().iter().map(by_name).collect();
        let own = reordered.unwrap_or_else(|| self.fields.iter().collect());
        let fields: Vec<_> = own.into_iter().zip(latest.fields()).map(adopt).collect::<Option<_>>()?;
        (self.fields.len() == latest.fields().len()).then(|| Self { fields, ..self.clone() })
    }

    /// If some values of this key do not fit its `adopted` form: the successor of that form, which takes them all.
    pub fn outgrow(&self, adopted: &Self, latest: &Registered) -> Option<Self> {
        let mut wide = adopted.clone();
        let mut is_wider = false;
        for field in &mut wide.fields {
            let needed = Encoding::of(&field.column.sql, self.mode);
            if matches!(
                (field.encoding, needed),
                (Encoding::Int, Encoding::Long) | (Encoding::Int | Encoding::Long, Encoding::UNSIGNED_BIGINT)
            ) && !field.is_overridden
            {
                field.retype(needed);
                is_wider = true;
            }
        }
        wide.widen_to(latest);
        is_wider.then_some(wide)
    }

    pub fn is_flat(&self) -> bool {
        self.additions.is_some()
    }

    /// Whether `latest` has just this record's fields, whatever their types.
    pub fn has_fields_of(&self, latest: &Registered) -> bool {
        self.fields.len() == latest.fields().len()
            && self.fields.iter().all(|field| latest.field(&field.name).is_some())
    }

    /// The table that `latest` was registered for, if that is another one.
    pub fn other_owner<'a>(&self, latest: &'a Registered) -> Option<&'a str> {
        Some(latest.schema["namespace"].as_str().unwrap_or_default()).filter(|owner| *owner != self.namespace)
    }

    /// How this record differs from `latest` in ways that a registry may refuse, in a user's terms.
    pub fn differences_from(&self, latest: &Registered) -> Vec<String> {
        let name =
            |types: &[Json]| types.iter().map(base).filter(|&base| base != "null").collect::<Vec<_>>().join(" or ");
        let changed = |field: &Field| {
            let old = latest.field(&field.name)?;
            let was = name(branches(&old["type"]));
            let now = base(&field.schema);
            let was_sql = old["sqlType"].as_str().unwrap_or(&was);
            (was != now).then(|| {
                format!(
                    "column {} was {was_sql} (Avro {was}) and is now {} (Avro {now})",
                    field.column.name, field.column.sql
                )
            })
        };
        let mut differences: Vec<String> = self.fields.iter().filter_map(changed).collect();
        let was: Vec<_> = latest.fields().iter().filter_map(|field| field["name"].as_str()).collect();
        let now: Vec<_> = self.fields.iter().map(|field| field.name.as_str()).collect();
        if self.fields.iter().any(|field| field.in_key) && was != now {
            let was = if was.is_empty() { "without fields".into() } else { format!("({})", was.join(", ")) };
            differences.push(format!("the key was {was} and is now ({})", now.join(", ")));
        }
        differences
    }
}

impl Field {
    fn keep_boolean(&mut self, mode: TypeMode) {
        let is_tinyint = self.encoding == Encoding::Int && matches!(self.column.sql, SqlType::Int { bytes: 1, .. });
        if mode == TypeMode::Debezium && is_tinyint {
            self.retype(Encoding::Boolean);
        }
    }

    pub(super) fn widen_to(&mut self, old: &[Json], mode: TypeMode) {
        self.nullable |= old.iter().any(|branch| branch == "null");
        let old: Vec<&Json> = old.iter().filter(|branch| *branch != "null").collect();
        let Some(&current) = old.first() else { return };
        let is_integer = matches!(self.column.sql, SqlType::Int { .. });
        match self.encoding {
            Encoding::Int if is_plain(current, "long") => self.retype(Encoding::Long),
            Encoding::Float if is_plain(current, "double") => self.retype(Encoding::Double),
            Encoding::Int if current == "boolean" => self.keep_boolean(mode),
            Encoding::Int | Encoding::Long if is_integer && holds_any_integer(current) => {
                self.encoding = Encoding::UNSIGNED_BIGINT;
                self.schema = current.clone();
            }
            _ => {}
        }
        for (position, &branch) in old.iter().enumerate() {
            // Avro has no promotion for these widenings, or one that would misread the old values.
            let was_widened = match (self.encoding, &self.column.sql) {
                (Encoding::Decimal { .. }, _) => is_plain(branch, "int") || is_plain(branch, "long"),
                (Encoding::Bits { .. }, _) => branch == "boolean",
                (
                    Encoding::Ticks { .. } | Encoding::ZonedText,
                    SqlType::DateTime { .. } | SqlType::Timestamp { .. },
                ) => {
                    matches!(meaning(branch), "date" | "io.debezium.time.Date")
                }
                _ => false,
            };
            if (was_widened || position > 0) && base(branch) != base(&self.schema) {
                self.earlier_types.push(branch.clone());
            }
        }
    }

    fn adopt(&mut self, old: &[Json]) -> bool {
        let old = match old {
            [old] if !self.nullable => old,
            [null, old] if null == "null" => {
                self.nullable = true;
                old
            }
            _ => return false,
        };
        if base(old) == base(&self.schema) && meaning(old) == meaning(&self.schema) {
            return old["scale"] == self.schema["scale"];
        }
        let encoding = match self.column.sql {
            _ if self.redaction.is_some() || self.encoding == Encoding::String => return false,
            SqlType::Int { bytes: 1, .. } if old == "boolean" => Encoding::Boolean,
            // Values that do not fit are left to `outgrow`.
            SqlType::Int { .. } if is_plain(old, "int") && !self.is_overridden => Encoding::Int,
            SqlType::Int { .. } if is_plain(old, "long") && !self.is_overridden => Encoding::Long,
            SqlType::Int { .. } if holds_any_integer(old) && !self.is_overridden => Encoding::UNSIGNED_BIGINT,
            _ => return false,
        };
        self.retype(encoding);
        true
    }
}
