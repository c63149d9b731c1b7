//! One column's plan: its place in the row, its schema, and how its values are written.

use base64::prelude::{BASE64_STANDARD, Engine};
use openssl::error::ErrorStack;
use openssl::hash::MessageDigest;
use openssl::pkey::{PKey, Private};
use openssl::sign::Signer;
use serde_json::Value as Json;

use super::encoding::{Encoding, STAND_IN_MICROS};
use super::notation::{Geometry, Notation};
use super::{ColumnShape, Redaction, TypeMode, TypeOverride, debezium};
use crate::binlog::temporal::{Civil, MICROS_PER_DAY};
use crate::binlog::{Decimal, Image, Malformed, Slot, json};
use crate::table::{Cell, Column, Scratch, Size, SqlType};

/// The index of a field that other tables of a shared topic have, and this one lacks. It is always null.
pub const ABSENT: usize = usize::MAX;

#[derive(Clone)]
pub struct Field {
    pub name: String,
    /// The column's place in a row image, or `ABSENT`.
    pub index: usize,
    pub column: Column,
    pub encoding: Encoding,
    pub redaction: Option<Redaction>,
    pub is_overridden: bool,
    pub in_key: bool,
    pub nullable: bool,
    /// What a reader gives it for records that lack it, unless it is nullable.
    pub default: Option<FieldDefault>,
    pub schema: Json,
    /// Types that earlier versions gave this field, kept in its union so that their records stay readable.
    pub earlier_types: Vec<Json>,
    /// In a shared topic: the SQL type of the table whose column is the widest, if that is another's.
    pub shared_sql: Option<String>,
}

#[derive(Clone)]
pub enum FieldDefault {
    /// A placeholder, for a field that every version of its subject has.
    Zero,
    Value(Json),
}

/// Why a column cannot be published, and the setting that gets past it. Never holds the value.
#[derive(Debug)]
pub struct FieldError {
    pub column: String,
    pub why: String,
    pub fix: &'static str,
}

pub type Outcome<T = ()> = Result<T, Box<FieldError>>;

/// Reused across rows.
#[derive(Debug, Default)]
pub struct Buffers {
    pub scratch: Scratch,
    pub text: Vec<u8>,
    /// Field and exact text of each impossible date written since this was last emptied.
    pub impossible_dates: Vec<(String, String)>,
}

const AS_STRING: &str = "give the column `type: string` under records.columns";

fn hexadecimal_hmac(key: &PKey<Private>, text: &[u8]) -> Result<String, ErrorStack> {
    Signer::new(MessageDigest::sha256(), key)?.sign_oneshot_to_vec(text).map(hex::encode)
}

fn first_characters(utf8: &[u8], count: usize) -> &[u8] {
    let mut starts = (0..utf8.len()).filter(|&at| utf8[at] & 0xc0 != 0x80);
    &utf8[..starts.nth(count).unwrap_or(utf8.len())]
}

impl Field {
    pub fn new(name: String, index: usize, column: &Column, shape: &ColumnShape, mode: TypeMode) -> Outcome<Self> {
        let refusal = |rule: &str| {
            let why = format!("`{rule}` does not apply to its type, {}", column.sql);
            Box::new(FieldError { column: column.name.clone(), why, fix: "narrow or change that rule under `records`" })
        };
        let mut column = column.clone();
        let mut choice = shape.type_override;
        let encoding = match (&shape.redaction, choice) {
            (Some(Redaction::Mask(_) | Redaction::Hash(_)), _) => {
                choice = Some(TypeOverride::String);
                Encoding::String
            }
            (_, Some(choice)) => Encoding::overridden(&column.sql, choice)
                .ok_or_else(|| refusal(&format!("type: {choice:?}").to_lowercase()))?,
            (_, None) => Encoding::of(&column.sql, mode),
        };
        let is_string = column.sql.charset().is_some() || matches!(column.sql, SqlType::Binary { .. } | SqlType::Json);
        if matches!(shape.redaction, Some(Redaction::Truncate(_))) && !is_string {
            return Err(refusal("truncate"));
        }
        if let (Encoding::Bytes, SqlType::Text { size, .. }) = (encoding, &column.sql) {
            let size = if let Size::Fixed(length) = size { Size::Varying(*length) } else { *size };
            column.sql = SqlType::Binary { size };
        }
        let (mut schema, always_nullable) = match mode {
            TypeMode::Avro | TypeMode::Plain => (encoding.schema(&column.sql), false),
            TypeMode::Debezium => (debezium::schema(encoding, &column.sql, choice), encoding == Encoding::Geometry),
        };
        if let (TypeMode::Debezium, Some(redaction)) = (mode, &shape.redaction) {
            debezium::note_redaction(&mut schema, redaction);
        }
        Ok(Self {
            name,
            index,
            encoding,
            redaction: shape.redaction.clone(),
            is_overridden: choice.is_some(),
            in_key: false,
            nullable: column.nullable || always_nullable,
            default: (mode == TypeMode::Avro).then_some(FieldDefault::Zero),
            schema,
            earlier_types: Vec::new(),
            shared_sql: None,
            column,
        })
    }

    pub fn retype(&mut self, encoding: Encoding) {
        self.encoding = encoding;
        self.schema = encoding.schema(&self.column.sql);
    }

    /// For a key or a value that is this field alone.
    pub fn type_schema(&self) -> Json {
        if self.nullable { Json::Array(vec!["null".into(), self.schema.clone()]) } else { self.schema.clone() }
    }

    pub fn is_absent(&self) -> bool {
        self.index == ABSENT
    }

    #[cold]
    pub fn error(&self, why: impl ToString, fix: &'static str) -> Box<FieldError> {
        Box::new(FieldError { column: self.column.name.clone(), why: why.to_string(), fix })
    }

    #[cold]
    pub(super) fn unreadable(&self, why: &Malformed) -> Box<FieldError> {
        self.error(why, "publish the column with `type: bytes` (text only) or `exclude: true` under records.columns")
    }

    /// `before` is the row's old image, if `image` is its new one.
    pub fn read<'a>(
        &'a self,
        image: Image<'_, 'a>,
        before: Option<Image<'_, 'a>>,
        scratch: &'a mut Scratch,
    ) -> Outcome<Cell<'a>> {
        let old = before.map_or(Slot::Absent, |before| before[self.index]);
        self.column.read(image[self.index], old, scratch).map_err(|why| self.unreadable(&why))
    }

    /// Writes the union's branch, if there is one, and the value.
    #[inline(always)]
    pub fn write(
        &self,
        notation: &impl Notation,
        mut cell: Cell<'_>,
        text: &mut Vec<u8>,
        impossible_dates: &mut Vec<(String, String)>,
        out: &mut Vec<u8>,
    ) -> Outcome {
        // Calendar arithmetic happens once, here, and only for encodings that count from the epoch.
        if let (Cell::Civil(civil), Encoding::Ticks { .. } | Encoding::ZonedText) = (cell, self.encoding) {
            cell = match civil.days() {
                Some(days) => Cell::Instant(days * MICROS_PER_DAY + civil.micros_of_day),
                None => self.stand_in(civil, impossible_dates),
            };
        }
        if matches!(cell, Cell::Null) {
            if !self.nullable {
                return Err(self.error("it is NULL, but declared NOT NULL", "check the table with CHECK TABLE"));
            }
            notation.null(out);
            return Ok(());
        }
        if self.nullable || !self.earlier_types.is_empty() {
            notation.branch(self.nullable, out);
        }
        match &self.redaction {
            None => self.write_value(notation, cell, text, out),
            Some(redaction) => self.write_redacted(notation, redaction, cell, text, out),
        }
    }

    #[cold]
    fn stand_in(&self, civil: Civil, impossible_dates: &mut Vec<(String, String)>) -> Cell<'static> {
        if self.in_key {
            return match self.encoding {
                Encoding::ZonedText => Cell::Civil(civil),
                _ => Cell::Instant(civil.days_before_the_calendar() * MICROS_PER_DAY + civil.micros_of_day),
            };
        }
        let mut text = Vec::new();
        Cell::Civil(civil).write_text(&self.column.sql, &mut text);
        impossible_dates.push((self.name.clone(), String::from_utf8_lossy(&text).into_owned()));
        if self.column.nullable { Cell::Null } else { Cell::Instant(STAND_IN_MICROS) }
    }

    #[inline(always)]
    fn write_value(&self, notation: &impl Notation, cell: Cell<'_>, text: &mut Vec<u8>, out: &mut Vec<u8>) -> Outcome {
        match (self.encoding, cell) {
            (Encoding::Long, Cell::Int(value)) => notation.long(value, out),
            (Encoding::Int, Cell::Int(value)) if i32::try_from(value).is_ok() => notation.long(value, out),
            (Encoding::String, Cell::Text(utf8)) => notation.text(utf8, out),
            (Encoding::Bytes, Cell::Text(bytes) | Cell::Bytes(bytes)) => notation.bytes(bytes, out),
            (Encoding::MICROS, Cell::Instant(micros) | Cell::Time(micros)) => notation.long(micros, out),
            (Encoding::DAYS, Cell::Instant(micros)) => notation.long(micros.div_euclid(MICROS_PER_DAY), out),
            (Encoding::Ticks { micros: unit }, Cell::Instant(micros) | Cell::Time(micros)) => {
                let ticks = micros.div_euclid(unit);
                // Kafka Connect's Time is an int, which ends at 596 hours.
                if matches!(cell, Cell::Time(_)) && i32::try_from(ticks).is_err() && self.schema["type"] == "int" {
                    return Err(self.error("its value does not fit an int of milliseconds", AS_STRING));
                }
                notation.long(ticks, out);
            }
            (Encoding::Decimal { scale, .. }, Cell::Decimal(value)) => notation.decimal(&value.padded(scale), out),
            (Encoding::Decimal { scale, .. }, Cell::Unsigned(value)) => {
                notation.decimal(&Decimal::whole(value, false).padded(scale), out);
            }
            (Encoding::Float, Cell::Float(value)) => notation.float(value, out),
            (Encoding::Double, Cell::Double(value)) => notation.double(value, out),
            _ => return self.write_less_common(notation, cell, text, out),
        }
        Ok(())
    }

    fn write_less_common(
        &self,
        notation: &impl Notation,
        cell: Cell<'_>,
        text: &mut Vec<u8>,
        out: &mut Vec<u8>,
    ) -> Outcome {
        let sql = &self.column.sql;
        text.clear();
        match (self.encoding, cell) {
            (Encoding::Long, Cell::Unsigned(value)) => {
                let fix = "give the column `type: decimal` under records.columns; if it is in the key, also add the \
                    key's subject to registry.relax";
                notation.long(value.try_into().map_err(|_| self.error("its value does not fit a long", fix))?, out);
            }
            (Encoding::Int, Cell::Unsigned(value @ ..0x8000_0000)) => notation.long(value as i64, out),
            (Encoding::Boolean, Cell::Int(0) | Cell::Unsigned(0)) => notation.boolean(false, out),
            (Encoding::Boolean, Cell::Int(1) | Cell::Unsigned(1)) => notation.boolean(true, out),
            (Encoding::Boolean, _) => {
                let fix = "give the column `type: long` under records.columns, and add its subject to registry.relax";
                return Err(self.error("it is published as a boolean, but its value is neither 0 nor 1", fix));
            }
            (Encoding::Decimal { scale, .. }, Cell::Int(value)) => {
                notation.decimal(&Decimal::whole(value.unsigned_abs(), value < 0).padded(scale), out);
            }
            (Encoding::Double, Cell::Float(value)) => notation.double(value.into(), out),
            (Encoding::Double, Cell::Decimal(value)) => {
                value.write_text(text);
                let nearest: f64 = String::from_utf8_lossy(text).parse().map_err(|why| self.error(why, AS_STRING))?;
                notation.double(nearest, out);
            }
            (Encoding::Bits { bytes, big_endian }, Cell::Unsigned(bits)) => match usize::from(bytes) {
                size if big_endian => notation.bytes(&bits.to_be_bytes()[8 - size..], out),
                size => notation.bytes(&bits.to_le_bytes()[..size], out),
            },
            (Encoding::ZonedText, Cell::Instant(micros)) => {
                return self.write_less_common(notation, Cell::Civil(Civil::of_instant(micros)), text, out);
            }
            (Encoding::ZonedText, Cell::Civil(civil)) => {
                civil.write_date(text);
                text.push(b'T');
                civil.clock(sql.fraction_digits()).write(text);
                text.push(b'Z');
                notation.text(text, out);
            }
            (Encoding::CompactJson, Cell::Text(document)) => {
                json::write_compact(document, text);
                notation.text(text, out);
            }
            (Encoding::Hex, Cell::Bytes(bytes)) => notation.text(hex::encode(bytes).as_bytes(), out),
            (Encoding::Base64, Cell::Bytes(bytes)) => notation.text(BASE64_STANDARD.encode(bytes).as_bytes(), out),
            (Encoding::Geometry | Encoding::Point, Cell::Geometry { srid, wkb }) => {
                let coordinates = if self.encoding == Encoding::Point { Some(self.coordinates(wkb)?) } else { None };
                notation.geometry(&Geometry { coordinates, wkb, srid: (srid != 0).then_some(srid as i32) }, out);
            }
            (Encoding::Floats, Cell::Vector(floats)) => notation.floats(floats, out),
            (Encoding::String, cell) if !matches!(cell, Cell::Bytes(_)) => {
                cell.write_text(sql, text);
                notation.text(text, out);
            }
            _ => return Err(self.error(format!("its value is not a valid {sql}"), "exclude the column")),
        }
        Ok(())
    }

    fn coordinates(&self, wkb: &[u8]) -> Outcome<[f64; 2]> {
        // A byte order mark and a type precede x and y. The servers store little-endian.
        match wkb.get(5..).unwrap_or_default().as_chunks().0 {
            [x, y, ..] => Ok([*x, *y].map(f64::from_le_bytes)),
            _ => Err(self.error("its POINT has no coordinates", "exclude the column")),
        }
    }

    /// For a value that a record has, and that may have been published before this field was hidden.
    /// `None` if it can stay as it is.
    pub fn hide_published(&self, value: &[u8]) -> Option<Vec<u8>> {
        const DIGEST_DIGITS: usize = 64;
        let is_digest =
            value.len() == DIGEST_DIGITS && value.iter().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'));
        let limit = match (self.redaction.as_ref()?, self.encoding) {
            (Redaction::Mask(mask), _) => return Some(mask.clone().into()),
            (Redaction::Hash(_), _) if is_digest => return None,
            // A value that cannot be hashed must still not be shown.
            (Redaction::Hash(key), _) => return Some(hexadecimal_hmac(key, value).unwrap_or_default().into()),
            (&Redaction::Truncate(bytes), Encoding::Bytes) => bytes,
            (&Redaction::Truncate(bytes), Encoding::Hex) => bytes.saturating_mul(2),
            (&Redaction::Truncate(bytes), Encoding::Base64) => bytes.div_ceil(3).saturating_mul(4),
            (&Redaction::Truncate(characters), _) => first_characters(value, characters).len(),
        };
        value.get(..limit).map(<[u8]>::to_vec)
    }

    fn write_redacted(
        &self,
        notation: &impl Notation,
        redaction: &Redaction,
        cell: Cell<'_>,
        text: &mut Vec<u8>,
        out: &mut Vec<u8>,
    ) -> Outcome {
        match (redaction, cell) {
            (Redaction::Mask(mask), _) => notation.text(mask.as_bytes(), out),
            (Redaction::Hash(key), _) => {
                text.clear();
                cell.write_text(&self.column.sql, text);
                let digest = hexadecimal_hmac(key, text).map_err(|why| self.error(why, "check records.hash_key"))?;
                notation.text(digest.as_bytes(), out);
            }
            (&Redaction::Truncate(characters), Cell::Text(whole)) => {
                return self.write_value(notation, Cell::Text(first_characters(whole, characters)), text, out);
            }
            (&Redaction::Truncate(bytes), Cell::Bytes(whole)) => {
                return self.write_value(notation, Cell::Bytes(&whole[..bytes.min(whole.len())]), text, out);
            }
            (Redaction::Truncate(_), _) => return Err(self.error("its value cannot be truncated", "mask the column")),
        }
        Ok(())
    }
}
