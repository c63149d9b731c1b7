//! Events from a live server. This wraps mysql_async's stream, and makes up for what that leaves unchecked.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::task::Poll;
use std::time::{Duration, Instant};

use foldhash::HashSet;
use futures_util::{FutureExt, StreamExt};
use mysql_async::binlog::events::Event as RawEvent;
use mysql_async::{BinlogStream, BinlogStreamRequest, GnoInterval, Sid};
use tokio::sync::Notify;

use super::feed::{Logged, damaged};
use super::refusal::{self, Attempt};
use super::{Connection, Place, Server};
use crate::binlog::compression::Payload;
use crate::binlog::{EventType, Flavor, Format, GtidSet, Header, MapDialect, Parsed, Rotate, TableId, malformed};
use crate::config::SourceConfig;
use crate::error::{Kind, Result};
use crate::runtime::{block_on_within, catch_panic, now_micros};

const HEARTBEAT_PERIOD: Duration = Duration::from_millis(200);

/// The crate keeps a copy of every table map until the log rotates.
const MAX_KEPT_MAP_BYTES: usize = 8 << 20;
const KEPT_MAP_OVERHEAD: usize = 400;

pub enum Entry<'a> {
    After(&'a GtidSet),
    At(&'a Place),
}

pub struct Replica {
    /// `None` once it has hung up.
    stream: Option<BinlogStream>,
    config: Arc<SourceConfig>,
    server_id: u32,
    raw: Option<RawEvent>,
    format: Format,
    file: Arc<str>,
    start: u64,
    end: u64,
    /// What is still to come of a compressed transaction. The crate drops one in silence if it cannot inflate it.
    inner_bytes_left: u64,
    silent_since: Option<Instant>,
    kept_maps: HashSet<TableId>,
    kept_map_bytes: usize,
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
        Self::open(server, visitor_id(), &Entry::At(&Place::new(file.clone(), Place::FIRST_EVENT)))
    }

    pub fn open(server: Server, server_id: u32, entry: &Entry<'_>) -> Result<Self> {
        let Server { mut connection, flavor, .. } = server;
        let period = HEARTBEAT_PERIOD.as_nanos();
        let mut settings = format!(
            "SET @master_heartbeat_period = {period}, @source_heartbeat_period = {period}, @mariadb_slave_capability = 4"
        );
        let mut request = BinlogStreamRequest::new(server_id).with_pos(Place::FIRST_EVENT);
        match *entry {
            Entry::At(place) => request = request.with_filename(place.file.as_bytes()).with_pos(place.offset),
            Entry::After(gtids) if flavor == Flavor::MySql => request = request.with_gtid().with_gtid_set(sids(gtids)?),
            Entry::After(gtids) => settings += &format!(", @slave_connect_state = '{gtids}'"),
        }
        connection.query(&settings, &[])?;
        let mut replica = Self {
            config: connection.config.clone(),
            stream: Some(connection.into_log(request)?),
            server_id,
            raw: None,
            format: Format { dialect: MapDialect::of(flavor), ..Format::default() },
            file: "".into(),
            start: 0,
            end: 0,
            inner_bytes_left: 0,
            silent_since: None,
            kept_maps: HashSet::default(),
            kept_map_bytes: 0,
        };
        // A server answers with the name of a file, or refuses.
        while replica.next_event(Duration::from_secs(1), &Notify::new())?.is_none() {
            if flavor == Flavor::MariaDb {
                end_evicted_readers(&replica.config)?;
            }
        }
        Ok(replica)
    }

    /// Call it before opening a successor, which the server would keep waiting for this one.
    pub fn hang_up(&mut self) {
        self.stream = None;
    }

    /// Whether it is time for a new connection, which is the only way to empty the crate's store of maps.
    pub fn is_bloated(&self) -> bool {
        self.kept_map_bytes > MAX_KEPT_MAP_BYTES
    }

    /// `None` if nothing came within `wait`, or `interrupt` was notified.
    pub fn next_event(&mut self, wait: Duration, interrupt: &Notify) -> Result<Option<Logged<'_>>> {
        let Some(raw) = self.receive(wait, interrupt)? else { return Ok(None) };
        let own = raw.header();
        let header = Header {
            timestamp: own.timestamp(),
            kind: EventType(own.event_type_raw()),
            server_id: own.server_id(),
            size: own.event_size(),
            end_position: own.log_pos(),
            flags: own.flags_raw(),
        };
        self.admit(&header, &raw).map_err(|why| damaged(&self.file, self.start, why))?;
        let event = crate::binlog::Event { header, body: self.raw.insert(raw).data() };
        Ok(Some(Logged { event, format: self.format, file: &self.file, start: self.start, end: self.end }))
    }

    fn receive(&mut self, wait: Duration, interrupt: &Notify) -> Result<Option<RawEvent>> {
        self.raw = None;
        let stream = self.stream.as_mut().ok_or_else(|| refusal::unreachable(&self.config, "it has been closed"))?;
        // The crate panics on an event whose size is not the one in its header.
        let mut next = poll_fn(|context| match catch_panic(|| stream.poll_next_unpin(context)) {
            Some(polled) => polled.map(Ok),
            None => Poll::Ready(Err(damaged(&self.file, self.end, "its size is not the one that it claims"))),
        });
        let mut received = (&mut next).now_or_never();
        if received.is_none() && !wait.is_zero() {
            let silent_since = *self.silent_since.get_or_insert_with(Instant::now);
            let either = async {
                tokio::select! {
                    biased;
                    event = next => Some(event),
                    () = interrupt.notified() => None,
                }
            };
            received = block_on_within(wait, either).flatten();
            if received.is_none() && silent_since.elapsed() > self.config.timeout() {
                return refusal::settle(None, &self.config, Attempt::Follow);
            }
        }
        match received.transpose()? {
            None => Ok(None),
            Some(None) => Err(refusal::unreachable(&self.config, "the server ended the stream")),
            Some(Some(Err(error))) => {
                let error = refusal::explain(&error, &self.config, Attempt::Follow);
                Err(if error.kind() == Kind::Setup {
                    error.at(format_args!("server id {}", self.server_id))
                } else {
                    error
                })
            }
            Some(Some(Ok(raw))) => {
                self.silent_since = None;
                Ok(Some(raw))
            }
        }
    }

    /// Verifies an event, and works out its place.
    fn admit(&mut self, header: &Header, raw: &RawEvent) -> Parsed<()> {
        let body = raw.data();
        if header.kind == EventType::TABLE_MAP && self.kept_maps.insert(TableId::split(body, &self.format)?.0) {
            self.kept_map_bytes += body.len() + KEPT_MAP_OVERHEAD;
        }
        if self.inner_bytes_left > 0 {
            let left =
                self.inner_bytes_left.checked_sub(header.size.into()).filter(|_| header.kind.can_be_compressed());
            self.inner_bytes_left = left.ok_or_else(|| malformed("its compressed transaction is damaged"))?;
            return Ok(());
        }
        self.locate(header);
        let stripped = header.body_size() - body.len();
        match (header.kind, raw.checksum()) {
            (EventType::FORMAT_DESCRIPTION, checksum) => {
                let algorithm = raw.footer().get_checksum_alg().ok().flatten().map_or(255, |algorithm| algorithm as u8);
                let footer = [&[algorithm][..], &checksum.unwrap_or_default()].concat();
                self.format = Format::parse(header, &[body, &footer[..stripped]].concat())?;
            }
            (_, Some(checksum)) if stripped == checksum.len() => header.verify(body, checksum)?,
            _ => {}
        }
        match header.kind {
            EventType::ROTATE => {
                // Before the first format description, the crate cannot know whether a checksum follows.
                let rotate =
                    Rotate::parse(if stripped == 0 { header.strip_checksum(body).unwrap_or(body) } else { body })?;
                self.file = rotate.file.into();
                self.start = rotate.offset;
                self.end = rotate.offset;
            }
            EventType::TRANSACTION_PAYLOAD => self.inner_bytes_left = Payload::parse(body)?.plain_size,
            _ => {}
        }
        Ok(())
    }

    /// Headers hold 32 bits of the offset, and in some events none.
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
