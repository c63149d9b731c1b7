//! Writes a record's rows. What can be decided about a field is decided once, not for each value.
//!
//! `Field::write` is what a value means. A shortcut gives the same bytes for the ordinary values of a common type,
//! straight from the log's, and leaves all others to it, errors included.

use super::encoding::Encoding;
use super::field::{Field, Outcome};
use super::notation::Notation;
use super::{Buffers, Record};
use crate::binlog::json::{self, Spelling};
use crate::binlog::temporal::{self, Civil, MICROS_PER_DAY};
use crate::binlog::{Decimal, Image, Layout, ShortDecimal, Slot, little_endian};
use crate::table::{SqlType, is_utf8};

/// With a plain tag, which is the quickest to branch on.
#[derive(Debug)]
#[repr(u8)]
enum Shortcut {
    None,
    Signed,
    Unsigned,
    UnsignedAsDecimal,
    Double,
    Decimal(ShortDecimal),
    LongDecimal { precision: u8, scale: u8 },
    DecimalText { scale: u8 },
    Utf8,
    Json(Spelling),
    Label(Box<[String]>),
    Days,
    DateTimeMicros,
    TimestampMicros,
}

impl Shortcut {
    fn of(field: &Field) -> Self {
        use {Encoding as E, Layout as L, SqlType as S};
        if field.redaction.is_some() {
            return Self::None;
        }
        match (field.column.layout, &field.column.sql, field.encoding) {
            (L::Int { .. }, S::Int { unsigned: false, .. }, E::Long | E::Int) => Self::Signed,
            (L::Int { .. }, S::Int { bytes: ..5, unsigned: true }, E::Long | E::Int) => Self::Unsigned,
            (L::Int { .. }, S::Int { bytes: 5.., unsigned: true }, E::Decimal { scale: 0, .. }) => {
                Self::UnsignedAsDecimal
            }
            (L::Double, _, E::Double) => Self::Double,
            (L::Decimal { precision, scale }, _, E::Decimal { scale: published, .. }) if published == scale => {
                ShortDecimal::of(precision, scale).map_or(Self::LongDecimal { precision, scale }, Self::Decimal)
            }
            (L::Blob { .. }, S::Decimal { .. }, E::Decimal { scale, .. }) => Self::DecimalText { scale },
            (L::Json { strings, .. }, _, E::String | E::CompactJson) => {
                Self::Json(Spelling { strings, is_compact: field.encoding == E::CompactJson })
            }
            (L::Char { .. } | L::Varchar { .. } | L::Blob { .. }, sql, E::String) if is_utf8_text(sql) => Self::Utf8,
            (L::Enum { .. }, S::Enum { labels, .. }, E::String) => Self::Label(labels[..].into()),
            (L::Date | L::DateTime { .. }, _, E::DAYS) => Self::Days,
            (L::DateTime { .. }, _, E::MICROS) => Self::DateTimeMicros,
            (L::Timestamp { .. }, _, E::MICROS) => Self::TimestampMicros,
            _ => Self::None,
        }
    }
}

/// In copied rows, ENUM and JSON are text too.
fn is_utf8_text(sql: &SqlType) -> bool {
    match sql {
        SqlType::Text { charset, .. } | SqlType::Enum { charset, .. } => charset.is_utf8(),
        other => matches!(other, SqlType::Json),
    }
}

#[derive(Debug)]
struct Step {
    /// The column's place in an image.
    index: usize,
    shortcut: Shortcut,
    nullable: bool,
    is_union: bool,
    /// It takes no number beyond 32 bits.
    is_int: bool,
}

/// What a shortcut has made of a value.
enum Plain<'a> {
    Long(i64),
    Double(f64),
    Decimal { unscaled: i64, scale: u8 },
    Text(&'a [u8]),
}

impl Shortcut {
    /// `None` for a value that it does not serve.
    #[inline(always)]
    fn read<'a>(&'a self, bytes: &'a [u8], text: &'a mut Vec<u8>) -> Option<Plain<'a>> {
        Some(match self {
            Self::None => return None,
            Self::Signed => {
                let unused_bits = 64 - 8 * bytes.len();
                Plain::Long((little_endian(bytes) as i64) << unused_bits >> unused_bits)
            }
            Self::Unsigned => Plain::Long(little_endian(bytes) as i64),
            Self::Days if bytes.len() == 3 => Plain::Long(Civil::date(bytes).days()?),
            Self::Days => Plain::Long(micros_since_the_epoch(Civil::datetime(bytes))?.div_euclid(MICROS_PER_DAY)),
            Self::DateTimeMicros => Plain::Long(micros_since_the_epoch(Civil::datetime(bytes))?),
            Self::TimestampMicros => Plain::Long(Some(temporal::timestamp(bytes)).filter(|&micros| micros != 0)?),
            Self::UnsignedAsDecimal => Plain::Decimal { unscaled: little_endian(bytes).try_into().ok()?, scale: 0 },
            Self::Decimal(short) => Plain::Decimal { unscaled: short.unpack(bytes)?, scale: short.scale },
            &Self::LongDecimal { precision, scale } => {
                Plain::Decimal { unscaled: Decimal::unpack(bytes, precision, scale).ok()?.unscaled()?, scale }
            }
            &Self::DecimalText { scale } => {
                let decimal = Decimal::parse(bytes).ok().filter(|decimal| decimal.scale() == scale)?;
                Plain::Decimal { unscaled: decimal.unscaled()?, scale }
            }
            Self::Double => Plain::Double(f64::from_bits(little_endian(bytes))),
            Self::Utf8 => Plain::Text(is_utf8(bytes).then_some(bytes)?),
            Self::Label(labels) => Plain::Text(labels.get((little_endian(bytes) as usize).checked_sub(1)?)?.as_bytes()),
            Self::Json(spelling) => {
                text.clear();
                json::write(bytes, *spelling, text).ok()?;
                Plain::Text(is_utf8(text).then_some(text)?)
            }
        })
    }
}

impl Step {
    /// Writes nothing, and returns `None`, for a value that it does not serve.
    #[inline(always)]
    fn write(&self, notation: &impl Notation, bytes: &[u8], text: &mut Vec<u8>, out: &mut Vec<u8>) -> Option<()> {
        match self.shortcut.read(bytes, text)? {
            Plain::Long(number) if self.is_int && i32::try_from(number).is_err() => return None,
            Plain::Long(number) => notation.long(number, self.after_branch(notation, out)),
            Plain::Double(number) => notation.double(number, self.after_branch(notation, out)),
            Plain::Decimal { unscaled, scale } => {
                notation.small_decimal(unscaled, scale, self.after_branch(notation, out))
            }
            Plain::Text(utf8) => notation.text(utf8, self.after_branch(notation, out)),
        }
        Some(())
    }

    #[inline(always)]
    fn after_branch<'o>(&self, notation: &impl Notation, out: &'o mut Vec<u8>) -> &'o mut Vec<u8> {
        if self.is_union {
            notation.branch(self.nullable, out);
        }
        out
    }
}

#[inline(always)]
fn micros_since_the_epoch(civil: Civil) -> Option<i64> {
    Some(civil.days()? * MICROS_PER_DAY + civil.micros_of_day)
}

pub struct RowEncoder {
    steps: Vec<Step>,
}

impl RowEncoder {
    pub fn new(record: &Record) -> Self {
        let step = |field: &Field| Step {
            index: field.index,
            shortcut: Shortcut::of(field),
            nullable: field.nullable,
            is_union: field.nullable || !field.earlier_types.is_empty(),
            is_int: field.encoding == Encoding::Int,
        };
        Self { steps: record.fields.iter().map(step).collect() }
    }

    /// `record` is the one that it was made for. `before` is the row's old image, if `image` is its new one.
    pub fn write(
        &self,
        record: &Record,
        notation: &impl Notation,
        (image, before): (Image<'_, '_>, Option<Image<'_, '_>>),
        buffers: &mut Buffers,
        out: &mut Vec<u8>,
    ) -> Outcome {
        for (place, step) in self.steps.iter().enumerate() {
            notation.field(place, out);
            match image.get(step.index) {
                Some(Slot::Value(bytes)) if step.write(notation, bytes, &mut buffers.text, out).is_some() => {}
                Some(Slot::Null) if step.nullable => notation.null(out),
                _ => write_any(&record.fields[place], notation, (image, before), buffers, out)?,
            }
        }
        if let Some(tag) = &record.tag {
            notation.field(self.steps.len(), out);
            notation.text(tag.value.as_bytes(), out);
        }
        Ok(())
    }
}

#[inline(never)]
fn write_any(
    field: &Field,
    notation: &impl Notation,
    (image, before): (Image<'_, '_>, Option<Image<'_, '_>>),
    Buffers { scratch, text, impossible_dates }: &mut Buffers,
    out: &mut Vec<u8>,
) -> Outcome {
    let slot = image.get(field.index).copied().unwrap_or(Slot::Null);
    let old = before.and_then(|before| before.get(field.index)).copied().unwrap_or(Slot::Absent);
    let cell = field.column.read(slot, old, scratch).map_err(|why| field.unreadable(&why))?;
    field.write(notation, cell, text, impossible_dates, out)
}

#[cfg(test)]
mod tests {
    use super::super::notation::Binary;
    use super::super::{ColumnShape, TypeMode};
    use super::*;
    use crate::binlog::Flavor;
    use crate::testing::table;

    /// Each type as the log lays it out, with the size of its values.
    const LOGGED: [(&str, Layout, usize); 19] = [
        ("tinyint", Layout::Int { bytes: 1 }, 1),
        ("mediumint", Layout::Int { bytes: 3 }, 3),
        ("mediumint unsigned", Layout::Int { bytes: 3 }, 3),
        ("int", Layout::Int { bytes: 4 }, 4),
        ("int unsigned", Layout::Int { bytes: 4 }, 4),
        ("bigint", Layout::Int { bytes: 8 }, 8),
        ("bigint unsigned", Layout::Int { bytes: 8 }, 8),
        ("double", Layout::Double, 8),
        ("decimal(12,2)", Layout::Decimal { precision: 12, scale: 2 }, 6),
        ("decimal(18,0)", Layout::Decimal { precision: 18, scale: 0 }, 8),
        ("decimal(2,2)", Layout::Decimal { precision: 2, scale: 2 }, 1),
        ("decimal(17,8)", Layout::Decimal { precision: 17, scale: 8 }, 8),
        ("decimal(20,2)", Layout::Decimal { precision: 20, scale: 2 }, 9),
        ("varchar(9)", Layout::Varchar { max_bytes: 36 }, 3),
        ("enum('a','b','c')", Layout::Enum { bytes: 1 }, 1),
        ("json", Layout::Json { prefix: 4, strings: crate::binlog::json::OpaqueStrings::AsText }, 3),
        ("date", Layout::Date, 3),
        ("datetime(3)", Layout::DateTime { digits: 3 }, 7),
        ("timestamp(6)", Layout::Timestamp { digits: 6 }, 7),
    ];

    fn assert_alike(table: &crate::table::Table, mode: TypeMode, size: usize, dice: &mut fastrand::Rng) -> usize {
        let record = Record::value("app".into(), table, &[ColumnShape::default()], mode.into(), Flavor::MySql).unwrap();
        let (step, field) = (&RowEncoder::new(&record).steps[0], &record.fields[0]);
        let mut served = 0;
        for _ in 0..2000 {
            let mut bytes: Vec<u8> = (0..size).map(|_| (dice.u32(..256) >> dice.u32(..9)) as u8).collect();
            bytes[0] |= dice.u8(..) & 0x80;
            match step.shortcut {
                Shortcut::DecimalText { .. } => bytes.fill_with(|| b"-.0159x"[dice.usize(..7)]),
                // One byte of `{"a": [1, "b c"]}` is changed.
                Shortcut::Json(_) => {
                    let changed = bytes[0];
                    bytes = hex::decode("0001001a000b000100020c006102000e000501000c0a0003622063").unwrap();
                    *dice.choice(&mut bytes).unwrap() = changed;
                }
                _ => {}
            }
            let [mut quick, mut general] = [Vec::new(), Vec::new()];
            if step.write(&Binary, &bytes, &mut Vec::new(), &mut quick).is_some() {
                served += 1;
                write_any(field, &Binary, (&[Slot::Value(&bytes)], None), &mut Buffers::default(), &mut general)
                    .unwrap();
            }
            assert_eq!(quick, general, "{}, {:?}, {mode:?}: {bytes:x?}", field.column.sql, field.column.layout);
        }
        served
    }

    #[test]
    fn a_shortcut_writes_what_its_field_would_or_nothing() {
        let dice = &mut fastrand::Rng::with_seed(1);
        for (sql, logged, size) in LOGGED {
            let mut table = table(&[("c", sql)]);
            let copied = table.columns[0].layout;
            let copied_size = if matches!(copied, Layout::Blob { .. }) { size } else { 8 };
            let mut served = 0;
            for (layout, size) in [(logged, size), (copied, copied_size)] {
                for (mode, nullable) in [
                    (TypeMode::Avro, false),
                    (TypeMode::Avro, true),
                    (TypeMode::Debezium, true),
                    (TypeMode::Plain, false),
                ] {
                    table.columns[0].layout = layout;
                    table.columns[0].nullable = nullable;
                    served += assert_alike(&table, mode, size, dice);
                }
            }
            assert!(served > 0, "no value of {sql} took a shortcut");
        }
    }
}
