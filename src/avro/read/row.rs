//! The fields of a row or of a key.

use serde_json::Value as Json;

use super::number::decimal_text;
use super::types::{Names, Type, take_bytes, take_long};
use crate::avro::wire;
use crate::binlog::temporal::MICROS_PER_DAY;
use crate::table::{Cell, SqlType};

#[derive(Debug, Clone)]
pub struct FieldLayout {
    pub name: String,
    pub column: String,
    pub kind: Type,
    pub default: Json,
}

#[derive(Debug, Clone)]
pub struct RowLayout {
    pub(super) fields: Vec<FieldLayout>,
}

impl RowLayout {
    /// Of a key, or of any record that stands alone.
    pub fn of_key(schema: &Json) -> Option<Self> {
        Self::parse(schema, "")
    }

    pub(super) fn parse(record: &Json, namespace: &str) -> Option<Self> {
        let Type::Record(kinds) = Type::parse(record, namespace, &mut Names::new())? else { return None };
        let field = |(field, kind): (&Json, &Type)| {
            let name = field["name"].as_str()?.to_owned();
            let column = field["sqlName"].as_str().unwrap_or(&name).to_owned();
            Some(FieldLayout { name, column, kind: kind.clone(), default: field["default"].clone() })
        };
        let fields = record["fields"].as_array()?.iter().zip(kinds.iter()).map(field).collect::<Option<_>>()?;
        Some(Self { fields })
    }

    /// Each field's bytes.
    pub(super) fn split<'a>(&self, mut row: &'a [u8]) -> Option<Vec<&'a [u8]>> {
        self.fields.iter().map(|field| field.kind.take(&mut row)).collect()
    }

    /// `None` if the row has no string in a field of that name.
    pub fn text<'a>(&self, mut row: &'a [u8], name: &str) -> Option<&'a [u8]> {
        let place = self.fields.iter().position(|field| field.name == name)?;
        self.fields[..place].iter().try_for_each(|field| field.kind.skip(&mut row))?;
        let is_string = *self.fields[place].kind.take_branch(&mut row)? == Type::String;
        take_bytes(&mut row).filter(|_| is_string)
    }

    pub fn columns(&self) -> impl Iterator<Item = &str> {
        self.fields.iter().map(|field| field.column.as_str())
    }

    /// The row with other strings and bytes, for the fields where `replacement` gives any.
    pub fn replace_strings(
        &self,
        row: &[u8],
        replacement: impl Fn(usize, &[u8]) -> Option<Vec<u8>>,
    ) -> Option<Vec<u8>> {
        let mut out = Vec::with_capacity(row.len());
        for (index, (field, whole)) in self.fields.iter().zip(self.split(row)?).enumerate() {
            let mut value = whole;
            let is_string = matches!(field.kind.take_branch(&mut value)?, Type::String | Type::Bytes);
            let branch = &whole[..whole.len() - value.len()];
            match is_string.then(|| replacement(index, take_bytes(&mut value)?)).flatten() {
                Some(replaced) => {
                    out.extend_from_slice(branch);
                    wire::bytes(&replaced, &mut out);
                }
                None => out.extend_from_slice(whole),
            }
        }
        Some(out)
    }

    /// The fields in which two rows of this layout differ.
    pub fn differences(&self, one: &[u8], other: &[u8]) -> Vec<usize> {
        let pairs = self.split(one).into_iter().flatten().zip(self.split(other).into_iter().flatten());
        pairs.enumerate().filter(|(_, (one, other))| one != other).map(|(index, _)| index).collect()
    }

    /// A key, for a person to find its row by.
    pub fn describe(&self, key: &[u8]) -> Json {
        let values = self.fields.iter().zip(self.split(key).unwrap_or_default());
        values.map(|(field, value)| (field.column.clone(), describe(&field.kind, value))).collect()
    }
}

fn describe(kind: &Type, mut datum: &[u8]) -> Option<Json> {
    let datum = &mut datum;
    Some(match *kind.take_branch(datum)? {
        Type::Null => Json::Null,
        Type::Boolean => (*datum == [1]).into(),
        Type::Int | Type::Long => take_long(datum)?.into(),
        Type::Instant { micros } => {
            let sql = if micros == MICROS_PER_DAY { SqlType::Date } else { SqlType::DateTime { digits: 6 } };
            Cell::Instant(take_long(datum)?.checked_mul(micros)?).to_json(&sql)
        }
        Type::Float => Cell::Float(f32::from_le_bytes(*datum.first_chunk()?)).to_json(&SqlType::Float),
        Type::Double => f64::from_le_bytes(*datum.first_chunk()?).into(),
        Type::Decimal { scale } => decimal_text(take_bytes(datum)?, scale.into())?.into(),
        Type::String => String::from_utf8_lossy(take_bytes(datum)?).into(),
        Type::Bytes => format!("0x{}", hex::encode(take_bytes(datum)?)).into(),
        Type::Array(_) | Type::Record(_) | Type::Union(_) => format!("0x{}", hex::encode(datum)).into(),
    })
}
