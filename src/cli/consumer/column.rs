//! One column as a record holds it.

use serde_json::Value as Json;

use crate::avro::read::decimal_text;
use crate::avro::{Encoding, Field, FieldDefault};
use crate::json::Style;
use crate::table::SqlType;

#[derive(Clone)]
pub struct Column {
    pub name: String,
    /// Its name in the record.
    pub field: String,
    pub sql: SqlType,
    pub kind: Kind,
    pub nullable: bool,
    /// What it holds in records from before it was added. A repair does not publish those again.
    pub default: Option<Literal>,
    /// A rule chose its type.
    pub is_overridden: bool,
    /// Its Avro type is a union with what it was before.
    pub is_union: bool,
    /// Kafka Connect's converters give it one of Connect's own temporal types.
    pub is_time_in_connect: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Boolean,
    /// A TIME too, unless it is text: no system's own type spans 838 hours.
    Integer,
    Float,
    Double,
    Decimal {
        precision: u8,
        scale: u8,
        digits: Digits,
    },
    Text,
    Bytes(Spelling),
    /// A record of this name, with the field `wkb`.
    Geometry(&'static str, Spelling),
    Floats,
    Days,
    DateText,
    DateTime {
        clock: Clock,
        is_instant: bool,
        has_micros: bool,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Digits {
    /// Avro's decimal, or a number or text in JSON.
    Readable,
    /// The unscaled integer's bytes in JSON.
    Base64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Spelling {
    Raw,
    Base64,
    /// After `0x`.
    Hex,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Clock {
    Millis,
    Micros,
    /// As SELECT prints it.
    Text,
    /// With `T` and `Z`.
    IsoText,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Literal {
    /// A number, `true` or `false`, which all systems spell alike.
    Bare(String),
    Text(String),
}

/// How a format spells what Avro has as bytes.
#[derive(Clone, Copy)]
pub struct Spellings {
    pub bytes: Spelling,
    pub decimals: Digits,
}

impl Spellings {
    /// `None` is Avro.
    pub fn of(style: Option<Style>) -> Self {
        let (bytes, decimals) = match style {
            None => (Spelling::Raw, Digits::Readable),
            Some(Style::Plain) => (Spelling::Hex, Digits::Readable),
            Some(Style::Connect) => (Spelling::Base64, Digits::Base64),
            Some(Style::ConnectWithNumbers) => (Spelling::Base64, Digits::Readable),
        };
        Self { bytes, decimals }
    }
}

impl Column {
    pub fn new(field: &Field, spellings: Spellings) -> Self {
        let kind = kind_of(field, spellings);
        let default = field.default.as_ref().filter(|_| !field.nullable).map(|default| match default {
            FieldDefault::Value(value) => value.clone(),
            // A column that was added with a default of zero has this one too.
            FieldDefault::Zero => field.encoding.zero(),
        });
        Self {
            name: field.column.name.clone(),
            field: field.name.clone(),
            sql: field.column.sql.clone(),
            kind,
            nullable: field.nullable,
            default: default.and_then(|default| literal(&default, field.encoding, kind)),
            is_overridden: field.is_overridden,
            is_union: !field.earlier_types.is_empty(),
            is_time_in_connect: matches!(field.schema["logicalType"].as_str(), Some("date" | "timestamp-millis")),
        }
    }

    pub fn is_unsigned_bigint(&self) -> bool {
        matches!(self.sql, SqlType::Int { bytes: 8, unsigned: true })
    }

    pub fn has_more_digits_than(&self, most: u8) -> bool {
        matches!(self.kind, Kind::Decimal { precision, .. } if precision > most)
    }
}

fn kind_of(field: &Field, spellings: Spellings) -> Kind {
    let sql = &field.column.sql;
    let date_time = |clock| Kind::DateTime {
        clock,
        is_instant: matches!(sql, SqlType::Timestamp { .. }),
        has_micros: sql.fraction_digits() > 3 && clock != Clock::Millis,
    };
    match (field.encoding, sql) {
        (Encoding::Boolean, _) => Kind::Boolean,
        (Encoding::Int | Encoding::Long, _) | (Encoding::Ticks { .. }, SqlType::Time { .. }) => Kind::Integer,
        (Encoding::Float, _) => Kind::Float,
        (Encoding::Double, _) => Kind::Double,
        (Encoding::Decimal { precision, scale }, _) => Kind::Decimal { precision, scale, digits: spellings.decimals },
        (Encoding::DAYS, _) => Kind::Days,
        (Encoding::MILLIS, _) => date_time(Clock::Millis),
        (Encoding::Ticks { .. }, _) => date_time(Clock::Micros),
        (Encoding::ZonedText, _) => date_time(Clock::IsoText),
        (Encoding::Bits { .. } | Encoding::Bytes, _) => Kind::Bytes(spellings.bytes),
        (Encoding::Geometry, _) => Kind::Geometry("Geometry", spellings.bytes),
        (Encoding::Point, _) => Kind::Geometry("Point", spellings.bytes),
        (Encoding::Floats, _) => Kind::Floats,
        // Who asked for text gets text.
        _ if field.is_overridden => Kind::Text,
        (_, &SqlType::Decimal { precision, scale }) => Kind::Decimal { precision, scale, digits: Digits::Readable },
        (_, SqlType::Date) => Kind::DateText,
        (_, SqlType::DateTime { .. } | SqlType::Timestamp { .. }) => date_time(Clock::Text),
        _ => Kind::Text,
    }
}

fn literal(default: &Json, encoding: Encoding, kind: Kind) -> Option<Literal> {
    match (default, encoding, kind) {
        (_, _, Kind::Bytes(_) | Kind::Decimal { digits: Digits::Base64, .. }) => None,
        (Json::Bool(_) | Json::Number(_), ..) => Some(Literal::Bare(default.to_string())),
        (Json::String(text), Encoding::Decimal { scale, .. }, _) => {
            // Each byte is spelt as the character of that number.
            let unscaled: Vec<u8> = text.chars().map(|byte| byte as u8).collect();
            decimal_text(&unscaled, scale.into()).map(Literal::Bare)
        }
        (Json::String(text), _, Kind::Decimal { .. }) => text.parse::<f64>().ok().map(|_| Literal::Bare(text.clone())),
        (Json::String(text), ..) => Some(Literal::Text(text.clone())),
        _ => None,
    }
}
