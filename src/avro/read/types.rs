//! Avro's types, as far as they decide where a value ends and what it means. No input makes these panic.

use std::collections::HashMap;
use std::sync::Arc;

use serde_json::Value as Json;

use crate::binlog::temporal::MICROS_PER_DAY;

#[derive(Debug, Clone, PartialEq)]
pub enum Type {
    Null,
    Boolean,
    Int,
    Long,
    /// Since the epoch, in units of this many microseconds.
    Instant {
        micros: i64,
    },
    Float,
    Double,
    Decimal {
        scale: u8,
    },
    Bytes,
    String,
    Array(Box<Type>),
    Record(Arc<[Type]>),
    Union(Vec<Type>),
}

/// The records that a schema has defined so far, by their full names.
pub type Names = HashMap<String, Type>;

pub fn take_long(datum: &mut &[u8]) -> Option<i64> {
    let mut zigzag = 0_u64;
    for shift in (0..64).step_by(7) {
        let byte = *datum.split_off_first()?;
        zigzag |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64));
        }
    }
    None
}

pub fn take_bytes<'a>(datum: &mut &'a [u8]) -> Option<&'a [u8]> {
    let size = usize::try_from(take_long(datum)?).ok()?;
    datum.split_off(..size)
}

/// In microseconds.
pub fn instant_unit(schema: &Json) -> Option<i64> {
    match schema["logicalType"].as_str().or_else(|| schema["connect.name"].as_str())? {
        "date" | "io.debezium.time.Date" => Some(MICROS_PER_DAY),
        "timestamp-millis" | "local-timestamp-millis" | "io.debezium.time.Timestamp" => Some(1000),
        "timestamp-micros" | "local-timestamp-micros" | "io.debezium.time.MicroTimestamp" => Some(1),
        _ => None,
    }
}

impl Type {
    /// `None` for what neither Rowcast nor Debezium writes, such as a map.
    pub fn parse(schema: &Json, namespace: &str, names: &mut Names) -> Option<Self> {
        if let Some(branches) = schema.as_array() {
            let branches = branches.iter().map(|branch| Self::parse(branch, namespace, names));
            return branches.collect::<Option<_>>().map(Self::Union);
        }
        Some(match (schema.as_str().or_else(|| schema["type"].as_str())?, instant_unit(schema)) {
            ("null", _) => Self::Null,
            ("boolean", _) => Self::Boolean,
            ("int" | "long", Some(micros)) => Self::Instant { micros },
            ("int", _) => Self::Int,
            ("long", _) => Self::Long,
            ("float", _) => Self::Float,
            ("double", _) => Self::Double,
            ("bytes", _) if schema["logicalType"] == "decimal" => {
                Self::Decimal { scale: schema["scale"].as_u64().unwrap_or(0).try_into().ok()? }
            }
            ("bytes", _) => Self::Bytes,
            ("string", _) => Self::String,
            ("array", _) => Self::Array(Self::parse(&schema["items"], namespace, names)?.into()),
            ("record", _) => Self::parse_record(schema, namespace, names)?,
            (name, _) => names.get(name).or_else(|| names.get(&format!("{namespace}.{name}")))?.clone(),
        })
    }

    fn parse_record(schema: &Json, outer_namespace: &str, names: &mut Names) -> Option<Self> {
        let namespace = schema["namespace"].as_str().unwrap_or(outer_namespace);
        let fields = schema["fields"].as_array()?.iter().map(|field| Self::parse(&field["type"], namespace, names));
        let record = Self::Record(fields.collect::<Option<_>>()?);
        names.insert(format!("{namespace}.{}", schema["name"].as_str()?), record.clone());
        Some(record)
    }

    /// Takes one value off the front of `datum`.
    pub fn take<'a>(&self, datum: &mut &'a [u8]) -> Option<&'a [u8]> {
        let whole = *datum;
        self.skip(datum)?;
        Some(&whole[..whole.len() - datum.len()])
    }

    pub fn skip(&self, datum: &mut &[u8]) -> Option<()> {
        match self {
            Self::Null => Some(()),
            Self::Boolean => datum.split_off(..1).map(drop),
            Self::Int | Self::Long | Self::Instant { .. } => take_long(datum).map(drop),
            Self::Float => datum.split_off(..4).map(drop),
            Self::Double => datum.split_off(..8).map(drop),
            Self::Decimal { .. } | Self::Bytes | Self::String => take_bytes(datum).map(drop),
            Self::Array(item) => item.skip_blocks(datum),
            Self::Record(fields) => fields.iter().try_for_each(|field| field.skip(datum)),
            Self::Union(_) => self.take_branch(datum)?.skip(datum),
        }
    }

    fn skip_blocks(&self, datum: &mut &[u8]) -> Option<()> {
        loop {
            match take_long(datum)? {
                0 => return Some(()),
                // A negative count is followed by the block's size.
                ..0 => take_bytes(datum).map(drop)?,
                count if count as usize > datum.len() => return None,
                count => (0..count).try_for_each(|_| self.skip(datum))?,
            }
        }
    }

    /// The type of the value that `datum` begins with. Of a union, this takes the branch's number off.
    pub fn take_branch(&self, datum: &mut &[u8]) -> Option<&Self> {
        match self {
            Self::Union(branches) => branches.get(usize::try_from(take_long(datum)?).ok()?),
            plain => Some(plain),
        }
    }
}
