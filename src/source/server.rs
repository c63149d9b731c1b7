//! What a server says about itself and its log.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Connection, Identity, Place, Position};
use crate::binlog::{Flavor, GtidSet};
use crate::config::{SourceConfig, Start};
use crate::error::{Error, Kind, Result};

const VARIABLES: &str = "SHOW GLOBAL VARIABLES WHERE Variable_name IN ('version', 'server_uuid', 'server_id', \
    'gtid_mode', 'log_bin', 'binlog_format', 'binlog_row_image', 'binlog_row_metadata', 'lower_case_table_names', \
    'binlog_expire_logs_seconds', 'expire_logs_days', 'log_slave_updates', 'log_replica_updates', 'read_only', \
    'innodb_native_foreign_keys', 'hostname', 'port', 'wsrep_on', 'binlog_storage_engine', \
    'max_prepared_stmt_count')";

pub struct Server {
    pub connection: Connection,
    pub flavor: Flavor,
    variables: HashMap<String, String>,
}

fn unreadable(what: &str, text: &str) -> Error {
    Kind::Setup.error(format!("the server's {what} cannot be read")).cause(format!("it is `{text}`"))
}

fn gtid_set(text: &str) -> Result<GtidSet> {
    text.parse().map_err(|_| unreadable("GTID position", text))
}

fn place(file: &str, offset: &str) -> Result<Place> {
    Ok(Place::new(file, offset.parse().map_err(|_| unreadable("log position", offset))?))
}

impl Server {
    pub fn connect(config: &Arc<SourceConfig>) -> Result<Self> {
        let mut connection = Connection::open(config)?;
        let pairs = connection.query(VARIABLES, &[])?.into_iter().filter_map(|row| <[String; 2]>::try_from(row).ok());
        let variables: HashMap<_, _> = pairs.map(Into::into).collect();
        let flavor = Flavor::of_version(variables.get("version").map_or("", String::as_str));
        Ok(Self { connection, flavor, variables })
    }

    /// Empty if the server has no such variable.
    pub fn variable(&self, name: &str) -> &str {
        self.variables.get(name).map_or("", String::as_str)
    }

    pub fn is_at_least(&self, major: u32, minor: u32) -> bool {
        let numbers: Vec<u32> = self.variable("version").split('.').map_while(|n| n.parse().ok()).take(2).collect();
        numbers.as_slice() >= [major, minor].as_slice()
    }

    pub fn identity(&self) -> Identity {
        match self.flavor {
            Flavor::MySql => Identity { server: Some(self.variable("server_uuid").into()), node: None },
            Flavor::MariaDb => Identity {
                server: Some(self.variable("server_id").into()),
                node: Some(format!("{}:{}", self.variable("hostname"), self.variable("port")).into()),
            },
        }
    }

    pub fn has_gtids(&self) -> bool {
        self.flavor == Flavor::MariaDb || self.variable("gtid_mode") == "ON"
    }

    pub fn ignores_case(&self) -> bool {
        matches!(self.variable("lower_case_table_names"), "1" | "2")
    }

    fn log_status<const N: usize>(&mut self) -> Result<[String; N]> {
        let is_renamed = self.flavor == Flavor::MySql && self.is_at_least(8, 2);
        self.connection.query_row(if is_renamed { "SHOW BINARY LOG STATUS" } else { "SHOW MASTER STATUS" })
    }

    pub fn log_end(&mut self) -> Result<Place> {
        let [file, offset] = self.log_status()?;
        place(&file, &offset)
    }

    /// The databases of `binlog_do_db`, and those of `binlog_ignore_db`.
    pub fn log_filters(&mut self) -> Result<[Vec<String>; 2]> {
        let [_, _, only, ignored] = self.log_status()?;
        Ok([only, ignored].map(|list| list.split(',').filter(|name| !name.is_empty()).map(str::to_owned).collect()))
    }

    /// Whether it is set up to apply other servers' changes, as far as the account can see.
    pub fn replicates(&mut self) -> Result<bool> {
        let channels = match self.flavor {
            Flavor::MariaDb => "SHOW ALL SLAVES STATUS",
            Flavor::MySql if self.is_at_least(8, 1) => "SHOW REPLICA STATUS",
            Flavor::MySql => "SHOW SLAVE STATUS",
        };
        match self.connection.query(channels, &[]) {
            _ if self.variable("wsrep_on") == "ON" => Ok(true),
            Ok(channels) => Ok(!channels.is_empty()),
            Err(error) if error.kind().is_transient() => Err(error),
            // That takes a grant of its own on MariaDB, where anyone may count the running ones.
            Err(_) => {
                let sql = "SHOW GLOBAL STATUS WHERE Variable_name IN ('Slave_running', 'Slaves_running')";
                let counts = self.connection.query(sql, &[])?;
                Ok(counts.iter().filter_map(|row| row.get(1)).any(|count| count != "0" && count != "OFF"))
            }
        }
    }

    /// The end of each file that is left, oldest first.
    pub fn log_files(&mut self) -> Result<Vec<Place>> {
        let rows = self.connection.query("SHOW BINARY LOGS", &[])?;
        rows.iter().filter_map(|row| row.first_chunk()).map(|[file, size]| place(file, size)).collect()
    }

    /// On MySQL these are the committed transactions, which SELECT sees. On MariaDB they are the logged ones.
    pub fn gtids(&mut self) -> Result<GtidSet> {
        let sql = if self.flavor == Flavor::MySql {
            "SELECT @@global.gtid_executed"
        } else {
            "SELECT @@global.gtid_binlog_pos"
        };
        let [text] = self.connection.query_row(sql)?;
        gtid_set(&text)
    }

    /// MariaDB's GTIDs before a place.
    pub fn gtids_at(&mut self, place: &Place) -> Result<Option<GtidSet>> {
        let rows = self.connection.query("SELECT BINLOG_GTID_POS(?, ?)", &[&place.file, &place.offset.to_string()])?;
        rows.concat().pop().filter(|text| !text.is_empty()).map(|text| gtid_set(&text)).transpose()
    }

    /// What precedes every file, though no file's header need list it. `None` without GTIDs.
    pub fn gtids_before_the_log(&mut self) -> Result<Option<GtidSet>> {
        if self.flavor == Flavor::MariaDb || !self.has_gtids() {
            return Ok(self.has_gtids().then(GtidSet::default));
        }
        let [text] = self.connection.query_row("SELECT @@global.gtid_purged")?;
        gtid_set(&text).map(Some)
    }

    pub fn locate(&mut self, start: &Start) -> Result<Position> {
        let (place, gtids) = match start {
            Start::Snapshot | Start::Latest => {
                (self.log_end()?, if self.has_gtids() { Some(self.gtids()?) } else { None })
            }
            Start::Earliest => {
                let oldest = self.log_files()?.into_iter().next().unwrap_or_default();
                (Place::new(oldest.file, Place::FIRST_EVENT), None)
            }
            Start::After(gtids) => (Place::default(), Some(gtids.clone())),
            Start::File { name, offset } => (Place::new(name.as_str(), *offset), None),
        };
        Ok(Position { gtids, place, writer: self.identity(), file_created: None })
    }
}
