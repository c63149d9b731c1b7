//! Verified events from a live server, each with its place in the log.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use mysql_common::packets::binlog_request::BinlogRequest;
use mysql_common::packets::{GnoInterval, Sid};

use super::feed::{Logged, damaged};
use super::payload::{Collector, InnerEvents};
use super::refusal::{self, Attempt};
use super::wire::{Fault, Packets};
use super::{Connection, Place, Server, spool};
use crate::binlog::{Event, EventType, Flavor, Format, GtidSet, Header, MapDialect, Parsed, Rotate};
use crate::config::{SourceConfig, SpillConfig};
use crate::error::{Error, Kind, Result};
use crate::runtime::{Alarm, now_micros};

const HEARTBEAT_PERIOD: Duration = Duration::from_millis(200);

/// The first byte of a packet that holds an event, and of the one that ends the stream.
const EVENT: u8 = 0x00;
const END: u8 = 0xfe;

pub enum Entry<'a> {
    After(&'a GtidSet),
    At(&'a Place),
}

pub struct Replica {
    input: Input,
    reading: Reading,
}

/// Where the events' bytes come from.
struct Input {
    /// `None` once it has hung up.
    packets: Option<Packets>,
    config: Arc<SourceConfig>,
    spill: SpillConfig,
    server_id: u32,
    /// What is still to come of a compressed transaction.
    inner: Option<InnerEvents>,
    inner_event: Vec<u8>,
}

/// Where the latest event lies, and how its file is written.
struct Reading {
    format: Format,
    file: Arc<str>,
    start: u64,
    end: u64,
}

fn sids(gtids: &GtidSet) -> Result<Vec<Sid<'static>>> {
    let sid = |(origin, intervals): (&crate::binlog::Origin, &[(u64, u64)])| {
        let sid: Sid<'static> = format!("{origin}:1")
            .parse()
            .map_err(|why| Kind::Position.error(format!("{origin} is no valid GTID source")).cause(why))?;
        Ok(sid.with_intervals(intervals.iter().map(|&(first, last)| GnoInterval::new(first, last + 1)).collect()))
    };
    gtids.origins().map(sid).collect()
}

/// MariaDB keeps a reader waiting until the one that it evicts has ended. That one cannot end while it is stuck
/// writing to a process that is paused or gone, which may last as long as `net_write_timeout`.
fn end_evicted_readers(config: &Arc<SourceConfig>) -> Result<()> {
    const STUCK: &str = "SELECT ID FROM information_schema.PROCESSLIST \
        WHERE USER = ? AND COMMAND = 'Killed' AND STATE = 'Writing to net' AND INFO IS NULL";
    let mut connection = Connection::open(config)?;
    for id in connection.query(STUCK, &[&config.user()])?.concat().iter().filter_map(|id| id.parse::<u64>().ok()) {
        tracing::info!("ending connection {id}, an earlier reader that the server is stuck writing to");
        let _may_have_ended = connection.query(&format!("KILL CONNECTION {id}"), &[]);
    }
    Ok(())
}

/// For a look at the log that must not evict the connector, nor another visitor.
pub fn visitor_id() -> u32 {
    static VISITS: AtomicU32 = AtomicU32::new(0);
    let unique = format!("{} {} {}", std::process::id(), now_micros(), VISITS.fetch_add(1, Relaxed));
    crc32fast::hash(unique.as_bytes()) | 1 << 31
}

impl Replica {
    /// Reads from the head of a file.
    pub fn visit(server: Server, file: &Arc<str>) -> Result<Self> {
        let head = Place::new(file.clone(), Place::FIRST_EVENT);
        Self::open(server, visitor_id(), &Entry::At(&head), &SpillConfig::default())
    }

    pub fn open(server: Server, server_id: u32, entry: &Entry<'_>, spill: &SpillConfig) -> Result<Self> {
        let Server { mut connection, flavor, .. } = server;
        let period = HEARTBEAT_PERIOD.as_nanos();
        let mut settings = format!(
            "SET @master_heartbeat_period = {period}, @source_heartbeat_period = {period}, \
            @mariadb_slave_capability = 4, @master_binlog_checksum = 'ALL'"
        );
        let mut request = BinlogRequest::new(server_id).with_pos(Place::FIRST_EVENT);
        match *entry {
            Entry::At(place) => request = request.with_filename(place.file.as_bytes()).with_pos(place.offset),
            Entry::After(gtids) if flavor == Flavor::MySql => {
                request = request.with_use_gtid(true).with_sids(sids(gtids)?)
            }
            Entry::After(gtids) => settings += &format!(", @slave_connect_state = '{gtids}'"),
        }
        connection.query(&settings, &[])?;
        let format = Format { dialect: MapDialect::of(flavor), ..Format::default() };
        let input = Input {
            config: connection.config.clone(),
            packets: Some(connection.into_log(&request)?),
            spill: spill.clone(),
            server_id,
            inner: None,
            inner_event: Vec::new(),
        };
        let mut replica = Self { input, reading: Reading { format, file: "".into(), start: 0, end: 0 } };
        // A server answers with the name of a file, or refuses.
        while replica.next_event(Duration::from_secs(1), None)?.is_none() {
            if flavor == Flavor::MariaDb {
                end_evicted_readers(&replica.input.config)?;
            }
        }
        Ok(replica)
    }

    /// Call it before opening a successor, which the server would keep waiting for this one.
    pub fn hang_up(&mut self) {
        self.input.packets = None;
        self.input.inner = None;
    }

    /// `None` if nothing came within `wait`, or the alarm rang.
    #[inline(always)]
    pub fn next_event(&mut self, wait: Duration, alarm: Option<&Alarm>) -> Result<Option<Logged<'_>>> {
        let Self { input, reading } = self;
        let event = if input.take_ordinary() {
            reading.admit_ordinary(input.taken()).map_err(|why| reading.damaged(why))?
        } else {
            let Some(event) = input.await_any_event(reading, wait, alarm)? else { return Ok(None) };
            event
        };
        Ok(Some(Logged { event, format: reading.format, file: &reading.file, start: reading.start, end: reading.end }))
    }
}

impl Input {
    /// Whether the next event has come, and changes nothing about how those after it are read. Nearly every one is such.
    #[inline(always)]
    fn take_ordinary(&mut self) -> bool {
        let is_ordinary =
            |packet: &[u8]| matches!(*packet, [EVENT, _, _, _, _, kind, ..] if !EventType(kind).is_framing());
        self.inner.is_none() && self.packets.as_mut().is_some_and(|packets| packets.take_if(is_ordinary))
    }

    #[inline(always)]
    fn taken(&self) -> &[u8] {
        self.packets.as_ref().and_then(|packets| packets.current().get(size_of_val(&EVENT)..)).unwrap_or_default()
    }

    #[inline(never)]
    fn await_any_event(
        &mut self,
        reading: &mut Reading,
        wait: Duration,
        alarm: Option<&Alarm>,
    ) -> Result<Option<Event<'_>>> {
        let Self { packets, config, spill, server_id, inner, inner_event } = self;
        if let Some(events) = inner {
            match events.next(inner_event).map_err(|why| reading.damaged(why))? {
                Some(header) => return Ok(Some(Event { header, body: &inner_event[Header::SIZE..] })),
                None => *inner = None,
            }
            inner_event.shrink_to(1 << 20);
        }
        let explain = |fault| explain(&fault, config, *server_id);
        let packets = packets.as_mut().ok_or_else(|| refusal::unreachable(config, "it has been closed"))?;
        if !packets.await_next(wait, alarm).map_err(explain)? {
            return Ok(None);
        }
        if let Some(header) = large_payload(packets) {
            reading.locate(&header);
            let mut collector = Collector::new(&header, reading.format.has_checksums, spill);
            let mut marker = size_of_val(&EVENT);
            packets.read_in_pieces(|piece| collector.add(&piece[std::mem::take(&mut marker)..])).map_err(explain)?;
            collector.verify(&header).map_err(|why| reading.damaged(why))?;
            let body = collector.into_body().map_err(|error| spool::failure(spill, &error))?;
            *inner = Some(InnerEvents::new(body).map_err(|why| reading.damaged(why))?);
            return Ok(Some(Event { header, body: &[] }));
        }
        let event = match packets.read().map_err(explain)? {
            [EVENT, bytes @ ..] => reading.admit(bytes).map_err(|why| reading.damaged(why))?,
            [END, ..] => return Err(refusal::unreachable(config, "the server ended the stream")),
            packet => return Err(explain(Fault::of_packet(packet))),
        };
        if event.header.kind == EventType::TRANSACTION_PAYLOAD {
            let body = io::Cursor::new(event.body.to_vec());
            *inner = Some(InnerEvents::new(body).map_err(|why| reading.damaged(why))?);
        }
        Ok(Some(event))
    }
}

#[cold]
fn explain(fault: &Fault, config: &SourceConfig, server_id: u32) -> Error {
    let error = refusal::explain(fault, config, Attempt::Follow);
    if error.kind() == Kind::Setup { error.at(format_args!("server id {server_id}")) } else { error }
}

/// The header of the next event, if that is a compressed transaction that does not fit the buffer.
#[inline]
fn large_payload(packets: &Packets) -> Option<Header> {
    let [EVENT, bytes @ ..] = packets.head_of_large()? else { return None };
    Header::parse(bytes).ok().filter(|header| header.kind == EventType::TRANSACTION_PAYLOAD)
}

impl Reading {
    fn damaged(&self, why: impl std::fmt::Display) -> Error {
        damaged(&self.file, self.start, why)
    }

    /// Verifies an event, and works out its place.
    fn admit<'a>(&mut self, bytes: &'a [u8]) -> Parsed<Event<'a>> {
        let mut event = self.parse_and_locate(bytes)?;
        if event.header.kind == EventType::FORMAT_DESCRIPTION {
            self.format = Format::parse(&event.header, event.body)?;
        } else if self.format.has_checksums {
            event.body = Event::checked_body(bytes)?;
        }
        if event.header.kind == EventType::ROTATE {
            if !self.format.has_checksums {
                // Before the first format description, nothing says whether a checksum follows.
                event.body = Event::checked_body(bytes).unwrap_or(event.body);
            }
            let rotate = Rotate::parse(event.body)?;
            self.file = rotate.file.into();
            self.start = rotate.offset;
            self.end = rotate.offset;
        }
        Ok(event)
    }

    #[inline(always)]
    fn admit_ordinary<'a>(&mut self, bytes: &'a [u8]) -> Parsed<Event<'a>> {
        let mut event = self.parse_and_locate(bytes)?;
        if self.format.has_checksums {
            event.body = Event::checked_body(bytes)?;
        }
        Ok(event)
    }

    #[inline(always)]
    fn parse_and_locate<'a>(&mut self, bytes: &'a [u8]) -> Parsed<Event<'a>> {
        self.start = self.end;
        let event = Event::parse(bytes)?;
        self.locate(&event.header);
        Ok(event)
    }

    /// Headers hold 32 bits of the offset, and in some events none.
    #[inline(always)]
    fn locate(&mut self, header: &Header) {
        let is_in_file = !header.is_artificial() && !header.kind.is_heartbeat();
        let ahead = header.end_position.wrapping_sub(self.end as u32);
        let size = if is_in_file { header.size.into() } else { 0 };
        match header.end_position {
            0 if header.kind == EventType::FORMAT_DESCRIPTION => return self.start = self.end,
            0 => self.end += size,
            // A small step back is a file's head, sent again. Only a large one is the offset passing 4 GiB.
            position if position < self.end as u32 && ahead > 1 << 31 => return self.start = self.end,
            _ => self.end += u64::from(ahead),
        }
        self.start = self.end.saturating_sub(size);
    }
}
