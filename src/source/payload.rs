//! A compressed transaction from a server. It may have a gigabyte, and inflate to many, so neither form is held whole.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, Write};

use super::feed::read_event;
use crate::binlog::compression::Payload;
use crate::binlog::{Header, Parsed, checksums_differ, malformed};
use crate::config::SpillConfig;

/// More than the fields that precede a payload's data.
const HEAD_BYTES: usize = 1024;
const CHECKSUM_SIZE: usize = 4;
const BUFFER_BYTES: usize = 64 << 10;
/// Above this, an event that is collected goes to a file.
const MEMORY_BYTES: usize = 4 << 20;

/// Collects a large event in pieces, to verify it before any of it is believed.
pub struct Collector<'a> {
    spill: &'a SpillConfig,
    head: Vec<u8>,
    file: Option<File>,
    size: usize,
    checksum_at: usize,
    sum: crc32fast::Hasher,
    stored_sum: Vec<u8>,
}

impl<'a> Collector<'a> {
    pub fn new(header: &Header, has_checksum: bool, spill: &'a SpillConfig) -> Self {
        let checksum_at = header.size as usize - if has_checksum { CHECKSUM_SIZE } else { 0 };
        let sum = crc32fast::Hasher::new();
        Self { spill, head: Vec::new(), file: None, size: 0, checksum_at, sum, stored_sum: Vec::new() }
    }

    pub fn add(&mut self, piece: &[u8]) -> io::Result<()> {
        let (content, rest) = piece.split_at(piece.len().min(self.checksum_at.saturating_sub(self.size)));
        self.size += piece.len();
        self.sum.update(content);
        self.stored_sum.extend(rest.iter().take(CHECKSUM_SIZE.saturating_sub(self.stored_sum.len())));
        if self.file.is_none() && self.head.len() >= MEMORY_BYTES {
            self.file = Some(tempfile::tempfile_in(&self.spill.directory)?);
        }
        match &mut self.file {
            Some(file) => file.write_all(content),
            None => self.head.write_all(content),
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
        let mut head = io::Cursor::new(self.head);
        head.set_position(Header::SIZE as u64);
        let Some(mut file) = self.file else { return Ok(Box::new(head)) };
        file.rewind()?;
        Ok(Box::new(head.chain(file)))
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

    /// `None` at their end.
    pub fn next(&mut self, body: &mut Vec<u8>) -> Result<Option<Header>, String> {
        let damaged = |why: &str| format!("its compressed transaction is damaged: {why}");
        match read_event(&mut self.plain, body).map_err(|why| damaged(&why))? {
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
