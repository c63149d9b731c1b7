//! How far a stream has read and how far it has handled, which differ while it replays.

use std::sync::Arc;

use super::feed::Logged;
use super::replica::Entry;
use super::{Bookmark, Place, Position, Server, Transaction, Xa};
use crate::binlog::{EventType, Flavor, Gtid, GtidSet, Xid};
use crate::error::Result;

pub struct Progress {
    bookmark: Bookmark,
    /// The end of the last group read, whether replayed or not.
    cursor: Position,
    is_replaying: bool,
    /// Where the log ended when the connection was made.
    horizon: Place,
    /// The last other file that was compared with it, and whether that is the later one. Comparing files is slow.
    compared_file: Option<(Arc<str>, bool)>,
    has_caught_up: bool,
    gtids_before_the_log: Option<GtidSet>,
    /// Each undecided XA transaction, and the position before it.
    prepared: Vec<(Xid, Position)>,
    deleted_domains: Option<GtidSet>,
}

/// Where in its file to enter the log, if it is not entered by GTID.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rewind {
    /// To the head of the file, if that tells more about the position.
    IfUseful,
    Never,
}

impl Progress {
    pub fn new(server: &mut Server, from: &Position, rewind: Rewind, mut bookmark: Bookmark) -> Result<Self> {
        let identity = server.identity();
        let by_gtid = from.gtids.is_some() && server.has_gtids();
        let mut cursor = Position { writer: identity.clone(), ..from.clone() };
        if by_gtid {
            cursor.place = Place::default();
            cursor.file_created = None;
        } else {
            cursor.gtids = None;
            let tells_more = server.has_gtids() || from.file_created.is_none();
            if (rewind == Rewind::IfUseful && tells_more) || from.place.offset > u32::MAX.into() {
                cursor.place.offset = Place::FIRST_EVENT;
            }
        }
        let is_replaying = *from != bookmark.position || !by_gtid;
        let handled = &mut bookmark.position;
        if !server.has_gtids() {
            handled.gtids = None;
        }
        if handled.gtids.is_some() && handled.writer.is_known() && !handled.writer.is(&identity) {
            *handled = Position { gtids: handled.gtids.take(), ..Position::default() };
        }
        handled.writer = identity;
        let horizon = server.log_end()?;
        let gtids_before_the_log = server.gtids_before_the_log()?;
        Ok(Self {
            has_caught_up: cursor.place >= horizon,
            bookmark,
            cursor,
            is_replaying,
            horizon,
            compared_file: None,
            gtids_before_the_log,
            prepared: Vec::new(),
            deleted_domains: None,
        })
    }

    /// MariaDB serves a file only to a position that has all the domains which the file's head lists.
    pub fn forget_once_caught_up(&mut self, deleted_domains: GtidSet) {
        self.deleted_domains = Some(deleted_domains);
    }

    pub fn entry(&self) -> Entry<'_> {
        self.cursor.gtids.as_ref().map_or(Entry::At(&self.cursor.place), Entry::After)
    }

    pub fn bookmark(&self) -> &Bookmark {
        &self.bookmark
    }

    pub fn place(&self) -> &Place {
        &self.cursor.place
    }

    pub fn has_caught_up(&self) -> bool {
        self.has_caught_up
    }

    pub fn is_replaying(&self) -> bool {
        self.is_replaying
    }

    pub fn give_up_replay(&mut self) {
        self.bookmark.replay_from = None;
        self.is_replaying = false;
    }

    pub fn keep_prepared_of(&mut self, earlier: Self) {
        self.prepared = earlier.prepared;
    }

    pub fn has_handled(&self, transaction: &Transaction) -> bool {
        let handled = &self.bookmark.position;
        match (&transaction.gtid, &handled.gtids) {
            // Outside a replay MariaDB itself knows best, since its sequence numbers need not rise.
            (Some(gtid), Some(gtids)) => (self.is_replaying || matches!(gtid, Gtid::MySql(..))) && gtids.contains(gtid),
            _ => Place::new(transaction.start.file.clone(), transaction.end) <= handled.place,
        }
    }

    pub fn advance(&mut self, transaction: &Transaction, is_new: bool) {
        if let Some(Xa::Prepared(xid) | Xa::Decided(xid)) = &transaction.xa {
            self.prepared.retain(|(prepared, _)| prepared != xid);
        }
        if let Some(Xa::Prepared(xid)) = &transaction.xa {
            self.prepared.push((xid.clone(), Position { place: transaction.start.clone(), ..self.cursor.clone() }));
        }
        if is_new && self.bookmark.position.gtids.is_none() {
            self.bookmark.position.gtids.clone_from(&self.cursor.gtids);
        }
        let handled = is_new.then_some(&mut self.bookmark.position);
        for position in [&mut self.cursor].into_iter().chain(handled) {
            match (&transaction.gtid, &mut position.gtids) {
                (Some(gtid), Some(gtids)) => gtids.add(gtid),
                // GTIDs were turned off, so they no longer tell the position.
                (None, _) if is_new && transaction.dialect.flavor == Flavor::MySql => position.gtids = None,
                _ => {}
            }
            position.place.move_to(&transaction.start.file, transaction.end);
        }
        if is_new {
            self.bookmark.position.file_created = self.cursor.file_created;
            if self.bookmark.replay_from.is_none() {
                self.bookmark.replay_from = self.prepared.first().map(|(_, before)| before.clone());
            }
        }
        self.settle();
    }

    /// An event between groups.
    pub fn pass(&mut self, logged: &Logged<'_>) -> Result<()> {
        let header = logged.event.header;
        if self.cursor.place.file != *logged.file {
            self.cursor.file_created = None;
        }
        self.cursor.place = Place::new(logged.file.clone(), logged.end);
        if header.kind == EventType::FORMAT_DESCRIPTION {
            self.cursor.file_created = Some(header.timestamp);
        }
        if let (true, None, Some(before)) = (header.kind.lists_gtids(), &self.cursor.gtids, &self.gtids_before_the_log)
        {
            let gtids =
                self.cursor.gtids.insert(GtidSet::parse_event(&logged.event).map_err(|why| logged.damaged(why))?);
            gtids.extend(before);
        }
        // Once the log has been followed into a new file, a domain that its head does not list has been deleted.
        if header.kind == EventType::MARIADB_GTID_LIST
            && !header.is_artificial()
            && logged.file != &self.horizon.file
            && self.cursor.place > self.horizon
        {
            let listed = GtidSet::parse_event(&logged.event).map_err(|why| logged.damaged(why))?;
            for position in [&mut self.cursor, &mut self.bookmark.position] {
                if let Some(gtids) = &mut position.gtids {
                    gtids.keep_domains_of(&listed);
                }
            }
        }
        self.settle();
        Ok(())
    }

    fn has_reached_horizon(&mut self) -> bool {
        let place = &self.cursor.place;
        if let Some((_, is_later)) = self.compared_file.as_ref().filter(|(file, _)| Arc::ptr_eq(file, &place.file)) {
            return *is_later;
        }
        let has_reached = *place >= self.horizon;
        if place.file != self.horizon.file {
            self.compared_file = Some((place.file.clone(), has_reached));
        }
        has_reached
    }

    /// Ends the replay once it has reached the bookmark, and from then on has the bookmark follow.
    fn settle(&mut self) {
        self.has_caught_up = self.has_reached_horizon();
        if self.deleted_domains.is_some() && self.has_caught_up {
            let deleted = self.deleted_domains.take().unwrap_or_default();
            for gtids in [&mut self.cursor.gtids, &mut self.bookmark.position.gtids].into_iter().flatten() {
                gtids.forget_domains(&deleted);
            }
        }
        let cursor = &self.cursor;
        let handled = &mut self.bookmark.position;
        self.is_replaying = self.is_replaying
            && match (&cursor.gtids, &handled.gtids) {
                _ if self.has_caught_up => false,
                (Some(read), Some(handled)) => !read.covers(handled),
                (None, Some(_)) => true,
                (_, None) => cursor.place < handled.place,
            };
        if self.is_replaying {
            return;
        }
        if cursor.place > handled.place || (cursor.place == handled.place && cursor.file_created.is_some()) {
            handled.place.move_to(&cursor.place.file, cursor.place.offset);
            handled.file_created = cursor.file_created;
        }
        if handled.gtids.is_none() {
            handled.gtids.clone_from(&cursor.gtids);
        }
        if self.bookmark.replay_from.as_ref() != self.prepared.first().map(|(_, before)| before) {
            self.bookmark.replay_from = self.prepared.first().map(|(_, before)| before.clone());
        }
    }
}
