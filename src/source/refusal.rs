//! What a database's errors mean, and what to do about each.

use std::time::Duration;

use super::sql::quoted_table;
use super::wire::{Fault, Refusal};
use crate::config::{Auth, SourceConfig};
use crate::error::{Error, Kind};
use crate::login::is_distrust;
use crate::table::TableName;

#[derive(Debug, Clone, Copy)]
pub enum Attempt<'a> {
    Login,
    Query(&'a str),
    Read(&'a TableName),
    Follow,
}

impl Attempt<'_> {
    /// For how long the server may be silent.
    pub fn patience(self, config: &SourceConfig) -> Duration {
        // A read may wait behind an ALTER's lock, or sort before its first row.
        if let Self::Read(_) = self { config.timeout() * 10 } else { config.timeout() }
    }
}

pub const START_ANEW: &str = "point source.url at a server that has this history; or give up the gap with `rowcast \
    checkpoint set latest`, then `rowcast repair '*.*'` (`rowcast snapshot '*.*'` would send no deletes)";

const OTHER_GTID_MODE: &str = "the server does not send transactions that were logged under another gtid_mode";

pub fn is_other_gtid_mode(error: &Error) -> bool {
    error.summary().starts_with(OTHER_GTID_MODE)
}

/// Shutdown, offline mode, a killed query or connection, too many connections, timeouts, deadlocks, a changed table,
/// and a proxy that has no server.
const PASSING: [u16; 33] = [
    1037, 1040, 1041, 1043, 1047, 1053, 1077, 1129, 1135, 1152, 1158, 1159, 1160, 1161, 1184, 1203, 1205, 1213, 1226,
    1317, 1412, 1615, 1927, 1969, 2002, 2003, 2006, 2013, 3024, 3032, 3169, 4031, 9001,
];

pub fn unreachable(config: &SourceConfig, cause: impl std::fmt::Display) -> Error {
    let fix = "check source.url, and that the server runs and can be reached";
    Kind::Database.error(format!("no connection to the database at {}", config.url)).cause(cause).fix(fix)
}

pub fn explain(fault: &Fault, config: &SourceConfig, attempt: Attempt<'_>) -> Error {
    let address = &config.url;
    match fault {
        Fault::Refused(refusal) => explain_refusal(refusal, config, attempt),
        Fault::Silent => unreachable(config, format!("it was silent for {} s", attempt.patience(config).as_secs())),
        Fault::NoTls => Kind::Setup
            .error(format!("the database at {address} offers no TLS"))
            .cause("source.tls.mode asks for it")
            .fix(match config.auth {
                Auth::Password => "give the server a certificate (ssl_cert, ssl_key), or set source.tls.mode to preferred",
                Auth::AwsIam => "point source.url at RDS itself, since an IAM token is sent only over TLS",
            }),
        Fault::Plugin(name) => {
            let cause = format!("the account's authentication plugin asks for {name}");
            let fix = "give the account caching_sha2_password, mysql_native_password or ed25519; for RDS's \
                AWSAuthenticationPlugin, set source.auth to aws-iam";
            Kind::Permission.error(format!("cannot log in to {address}")).cause(cause).fix(fix)
        }
        Fault::Broken(cause) if is_distrust(cause) => Kind::Permission
            .error(format!("no trusted TLS connection to the database at {address}"))
            .cause(cause)
            .fix("check the files under source.tls; verify-identity also needs the URL's host in the server's certificate"),
        Fault::Broken(cause) => unreachable(config, cause),
    }
}

fn explain_refusal(error: &Refusal, config: &SourceConfig, attempt: Attempt<'_>) -> Error {
    let address = &config.url;
    let message = error.message.as_str();
    let cause = format!("{message} (error {})", error.code);
    let grant = |what: String, privilege: &str| {
        let account = config.user().replace('\'', "''");
        Kind::Permission.error(what).cause(&cause).fix(format!("GRANT {privilege} TO '{account}'@'%'"))
    };
    match (error.code, attempt) {
        (code, _) if PASSING.contains(&code) => unreachable(config, cause),
        (_, Attempt::Login) if config.auth == Auth::AwsIam => Kind::Permission
            .error(format!("cannot log in to {address} as {} with an IAM token", config.user()))
            .cause(cause)
            .fix(
                "check that IAM authentication is on, that the account is IDENTIFIED WITH AWSAuthenticationPlugin AS \
                'RDS', that the role may rds-db:connect as it, and that source.url has RDS's own endpoint and not an alias",
            ),
        (_, Attempt::Login) => Kind::Permission
            .error(format!("cannot log in to {address} as {}", config.user()))
            .cause(cause)
            .fix("check the user and password, the hosts that the account may come from, and source.tls"),
        (1044 | 1045 | 1227, Attempt::Follow) => {
            grant("the account may not read the log".into(), "REPLICATION SLAVE ON *.*")
        }
        (1227, Attempt::Query(_)) => {
            let privilege = if message.contains("BINLOG MONITOR") { "BINLOG MONITOR" } else { "REPLICATION CLIENT" };
            grant("the account may not ask where the log ends".into(), &format!("{privilege} ON *.*"))
        }
        (1044 | 1142 | 1143, Attempt::Read(table)) => {
            let object = quoted_table(table).replace(".`*`", ".*");
            grant(format!("the account may not read {table}"), &format!("SELECT ON {object}"))
        }
        (1044, Attempt::Query(sql)) => {
            Kind::Permission.error(format!("the account may not {sql}")).cause(cause).fix("run `rowcast check`")
        }
        (1461, _) => Kind::Setup
            .error(format!("{address} takes no more prepared statements"))
            .cause(cause)
            .fix("raise max_prepared_stmt_count, which all of the server's clients share"),
        (_, Attempt::Follow) => explain_log_refusal(message, config),
        (_, Attempt::Read(table)) => Kind::Setup
            .error(format!("cannot copy {table}"))
            .cause(cause)
            .fix("repair the table, or leave it out with source.exclude"),
        (_, Attempt::Query(sql)) => {
            Kind::Setup.error(format!("{address} refused {sql}")).cause(cause).fix("run `rowcast check`")
        }
    }
}

/// Nearly all of these have the one code 1236.
fn explain_log_refusal(message: &str, config: &SourceConfig) -> Error {
    let says = |phrases: &[&str]| phrases.iter().any(|phrase| message.contains(phrase));
    if says(&["same server_uuid/server_id", "same server_id"]) {
        Kind::Setup
            .error("another reader of the log has the same server id")
            .cause(message)
            .fix("give each connector and each replica its own id, with source.server_id")
    } else if says(&["net_write", "net_flush", "Unknown error", "Error writing", "packet write"]) {
        unreachable(config, message)
    } else if says(&["Cannot replicate anonymous transaction", "Cannot replicate GTID-transaction"]) {
        Kind::Position.error(OTHER_GTID_MODE).cause(message).fix(
            "SET GLOBAL gtid_mode = ON_PERMISSIVE (from OFF: OFF_PERMISSIVE), let the connector catch up, and then \
            set it back",
        )
    } else if says(&["purged", "Could not find first log file"]) {
        purged(message)
    } else {
        Kind::Position.error(format!("{} cannot go on from the checkpoint", config.url)).cause(message).fix(START_ANEW)
    }
}

const PURGED: &str = "the log that follows the checkpoint has been purged";

pub fn is_purged(error: &Error) -> bool {
    error.summary().starts_with(PURGED)
}

pub fn purged(cause: impl std::fmt::Display) -> Error {
    Kind::Position.error(PURGED).cause(cause).fix(START_ANEW)
}
