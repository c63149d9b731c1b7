//! Bytes to events. Nothing here does I/O or knows about Avro, and no input makes it panic.

pub mod compression;
mod cursor;
mod decimal;
mod event;
mod format;
mod gtid;
mod gtid_set;
pub mod json;
mod layout;
mod query;
mod rows;
pub mod statement;
mod table_map;
pub mod temporal;
pub mod words;
mod xa;

use std::fmt;

pub use cursor::{Cursor, big_endian, little_endian};
pub use decimal::{Decimal, ShortDecimal, signed_size};
pub use event::{Event, EventType, Header, MAX_EVENT_SIZE, Rotate, checksums_differ};
pub use format::{Flavor, Format, MapDialect};
pub use gtid::{GroupStart, Gtid, GtidText, Origin};
pub use gtid_set::GtidSet;
pub use layout::Layout;
pub use query::Query;
pub use rows::{Change as RowChange, Image, Row, RowShape, RowsEvent, Slot, Splitter};
pub use table_map::{MappedColumn, TableId, TableMap};
pub use xa::Xid;

/// Why some bytes are not what the format says. Never holds a row value.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Malformed(Box<str>);

pub type Parsed<T> = Result<T, Malformed>;

#[cold]
pub fn malformed(why: impl Into<Box<str>>) -> Malformed {
    Malformed(why.into())
}

impl fmt::Display for Malformed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
