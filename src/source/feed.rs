//! What log files and replica connections both yield.

use std::fmt::Display;
use std::io::{self, BufRead};
use std::sync::Arc;

use crate::binlog::compression::read_claimed;
use crate::binlog::{Event, Format, Header};
use crate::error::{Error, Kind};

/// A verified event and where it lies. The events inside a compressed transaction all have that transaction's place.
#[derive(Debug, Clone, Copy)]
pub struct Logged<'a> {
    pub event: Event<'a>,
    pub format: Format,
    pub file: &'a Arc<str>,
    pub start: u64,
    pub end: u64,
}

impl Logged<'_> {
    pub fn damaged(&self, why: impl Display) -> Error {
        damaged(self.file, self.start, why)
    }
}

#[cold]
pub fn damaged(file: &str, offset: u64, why: impl Display) -> Error {
    Kind::Log.error(format!("the event at {file}:{offset} cannot be read")).cause(why).fix(
        "check the file with the server's own binlog tool, and read an undamaged copy or a replica; a connector can be \
        moved past it with `rowcast checkpoint set`, then mended with `rowcast repair`",
    )
}

/// Reads one of events that lie end to end, with its header. `None` at a clean end.
pub fn read_event(input: &mut impl BufRead, event: &mut Vec<u8>) -> Result<Option<Header>, String> {
    let explain = |error: io::Error| match error.kind() {
        io::ErrorKind::UnexpectedEof => "it is cut short".to_owned(),
        _ => error.to_string(),
    };
    event.clear();
    let buffered = input.fill_buf().map_err(explain)?;
    if buffered.is_empty() {
        return Ok(None);
    }
    // The size is checked here only to spare building an error.
    if buffered.len() >= Header::SIZE
        && let Ok(header) = Header::parse(buffered)
        && let Some(whole) = buffered.get(..header.size as usize)
    {
        event.extend_from_slice(whole);
        input.consume(event.len());
        return Ok(Some(header));
    }
    read_claimed(&mut *input, Header::SIZE, event).map_err(explain)?;
    let header = Header::parse(event).map_err(|why| why.to_string())?;
    read_claimed(input, header.body_size(), event).map_err(explain)?;
    Ok(Some(header))
}
