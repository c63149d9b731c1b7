//! Column types as a user declared them, as far as both a table map and the catalog can tell.

use std::fmt;
use std::sync::Arc;

use super::Charset;

/// In characters for text, in bytes otherwise.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Size {
    Fixed(u32),
    Varying(u32),
    /// The TEXT and BLOB types, by the bytes of their length prefix.
    Large(u8),
}

#[derive(Debug, Clone)]
pub enum SqlType {
    Int {
        bytes: u8,
        unsigned: bool,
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
    Text {
        size: Size,
        charset: Charset,
    },
    Binary {
        size: Size,
    },
    Enum {
        labels: Arc<[String]>,
        charset: Charset,
    },
    Set {
        labels: Arc<[String]>,
        charset: Charset,
    },
    Json,
    /// An index into `GEOMETRY_NAMES`.
    Geometry {
        kind: u8,
    },
    Vector,
    Uuid,
    Inet4,
    Inet6,
}

pub const GEOMETRY_NAMES: [&str; 8] = [
    "geometry",
    "point",
    "linestring",
    "polygon",
    "multipoint",
    "multilinestring",
    "multipolygon",
    "geometrycollection",
];
pub const INT_NAMES: [(&str, u8); 5] = [("tinyint", 1), ("smallint", 2), ("mediumint", 3), ("int", 4), ("bigint", 8)];
pub const LARGE_PREFIXES: [&str; 4] = ["tiny", "", "medium", "long"];

impl SqlType {
    pub const POINT: u8 = 1;

    pub fn string(size: Size, charset: Charset) -> Self {
        if charset.is_binary() { Self::Binary { size } } else { Self::Text { size, charset } }
    }

    pub fn charset(&self) -> Option<Charset> {
        match self {
            Self::Text { charset, .. } | Self::Enum { charset, .. } | Self::Set { charset, .. } => Some(*charset),
            _ => None,
        }
    }

    pub fn fraction_digits(&self) -> u8 {
        match self {
            Self::Time { digits } | Self::DateTime { digits } | Self::Timestamp { digits } => *digits,
            _ => 0,
        }
    }

    /// The name without its sizes: `varchar`, `bigint unsigned`.
    pub fn family(&self) -> String {
        let mut name = self.to_string();
        name.truncate(name.find('(').unwrap_or(name.len()));
        name
    }

    /// Whether `name` is one that `family` can give.
    pub fn is_family(name: &str) -> bool {
        const OTHERS: &str = "float double decimal bit year date time datetime timestamp char varchar binary varbinary \
            enum set json vector uuid inet4 inet6";
        let large = name.strip_suffix("text").or_else(|| name.strip_suffix("blob"));
        INT_NAMES.iter().any(|(int, _)| *int == name.strip_suffix(" unsigned").unwrap_or(name))
            || large.is_some_and(|prefix| LARGE_PREFIXES.contains(&prefix))
            || OTHERS.split(' ').chain(GEOMETRY_NAMES).any(|other| other == name)
    }
}

impl fmt::Display for SqlType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut sized = |size: &Size, fixed: &str, large: &str| match size {
            Size::Fixed(length) => write!(f, "{fixed}({length})"),
            Size::Varying(length) => write!(f, "var{fixed}({length})"),
            Size::Large(prefix) => write!(f, "{}{large}", LARGE_PREFIXES[usize::from(prefix - 1)]),
        };
        let name = match self {
            Self::Text { size, .. } => return sized(size, "char", "text"),
            Self::Binary { size } => return sized(size, "binary", "blob"),
            Self::Int { bytes, unsigned } => {
                let (name, _) = INT_NAMES.iter().find(|(_, size)| size >= bytes).unwrap_or(&INT_NAMES[4]);
                return write!(f, "{name}{}", if *unsigned { " unsigned" } else { "" });
            }
            Self::Decimal { precision, scale } => return write!(f, "decimal({precision},{scale})"),
            Self::Bit { bits } => return write!(f, "bit({bits})"),
            Self::Geometry { kind } => GEOMETRY_NAMES.get(usize::from(*kind)).unwrap_or(&GEOMETRY_NAMES[0]),
            Self::Float => "float",
            Self::Double => "double",
            Self::Year => "year",
            Self::Date => "date",
            Self::Time { .. } => "time",
            Self::DateTime { .. } => "datetime",
            Self::Timestamp { .. } => "timestamp",
            Self::Enum { .. } => "enum",
            Self::Set { .. } => "set",
            Self::Json => "json",
            Self::Vector => "vector",
            Self::Uuid => "uuid",
            Self::Inet4 => "inet4",
            Self::Inet6 => "inet6",
        };
        match self.fraction_digits() {
            0 => f.write_str(name),
            digits => write!(f, "{name}({digits})"),
        }
    }
}
