//! A row of an earlier schema, written as today's would write the same values. Equal values then have equal bytes.

use serde_json::Value as Json;

use super::number::{decimal_text, rescaled};
use super::row::{FieldLayout, RowLayout};
use super::types::{Type, take_bytes, take_long};
use crate::avro::wire;
use crate::binlog::Decimal;

pub struct Converter {
    from: RowLayout,
    to: RowLayout,
    /// For each field of `to`, its place in `from`.
    sources: Vec<Option<usize>>,
    is_identity: bool,
}

impl Converter {
    pub fn new(from: &RowLayout, to: &RowLayout) -> Self {
        let place = |field: &FieldLayout| from.fields.iter().position(|old| old.name == field.name);
        let is_same = |(old, new): (&FieldLayout, &FieldLayout)| old.name == new.name && old.kind == new.kind;
        Self {
            sources: to.fields.iter().map(place).collect(),
            is_identity: from.fields.len() == to.fields.len() && from.fields.iter().zip(&to.fields).all(is_same),
            from: from.clone(),
            to: to.clone(),
        }
    }

    /// Makes a field of today's schema null in every row.
    pub fn ignore(&mut self, field: usize) {
        self.sources[field] = None;
        self.is_identity = false;
    }

    /// Appends the row. A field that it lacks is null, and one that today's schema lacks is left out.
    /// Returns the fields that cannot hold their old values, and so hold the nearest that they can.
    pub fn convert(&self, row: &[u8], out: &mut Vec<u8>) -> Option<Vec<usize>> {
        let mut inexact = Vec::new();
        if self.is_identity {
            out.extend_from_slice(row);
            return Some(inexact);
        }
        let values = self.from.split(row)?;
        for (index, (field, source)) in self.to.fields.iter().zip(&self.sources).enumerate() {
            let mut value = source.map_or(&[][..], |source| values[source]);
            let kind = source.map_or(&Type::Null, |source| &self.from.fields[source].kind).take_branch(&mut value)?;
            if !write_field(kind, value, field, out) {
                inexact.push(index);
            }
        }
        Some(inexact)
    }
}

/// Returns whether the value was kept.
fn write_field(kind: &Type, value: &[u8], field: &FieldLayout, out: &mut Vec<u8>) -> bool {
    let mut own = &field.kind;
    if let Type::Union(branches) = &field.kind {
        let null = branches.iter().position(|branch| *branch == Type::Null).filter(|_| *kind == Type::Null);
        let branch = null.or_else(|| branches.iter().position(|branch| *branch != Type::Null)).unwrap_or(0);
        wire::long(branch as i64, out);
        own = branches.get(branch).unwrap_or(&Type::Null);
    }
    if let Some(is_exact) = write_value(kind, value, own, out) {
        return is_exact;
    }
    write_default(own, &field.default, out);
    false
}

/// Whether it is exact; or `None`, with nothing written, if the type has no value like it.
fn write_value(from: &Type, mut value: &[u8], to: &Type, out: &mut Vec<u8>) -> Option<bool> {
    if from == to || (from, to) == (&Type::Int, &Type::Long) {
        out.extend_from_slice(value);
        return Some(true);
    }
    match (from, to) {
        (Type::Instant { micros: old }, Type::Instant { micros: new }) => {
            let micros = take_long(&mut value)?.checked_mul(*old)?;
            wire::long(micros.div_euclid(*new), out);
            Some(micros % new == 0)
        }
        (Type::Float, Type::Double) => {
            out.extend_from_slice(&f64::from(f32::from_le_bytes(*value.first_chunk()?)).to_le_bytes());
            Some(true)
        }
        (Type::String | Type::Bytes, Type::String | Type::Bytes) => {
            wire::bytes(String::from_utf8_lossy(take_bytes(&mut value)?).as_bytes(), out);
            Some(false)
        }
        _ => write_number(&number_text(from, value)?, to, out),
    }
}

fn number_text(kind: &Type, mut value: &[u8]) -> Option<String> {
    match *kind {
        Type::Boolean => value.first().map(u8::to_string),
        Type::Int | Type::Long => take_long(&mut value).map(|number| number.to_string()),
        Type::Decimal { scale } => decimal_text(take_bytes(&mut value)?, scale.into()),
        _ => None,
    }
}

fn write_number(number: &str, to: &Type, out: &mut Vec<u8>) -> Option<bool> {
    let scale = if let Type::Decimal { scale } = *to { scale } else { 0 };
    let (text, is_exact) = rescaled(number, scale);
    match to {
        Type::Boolean => out.push(text.parse().ok().filter(|bit| *bit <= 1)?),
        Type::Int => wire::long(text.parse::<i32>().ok()?.into(), out),
        Type::Long => wire::long(text.parse().ok()?, out),
        Type::Decimal { .. } => wire::decimal(&Decimal::parse(text.as_bytes()).ok()?, out),
        Type::Double => {
            let nearest: f64 = number.parse().ok()?;
            out.extend_from_slice(&nearest.to_le_bytes());
            return Some(is_exact && nearest.to_string() == text);
        }
        Type::String => {
            wire::bytes(number.as_bytes(), out);
            return Some(false);
        }
        _ => return None,
    }
    Some(is_exact)
}

/// What a consumer with today's schema reads where a record has no value for it.
fn write_default(kind: &Type, default: &Json, out: &mut Vec<u8>) {
    let text = default.as_str().unwrap_or_default();
    let number = default.as_f64().unwrap_or(0.0);
    match kind {
        Type::Null => {}
        Type::Boolean => out.push(u8::from(*default == true)),
        Type::Int | Type::Long | Type::Instant { .. } => wire::long(default.as_i64().unwrap_or(0), out),
        Type::Float => out.extend_from_slice(&(number as f32).to_le_bytes()),
        Type::Double => out.extend_from_slice(&number.to_le_bytes()),
        Type::String => wire::bytes(text.as_bytes(), out),
        Type::Decimal { .. } if text.is_empty() => wire::bytes(&[0], out),
        // In a default, each byte is spelt as the character of that number.
        Type::Decimal { .. } | Type::Bytes => wire::bytes(&text.chars().map(|c| c as u8).collect::<Vec<_>>(), out),
        Type::Array(_) => out.push(0),
        Type::Record(fields) => {
            for field in fields.iter() {
                write_default(field, &Json::Null, out);
            }
        }
        Type::Union(branches) => {
            out.push(0);
            write_default(branches.first().unwrap_or(&Type::Null), &Json::Null, out);
        }
    }
}

#[cfg(test)]
mod tests {
    use apache_avro::Schema;
    use apache_avro::types::Value;
    use apache_avro::writer::datum::GenericDatumWriter;
    use serde_json::json;

    use super::*;

    fn record(field: &Json) -> Json {
        json!({"type": "record", "name": "Value", "fields": [field]})
    }

    fn field(kind: Json) -> Json {
        json!({"name": "c", "type": kind})
    }

    fn decimal(scale: u8) -> Json {
        field(json!({"type": "bytes", "logicalType": "decimal", "precision": 20, "scale": scale}))
    }

    fn unscaled(bytes: &[u8]) -> Value {
        Value::Decimal(apache_avro::Decimal::new(bytes).unwrap())
    }

    fn by_library(field: &Json, value: Value) -> Vec<u8> {
        let schema = Schema::parse(record(field)).unwrap();
        let row = Value::Record(vec![(field["name"].as_str().unwrap().into(), value)]);
        GenericDatumWriter::builder(&schema).build().unwrap().write_value_to_vec(row).unwrap()
    }

    /// Checks the bytes against the Avro library's, and returns whether the conversion is exact.
    fn converts((from, old): (Json, Value), (to, new): (Json, Value)) -> bool {
        let [from_layout, to_layout] = [&from, &to].map(|field| RowLayout::of_key(&record(field)).unwrap());
        let mut out = Vec::new();
        let inexact = Converter::new(&from_layout, &to_layout).convert(&by_library(&from, old), &mut out).unwrap();
        assert_eq!(out, by_library(&to, new), "{from} to {to}");
        inexact.is_empty()
    }

    #[test]
    fn a_widened_value_is_the_same_value() {
        let int = || (field(json!("int")), Value::Int(-300));
        assert!(converts(int(), (field(json!(["null", "long"])), Value::Union(1, Value::Long(-300).into()))));
        assert!(converts(int(), (decimal(1), unscaled(&(-3000_i16).to_be_bytes()))));
        assert!(converts(int(), (field(json!("double")), Value::Double(-300.0))));
        assert!(converts(
            (field(json!("float")), Value::Float(0.1)),
            (field(json!("double")), f64::from(0.1_f32).into())
        ));
        let day = (field(json!({"type": "int", "logicalType": "date"})), Value::Date(-1));
        let micros = field(json!({"type": "long", "logicalType": "local-timestamp-micros"}));
        assert!(converts(day, (micros, Value::LocalTimestampMicros(-86_400_000_000))));
    }

    #[test]
    fn a_decimal_with_fewer_digits_is_the_same_only_if_they_were_zeros() {
        assert!(converts((decimal(2), unscaled(&[120])), (decimal(1), unscaled(&[12]))));
        assert!(!converts((decimal(2), unscaled(&[121])), (decimal(1), unscaled(&[12]))));
    }

    #[test]
    fn a_number_is_not_its_text() {
        assert!(!converts((field(json!("long")), Value::Long(4001)), (field(json!("string")), "4001".into())));
    }

    #[test]
    fn a_field_that_a_record_lacks_is_null_and_else_its_default() {
        let other = || (json!({"name": "other", "type": "int"}), Value::Int(1));
        assert!(converts(other(), (field(json!(["null", "int"])), Value::Union(0, Value::Null.into()))));
        assert!(!converts(other(), (json!({"name": "c", "type": "string", "default": "EUR"}), "EUR".into())));
    }

    #[test]
    fn a_union_in_debeziums_order_holds_the_same_value() {
        let theirs = (field(json!(["int", "null"])), Value::Union(0, Value::Int(5).into()));
        assert!(converts(theirs, (field(json!(["null", "int"])), Value::Union(1, Value::Int(5).into()))));
    }

    #[test]
    fn damaged_bytes_are_refused_and_never_panic() {
        let kinds = [json!(["null", "string"]), json!({"type": "array", "items": "null"}), decimal(3)["type"].clone()];
        let layouts = kinds.map(|kind| RowLayout::of_key(&record(&field(kind))).unwrap());
        let mut dice = fastrand::Rng::with_seed(1);
        let mut refused = 0;
        for _ in 0..20_000 {
            let bytes: Vec<u8> =
                (0..dice.usize(..14)).map(|_| if dice.bool() { dice.u8(..8) } else { dice.u8(..) }).collect();
            let from = &layouts[dice.usize(..3)];
            from.describe(&bytes);
            let converted = Converter::new(from, &layouts[dice.usize(..3)]).convert(&bytes, &mut Vec::new());
            refused += usize::from(converted.is_none());
        }
        assert!(0 < refused && refused < 20_000);
    }
}
