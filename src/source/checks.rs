//! Whether a server is set up so that its log holds every change, in full, for long enough.

use super::replica::{Entry, Replica};
use super::{Catalog, Place, Server, StreamOptions};
use crate::binlog::Flavor;
use crate::config::{Config, SourceConfig, TableFilter};
use crate::error::{Error, Finding, Kind, Result};
use crate::table::TableName;

const LEAST_RETENTION_SECONDS: f64 = 86_400.0;

/// The statement that sets a variable for good.
pub fn setting(flavor: Flavor, variable: &str, value: &str) -> String {
    match flavor {
        Flavor::MySql => format!("SET PERSIST {variable} = {value}"),
        Flavor::MariaDb => format!("SET GLOBAL {variable} = {value} (and in my.cnf)"),
    }
}

fn listed(tables: &[TableName]) -> String {
    let names: Vec<_> = tables.iter().take(10).map(ToString::to_string).collect();
    let more =
        if tables.len() > names.len() { format!(" and {} more", tables.len() - names.len()) } else { String::new() };
    names.join(", ") + &more
}

/// Needs no further query.
pub fn settings(server: &Server, source: &SourceConfig) -> Vec<Finding> {
    let set = |variable: &str, value: &str| match server.flavor {
        Flavor::MySql if !server.is_at_least(8, 0) => setting(Flavor::MariaDb, variable, value),
        flavor => setting(flavor, variable, value),
    };
    let wrong = |variable: &str, cause: &str| {
        Kind::Setup.error(format!("{variable} is {}", server.variable(variable))).cause(cause)
    };
    let require = |variable: &str, value: &str, cause: &str| match server.variable(variable) {
        found if found == value => Finding::Fine(format!("{variable} is {value}")),
        _ => Finding::Failure(wrong(variable, cause).fix(set(variable, &format!("'{value}'")))),
    };
    if server.variable("log_bin") != "ON" {
        let fix = "set log_bin, server_id and binlog_format=ROW in my.cnf, and restart the server";
        return vec![Finding::Failure(wrong("log_bin", "the server keeps no binary log").fix(fix))];
    }
    let mut findings = vec![
        require("binlog_format", "ROW", "a logged statement does not say which rows it changed"),
        require("binlog_row_image", "FULL", "the log leaves columns out"),
    ];
    findings.push(match server.variable("binlog_row_metadata") {
        _ if source.names_from_catalog => {
            Finding::Fine("where the log has no column names, the catalog's are used".into())
        }
        "" => Finding::Failure(
            Kind::Setup
                .error("the server cannot log column names")
                .cause("it has no binlog_row_metadata, which came with MySQL 8.0 and MariaDB 10.5")
                .fix("set source.names_from_catalog to true"),
        ),
        _ => require("binlog_row_metadata", "FULL", "the log has no column names or keys"),
    });
    if !server.has_gtids() {
        let fix =
            "turn on enforce_gtid_consistency, then step gtid_mode through OFF_PERMISSIVE and ON_PERMISSIVE to ON";
        findings.push(Finding::Warning(wrong("gtid_mode", "a file position cannot follow a failover").fix(fix)));
    }
    let logs_replicated = ["log_replica_updates", "log_slave_updates"].iter().any(|name| server.variable(name) == "ON");
    if !logs_replicated && server.variable("read_only") != "OFF" {
        let cause = "the server is read-only, and if it is a replica, its log lacks what it replicates";
        findings.push(Finding::Warning(
            wrong("log_slave_updates", cause).fix("set log_slave_updates in my.cnf, and restart"),
        ));
    }
    let (variable, seconds_each) = match server.variable("binlog_expire_logs_seconds") {
        "" => ("expire_logs_days", 86_400.0),
        _ => ("binlog_expire_logs_seconds", 1.0),
    };
    let retention = server.variable(variable).parse().unwrap_or(0.0) * seconds_each;
    findings.push(if retention > 0.0 && retention < LEAST_RETENTION_SECONDS {
        let week = (7.0 * 86_400.0 / seconds_each).to_string();
        Finding::Warning(wrong(variable, "a longer outage of the connector loses changes").fix(set(variable, &week)))
    } else {
        Finding::Fine("the log is kept for a day or more".into())
    });
    findings
}

/// Tries each thing that the connector needs a grant for.
pub fn grants(mut server: Server, config: &Config) -> Vec<Finding> {
    let Ok([account]) = server.connection.query_row("SELECT CURRENT_USER()") else { return Vec::new() };
    let host = account.rsplit_once('@').map_or("%", |(_, host)| host).to_owned();
    let for_account = |error: Error| match error.remedy().map(|fix| fix.replace("@'%'", &format!("@'{host}'"))) {
        Some(fix) => error.fix(fix),
        None => error,
    };
    let end = server.log_end();
    let mut catalog = Catalog::new(&config.source, server.flavor);
    let tables = catalog.tables(&config.source.filter()).unwrap_or_default();
    let readable = tables.iter().try_for_each(|(table, _)| catalog.require_readable(table));
    let from = end.clone().unwrap_or(Place::new("", Place::FIRST_EVENT));
    let server_id = StreamOptions::visitor(&config.source, &config.spill).server_id;
    let followed = Replica::open(server, server_id, &Entry::At(&Place::new(from.file, Place::FIRST_EVENT))).map(drop);
    [
        (end.map(drop), "the account may ask where the log ends"),
        (followed, "the account may read the log"),
        (readable, "the account may read the captured tables"),
    ]
    .into_iter()
    .map(|(outcome, fine)| Finding::of(outcome.map_err(for_account), fine))
    .collect()
}

/// What the configuration says about tables that exist now.
pub fn tables(server: &Server, config: &Config) -> Result<Vec<Finding>> {
    let (mut catalog, filter) = (Catalog::new(&config.source, server.flavor), config.source.filter());
    let captured: Vec<TableName> = catalog.tables(&filter)?.into_iter().map(|(name, _)| name).collect();
    let mut findings = vec![Finding::Fine(format!("tables captured: {}", captured.len()))];
    let mut warn = |what: String, cause: &str, fix: &str| {
        findings.push(Finding::Warning(Kind::Setup.error(what).cause(cause).fix(fix)))
    };
    for pattern in &filter.tables {
        let alone = TableFilter { tables: vec![pattern.clone()], ..filter.clone() };
        if !captured.iter().any(|table| alone.captures(table)) {
            let cause = "there is no such table yet, it is excluded, or the account cannot see it";
            warn(
                format!("source.tables: `{pattern}` matches no table"),
                cause,
                "correct the pattern, or grant SELECT on its tables",
            );
        }
    }
    let mut keyed = catalog.tables_with_keys()?;
    keyed.sort();
    let has_no_key =
        |table: &&TableName| keyed.binary_search(table).is_err() && config.records.key_columns(table).is_none();
    let keyless: Vec<_> = captured.iter().filter(has_no_key).cloned().collect();
    if !keyless.is_empty() {
        let cause = "their records have a null key, stay on one partition, and cannot be compacted";
        warn(
            format!("no primary key in {}", listed(&keyless)),
            cause,
            "add one, or name key columns under records.tables",
        );
    }
    Ok(findings)
}

pub fn cascades(server: &Server, catalog: &mut Catalog, filter: &TableFilter) -> Result<Option<Finding>> {
    if server.variable("innodb_native_foreign_keys") == "OFF" {
        return Ok(None);
    }
    let mut targets = catalog.cascade_targets()?;
    targets.retain(|table| filter.captures(table));
    let warning = Kind::Setup
        .error(format!("foreign keys can change rows of {} without a record", listed(&targets)))
        .cause("this server does not log what ON DELETE or ON UPDATE does")
        .fix("have the application change those rows itself, or have consumers apply the same cascade");
    Ok((!targets.is_empty()).then_some(Finding::Warning(warning)))
}

/// Rules under `records` that apply to nothing, perhaps after a rename.
pub fn idle_rules(catalog: &mut Catalog, config: &Config) -> Result<Vec<Finding>> {
    let records = &config.records;
    if records.columns.is_empty() && records.tables.is_empty() {
        return Ok(Vec::new());
    }
    let columns = catalog.columns(&config.source.filter())?;
    let idle = |section: &str, pattern: &dyn std::fmt::Display, what: &str| {
        Kind::Setup
            .error(format!("{section}: `{pattern}` matches no {what}"))
            .cause(format!("no captured {what} has such a name; if it was renamed, the rule no longer applies to it"))
            .fix("correct or remove the rule")
    };
    let tables =
        records.tables.iter().filter(|rule| !columns.iter().any(|(table, _)| rule.pattern.matches(&table.to_string())));
    let mut findings: Vec<_> =
        tables.map(|rule| Finding::Warning(idle("records.tables", &rule.pattern, "table"))).collect();
    for rule in records.columns.iter().filter(|rule| !columns.iter().any(|(table, column)| rule.matches(table, column)))
    {
        let error = idle("records.columns", &rule.pattern, "column");
        let will_stop = columns.iter().any(|(table, _)| rule.is_required_in(table));
        findings.push(if will_stop { Finding::Failure(error) } else { Finding::Warning(error) });
    }
    Ok(findings)
}
