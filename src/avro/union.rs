//! One schema for all the tables that share a topic, while they are migrated one after another.
//!
//! Each step only adds a field, makes one nullable or widens one. So once a table has been migrated, planning one that
//! has not gives the same schema again, and nothing is registered back and forth.

use serde_json::Value as Json;

use super::encoding::Encoding;
use super::evolve::{base, branches, is_plain, meaning};
use super::field::{ABSENT, Field, FieldDefault};
use super::read::instant_unit;
use super::{Record, Registered, TypeMode};
use crate::binlog::Layout;
use crate::table::{Column, SqlType};

/// What BIGINT UNSIGNED needs before the point.
const INTEGER_DIGITS: u8 = 20;
const MAX_PRECISION: u8 = 76;

impl Record {
    /// With the fields of `latest` in their order, then those that only this table has.
    pub fn unite_with(&mut self, latest: &Registered) {
        self.keep_flavor(latest);
        let mut own = std::mem::take(&mut self.fields);
        for old in latest.fields() {
            self.fields.push(match own.iter().position(|field| old["name"] == field.name) {
                Some(place) => own.remove(place).united(old, self.mode),
                None => absent(old),
            });
        }
        for field in own {
            // The other tables do not have it yet.
            self.fields.push(Field { nullable: true, ..field });
        }
    }

    /// For JSON without a wrapper, where nothing would tell a consumer that a number has another scale or unit.
    pub fn keep_types_of(&mut self, natural: &Self) {
        for field in self.fields.iter_mut().filter(|field| field.encoding != Encoding::Boolean) {
            if let Some(own) = natural.fields.iter().find(|own| own.name == field.name) {
                *field = own.clone();
            }
        }
    }
}

fn own_types(field: &Json) -> Vec<Json> {
    branches(&field["type"]).iter().filter(|branch| *branch != "null").cloned().collect()
}

fn absent(old: &Json) -> Field {
    let name = old["name"].as_str().unwrap_or_default();
    let mut types = own_types(old).into_iter();
    let column = Column {
        name: old["sqlName"].as_str().unwrap_or(name).into(),
        sql: SqlType::Json,
        layout: Layout::Null,
        nullable: true,
        hidden: false,
    };
    Field {
        name: name.into(),
        index: ABSENT,
        column,
        encoding: Encoding::String,
        redaction: None,
        is_overridden: false,
        in_key: false,
        nullable: true,
        default: None,
        schema: types.next().unwrap_or_else(|| "string".into()),
        earlier_types: types.collect(),
        shared_sql: old["sqlType"].as_str().map(Into::into),
    }
}

/// Digits before the point, and after it.
fn digits(schema: &Json) -> Option<(u8, u8)> {
    let number = |name: &str| u8::try_from(schema[name].as_u64().unwrap_or(0)).ok();
    let scale = number("scale").filter(|_| meaning(schema) == "decimal")?;
    Some((number("precision")?.checked_sub(scale)?, scale))
}

/// Orders the names of one Avro type's SQL types by their sizes, so that a field's only ever changes one way.
fn size_of(sql: &str) -> Vec<u32> {
    sql.split(|c: char| !c.is_ascii_digit()).filter_map(|number| number.parse().ok()).collect()
}

impl Field {
    fn united(mut self, old: &Json, mode: TypeMode) -> Self {
        let types = own_types(old);
        let Some(current) = types.first() else { return self };
        let natural = self.encoding;
        self.widen_decimal(current);
        let carrier = self.encoding_under(current);
        let has_same_kind = carrier == Some(natural);
        if let Some(encoding) = carrier {
            self.encoding = encoding;
            self.schema = current.clone();
            let is_wider = |theirs: &str| has_same_kind && size_of(&self.column.sql.to_string()) > size_of(theirs);
            self.shared_sql = old["sqlType"].as_str().filter(|theirs| !is_wider(theirs)).map(Into::into);
        }
        self.widen_to(branches(&old["type"]), mode);
        match old.get("default") {
            Some(default) if carrier.is_some() => self.default = Some(FieldDefault::Value(default.clone())),
            Some(default) => self.keep_default(default, false),
            None => self.default = None,
        }
        self
    }

    /// Two decimals may each have digits that the other lacks.
    fn widen_decimal(&mut self, current: &Json) {
        let (Some(own), Some(theirs)) = (digits(&self.schema), digits(current)) else { return };
        let (whole, scale) = (own.0.max(theirs.0), own.1.max(theirs.1));
        let precision = whole.saturating_add(scale);
        if (whole, scale) == own || precision > MAX_PRECISION {
            return;
        }
        self.encoding = Encoding::Decimal { precision, scale };
        self.shared_sql = Some(SqlType::Decimal { precision, scale }.to_string());
        self.schema["precision"] = precision.into();
        self.schema["scale"] = scale.into();
        if let Some(parameters) = self.schema.get_mut("connect.parameters") {
            parameters["scale"] = scale.to_string().into();
            parameters["connect.decimal.precision"] = precision.to_string().into();
        }
    }

    /// How this column's values can be written, unchanged, under a type that another table has registered.
    fn encoding_under(&self, current: &Json) -> Option<Encoding> {
        let sql = &self.column.sql;
        let is_integer = matches!(self.encoding, Encoding::Int | Encoding::Long) && matches!(sql, SqlType::Int { .. });
        if let Some((whole, scale)) = digits(current) {
            let holds_it = digits(&self.schema) == Some((whole, scale)) || (is_integer && whole >= INTEGER_DIGITS);
            let precision = whole + scale;
            return (holds_it && precision <= MAX_PRECISION).then_some(Encoding::Decimal { precision, scale });
        }
        if base(current) == base(&self.schema) && meaning(current) == meaning(&self.schema) {
            return (!self.says_more_than(current)).then_some(self.encoding);
        }
        match (self.encoding, instant_unit(current)) {
            (Encoding::Ticks { micros: own }, Some(micros)) if micros < own && !matches!(sql, SqlType::Time { .. }) => {
                Some(Encoding::Ticks { micros })
            }
            (Encoding::Int, _) if is_plain(current, "long") => Some(Encoding::Long),
            (Encoding::Float, _) if is_plain(current, "double") => Some(Encoding::Double),
            // As the ALTER will convert it.
            _ if is_plain(current, "string") => Encoding::overridden(sql, super::TypeOverride::String),
            _ => None,
        }
    }

    /// Whether Kafka Connect's attributes of `current` are too narrow: fewer labels or bits, or 16 bits for an int.
    fn says_more_than(&self, current: &Json) -> bool {
        let size = |schema: &Json| {
            let parameter = |name: &str| schema["connect.parameters"][name].as_str();
            let bits = parameter("length").and_then(|bits| bits.parse::<usize>().ok());
            let own_size = parameter("allowed").map(str::len).or(bits);
            own_size.or((schema["connect.type"] == "int16").then_some(0)).unwrap_or(usize::MAX)
        };
        size(&self.schema) > size(current)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use crate::testing::{Planning, config_with, table};

    const SUBJECT: &str = "orders-value";

    /// Plans a shard of each shape in turn, and then all again. Returns the field `n`, and the number of versions.
    fn migrated(types: &str, shapes: &[&[(&'static str, &'static str)]]) -> (serde_json::Value, usize) {
        // The Avro library takes another scale for another type, which no registry does.
        let has_decimal = shapes.concat().iter().any(|(_, sql)| sql.starts_with("decimal"));
        let settings = format!("types: {types}\nrecords: {{tables: [{{match: '*', topic: orders, merge: true}}]}}");
        let mut planning = Planning::of(config_with("", if has_decimal { "relax: '*'" } else { "" }, &settings));
        let columns = |shape: &[(&'static str, &'static str)]| [&[("id", "int")], shape].concat();
        let shapes: Vec<_> = shapes.iter().map(|shape| columns(shape)).collect();
        let ids: Vec<_> = shapes.iter().map(|shape| planning.plan(&table(shape)).unwrap().value.id).collect();
        for shape in &shapes {
            assert_eq!(planning.plan(&table(shape)).unwrap().value.id, *ids.last().unwrap(), "{shape:?}");
        }
        (planning.field(&shapes[0], "n"), planning.versions(SUBJECT))
    }

    #[test]
    fn a_column_that_only_some_shards_have_is_nullable_for_all() {
        for shapes in [[&[][..], &[("n", "int")]], [&[("n", "int")], &[]]] {
            let (field, versions) = migrated("avro", &shapes);
            assert_eq!((&field["type"], versions), (&json!(["null", "int"]), 2));
        }
    }

    #[test]
    fn a_shard_that_is_not_migrated_yet_is_written_under_the_wider_type() {
        let widenings = [
            ("int", "bigint"),
            ("int", "bigint unsigned"),
            ("smallint", "int"),
            ("float", "double"),
            ("varchar(9)", "varchar(10)"),
            ("datetime(3)", "datetime(6)"),
            ("date", "datetime"),
            ("decimal(6,2)", "decimal(9,4)"),
            ("int", "int null"),
        ];
        for types in ["avro", "debezium"] {
            for (narrow, wide) in widenings {
                assert!(migrated(types, &[&[("n", narrow)], &[("n", wide)]]).1 <= 2, "{narrow} to {wide}");
                assert_eq!(migrated(types, &[&[("n", wide)], &[("n", narrow)]]).1, 1, "{wide} and {narrow}");
            }
        }
    }

    #[test]
    fn two_decimals_get_the_digits_of_both() {
        let (field, _) = migrated("avro", &[&[("n", "decimal(10,2)")], &[("n", "decimal(9,3)")]]);
        assert_eq!([&field["type"]["precision"], &field["type"]["scale"]], [11, 3]);
    }
}
