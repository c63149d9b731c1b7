//! Servers log a transaction before SELECT can see it. This waits out that gap.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::binlog::{Flavor, GtidSet, Xid};
use crate::error::{Kind, Result};
use crate::source::{Place, Server};

/// All that the stream has published.
#[derive(Debug, Clone)]
pub struct Watermark {
    /// Whose log the stream reads.
    pub server: Option<Arc<str>>,
    pub gtids: Option<GtidSet>,
    pub place: Place,
    /// The latest XA commits, which MariaDB counts as done a moment before they are.
    pub xa_commits: Vec<Xid>,
}

impl Watermark {
    /// Places in two servers' logs cannot be compared. Starting over puts the stream on the new server too.
    fn require_same(&self, server: &Server) -> Result<()> {
        if self.server == Some(server.identity()) {
            return Ok(());
        }
        Err(Kind::Database
            .error("the copy has reached another server than the stream")
            .fix("source.url must lead to one server at a time, not to a pool"))
    }

    pub(super) fn log_end(&self, server: &mut Server) -> Result<Place> {
        self.require_same(server).and_then(|()| server.log_end())
    }

    /// False if the caller gave up first.
    pub(super) fn await_visible(&self, server: &mut Server, is_abandoned: impl Fn() -> bool) -> Result<bool> {
        self.require_same(server)?;
        let (began, mut has_warned) = (Instant::now(), false);
        while !self.is_visible(server)? {
            if is_abandoned() {
                return Ok(false);
            }
            if began.elapsed() > Duration::from_secs(10) && !std::mem::replace(&mut has_warned, true) {
                tracing::warn!(
                    "the copy waits for transactions before {} that are logged but not yet committed",
                    self.place
                );
            }
            std::thread::sleep((began.elapsed() / 8).clamp(Duration::from_micros(200), Duration::from_millis(50)));
        }
        Ok(true)
    }

    fn is_visible(&self, server: &mut Server) -> Result<bool> {
        match (server.flavor, &self.gtids) {
            (Flavor::MySql, Some(gtids)) => Ok(server.gtids()?.covers(gtids)),
            // A transaction is counted from just before it is logged until it has committed.
            (Flavor::MySql, None) => {
                let [_, count] =
                    server.connection.query_row("SHOW GLOBAL STATUS LIKE 'Ongoing_anonymous_transaction_count'")?;
                // While GTIDs are being turned on, some transactions have one.
                Ok(count == "0" && server.connection.query_row("SELECT @@global.gtid_owned")? == [""])
            }
            (Flavor::MariaDb, _) => Ok(committed_until(server)? >= self.place && !self.awaits_xa(server)?),
        }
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

fn committed_until(server: &mut Server) -> Result<Place> {
    let rows = server.connection.query("SHOW STATUS LIKE 'Binlog_snapshot_%'", &[])?;
    let value = |suffix: &str| rows.iter().find(|row| row[0].ends_with(suffix)).and_then(|row| row.get(1));
    let offset = value("position").and_then(|offset| offset.parse().ok()).unwrap_or(0);
    Ok(Place::new(value("file").map_or("", String::as_str), offset))
}
