//! Servers log a transaction before SELECT can see it. This waits out that gap.
//!
//! MariaDB tells how far its commits have come in `Binlog_snapshot_file` and `Binlog_snapshot_position`. But the
//! file's name changes when the log rotates, while commits in the old file, and their offsets, are still to come.
//! Those have all been made once the log holds a checkpoint event that names a later file. So the two values are
//! believed only if they were read after such an event for their own file.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::binlog::{Cursor, EventType, Flavor, GtidSet, Xid};
use crate::error::{Kind, Result};
use crate::runtime::locked;
use crate::source::replica::Replica;
use crate::source::{Identity, Place, Position, Server, Xa};

/// The head of a MariaDB file before which every transaction is known to have committed. Readers share it.
#[derive(Debug, Clone, Default)]
struct SettledLog(Arc<Mutex<Place>>);

/// All that the stream has published.
#[derive(Debug, Clone)]
pub struct Watermark {
    /// Whose log the stream reads.
    server: Identity,
    gtids: Option<GtidSet>,
    place: Place,
    xa_commits: VecDeque<Xid>,
    settled: SettledLog,
}

/// What a stream must remember to make its watermarks.
#[derive(Default)]
pub struct Watermarks {
    /// The latest XA commits, which MariaDB counts as done a moment before they are.
    xa_commits: VecDeque<Xid>,
    settled: SettledLog,
}

impl Watermarks {
    const REMEMBERED_XA_COMMITS: usize = 64;

    pub fn note_xa(&mut self, xa: &Xa) {
        match xa {
            Xa::Prepared(xid) => self.xa_commits.retain(|earlier| earlier != xid),
            Xa::Decided(xid) | Xa::Unknown(xid) => self.xa_commits.push_front(xid.clone()),
        }
        self.xa_commits.truncate(Self::REMEMBERED_XA_COMMITS);
    }

    pub fn at(&self, handled: &Position, place: &Place) -> Watermark {
        Watermark {
            server: handled.writer.clone(),
            gtids: handled.gtids.clone(),
            place: place.clone(),
            xa_commits: self.xa_commits.clone(),
            settled: self.settled.clone(),
        }
    }
}

impl Watermark {
    /// Places in two servers' logs cannot be compared. Starting over puts the stream on the new server too.
    fn require_same(&self, server: &Server) -> Result<()> {
        if self.server == server.identity() {
            return Ok(());
        }
        Err(Kind::Database
            .error("the copy has reached another server than the stream")
            .fix("source.url must lead to one server at a time, not to a pool"))
    }

    pub(super) fn log_end(&self, server: &mut Server) -> Result<Place> {
        self.require_same(server)?;
        server.log_end()
    }

    /// False if the caller gave up first.
    pub(super) fn await_visible(&self, server: &mut Server, is_abandoned: impl Fn() -> bool) -> Result<bool> {
        self.require_same(server)?;
        let began = Instant::now();
        let mut has_warned = false;
        let mut checkpoints = None;
        while !self.is_visible(server, &mut checkpoints)? {
            if is_abandoned() {
                return Ok(false);
            }
            if began.elapsed() > Duration::from_secs(10) && !has_warned {
                has_warned = true;
                tracing::warn!(
                    "the copy waits for transactions before {} that are logged but not yet committed",
                    self.place
                );
            }
            std::thread::sleep((began.elapsed() / 8).clamp(Duration::from_micros(200), Duration::from_millis(50)));
        }
        Ok(true)
    }

    fn is_visible(&self, server: &mut Server, checkpoints: &mut Option<Replica>) -> Result<bool> {
        match (server.flavor, &self.gtids) {
            (Flavor::MySql, Some(gtids)) => Ok(server.gtids()?.covers(gtids)),
            // A transaction is counted from just before it is logged until it has committed.
            (Flavor::MySql, None) => {
                let [_, count] =
                    server.connection.query_row("SHOW GLOBAL STATUS LIKE 'Ongoing_anonymous_transaction_count'")?;
                // While GTIDs are being turned on, some transactions have one.
                Ok(count == "0" && server.connection.query_row("SELECT @@global.gtid_owned")? == [""])
            }
            (Flavor::MariaDb, _) => Ok(self.has_mariadb_committed(server, checkpoints)? && !self.awaits_xa(server)?),
        }
    }

    fn has_mariadb_committed(&self, server: &mut Server, checkpoints: &mut Option<Replica>) -> Result<bool> {
        let settled = locked(&self.settled.0).clone();
        if settled > self.place {
            return Ok(true);
        }
        let committed = committed_until(server)?;
        if committed.file == settled.file {
            return Ok(committed >= self.place);
        }
        let checkpoints = match checkpoints {
            Some(open) => open,
            None => checkpoints.insert(Replica::visit(Server::connect(&server.connection.config)?, &committed.file)?),
        };
        if let Some(head) = next_checkpoint(checkpoints, &settled)? {
            let mut shared = locked(&self.settled.0);
            *shared = head.max(shared.clone());
        }
        Ok(false)
    }

    fn awaits_xa(&self, server: &mut Server) -> Result<bool> {
        if self.xa_commits.is_empty() {
            return Ok(false);
        }
        let sizes_and_text = |xid: &Xid| {
            let data = [xid.global.as_slice(), xid.branch.as_slice()].concat();
            [
                xid.format.to_string(),
                xid.global.len().to_string(),
                xid.branch.len().to_string(),
                String::from_utf8_lossy(&data).into_owned(),
            ]
        };
        let prepared = server.connection.query("XA RECOVER", &[])?;
        Ok(self.xa_commits.iter().any(|xid| prepared.iter().any(|row| *row == sizes_and_text(xid))))
    }
}

/// The head of the file that the next checkpoint event names, if that follows `settled`. Reads for a moment only.
fn next_checkpoint(log: &mut Replica, settled: &Place) -> Result<Option<Place>> {
    let began = Instant::now();
    let patience = Duration::from_millis(100);
    while began.elapsed() < patience {
        let Some(logged) = log.next_event(patience, None)? else { break };
        if logged.event.header.kind == EventType::MARIADB_CHECKPOINT {
            let name = Cursor::new(logged.event.body).prefixed(4).map_err(|why| logged.damaged(why))?;
            let head = Place::new(String::from_utf8_lossy(name), 0);
            if head > *settled {
                return Ok(Some(head));
            }
        }
    }
    Ok(None)
}

fn committed_until(server: &mut Server) -> Result<Place> {
    let rows = server.connection.query("SHOW STATUS LIKE 'Binlog_snapshot_%'", &[])?;
    let value = |suffix: &str| rows.iter().find(|row| row[0].ends_with(suffix)).and_then(|row| row.get(1));
    let offset = value("position").and_then(|offset| offset.parse().ok()).unwrap_or(0);
    Ok(Place::new(value("file").map_or("", String::as_str), offset))
}
