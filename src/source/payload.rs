//! A compressed transaction from a server. It may have a gigabyte, and inflate to many, so neither form is held whole.

use std::io::{self, BufRead, BufReader, Read, Seek};

use super::feed::read_event;
use super::spilling::Spilling;
use crate::binlog::compression::Payload;
use crate::binlog::{Header, Parsed, checksums_differ, malformed};
use crate::config::SpillConfig;

/// More than the fields that precede a payload's data.
const HEAD_BYTES: usize = 1024;
const CHECKSUM_SIZE: usize = 4;
const BUFFER_BYTES: usize = 64 << 10;

/// Collects a large event in pieces, to verify it before any of it is believed.
pub struct Collector<'a> {
    spill: &'a SpillConfig,
    body: Spilling,
    can_spill: bool,
    size: usize,
    checksum_at: usize,
    sum: crc32fast::Hasher,
    stored_sum: Vec<u8>,
}

impl<'a> Collector<'a> {
    pub fn new(header: &Header, has_checksum: bool, spill: &'a SpillConfig) -> Self {
        Self {
            spill,
            body: Spilling::default(),
            can_spill: true,
            size: 0,
            checksum_at: header.size as usize - if has_checksum { CHECKSUM_SIZE } else { 0 },
            sum: crc32fast::Hasher::new(),
            stored_sum: Vec::new(),
        }
    }

    pub fn add(&mut self, piece: &[u8]) {
        let (content, rest) = piece.split_at(piece.len().min(self.checksum_at.saturating_sub(self.size)));
        let in_header = Header::SIZE.saturating_sub(self.size).min(content.len());
        self.size += piece.len();
        self.sum.update(content);
        self.stored_sum.extend(rest.iter().take(CHECKSUM_SIZE.saturating_sub(self.stored_sum.len())));
        self.body.memory.extend_from_slice(&content[in_header..]);
        // Perhaps none of its tables is captured, and then nothing else needs the directory.
        if self.can_spill
            && self.body.is_due(self.spill)
            && let Err(error) = self.body.spill(self.spill)
        {
            let directory = self.spill.directory.display();
            tracing::warn!("a compressed transaction is held in memory, since {directory} does not take it: {error}");
            self.can_spill = false;
        }
    }

    pub fn verify(&self, header: &Header) -> Parsed<()> {
        if self.size != header.size as usize {
            return Err(malformed("its size is not the one that it claims"));
        }
        let computed = self.sum.clone().finalize();
        match self.stored_sum.first_chunk().copied().map(u32::from_le_bytes) {
            Some(stored) if stored != computed => Err(checksums_differ(stored, computed)),
            _ => Ok(()),
        }
    }

    /// The event without its header and checksum.
    pub fn into_body(self) -> io::Result<Box<dyn Read + Send>> {
        let memory = io::Cursor::new(self.body.memory);
        let Some(mut file) = self.body.file.filter(|_| self.body.in_file > 0) else { return Ok(Box::new(memory)) };
        file.rewind()?;
        Ok(Box::new(file.take(self.body.in_file).chain(memory)))
    }
}

/// The events inside a payload that has been verified.
pub struct InnerEvents {
    plain: Box<dyn BufRead + Send>,
    bytes_left: u64,
}

impl InnerEvents {
    pub fn new(mut body: impl Read + Send + 'static) -> Result<Self, String> {
        let mut head = Vec::new();
        body.by_ref().take(HEAD_BYTES as u64).read_to_end(&mut head).map_err(|error| error.to_string())?;
        let payload = Payload::parse(&head).map_err(|why| why.to_string())?;
        let data = io::Cursor::new(payload.data.to_vec()).chain(body);
        let plain: Box<dyn Read + Send> = match payload.is_zstd {
            true => Box::new(zstd::Decoder::new(data).map_err(|error| error.to_string())?),
            false => Box::new(data),
        };
        let bytes_left = payload.plain_size;
        let room = bytes_left.clamp(1, BUFFER_BYTES as u64) as usize;
        Ok(Self { plain: Box::new(BufReader::with_capacity(room, plain)), bytes_left })
    }

    /// Reads the next one whole. `None` at their end.
    pub fn next(&mut self, event: &mut Vec<u8>) -> Result<Option<Header>, String> {
        let damaged = |why: &str| format!("its compressed transaction is damaged: {why}");
        match read_event(&mut self.plain, event).map_err(|why| damaged(&why))? {
            None if self.bytes_left == 0 => Ok(None),
            Some(header) if !header.kind.can_be_compressed() => Err(damaged("it holds an event that none can")),
            Some(header) if u64::from(header.size) <= self.bytes_left => {
                self.bytes_left -= u64::from(header.size);
                Ok(Some(header))
            }
            _ => Err(damaged("its size is not the one that it claims")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_comes_back_whole_from_memory_from_a_file_and_without_a_directory() {
        let body: Vec<u8> = (0..3_000_000_u32).map(|at| (at % 251) as u8).collect();
        let size = (Header::SIZE + body.len() + CHECKSUM_SIZE) as u32;
        let mut event = [&[0, 0, 0, 0, 40, 0, 0, 0, 0][..], &size.to_le_bytes(), &[0; 6], &body].concat();
        event.extend(crc32fast::hash(&event).to_le_bytes());
        let header = Header::parse(&event).unwrap();
        let directory = tempfile::tempdir().unwrap();
        for (memory_mb, name) in [(16, ""), (1, ""), (1, "missing")] {
            let spill = SpillConfig { memory_mb, directory: directory.path().join(name) };
            let mut collector = Collector::new(&header, true, &spill);
            for piece in event.chunks(7) {
                collector.add(piece);
            }
            collector.verify(&header).unwrap();
            assert_eq!(collector.body.in_file > 0, (memory_mb, name) == (1, ""));
            let mut read = Vec::new();
            collector.into_body().unwrap().read_to_end(&mut read).unwrap();
            assert!(read == body, "{memory_mb} MiB in `{name}`");
        }
    }
}
