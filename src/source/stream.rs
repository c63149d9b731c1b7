//! A server's committed transactions from a bookmark on, each once.
//!
//! Reading may have to begin before the bookmark: to find the rows of prepared XA transactions, to learn the GTIDs
//! of a file position, or to reach an offset that the protocol cannot name. What lies before the bookmark is then
//! *replayed*: read, but not yielded.

use std::sync::Arc;
use std::time::Duration;

use super::cascades::Cascades;
use super::progress::{Progress, Rewind};
use super::replica::{Replica, visitor_id};
use super::snapshot::{Watermark, Watermarks};
use super::{Bookmark, Grouper, Place, Position, Server, Transaction, Xa, history, refusal};
use crate::binlog::Flavor;
use crate::config::{Config, SourceConfig, SpillConfig, Start, TableFilter};
use crate::error::{Error, Kind, Result};
use crate::runtime::Alarm;

pub enum Step {
    /// Pass it to `Stream::finish` once it has been handled.
    Transaction(Box<Transaction>),
    /// The server has nothing more to send.
    Heartbeat,
    /// No transaction ended: either events were passed over, or the wait ran out.
    Passed,
    Idle,
}

pub struct StreamOptions {
    pub source: Arc<SourceConfig>,
    pub spill: SpillConfig,
    pub server_id: u32,
}

impl StreamOptions {
    pub fn connector(config: &Config) -> Self {
        Self { source: config.source.clone(), spill: config.spill.clone(), server_id: config.server_id() }
    }

    /// For a look at the log that must not evict the connector.
    pub fn visitor(source: &Arc<SourceConfig>, spill: &SpillConfig) -> Self {
        Self { source: source.clone(), spill: spill.clone(), server_id: visitor_id() }
    }
}

pub struct Stream {
    options: StreamOptions,
    replica: Replica,
    grouper: Grouper,
    progress: Progress,
    watermarks: Watermarks,
    cascades: Option<Cascades>,
    /// Ends a wait early.
    pub interrupt: Arc<Alarm>,
    has_searched_all: bool,
    /// The last file in which a GTID came while the position had none.
    file_with_gtids: Option<Arc<str>>,
    needs_renewal: bool,
}

/// Starts reading at `from`. The server must have admitted the bookmark.
fn attach(
    mut server: Server,
    options: &StreamOptions,
    (from, rewind): (&Position, Rewind),
    bookmark: &Bookmark,
) -> Result<(Replica, Progress)> {
    if *from != bookmark.position {
        history::admit(&mut server, from)?;
    }
    let progress = Progress::new(&mut server, from, rewind, bookmark.clone())?;
    let replica = Replica::open(server, options.server_id, &progress.entry(), &options.spill)?;
    Ok((replica, progress))
}

impl Stream {
    /// Returns once the server has accepted the position.
    pub fn open(mut server: Server, options: StreamOptions, bookmark: &Bookmark) -> Result<Self> {
        let deleted_domains = history::admit(&mut server, &bookmark.position)?;
        let filter = TableFilter { ignores_case: server.ignores_case(), ..options.source.filter() };
        let from = bookmark.replay_from.as_ref().unwrap_or(&bookmark.position);
        let (replica, mut progress) = match attach(server, &options, (from, Rewind::IfUseful), bookmark) {
            // A forgotten XA transaction need not stop anything until it commits.
            Err(error) if error.kind() == Kind::Position && bookmark.replay_from.is_some() => {
                tracing::warn!("cannot read the prepared XA transactions again: {}", error.summary());
                let from = &bookmark.position;
                attach(Server::connect(&options.source)?, &options, (from, Rewind::IfUseful), &from.clone().into())?
            }
            attached => attached?,
        };
        progress.forget_once_caught_up(deleted_domains);
        Ok(Self {
            grouper: Grouper::new(filter, options.spill.clone()),
            options,
            replica,
            progress,
            watermarks: Watermarks::default(),
            cascades: None,
            interrupt: Arc::default(),
            has_searched_all: false,
            file_with_gtids: None,
            needs_renewal: false,
        })
    }

    /// Has each transaction name the tables that it may have changed through foreign keys. Call it before `next`.
    pub fn watch_cascades(&mut self) -> Result<()> {
        let cascades = Cascades::load(&mut Server::connect(&self.options.source)?, &self.options.source)?;
        self.grouper.watch(cascades.watch());
        self.cascades = Some(cascades);
        Ok(())
    }

    /// All that has been handled, for a read that must see it.
    pub fn low_watermark(&self) -> Watermark {
        self.watermarks.at(&self.bookmark().position, self.place())
    }

    pub fn bookmark(&self) -> &Bookmark {
        self.progress.bookmark()
    }

    /// How far this server's log has been read and handled.
    pub fn place(&self) -> &Place {
        self.progress.place()
    }

    /// Whether all has been handled that was logged when the connection was made.
    pub fn has_caught_up(&self) -> bool {
        self.progress.has_caught_up()
    }

    /// Waits at most `wait` for each event.
    pub fn next(&mut self, wait: Duration) -> Result<Step> {
        let is_between_groups = !self.progress.is_replaying() && self.grouper.open_since().is_none();
        if self.needs_renewal && is_between_groups && self.place().offset <= u32::MAX.into() {
            self.renew_connection()?;
        }
        // Returns now and then even inside an endless transaction, so that the caller can be stopped.
        for _ in 0..1024 {
            let logged = match self.replica.next_event(wait, Some(&self.interrupt)) {
                Ok(Some(logged)) => logged,
                Ok(None) => return Ok(Step::Idle),
                Err(error) if self.progress.is_replaying() && refusal::is_other_gtid_mode(&error) => {
                    return self.give_up_replay(error);
                }
                Err(error) => return Err(error),
            };
            match self.grouper.push(&logged)? {
                Some(transaction) => return self.sort(transaction),
                None if self.grouper.open_since().is_some() => {}
                None => {
                    self.progress.pass(&logged)?;
                    return Ok(if logged.event.header.kind.is_heartbeat() { Step::Heartbeat } else { Step::Passed });
                }
            }
        }
        Ok(Step::Passed)
    }

    fn sort(&mut self, mut transaction: Box<Transaction>) -> Result<Step> {
        if self.progress.has_handled(&transaction) || self.is_passed_incident(&transaction)? {
            self.progress.advance(&transaction, false);
            return Ok(Step::Passed);
        }
        if let Some(Xa::Unknown(xid)) = &transaction.xa {
            if !self.has_searched_all {
                self.has_searched_all = true;
                tracing::info!(
                    "XA transaction {xid} was prepared before the start; searching the older log for its rows"
                );
                return self.search_all().map(|()| Step::Passed);
            }
            let error = Kind::Log
                .error(format!(
                    "{}: XA transaction {xid} commits rows that are no longer in the log",
                    transaction.start
                ))
                .cause("it was prepared before the oldest file that the server has")
                .fix("pass it with `rowcast checkpoint skip`, then mend its tables with `rowcast repair`");
            transaction.fault = Some(error);
        }
        if let Some(cascades) = self.cascades.as_mut().filter(|_| !transaction.parent_events.is_empty())
            && cascades.follow(&transaction.parent_events, &transaction.start, &mut transaction.cascaded)?
        {
            self.grouper.watch(cascades.watch());
        }
        Ok(Step::Transaction(transaction))
    }

    /// MariaDB's incidents have no GTID, so it sends them even from the part of a file that it skips.
    fn is_passed_incident(&self, transaction: &Transaction) -> Result<bool> {
        let (Flavor::MariaDb, None, Some(_), Some(handled)) =
            (transaction.dialect.flavor, &transaction.gtid, &transaction.fault, &self.bookmark().position.gtids)
        else {
            return Ok(false);
        };
        let before = Server::connect(&self.options.source)?.gtids_at(&transaction.start)?;
        Ok(before.is_some_and(|before| !before.covers(handled)))
    }

    pub fn finish(&mut self, transaction: &Transaction) {
        self.progress.advance(transaction, true);
        if let Some(xa) = &transaction.xa {
            self.watermarks.note_xa(xa);
        }
        // GTIDs are being turned on. Each step begins a file, and only a new connection tells whether it was the last.
        let is_untracked = transaction.gtid.is_some() && self.bookmark().position.gtids.is_none();
        if is_untracked && self.file_with_gtids.as_ref() != Some(&transaction.start.file) {
            self.file_with_gtids = Some(transaction.start.file.clone());
            self.needs_renewal = true;
        }
    }

    /// Lets a finished transaction's memory serve the next.
    pub fn recycle(&mut self, transaction: Box<Transaction>) {
        self.grouper.recycle(transaction);
    }

    fn search_all(&mut self) -> Result<()> {
        self.replica.hang_up();
        let earliest = Server::connect(&self.options.source)?.locate(&Start::Earliest)?;
        self.reconnect(Some(&earliest), Rewind::IfUseful)?;
        self.grouper.forget_prepared();
        Ok(())
    }

    /// After gtid_mode has changed, the server refuses the part of the log that precedes the bookmark.
    fn give_up_replay(&mut self, refusal: Error) -> Result<Step> {
        let position = &self.bookmark().position;
        if position.gtids.is_none() && position.place.offset > u32::MAX.into() {
            return Err(refusal);
        }
        self.reconnect(None, Rewind::Never)?;
        self.progress.give_up_replay();
        self.grouper.forget_prepared();
        Ok(Step::Passed)
    }

    fn renew_connection(&mut self) -> Result<()> {
        self.needs_renewal = false;
        let earlier = self.reconnect(None, Rewind::IfUseful)?;
        self.progress.keep_prepared_of(earlier);
        Ok(())
    }

    /// Reads from the bookmark, unless `from` is given. Returns the progress that it replaces.
    fn reconnect(&mut self, from: Option<&Position>, rewind: Rewind) -> Result<Progress> {
        self.replica.hang_up();
        let mut server = Server::connect(&self.options.source)?;
        let bookmark = self.bookmark();
        let deleted_domains = history::admit(&mut server, &bookmark.position)?;
        let from = from.unwrap_or(&bookmark.position);
        let (replica, mut progress) = attach(server, &self.options, (from, rewind), bookmark)?;
        progress.forget_once_caught_up(deleted_domains);
        self.replica = replica;
        Ok(std::mem::replace(&mut self.progress, progress))
    }
}
