//! Whether a server's history is the one that a position was taken in. All such checks are here.

use std::time::{Duration, Instant};

use super::refusal::{self, START_ANEW};
use super::replica::Replica;
use super::{Place, Position, Server};
use crate::binlog::{EventType, Flavor, GtidSet};
use crate::config::Start;
use crate::error::{Error, Kind, Result};

/// A replica that is being promoted may still be applying its last transactions.
const PROMOTION: Duration = Duration::from_secs(5);

/// What has become of a position's file.
enum File {
    Intact,
    Purged,
    /// The newest file comes before it.
    NotReached,
    Missing,
    EndsAt(Place),
    /// It has the name, and was begun at another time.
    Replaced,
}

/// Fails unless the server can go on from `position`. Returns its domains that MariaDB has deleted since.
pub fn admit(server: &mut Server, position: &Position) -> Result<GtidSet> {
    match &position.gtids {
        Some(gtids) if server.has_gtids() => admit_by_gtids(server, position, gtids.clone()),
        _ => admit_by_file(server, position).map(|()| GtidSet::default()),
    }
}

/// Where to go on after `refusal`, giving up what lies between. `None` unless this is surely the same database,
/// since a repair makes the topics equal to whatever server it is shown.
pub fn after_gap(server: &mut Server, position: &Position, refusal: &Error) -> Result<Option<Position>> {
    let is_same_server = position.writer.is_known() && position.writer.is(&server.identity());
    // MySQL speaks of a purge only once it has been seen to have all of the position's GTIDs.
    let has_the_history = server.flavor == Flavor::MySql && position.gtids.is_some() && refusal::is_purged(refusal);
    if refusal.kind() != Kind::Position || refusal::is_other_gtid_mode(refusal) || !(is_same_server || has_the_history)
    {
        return Ok(None);
    }
    let earliest = server.locate(&Start::Earliest)?;
    let follows = is_same_server && !position.place.file.is_empty() && earliest.place > position.place;
    if follows && refusal::is_purged(refusal) { Ok(Some(earliest)) } else { server.locate(&Start::Latest).map(Some) }
}

fn foreign(server: &Server, position: &Position, cause: String) -> Error {
    let address = &server.connection.config.url;
    Kind::Position
        .error(format!("{address} is not a server that can go on from {position}"))
        .cause(cause)
        .fix(START_ANEW)
}

fn admit_by_file(server: &mut Server, position: &Position) -> Result<()> {
    let file = &position.place.file;
    let own = server.identity();
    let cause = if file.is_empty() {
        "the position is a GTID set, and the server's gtid_mode is not ON".into()
    } else if position.writer.is_known() && position.writer.server != own.server {
        format!("without GTIDs a position holds only on its own server, {}, and this is {own}", position.writer)
    } else {
        match find_file(server, position)? {
            File::Intact => return Ok(()),
            File::Purged => return Err(refusal::purged(format!("the server no longer has {file}"))),
            File::Replaced => {
                return Err(Kind::Position
                    .error(format!("{file} is not the file that the checkpoint was read from"))
                    .cause("it was begun at another time: the server's log has been reset, or the server restored")
                    .fix(START_ANEW));
            }
            File::EndsAt(end) => format!("that file ends at {}", end.offset),
            File::NotReached | File::Missing => "it has no such file".into(),
        }
    };
    Err(foreign(server, position, cause))
}

fn admit_by_gtids(server: &mut Server, position: &Position, mut gtids: GtidSet) -> Result<GtidSet> {
    let mut deleted = GtidSet::default();
    // A domain can be deleted only once no file holds any of it, so none of it follows the position.
    if has_all_since(server, position, &gtids)? && server.flavor == Flavor::MariaDb {
        deleted = gtids.domains_beyond(&server.gtids()?);
        gtids.forget_domains(&deleted);
    }
    let Some(own) = gtids_if_lacking(server, &gtids)? else { return Ok(deleted) };
    let error = foreign(server, position, format!("its history has diverged or is behind: it has only `{own}`"));
    if server.flavor == Flavor::MySql || own.has_domains_of(&gtids) {
        return Err(error);
    }
    gtids.keep_domains_of(&own);
    Err(error.fix(format!(
        "{START_ANEW}. If a domain that had been read to its end was deleted with DELETE_DOMAIN_ID: \
        `rowcast checkpoint set '{gtids}'`"
    )))
}

/// Whether the position's own file is still there. A server that has been restored or reset gives old GTIDs to new
/// transactions, and only its files give that away.
fn has_all_since(server: &mut Server, position: &Position, gtids: &GtidSet) -> Result<bool> {
    if position.file_created.is_none() || !position.writer.is(&server.identity()) {
        return Ok(false);
    }
    let file = &position.place.file;
    let sign = match find_file(server, position)? {
        File::Intact => return Ok(true),
        File::Purged | File::Missing => return Ok(false),
        File::EndsAt(end) => format!("its log file ends at {end}"),
        File::Replaced => format!("its {file} was begun at another time"),
        File::NotReached => format!("its log has not reached {file}"),
    };
    let cause = format!("{sign}, so it has been reset or restored, and its history may have diverged");
    let fix =
        format!("{START_ANEW}. If its GTIDs still mean the same transactions: `rowcast checkpoint set '{gtids}'`");
    Err(foreign(server, position, cause).fix(fix))
}

fn find_file(server: &mut Server, position: &Position) -> Result<File> {
    let files = server.log_files()?;
    let place = &position.place;
    Ok(match (files.iter().find(|end| end.file == place.file), position.file_created) {
        (Some(end), _) if end < place => File::EndsAt(end.clone()),
        (Some(_), Some(created)) if creation_time(server, place)? != created => File::Replaced,
        (Some(_), _) => File::Intact,
        (None, _) if files.first().is_some_and(|oldest| oldest > place) => File::Purged,
        (None, _) if files.last().is_some_and(|newest| newest < place) => File::NotReached,
        (None, _) => File::Missing,
    })
}

fn creation_time(server: &Server, place: &Place) -> Result<u32> {
    let mut replica = Replica::visit(Server::connect(&server.connection.config)?, &place.file)?;
    loop {
        let header = replica.next_event(Duration::from_secs(1), None)?.map(|logged| logged.event.header);
        if let Some(header) = header.filter(|header| header.kind == EventType::FORMAT_DESCRIPTION) {
            return Ok(header.timestamp);
        }
    }
}

/// The server's GTIDs, if they lack some of `wanted`. Servers themselves overlook origins that they never knew.
fn gtids_if_lacking(server: &mut Server, wanted: &GtidSet) -> Result<Option<GtidSet>> {
    let began = Instant::now();
    let mut own = logged_gtids(server)?;
    while !own.covers(wanted) && began.elapsed() < PROMOTION {
        std::thread::sleep(Duration::from_millis(200));
        own = logged_gtids(server)?;
    }
    // MariaDB's sequence numbers need not rise, so within a domain only the server can tell.
    let may_have = server.flavor == Flavor::MariaDb && own.has_domains_of(wanted) && wanted.suits(server.flavor);
    Ok((!own.covers(wanted) && !may_have).then_some(own))
}

/// MySQL lists those that are logged but not yet committed apart, each as `uuid:number#thread`.
fn logged_gtids(server: &mut Server) -> Result<GtidSet> {
    if server.flavor == Flavor::MariaDb {
        return server.gtids();
    }
    let [owned] = server.connection.query_row("SELECT @@global.gtid_owned")?;
    let mut parts = owned.split('#');
    let mut without_threads = parts.next().unwrap_or_default().to_owned();
    without_threads.extend(parts.map(|part| part.trim_start_matches(|c: char| c.is_ascii_digit())));
    let mut gtids: GtidSet = without_threads.parse().unwrap_or_default();
    gtids.extend(&server.gtids()?);
    Ok(gtids)
}
