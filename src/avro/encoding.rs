//! Which Avro type each SQL type gets.

use serde_json::{Value as Json, json};

use super::{TypeMode, TypeOverride};
use crate::binlog::temporal::{FIRST_DAY, MICROS_PER_DAY};
use crate::table::SqlType;

/// How a field's values are written. Together with the column's type it fixes the field's schema.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    Boolean,
    Int,
    Long,
    Float,
    Double,
    Decimal {
        precision: u8,
        scale: u8,
    },
    Bits {
        bytes: u8,
        big_endian: bool,
    },
    /// A date or time as a count of units of this many microseconds.
    Ticks {
        micros: i64,
    },
    /// ISO 8601 in UTC.
    ZonedText,
    String,
    CompactJson,
    Hex,
    Base64,
    Bytes,
    Geometry,
    Point,
    Floats,
}

impl Encoding {
    pub const DAYS: Self = Self::Ticks { micros: MICROS_PER_DAY };
    pub const MILLIS: Self = Self::Ticks { micros: 1000 };
    pub const MICROS: Self = Self::Ticks { micros: 1 };
    pub const UNSIGNED_BIGINT: Self = Self::Decimal { precision: 20, scale: 0 };

    pub fn of(sql: &SqlType, mode: TypeMode) -> Self {
        let debezium = mode == TypeMode::Debezium;
        let is_plain = mode == TypeMode::Plain;
        match *sql {
            SqlType::Decimal { .. } | SqlType::Date | SqlType::Time { .. } if is_plain => Self::String,
            SqlType::DateTime { .. } | SqlType::Timestamp { .. } if is_plain => Self::String,
            SqlType::Bit { bits: 64 } if is_plain => Self::UNSIGNED_BIGINT,
            SqlType::Bit { .. } if is_plain => Self::Long,
            SqlType::Int { bytes: ..4, .. } | SqlType::Int { bytes: 4, unsigned: false } | SqlType::Year => Self::Int,
            SqlType::Int { bytes: 5.., unsigned: true } if !debezium => Self::UNSIGNED_BIGINT,
            SqlType::Int { .. } => Self::Long,
            SqlType::Float => Self::Float,
            SqlType::Double => Self::Double,
            SqlType::Decimal { precision, scale } => Self::Decimal { precision, scale },
            SqlType::Bit { bits: 1 } => Self::Boolean,
            SqlType::Bit { bits } => Self::Bits { bytes: bits.div_ceil(8), big_endian: !debezium },
            SqlType::Date => Self::DAYS,
            SqlType::DateTime { digits: ..=3 } if debezium => Self::MILLIS,
            SqlType::Timestamp { .. } if debezium => Self::ZonedText,
            SqlType::Time { .. } | SqlType::DateTime { .. } | SqlType::Timestamp { .. } => Self::MICROS,
            SqlType::Binary { .. } => Self::Bytes,
            SqlType::Json if debezium => Self::CompactJson,
            SqlType::Geometry { kind: SqlType::POINT } if debezium => Self::Point,
            SqlType::Geometry { .. } => Self::Geometry,
            SqlType::Vector => Self::Floats,
            _ => Self::String,
        }
    }

    /// `None` if values of this type cannot be published that way.
    pub fn overridden(sql: &SqlType, choice: TypeOverride) -> Option<Self> {
        use {SqlType as S, TypeOverride as T};
        Some(match (choice, sql) {
            (T::Boolean, S::Int { .. } | S::Bit { .. }) => Self::Boolean,
            (T::Long, S::Int { .. } | S::Bit { .. } | S::Year) => Self::Long,
            (T::Decimal, S::Int { .. }) => Self::UNSIGNED_BIGINT,
            (T::Decimal, &S::Decimal { precision, scale }) => Self::Decimal { precision, scale },
            (T::Double, S::Float | S::Double | S::Decimal { .. }) => Self::Double,
            (T::Bytes, S::Text { .. } | S::Binary { .. }) => Self::Bytes,
            (T::Hex, S::Binary { .. }) => Self::Hex,
            (T::Base64, S::Binary { .. }) => Self::Base64,
            (T::Millis, S::Date) => Self::DAYS,
            (T::Millis, S::Time { .. } | S::DateTime { .. } | S::Timestamp { .. }) => Self::MILLIS,
            (T::String, S::Binary { .. } | S::Geometry { .. } | S::Vector) => return None,
            (T::String, _) => Self::String,
            _ => return None,
        })
    }

    /// The schema under `types: avro`.
    pub fn schema(self, sql: &SqlType) -> Json {
        let logical = |base: &str, name: &str| json!({"type": base, "logicalType": name});
        match self {
            Self::Boolean => "boolean".into(),
            Self::Int => "int".into(),
            Self::Long => "long".into(),
            Self::Float => "float".into(),
            Self::Double => "double".into(),
            Self::Decimal { precision, scale } => {
                json!({"type": "bytes", "logicalType": "decimal", "precision": precision, "scale": scale})
            }
            Self::DAYS => logical("int", "date"),
            Self::Ticks { micros } => {
                let unit = if micros == 1 { "micros" } else { "millis" };
                match sql {
                    SqlType::DateTime { .. } => logical("long", &format!("local-timestamp-{unit}")),
                    SqlType::Timestamp { .. } => logical("long", &format!("timestamp-{unit}")),
                    // Avro's time types end at 24 hours, and TIME at 838.
                    _ => "long".into(),
                }
            }
            Self::Bits { .. } | Self::Bytes => "bytes".into(),
            Self::ZonedText | Self::String | Self::CompactJson | Self::Hex | Self::Base64 => "string".into(),
            Self::Geometry | Self::Point => {
                json!({"type": "record", "name": "Geometry", "namespace": "rowcast", "fields": [
                    {"name": "wkb", "type": "bytes"},
                    {"name": "srid", "type": ["null", "int"], "default": null},
                ]})
            }
            Self::Floats => json!({"type": "array", "items": "float"}),
        }
    }

    /// The default of a NOT NULL field. Without one, the registry would refuse every added column.
    pub fn zero(self) -> Json {
        match self {
            Self::Boolean => false.into(),
            Self::Int | Self::Long | Self::Ticks { .. } => 0.into(),
            Self::Float | Self::Double => 0.0.into(),
            Self::Decimal { .. } => "\0".into(),
            Self::Bits { bytes, .. } => "\0".repeat(bytes.into()).into(),
            Self::ZonedText => "1970-01-01T00:00:00Z".into(),
            Self::String | Self::CompactJson | Self::Hex | Self::Base64 | Self::Bytes => "".into(),
            Self::Geometry => json!({"wkb": "", "srid": null}),
            Self::Point => json!({"x": 0.0, "y": 0.0, "wkb": null, "srid": null}),
            Self::Floats => json!([]),
        }
    }
}

/// What a NOT NULL field holds in place of an impossible date: 0001-01-01.
pub const STAND_IN_MICROS: i64 = FIRST_DAY * MICROS_PER_DAY;
