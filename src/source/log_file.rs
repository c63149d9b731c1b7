//! Events from a log file.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;
use std::sync::Arc;

use super::Place;
use super::feed::{Logged, damaged, read_event};
use super::payload::InnerEvents;
use crate::binlog::{Event, EventType, Format, Header};
use crate::error::{Kind, Result};

const MAGIC: &[u8] = b"\xfebin";
const MYSQL_ENCRYPTED_MAGIC: &[u8] = b"\xfdbin";
const READ_FROM_SERVER: &str = "read it through its server, with `rowcast decode mysql://...`";

pub struct LogFile<R> {
    input: R,
    name: Arc<str>,
    format: Option<Format>,
    start: u64,
    end: u64,
    /// The latest, with its header and without its checksum.
    event: Vec<u8>,
    /// The rest of a compressed transaction.
    inner: Option<InnerEvents>,
}

impl LogFile<BufReader<File>> {
    pub fn open(path: &Path) -> Result<Self> {
        let file = File::open(path).map_err(|error| {
            Kind::Disk
                .error(format!("cannot read {}", path.display()))
                .cause(error)
                .fix("check the path and its permissions")
        })?;
        let name = path.file_name().unwrap_or(path.as_os_str()).to_string_lossy();
        Self::new(BufReader::with_capacity(1 << 16, file), &name)
    }
}

impl<R: BufRead> LogFile<R> {
    pub fn new(mut input: R, name: &str) -> Result<Self> {
        let mut magic = Vec::new();
        let refusal = Kind::Log.error(format!("{name} is not a readable binary log"));
        match input.by_ref().take(4).read_to_end(&mut magic).map(|_| magic.as_slice()) {
            Ok(MAGIC) => {}
            Ok(MYSQL_ENCRYPTED_MAGIC) => return Err(refusal.cause("it is encrypted").fix(READ_FROM_SERVER)),
            Ok(_) => {
                let fix = "name one of the server's numbered logs, such as binlog.000042, not compressed";
                return Err(refusal.cause("it does not begin with the bytes fe 62 69 6e").fix(fix));
            }
            Err(error) => return Err(refusal.cause(error).fix("name a file that can be read")),
        }
        let start = Place::FIRST_EVENT;
        let end = Place::FIRST_EVENT;
        Ok(Self { input, name: name.into(), format: None, start, end, event: Vec::new(), inner: None })
    }

    pub fn next_event(&mut self) -> Result<Option<Logged<'_>>> {
        let Some(header) = self.advance().map_err(|why| damaged(&self.name, self.start, why))? else { return Ok(None) };
        if header.kind == EventType::START_ENCRYPTION && !header.is_ignorable() {
            return Err(Kind::Log
                .error(format!("{} cannot be read", self.name))
                .cause("it is encrypted")
                .fix(READ_FROM_SERVER));
        }
        let event = Event { header, body: &self.event[Header::SIZE..] };
        let format = self.format.unwrap_or_default();
        Ok(Some(Logged { event, format, file: &self.name, start: self.start, end: self.end }))
    }

    fn advance(&mut self) -> Result<Option<Header>, String> {
        loop {
            if let Some(inner) = &mut self.inner {
                match inner.next(&mut self.event)? {
                    Some(header) => return Ok(Some(header)),
                    None => self.inner = None,
                }
            }
            self.start = self.end;
            let Some(header) = read_event(&mut self.input, &mut self.event)? else { return Ok(None) };
            self.end += u64::from(header.size);
            match self.format {
                _ if header.kind == EventType::FORMAT_DESCRIPTION => {
                    self.format =
                        Some(Format::parse(&header, &self.event[Header::SIZE..]).map_err(|why| why.to_string())?);
                }
                None => return Err("the file has no format description, which MySQL 5.0 and later write first".into()),
                Some(format) if format.has_checksums => {
                    let size = Event::checked_body(&self.event).map_err(|why| why.to_string())?.len();
                    self.event.truncate(Header::SIZE + size);
                }
                Some(_) => {}
            }
            if header.kind != EventType::TRANSACTION_PAYLOAD {
                return Ok(Some(header));
            }
            let mut body = io::Cursor::new(std::mem::take(&mut self.event));
            body.consume(Header::SIZE);
            self.inner = Some(InnerEvents::new(body)?);
        }
    }
}
