//! The rows inside a value, whether Rowcast wrote it or any release of Debezium.

use serde_json::Value as Json;

use super::row::RowLayout;
use super::types::{Names, Type, take_bytes};
use crate::avro::metadata::DELETED;

pub struct ValueLayout {
    pub row: RowLayout,
    /// `None` if the value is flat.
    envelope: Option<Envelope>,
}

struct Envelope {
    before: Type,
    after: Type,
    /// The fields between `after` and `op`.
    between: Vec<Type>,
}

#[derive(Debug, PartialEq)]
pub enum Content<'a> {
    Change { before: Option<&'a [u8]>, after: Option<&'a [u8]> },
    Truncate,
}

impl<'a> Content<'a> {
    pub fn of_flat(row: &'a [u8], is_deleted: bool) -> Self {
        Self::Change { before: is_deleted.then_some(row), after: (!is_deleted).then_some(row) }
    }
}

/// The inner `None` is a null.
fn take_row<'a>(kind: &Type, datum: &mut &'a [u8]) -> Option<Option<&'a [u8]>> {
    match kind.take_branch(datum)? {
        Type::Null => Some(None),
        row => row.take(datum).map(Some),
    }
}

impl ValueLayout {
    /// `None` if the schema is not that of a change.
    pub fn parse(schema: &Json) -> Option<Self> {
        if schema["name"] == "Value" {
            return Some(Self { row: RowLayout::parse(schema, "")?, envelope: None });
        }
        let Type::Record(kinds) = Type::parse(schema, "", &mut Names::new())? else { return None };
        let fields = schema["fields"].as_array()?;
        let place = |name: &str| fields.iter().position(|field| field["name"] == name);
        let (0, 1, op) = (place("before")?, place("after")?, place("op")?) else { return None };
        let row = fields[0]["type"].as_array()?.iter().find(|branch| branch.is_object())?;
        let envelope =
            Envelope { before: kinds[0].clone(), after: kinds[1].clone(), between: kinds.get(2..op)?.to_vec() };
        Some(Self {
            row: RowLayout::parse(row, schema["namespace"].as_str().unwrap_or_default())?,
            envelope: Some(envelope),
        })
    }

    /// `None` if the bytes do not fit. `marks_deletes` is false where `DELETED` is a column like any other.
    pub fn read<'a>(&self, mut datum: &'a [u8], marks_deletes: bool) -> Option<Content<'a>> {
        let Some(envelope) = &self.envelope else {
            self.row.split(datum)?;
            return Some(Content::of_flat(datum, marks_deletes && self.row.text(datum, DELETED) == Some(b"true")));
        };
        let before = take_row(&envelope.before, &mut datum)?;
        let after = take_row(&envelope.after, &mut datum)?;
        if before.is_none() && after.is_none() {
            for kind in &envelope.between {
                kind.skip(&mut datum)?;
            }
            if take_bytes(&mut datum)? == b"t" {
                return Some(Content::Truncate);
            }
        }
        Some(Content::Change { before, after })
    }
}
