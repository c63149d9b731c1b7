//! A transaction's row events, held until it commits: in memory up to a limit, then in a private temporary file.

use std::io::{self, BufReader, Read, Seek};
use std::sync::Arc;

use super::spilling::{FILE_BUFFER, Spilling};
use crate::binlog::{EventType, little_endian};
use crate::config::SpillConfig;
use crate::error::{Error, Kind, Result};

/// An event's type, its offset and its size.
const PREFIX: usize = 1 + 8 + 4;

#[derive(Debug, Clone, Copy)]
pub enum Item<'a> {
    /// The table map, without its id and flags, of all the rows up to the next one.
    Map(&'a [u8]),
    /// A rows event without its table id and flags.
    Rows { kind: EventType, offset: u64, body: &'a [u8] },
}

#[derive(Debug)]
pub struct Spool {
    config: Arc<SpillConfig>,
    bytes: Spilling,
}

fn item<'a>(prefix: &[u8; PREFIX], body: &'a [u8]) -> Item<'a> {
    match EventType(prefix[0]) {
        EventType::TABLE_MAP => Item::Map(body),
        kind => Item::Rows { kind, offset: little_endian(&prefix[1..9]), body },
    }
}

fn body_size(prefix: &[u8; PREFIX]) -> usize {
    little_endian(&prefix[9..]) as usize
}

pub(super) fn failure(config: &SpillConfig, error: &io::Error) -> Error {
    Kind::Disk.error(format!("cannot hold a large transaction in {}", config.directory.display())).cause(error).fix(
        "make room there, or set spill.directory to a larger volume; the transaction is read again at the next start",
    )
}

impl Spool {
    pub fn new(config: &Arc<SpillConfig>) -> Self {
        Self { config: config.clone(), bytes: Spilling::default() }
    }

    pub fn size(&self) -> u64 {
        self.bytes.in_file + self.bytes.memory.len() as u64
    }

    pub fn spilled_bytes(&self) -> u64 {
        self.bytes.in_file
    }

    pub fn push(&mut self, kind: EventType, offset: u64, body: &[u8]) -> Result<()> {
        self.bytes.memory.reserve((PREFIX + body.len()).max(1024));
        let mut prefix = [kind.0; PREFIX];
        prefix[1..9].copy_from_slice(&offset.to_le_bytes());
        prefix[9..].copy_from_slice(&(body.len() as u32).to_le_bytes());
        self.bytes.memory.extend_from_slice(&prefix);
        self.bytes.memory.extend_from_slice(body);
        if self.bytes.is_due(&self.config) { self.spill() } else { Ok(()) }
    }

    /// For a transaction that may wait long, and beside many others.
    pub fn park(&mut self) -> Result<()> {
        if self.bytes.memory.len() > FILE_BUFFER {
            self.spill()?;
        }
        self.bytes.memory.shrink_to_fit();
        Ok(())
    }

    fn spill(&mut self) -> Result<()> {
        self.bytes.spill(&self.config).map_err(|error| failure(&self.config, &error))
    }

    /// Empties it, and keeps as much memory as an ordinary transaction needs.
    pub fn reset(&mut self) {
        self.bytes.file = None;
        self.truncate(0);
        if self.bytes.memory.capacity() > 4 * FILE_BUFFER {
            self.bytes.memory = Vec::new();
        }
    }

    /// Forgets all that came after `size` was this.
    pub fn truncate(&mut self, size: u64) {
        self.bytes.in_file = self.bytes.in_file.min(size);
        self.bytes.memory.truncate((size - self.bytes.in_file) as usize);
    }

    pub fn for_each(&self, mut each: impl FnMut(Item<'_>) -> Result<()>) -> Result<()> {
        if let Some(mut file) = self.bytes.file.as_ref() {
            let unreadable = |error| failure(&self.config, &error);
            file.rewind().map_err(unreadable)?;
            let mut input = BufReader::with_capacity(FILE_BUFFER, file).take(self.bytes.in_file);
            let mut prefix = [0; PREFIX];
            let mut body = Vec::new();
            while input.limit() > 0 {
                input.read_exact(&mut prefix).map_err(unreadable)?;
                body.resize(body_size(&prefix), 0);
                input.read_exact(&mut body).map_err(unreadable)?;
                each(item(&prefix, &body))?;
            }
        }
        let mut rest = self.bytes.memory.as_slice();
        while let Some((prefix, after)) = rest.split_first_chunk() {
            let (body, following) = after.split_at(body_size(prefix));
            each(item(prefix, body))?;
            rest = following;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_savepoint_inside_the_file_undoes_only_what_followed_it() {
        let mut spool = Spool::new(&Arc::new(SpillConfig { memory_mb: 1, ..SpillConfig::default() }));
        let mut savepoint = 0;
        for number in 0..9 {
            spool.push(EventType(30), number.into(), &vec![number; 400_000]).unwrap();
            match number {
                1 => savepoint = spool.size(),
                6 => spool.truncate(savepoint),
                _ => {}
            }
        }
        let mut seen = Vec::new();
        let note = |item: Item<'_>| {
            let Item::Rows { offset, body, .. } = item else { panic!("no map was pushed") };
            seen.push((offset, body[0], body.len()));
            Ok(())
        };
        spool.for_each(note).unwrap();
        assert_eq!(seen, [0, 1, 7, 8].map(|number| (u64::from(number), number, 400_000)));
    }
}
