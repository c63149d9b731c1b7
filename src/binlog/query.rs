//! QUERY_EVENT and its compressed and LOAD DATA forms.

use std::borrow::Cow;

use super::cursor::utf8;
use super::{Cursor, Event, EventType, Parsed, compression};

#[derive(Debug)]
pub struct Query<'a> {
    pub thread: u32,
    database: &'a [u8],
    /// In the client's character set.
    pub text: Cow<'a, [u8]>,
    status: &'a [u8],
}

/// The session settings that decide how a statement's text is read.
#[derive(Debug, Default)]
pub struct Dialect {
    pub client_collation: Option<u16>,
    pub no_backslash_escapes: bool,
}

impl<'a> Query<'a> {
    #[inline]
    pub fn parse(event: &Event<'a>) -> Parsed<Self> {
        let mut cursor = Cursor::new(event.body);
        let thread = cursor.u32()?;
        let _seconds = cursor.u32()?;
        let database_size = cursor.u8()?;
        let _error = cursor.u16()?;
        let status_size = cursor.u16()?;
        if event.header.kind == EventType::EXECUTE_LOAD_QUERY {
            cursor.take(13)?;
        }
        let status = cursor.take(status_size.into())?;
        let database = cursor.take(database_size.into())?;
        let _terminator = cursor.u8()?;
        let is_compressed = event.header.kind == EventType::COMPRESSED_QUERY;
        let text = if is_compressed { compression::inflate(cursor.rest())?.into() } else { cursor.rest().into() };
        Ok(Self { thread, database, text, status })
    }

    /// The session's default one.
    pub fn database(&self) -> Parsed<&'a str> {
        utf8(self.database, "a database name")
    }

    /// Status variables carry no lengths, but the ones needed here are written first.
    pub fn dialect(&self) -> Parsed<Dialect> {
        const NO_BACKSLASH_ESCAPES: u64 = 1 << 20;
        let mut cursor = Cursor::new(self.status);
        let mut dialect = Dialect::default();
        while !cursor.is_empty() && dialect.client_collation.is_none() {
            match cursor.u8()? {
                0 | 3 => drop(cursor.u32()?),
                1 => dialect.no_backslash_escapes = cursor.u64()? & NO_BACKSLASH_ESCAPES != 0,
                4 => dialect.client_collation = Some(cursor.u16()?),
                6 => drop(cursor.prefixed(1)?),
                _ => break,
            }
        }
        Ok(dialect)
    }
}
