//! A row of a result in the binary protocol.

use mysql_common::constants::{ColumnFlags, ColumnType};

use crate::binlog::{Cursor, Parsed};

/// A row's bitmap of NULLs begins with two bits that mean nothing.
const UNUSED_NULL_BITS: usize = 2;

/// How a column's values are laid out.
#[derive(Debug, Clone, Copy)]
pub(super) enum Encoding {
    Int { bytes: usize, is_unsigned: bool },
    Float,
    Double,
    Date,
    Time,
    Bytes,
}

impl Encoding {
    pub(super) fn of_definition(packet: &[u8]) -> Parsed<Self> {
        use ColumnType::*;
        let mut cursor = Cursor::new(packet);
        // The catalog, the database, and two names each of the table and the column.
        for _ in 0..6 {
            cursor.packed_bytes()?;
        }
        let mut fixed = Cursor::new(cursor.packed_bytes()?);
        let _charset_and_width = fixed.take(6)?;
        let kind = ColumnType::try_from(fixed.u8()?);
        let is_unsigned = fixed.u16()? & ColumnFlags::UNSIGNED_FLAG.bits() != 0;
        Ok(match kind {
            Ok(MYSQL_TYPE_TINY) => Self::Int { bytes: 1, is_unsigned },
            Ok(MYSQL_TYPE_SHORT | MYSQL_TYPE_YEAR) => Self::Int { bytes: 2, is_unsigned },
            Ok(MYSQL_TYPE_LONG | MYSQL_TYPE_INT24) => Self::Int { bytes: 4, is_unsigned },
            Ok(MYSQL_TYPE_LONGLONG) => Self::Int { bytes: 8, is_unsigned },
            Ok(MYSQL_TYPE_FLOAT) => Self::Float,
            Ok(MYSQL_TYPE_DOUBLE) => Self::Double,
            Ok(MYSQL_TYPE_DATE | MYSQL_TYPE_DATETIME | MYSQL_TYPE_TIMESTAMP) => Self::Date,
            Ok(MYSQL_TYPE_TIME) => Self::Time,
            _ => Self::Bytes,
        })
    }

    #[inline(always)]
    fn read<'a>(self, cursor: &mut Cursor<'a>) -> Parsed<Value<'a>> {
        Ok(match self {
            Self::Int { bytes, is_unsigned: true } => Value::UInt(cursor.uint(bytes)?),
            Self::Int { bytes, is_unsigned: false } => {
                let unused = 64 - 8 * bytes;
                Value::Int((cursor.uint(bytes)? << unused) as i64 >> unused)
            }
            Self::Float => Value::Float(f32::from_bits(cursor.u32()?)),
            Self::Double => Value::Double(f64::from_bits(cursor.u64()?)),
            Self::Date => {
                let [y0, y1, month, day, hour, minute, second, micros @ ..] = padded::<11>(cursor.prefixed(1)?);
                let year = u16::from_le_bytes([y0, y1]);
                Value::Date { year, month, day, hour, minute, second, micros: u32::from_le_bytes(micros) }
            }
            Self::Time => {
                let [sign, d0, d1, d2, d3, hour, minute, second, micros @ ..] = padded::<12>(cursor.prefixed(1)?);
                let hours = u64::from(u32::from_le_bytes([d0, d1, d2, d3])) * 24 + u64::from(hour);
                Value::Time { is_negative: sign == 1, hours, minute, second, micros: u32::from_le_bytes(micros) }
            }
            Self::Bytes => Value::Bytes(cursor.packed_bytes()?),
        })
    }
}

/// Dates and times leave out their last fields where those are zero.
#[inline]
fn padded<const N: usize>(bytes: &[u8]) -> [u8; N] {
    bytes.first_chunk().copied().unwrap_or_else(|| std::array::from_fn(|index| bytes.get(index).copied().unwrap_or(0)))
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Value<'a> {
    Null,
    Bytes(&'a [u8]),
    Int(i64),
    UInt(u64),
    Float(f32),
    Double(f64),
    Date { year: u16, month: u8, day: u8, hour: u8, minute: u8, second: u8, micros: u32 },
    Time { is_negative: bool, hours: u64, minute: u8, second: u8, micros: u32 },
}

impl Value<'_> {
    /// As SQL spells it, without quotes. NULL is empty.
    pub fn text(self) -> Vec<u8> {
        let text = match self {
            Self::Bytes(bytes) => return bytes.to_vec(),
            Self::Null => String::new(),
            Self::Int(number) => number.to_string(),
            Self::UInt(number) => number.to_string(),
            // The server compares a FLOAT as the DOUBLE that it widens to.
            Self::Float(number) => format!("{:e}", f64::from(number)),
            Self::Double(number) => format!("{number:e}"),
            Self::Date { year, month, day, hour, minute, second, micros } => {
                format!("{year:04}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}.{micros:06}")
            }
            Self::Time { is_negative, hours, minute, second, micros } => {
                format!("{}{hours}:{minute:02}:{second:02}.{micros:06}", if is_negative { "-" } else { "" })
            }
        };
        text.into_bytes()
    }
}

/// Yields its values in order. It ends early at one that is cut short.
#[derive(Clone)]
pub struct Row<'a> {
    encodings: &'a [Encoding],
    nulls: &'a [u8],
    values: Cursor<'a>,
    index: usize,
}

impl<'a> Row<'a> {
    #[inline]
    pub(super) fn parse(packet: &'a [u8], encodings: &'a [Encoding]) -> Parsed<Self> {
        let mut values = Cursor::new(packet);
        let _header = values.u8()?;
        let nulls = values.take((encodings.len() + UNUSED_NULL_BITS).div_ceil(8))?;
        Ok(Self { encodings, nulls, values, index: 0 })
    }
}

impl<'a> Iterator for Row<'a> {
    type Item = Value<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Value<'a>> {
        let encoding = self.encodings.get(self.index)?;
        let bit = self.index + UNUSED_NULL_BITS;
        self.index += 1;
        if self.nulls[bit / 8] >> (bit % 8) & 1 == 1 {
            return Some(Value::Null);
        }
        encoding.read(&mut self.values).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn values<'a>(packet: &'a [u8], encodings: &'a [Encoding]) -> Vec<Value<'a>> {
        Row::parse(packet, encodings).map(Iterator::collect).unwrap_or_default()
    }

    #[test]
    fn values_are_read_as_the_protocol_lays_them_out_and_a_short_row_ends_early() {
        let int = |bytes, is_unsigned| Encoding::Int { bytes, is_unsigned };
        let encodings = [int(1, false), int(2, true), Encoding::Bytes, Encoding::Bytes, Encoding::Date, Encoding::Time];
        let packet = b"\0\x10\xff\xff\xff\x03foo\x04\xda\x07\x0a\x11\x08\x01\x02\0\0\0\x13\x1b\x1e";
        let expected = [
            Value::Int(-1),
            Value::UInt(65_535),
            Value::Null,
            Value::Bytes(b"foo"),
            Value::Date { year: 2010, month: 10, day: 17, hour: 0, minute: 0, second: 0, micros: 0 },
            Value::Time { is_negative: true, hours: 67, minute: 27, second: 30, micros: 0 },
        ];
        assert_eq!(values(packet, &encodings), expected);
        for size in 0..packet.len() {
            let read = values(&packet[..size], &encodings);
            assert!(read.len() < expected.len() && expected.starts_with(&read), "{size} bytes give {read:?}");
        }
    }

    #[test]
    fn random_definitions_and_rows_are_read_or_refused_but_never_panic() {
        let mut dice = fastrand::Rng::with_seed(1);
        let mut whole_rows = 0;
        for _ in 0..20_000 {
            let mut bytes = |most| {
                let size = dice.usize(..most);
                Vec::from_iter((0..size).map(|_| if dice.bool() { dice.u8(..16) } else { dice.u8(..) }))
            };
            let _mostly_refused = Encoding::of_definition(&bytes(40));
            let after_names = |rest: Vec<u8>| [&[0, 0, 0, 0, 0, 0, 12], &rest[..]].concat();
            let encodings =
                [(); 3].map(|()| Encoding::of_definition(&after_names(bytes(60))).unwrap_or(Encoding::Time));
            let texts: Vec<_> = values(&bytes(40), &encodings).into_iter().map(Value::text).collect();
            whole_rows += usize::from(texts.len() == encodings.len());
        }
        assert!((1000..19_000).contains(&whole_rows), "{whole_rows} rows were whole");
    }
}
