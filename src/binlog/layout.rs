//! How a column's values are laid out in a row image, from its type code and metadata.

use super::json::OpaqueStrings;
use super::{Cursor, Decimal, Flavor, Parsed, malformed};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    Null,
    Int {
        bytes: u8,
    },
    Float,
    Double,
    Decimal {
        precision: u8,
        scale: u8,
    },
    Bit {
        bits: u8,
    },
    Year,
    Date,
    Time {
        digits: u8,
    },
    DateTime {
        digits: u8,
    },
    Timestamp {
        digits: u8,
    },
    // The formats before MySQL 5.6. MariaDB 5.3 gave them fractions, of which a map says nothing.
    OldTime {
        digits: u8,
    },
    OldDateTime {
        digits: u8,
    },
    OldTimestamp {
        digits: u8,
    },
    Char {
        max_bytes: u16,
    },
    Varchar {
        max_bytes: u16,
    },
    Blob {
        prefix: u8,
    },
    CompressedVarchar {
        max_bytes: u16,
    },
    CompressedBlob {
        prefix: u8,
    },
    Enum {
        bytes: u8,
    },
    Set {
        bytes: u8,
    },
    Json {
        prefix: u8,
        strings: OpaqueStrings,
    },
    Geometry {
        prefix: u8,
    },
    Vector {
        prefix: u8,
    },
    /// The hidden column behind a multi-valued index.
    TypedArray,
}

/// How to find the end of a value.
#[derive(Debug, Clone, Copy)]
pub enum Extent {
    Fixed(u8),
    Prefixed(u8),
}

fn within(value: u8, range: std::ops::RangeInclusive<u8>, what: &str) -> Parsed<u8> {
    if range.contains(&value) { Ok(value) } else { Err(malformed(format!("{value} is no valid {what}"))) }
}

impl Layout {
    pub fn parse(code: u8, metadata: &mut Cursor<'_>) -> Parsed<Self> {
        let digits = |metadata: &mut Cursor<'_>| within(metadata.u8()?, 0..=6, "number of fractional digits");
        let prefix = |metadata: &mut Cursor<'_>| within(metadata.u8()?, 1..=4, "size for a length prefix");
        Ok(match code {
            1 => Self::Int { bytes: 1 },
            2 => Self::Int { bytes: 2 },
            9 => Self::Int { bytes: 3 },
            3 => Self::Int { bytes: 4 },
            8 => Self::Int { bytes: 8 },
            4 => metadata.u8().map(|_| Self::Float)?,
            5 => metadata.u8().map(|_| Self::Double)?,
            6 => Self::Null,
            7 => Self::OldTimestamp { digits: 0 },
            11 => Self::OldTime { digits: 0 },
            12 => Self::OldDateTime { digits: 0 },
            10 | 14 => Self::Date,
            13 => Self::Year,
            15 => Self::Varchar { max_bytes: metadata.u16()? },
            16 => {
                let [odd_bits, bytes] = metadata.array()?;
                Self::Bit { bits: within(bytes.saturating_mul(8).saturating_add(odd_bits), 1..=64, "BIT width")? }
            }
            17 => Self::Timestamp { digits: digits(metadata)? },
            18 => Self::DateTime { digits: digits(metadata)? },
            19 => Self::Time { digits: digits(metadata)? },
            20 | 244 => {
                let size = match metadata.u8()? {
                    15 => 3,
                    246 => 2,
                    17..=19 => 1,
                    _ => 0,
                };
                metadata.take(size).map(|_| Self::TypedArray)?
            }
            140 => Self::CompressedBlob { prefix: prefix(metadata)? },
            141 => Self::CompressedVarchar { max_bytes: metadata.u16()? },
            242 => Self::Vector { prefix: prefix(metadata)? },
            245 => Self::Json { prefix: prefix(metadata)?, strings: OpaqueStrings::AsText },
            246 => {
                let precision = within(metadata.u8()?, 1..=65, "DECIMAL precision")?;
                Self::Decimal { precision, scale: within(metadata.u8()?, 0..=precision, "DECIMAL scale")? }
            }
            252 => Self::Blob { prefix: prefix(metadata)? },
            254 => match metadata.array()? {
                [247, bytes] => Self::Enum { bytes: within(bytes, 1..=2, "ENUM width")? },
                [248, bytes] => Self::Set { bytes: within(bytes, 1..=8, "SET width")? },
                // Bits 8 and 9 of the length sit, inverted, in bits 4 and 5 of the real type.
                [real, low] if real | 0x30 == 254 => {
                    Self::Char { max_bytes: u16::from(!real & 0x30) << 4 | u16::from(low) }
                }
                [real, _] => return Err(malformed(format!("string type {real} is unknown"))),
            },
            255 => Self::Geometry { prefix: prefix(metadata)? },
            0 | 253 => {
                return Err(malformed("a column has a type from before MySQL 5.0; ALTER TABLE ... FORCE renews it"));
            }
            _ => return Err(malformed(format!("column type {code} is unknown"))),
        })
    }

    #[inline]
    pub fn extent(self) -> Extent {
        use Extent::{Fixed, Prefixed};
        match self {
            Self::Null => Fixed(0),
            Self::Year => Fixed(1),
            Self::Date => Fixed(3),
            Self::Float => Fixed(4),
            Self::Double | Self::OldDateTime { digits: 0 } => Fixed(8),
            Self::Int { bytes } | Self::Enum { bytes } | Self::Set { bytes } => Fixed(bytes),
            Self::Decimal { precision, scale } => Fixed(Decimal::stored_size(precision, scale)),
            Self::Bit { bits } => Fixed(bits.div_ceil(8)),
            Self::Time { digits } => Fixed(3 + digits.div_ceil(2)),
            Self::OldTime { digits: 0 } => Fixed(3),
            Self::OldTime { digits } => Fixed(4 + digits / 3),
            Self::Timestamp { digits } | Self::OldTimestamp { digits } => Fixed(4 + digits.div_ceil(2)),
            Self::DateTime { digits } => Fixed(5 + digits.div_ceil(2)),
            Self::OldDateTime { digits } => Fixed(6 + digits / 3),
            Self::Char { max_bytes } | Self::Varchar { max_bytes } | Self::CompressedVarchar { max_bytes } => {
                Prefixed(if max_bytes < 256 { 1 } else { 2 })
            }
            Self::Blob { prefix }
            | Self::CompressedBlob { prefix }
            | Self::Json { prefix, .. }
            | Self::Geometry { prefix }
            | Self::Vector { prefix } => Prefixed(prefix),
            Self::TypedArray => Prefixed(4),
        }
    }

    /// YEAR owns a signedness bit on both servers; BIT does not.
    pub fn has_sign_bit(self) -> bool {
        matches!(self, Self::Int { .. } | Self::Float | Self::Double | Self::Decimal { .. } | Self::Year)
    }

    /// Whether the column counts in the map's list of character sets.
    pub fn has_collation(self, flavor: Flavor) -> bool {
        match self {
            Self::Char { .. } | Self::Varchar { .. } | Self::Blob { .. } | Self::Vector { .. } => true,
            Self::CompressedVarchar { .. } | Self::CompressedBlob { .. } => true,
            Self::Geometry { .. } => flavor == Flavor::MariaDb,
            _ => false,
        }
    }
}
