//! One value, read from its slot in a row image. A cell borrows, so reading one allocates nothing.

use std::io::Write;

use super::charset::is_utf8;
use super::{Charset, Column, Size, SqlType, mariadb};
use crate::binlog::temporal::{self, Civil, Clock};
use crate::binlog::{Decimal, Layout, Parsed, Slot, big_endian, compression, json, little_endian, malformed};

#[derive(Debug, Clone, Copy)]
pub enum Cell<'a> {
    Null,
    Int(i64),
    /// BIGINT UNSIGNED, and the bits of a BIT.
    Unsigned(u64),
    Float(f32),
    Double(f64),
    Decimal(Decimal),
    /// DATE and DATETIME, and TIMESTAMP where it is not an `Instant`.
    Civil(Civil),
    /// Microseconds since the epoch.
    Instant(i64),
    /// Microseconds.
    Time(i64),
    /// Valid UTF-8.
    Text(&'a [u8]),
    Bytes(&'a [u8]),
    Geometry {
        srid: u32,
        wkb: &'a [u8],
    },
    /// Little-endian floats.
    Vector(&'a [u8]),
}

/// Reused buffers for values that must be converted.
#[derive(Debug, Default)]
pub struct Scratch {
    inflated: Vec<u8>,
    converted: Vec<u8>,
}

#[cold]
fn unconvertible(charset: Charset, bytes: &[u8]) -> Parsed<Cell<'_>> {
    if charset.is_unknown() {
        return Ok(Cell::Bytes(bytes));
    }
    Err(malformed(format!("its {} text has no valid UTF-8 form", charset.name())))
}

#[inline]
fn json_text(text: &[u8]) -> Parsed<&[u8]> {
    if is_utf8(text) { Ok(text) } else { Err(malformed("its JSON has no valid UTF-8 form")) }
}

fn instant(micros: i64) -> Cell<'static> {
    if micros == 0 { Cell::Civil(Civil::default()) } else { Cell::Instant(micros) }
}

fn edited<'a>(slot: Slot<'_>, old: Slot<'_>, text: &'a mut Vec<u8>) -> Parsed<&'a [u8]> {
    let (Slot::JsonEdits(edits), Slot::Value(document)) = (slot, old) else {
        return Err(malformed("the log does not hold its whole value"));
    };
    json::write_edited(document, edits, text)?;
    json_text(text)
}

#[inline]
fn label(labels: &[String], index: usize) -> Parsed<&[u8]> {
    labels.get(index).map(String::as_bytes).ok_or_else(|| malformed("its value is not among the column's labels"))
}

#[inline]
fn enum_label<'a>(labels: &'a [String], bytes: &[u8]) -> Parsed<&'a [u8]> {
    // Number 0 is what a server that is not strict stores for a wrong value.
    (little_endian(bytes) as usize).checked_sub(1).map_or(Ok(b""), |index| label(labels, index))
}

fn set_labels<'a>(labels: &[String], bytes: &[u8], joined: &'a mut Vec<u8>) -> Parsed<&'a [u8]> {
    let members = little_endian(bytes);
    for member in (0..64).filter(|member| members >> member & 1 == 1) {
        // As on the server, a leading empty label gets no comma.
        if !joined.is_empty() {
            joined.push(b',');
        }
        joined.extend_from_slice(label(labels, member)?);
    }
    Ok(joined)
}

impl Column {
    /// `old` is the same column in the before image, which a partial JSON update builds on.
    #[inline]
    pub fn read<'a>(&'a self, slot: Slot<'a>, old: Slot<'a>, scratch: &'a mut Scratch) -> Parsed<Cell<'a>> {
        let Scratch { inflated, converted } = scratch;
        converted.clear();
        let bytes = match slot {
            Slot::Value(bytes) => bytes,
            Slot::Null => return Ok(Cell::Null),
            _ => return edited(slot, old, converted).map(Cell::Text),
        };
        Ok(match self.layout {
            Layout::Null | Layout::TypedArray => Cell::Null,
            Layout::Int { .. } => self.integer(bytes),
            Layout::Float => Cell::Float(f32::from_bits(little_endian(bytes) as u32)),
            Layout::Double => Cell::Double(f64::from_bits(little_endian(bytes))),
            Layout::Decimal { precision, scale } => Cell::Decimal(Decimal::unpack(bytes, precision, scale)?),
            Layout::Year => Cell::Int(if bytes == [0] { 0 } else { 1900 + little_endian(bytes) as i64 }),
            Layout::Date => Cell::Civil(Civil::date(bytes)),
            Layout::DateTime { .. } => Cell::Civil(Civil::datetime(bytes)),
            Layout::OldDateTime { digits } => Cell::Civil(Civil::old_datetime(bytes, digits)),
            Layout::Timestamp { .. } => instant(temporal::timestamp(bytes)),
            Layout::OldTimestamp { digits } => instant(temporal::old_timestamp(bytes, digits)),
            Layout::Time { .. } => Cell::Time(temporal::time(bytes)),
            Layout::OldTime { digits } => Cell::Time(temporal::old_time(bytes, digits)),
            Layout::Enum { .. } | Layout::Set { .. } => match &self.sql {
                SqlType::Enum { labels, .. } => Cell::Text(enum_label(labels, bytes)?),
                SqlType::Set { labels, .. } => Cell::Text(set_labels(labels, bytes, converted)?),
                _ => self.integer(bytes),
            },
            Layout::Json { strings, .. } => {
                json::write(bytes, json::Spelling::of_server(strings), converted)?;
                Cell::Text(json_text(converted)?)
            }
            Layout::CompressedVarchar { .. } | Layout::CompressedBlob { .. } => {
                self.string(compression::inflate_column(bytes, inflated)?, converted)?
            }
            _ => self.string(bytes, converted)?,
        })
    }

    #[inline(always)]
    fn integer(&self, bytes: &[u8]) -> Cell<'static> {
        let value = little_endian(bytes);
        let unused_bits = 64 - 8 * bytes.len();
        match self.sql {
            SqlType::Int { bytes: 5.., unsigned: true } => Cell::Unsigned(value),
            SqlType::Int { unsigned: true, .. } => Cell::Int(value as i64),
            _ => Cell::Int((value as i64) << unused_bits >> unused_bits),
        }
    }

    /// Values whose layout is a run of bytes. In copied rows that includes DECIMAL, ENUM and JSON as text.
    fn string<'a>(&self, bytes: &'a [u8], converted: &'a mut Vec<u8>) -> Parsed<Cell<'a>> {
        Ok(match self.sql {
            SqlType::Text { charset, .. } | SqlType::Enum { charset, .. } | SqlType::Set { charset, .. } => charset
                .decode(bytes, converted)
                .map_or_else(|| unconvertible(charset, bytes), |text| Ok(Cell::Text(text)))?,
            SqlType::Binary { size: Size::Fixed(length) } if bytes.len() < length as usize => {
                converted.extend_from_slice(bytes);
                converted.resize(length as usize, 0);
                Cell::Bytes(converted)
            }
            SqlType::Bit { .. } => Cell::Unsigned(big_endian(bytes)),
            SqlType::Decimal { .. } => Cell::Decimal(Decimal::parse(bytes)?),
            SqlType::Uuid | SqlType::Inet4 | SqlType::Inet6 if matches!(self.layout, Layout::Char { .. }) => {
                let _infallible = mariadb::write_fixed_binary(&self.sql, bytes, converted);
                Cell::Text(converted)
            }
            SqlType::Json | SqlType::Uuid | SqlType::Inet4 | SqlType::Inet6 => Cell::Text(json_text(bytes)?),
            // A NOT NULL spatial column that was added to existing rows is empty.
            SqlType::Geometry { .. } => match bytes.split_first_chunk() {
                Some((srid, wkb)) => Cell::Geometry { srid: u32::from_le_bytes(*srid), wkb },
                None => Cell::Geometry { srid: 0, wkb: bytes },
            },
            SqlType::Vector if bytes.len().is_multiple_of(4) => Cell::Vector(bytes),
            SqlType::Vector => return Err(malformed("its size is not that of whole floats")),
            _ => Cell::Bytes(bytes),
        })
    }
}

impl Cell<'_> {
    /// As SELECT prints it, in UTC; binary values as they are.
    pub fn write_text(&self, sql: &SqlType, out: &mut Vec<u8>) {
        let digits = sql.fraction_digits();
        let _infallible = match *self {
            Self::Null => out.write_all(b"NULL"),
            Self::Int(value) => write!(out, "{value}"),
            Self::Unsigned(value) => write!(out, "{value}"),
            Self::Float(value) => write!(out, "{value}"),
            Self::Double(value) => return json::write_double(value, out),
            Self::Decimal(value) => return value.write_text(out),
            Self::Civil(civil) => {
                civil.write_date(out);
                if !matches!(sql, SqlType::Date) {
                    out.push(b' ');
                    civil.clock(digits).write(out);
                }
                return;
            }
            Self::Instant(micros) => return Self::Civil(Civil::of_instant(micros)).write_text(sql, out),
            Self::Time(micros) => return Clock { micros, digits }.write(out),
            Self::Text(bytes) | Self::Bytes(bytes) | Self::Vector(bytes) => out.write_all(bytes),
            Self::Geometry { srid, wkb } => out.write_all(&srid.to_le_bytes()).and_then(|()| out.write_all(wkb)),
        };
    }

    /// The form that `decode` and `tail` print, and that errors give for a key.
    pub fn to_json(self, sql: &SqlType) -> serde_json::Value {
        let hexadecimal = |bytes: &[u8]| format!("0x{}", hex::encode(bytes));
        // By way of its shortest digits, so that 0.1 does not become 0.10000000149.
        let float = |value: f32| serde_json::Value::from(value.to_string().parse::<f64>().ok());
        match self {
            Self::Null => serde_json::Value::Null,
            Self::Int(value) => value.into(),
            Self::Unsigned(value) => value.into(),
            Self::Float(value) => float(value),
            Self::Double(value) => value.into(),
            Self::Bytes(bytes) => hexadecimal(bytes).into(),
            Self::Geometry { srid, wkb } => {
                serde_json::json!({"wkb": hexadecimal(wkb), "srid": (srid != 0).then_some(srid)})
            }
            Self::Vector(bytes) => {
                bytes.chunks(4).map(|bits| float(f32::from_bits(little_endian(bits) as u32))).collect()
            }
            _ => {
                let mut text = Vec::new();
                self.write_text(sql, &mut text);
                String::from_utf8_lossy(&text).into()
            }
        }
    }
}
