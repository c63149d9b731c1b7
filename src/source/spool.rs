//! A transaction's row events, held until it commits: in memory up to a limit, then in a private temporary file.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom, Write};
use std::sync::Arc;

use crate::binlog::{EventType, little_endian};
use crate::config::SpillConfig;
use crate::error::{Error, Kind, Result};

/// An event's type, its offset and its size.
const PREFIX: usize = 1 + 8 + 4;
const FILE_BUFFER: usize = 1 << 18;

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
    /// Has no name, so nobody else can open it and it goes when the process does.
    file: Option<File>,
    in_file: u64,
    /// What follows the file's part.
    memory: Vec<u8>,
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
        Self { config: config.clone(), file: None, in_file: 0, memory: Vec::new() }
    }

    pub fn size(&self) -> u64 {
        self.in_file + self.memory.len() as u64
    }

    pub fn spilled_bytes(&self) -> u64 {
        self.in_file
    }

    pub fn push(&mut self, kind: EventType, offset: u64, body: &[u8]) -> Result<()> {
        self.memory.reserve((PREFIX + body.len()).max(1024));
        let mut prefix = [kind.0; PREFIX];
        prefix[1..9].copy_from_slice(&offset.to_le_bytes());
        prefix[9..].copy_from_slice(&(body.len() as u32).to_le_bytes());
        self.memory.extend_from_slice(&prefix);
        self.memory.extend_from_slice(body);
        let limit = if self.file.is_some() { FILE_BUFFER } else { (self.config.memory_mb as usize) << 20 };
        if self.memory.len() > limit { self.spill() } else { Ok(()) }
    }

    /// For a transaction that may wait long, and beside many others.
    pub fn park(&mut self) -> Result<()> {
        if self.memory.len() > FILE_BUFFER {
            self.spill()?;
        }
        self.memory.shrink_to_fit();
        Ok(())
    }

    #[cold]
    fn spill(&mut self) -> Result<()> {
        let mut write = || {
            let file = match self.file.take() {
                Some(file) => file,
                None => tempfile::tempfile_in(&self.config.directory)?,
            };
            let file = self.file.insert(file);
            file.seek(SeekFrom::Start(self.in_file))?;
            file.write_all(&self.memory)
        };
        write().map_err(|error| failure(&self.config, &error))?;
        self.in_file += self.memory.len() as u64;
        self.memory.clear();
        self.memory.shrink_to(2 * FILE_BUFFER);
        Ok(())
    }

    /// Empties it, and keeps as much memory as an ordinary transaction needs.
    pub fn reset(&mut self) {
        self.file = None;
        self.truncate(0);
        if self.memory.capacity() > 4 * FILE_BUFFER {
            self.memory = Vec::new();
        }
    }

    /// Forgets all that came after `size` was this.
    pub fn truncate(&mut self, size: u64) {
        self.in_file = self.in_file.min(size);
        self.memory.truncate((size - self.in_file) as usize);
    }

    pub fn for_each(&self, mut each: impl FnMut(Item<'_>) -> Result<()>) -> Result<()> {
        if let Some(mut file) = self.file.as_ref() {
            let unreadable = |error| failure(&self.config, &error);
            file.rewind().map_err(unreadable)?;
            let mut input = BufReader::with_capacity(FILE_BUFFER, file).take(self.in_file);
            let mut prefix = [0; PREFIX];
            let mut body = Vec::new();
            while input.limit() > 0 {
                input.read_exact(&mut prefix).map_err(unreadable)?;
                body.resize(body_size(&prefix), 0);
                input.read_exact(&mut body).map_err(unreadable)?;
                each(item(&prefix, &body))?;
            }
        }
        let mut rest = self.memory.as_slice();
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
