//! Whether a server is set up so that its log holds every change, in full, for long enough.

use std::collections::BTreeSet;

use super::replica::Replica;
use super::{Catalog, Inventory, Server, cascades};
use crate::binlog::Flavor;
use crate::config::{Config, OutboxConfig, SourceConfig};
use crate::error::{Error, Finding, Kind, Result};
use crate::table::{CatalogTable, TableName};

const LEAST_RETENTION_SECONDS: f64 = 86_400.0;

const MAX_LISTED: usize = 10;
const LOG_REPLICATED: &str = "set log_slave_updates in my.cnf and restart, or point source.url at the primary";

/// The statement that sets a variable for good.
pub fn setting(flavor: Flavor, variable: &str, value: &str) -> String {
    match flavor {
        Flavor::MySql => format!("SET PERSIST {variable} = {value}"),
        Flavor::MariaDb => format!("SET GLOBAL {variable} = {value} (and in my.cnf)"),
    }
}

fn listed(tables: &[TableName]) -> String {
    let names: Vec<_> = tables.iter().take(MAX_LISTED).map(ToString::to_string).collect();
    let more =
        if tables.len() > names.len() { format!(" and {} more", tables.len() - names.len()) } else { String::new() };
    names.join(", ") + &more
}

fn known_not_to_work<'a>(variable: impl Fn(&str) -> &'a str) -> Option<Error> {
    let version = variable("version");
    let engine = variable("binlog_storage_engine");
    if !engine.is_empty() {
        let error = Kind::Setup
            .error(format!("{version} with binlog_storage_engine={engine} is known not to work"))
            .cause("it keeps its log inside the storage engine, without the file positions that Rowcast needs")
            .fix("remove binlog_storage_engine from my.cnf, and restart the server");
        return Some(error);
    }
    let product = ["TiDB", "Vitess"].into_iter().find(|product| version.contains(product))?;
    let error =
        Kind::Setup.error(format!("{product} is known not to work")).cause("it serves no binary log of MySQL's");
    Some(error.fix("point source.url at a MySQL or MariaDB server"))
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
    if let Some(error) = known_not_to_work(|name| server.variable(name)) {
        return vec![Finding::Failure(error)];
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
    if !logs_replicated_changes(server) && server.variable("read_only") != "OFF" {
        let cause = "the server is read-only, and if it is a replica, its log lacks what it replicates";
        findings.push(Finding::Warning(wrong("log_slave_updates", cause).fix(LOG_REPLICATED)));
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

fn logs_replicated_changes(server: &Server) -> bool {
    ["log_replica_updates", "log_slave_updates"].iter().any(|name| server.variable(name) == "ON")
}

/// The ways in which the server changes captured tables without logging it.
pub fn unlogged_changes(server: &mut Server, captured: &[TableName]) -> Result<Vec<Finding>> {
    let mut errors = Vec::new();
    if !logs_replicated_changes(server) && server.replicates()? {
        let cause = "the server applies other servers' changes and does not log them, so they are never published";
        errors.push(Kind::Setup.error("log_slave_updates is OFF").cause(cause).fix(LOG_REPLICATED));
    }
    let [only, ignored] = server.log_filters()?;
    let ignores_case = server.ignores_case();
    let is_in = |databases: &[String], table: &TableName| {
        databases.iter().any(|name| *name == table.database || (ignores_case && name.to_lowercase() == table.database))
    };
    let is_unlogged = |table: &&TableName| if only.is_empty() { is_in(&ignored, table) } else { !is_in(&only, table) };
    let unlogged: Vec<_> = captured.iter().filter(is_unlogged).cloned().collect();
    if !unlogged.is_empty() {
        let option = if only.is_empty() { "binlog_ignore_db" } else { "binlog_do_db" };
        let error = Kind::Setup
            .error(format!("{option} keeps {} out of the log", listed(&unlogged)))
            .cause("changes that are not logged are never published")
            .fix(format!("change {option} in my.cnf and restart, or leave those tables out with source.exclude"));
        errors.push(error);
    }
    Ok(errors.into_iter().map(Finding::Failure).collect())
}

/// Tries each thing that the connector needs a grant for.
pub fn grants(mut server: Server, config: &Config, captured: &[TableName]) -> Vec<Finding> {
    let Ok([account]) = server.connection.query_row("SELECT CURRENT_USER()") else { return Vec::new() };
    let host = account.rsplit_once('@').map_or("%", |(_, host)| host).to_owned();
    let for_account = |error: Error| match error.remedy().map(|fix| fix.replace("@'%'", &format!("@'{host}'"))) {
        Some(fix) => error.fix(fix),
        None => error,
    };
    let end = server.log_end();
    let mut catalog = Catalog::new(&config.source, server.flavor);
    let readable = captured.iter().try_for_each(|table| catalog.require_readable(table));
    let followed = Replica::visit(server, &end.clone().unwrap_or_default().file).map(drop);
    [
        (end.map(drop), "the account may ask where the log ends"),
        (followed, "the account may read the log"),
        (readable, "the account may read the captured tables"),
    ]
    .into_iter()
    .map(|(outcome, fine)| Finding::of(outcome.map_err(for_account), fine))
    .collect()
}

pub fn idle_patterns(config: &Config, captured: &[TableName]) -> Vec<Finding> {
    let warning = |pattern| {
        Kind::Setup
            .error(format!("source.tables: `{pattern}` matches no table"))
            .cause("there is no such table yet, it is excluded, or the account cannot see it")
            .fix("correct the pattern, or grant SELECT on its tables")
    };
    config.source.filter().idle_patterns(captured).into_iter().map(warning).map(Finding::Warning).collect()
}

pub fn keys(inventory: &mut Inventory, config: &Config, captured: &[TableName]) -> Result<Vec<Finding>> {
    let mut keyless = inventory.without_keys(captured)?;
    keyless.retain(|table| config.records.key_columns(table).is_none() && config.records.outbox(table).is_none());
    if keyless.is_empty() {
        return Ok(Vec::new());
    }
    let warning = Kind::Setup
        .error(format!("no primary key in {}", listed(&keyless)))
        .cause("their records have a null key, stay on one partition, and cannot be compacted")
        .fix("add one, or name key columns under records.tables");
    Ok(vec![Finding::Warning(warning)])
}

pub fn cascades(
    server: &Server,
    inventory: &mut Inventory,
    config: &Config,
    captured: &[TableName],
) -> Result<Vec<Finding>> {
    if cascades::are_logged(server) {
        return Ok(Vec::new());
    }
    let keys = inventory.cascades(captured)?;
    let mut children: Vec<_> = keys.iter().map(|key| key.child.clone()).collect();
    children.dedup();
    if children.is_empty() {
        return Ok(Vec::new());
    }
    if !config.repair.is_auto() {
        let warning = Kind::Setup
            .error(format!("foreign keys can change rows of {} without a record", listed(&children)))
            .cause("this server does not log what ON DELETE or ON UPDATE does")
            .fix("set repair.mode to auto, or run `rowcast repair` when `rowcast status` calls a table suspect");
        return Ok(vec![Finding::Warning(warning)]);
    }
    let mut findings = vec![Finding::Fine(format!("what foreign keys change in {} is repaired", listed(&children)))];
    let mut unseen = Vec::new();
    for parent in keys.into_iter().map(|key| key.parent).collect::<BTreeSet<_>>() {
        if !captured.contains(&parent) && inventory.cascades_into(&parent)?.is_none() {
            unseen.push(parent);
        }
    }
    if !unseen.is_empty() {
        let warning = Kind::Setup
            .error(format!("the account cannot see the foreign keys of {}", listed(&unseen)))
            .cause("a cascade that reaches a captured table through one of these would not be noticed")
            .fix("grant SELECT on them; their rows are not read");
        findings.push(Finding::Warning(warning));
    }
    Ok(findings)
}

/// Rules under `records` that apply to nothing, perhaps after a rename.
pub fn idle_rules(inventory: &mut Inventory, config: &Config, captured: &[TableName]) -> Result<Vec<Finding>> {
    let records = &config.records;
    let has_column_rules = !records.columns.is_empty() || !records.only_columns.is_empty();
    let columns = if has_column_rules { inventory.columns(captured)? } else { Vec::new() };
    let idle = |section: &str, pattern: &dyn std::fmt::Display, what: &str| {
        Kind::Setup
            .error(format!("{section}: `{pattern}` matches no {what}"))
            .cause(format!("no captured {what} has such a name; if it was renamed, the rule no longer applies to it"))
            .fix("correct or remove the rule")
    };
    let tables = records.tables.iter().filter(|rule| !captured.iter().any(|table| records.applies(rule, table)));
    let mut findings: Vec<_> =
        tables.map(|rule| Finding::Warning(idle("records.tables", &rule.pattern, "table"))).collect();
    for rule in records.columns.iter().filter(|rule| !columns.iter().any(|(table, column)| rule.matches(table, column)))
    {
        let error = idle("records.columns", &rule.pattern, "column");
        let will_stop = columns.iter().any(|(table, _)| rule.is_required_in(table));
        findings.push(if will_stop { Finding::Failure(error) } else { Finding::Warning(error) });
    }
    for pattern in &records.only_columns {
        if !columns.iter().any(|(table, column)| pattern.matches_name(&format!("{table}.{column}"), true)) {
            findings.push(Finding::Warning(idle("records.only_columns", pattern, "column")));
        }
    }
    findings.extend(unlisted_keys(inventory, config, captured)?);
    Ok(findings)
}

/// Tables that would get no topic of their own, and outboxes whose columns will not do.
pub fn routing(server: &Server, config: &Config, captured: &[TableName]) -> Result<Vec<Finding>> {
    let mut errors = Vec::from_iter(config.require_distinct(captured).err());
    let mut catalog = Catalog::new(&config.source, server.flavor);
    for table in captured {
        let outcome = match config.records.outbox(table) {
            Some(outbox) => catalog
                .table(table)?
                .map_or(Ok(()), |declared| outbox_columns(outbox, &declared))
                .map_err(|error| error.at(table)),
            None => config.require_usable_topic(table),
        };
        errors.extend(outcome.err());
    }
    Ok(errors.into_iter().take(MAX_LISTED).map(Finding::Failure).collect())
}

fn outbox_columns(outbox: &OutboxConfig, declared: &CatalogTable) -> Result<()> {
    for name in outbox.columns() {
        let column = declared.columns.iter().find(|column| column.name.to_lowercase() == name.to_lowercase());
        let sql = column.ok_or_else(|| OutboxConfig::lacks(name))?.sql_type(declared.flavor);
        if let (Ok(sql), true) = (sql, outbox.timestamp.as_ref() == Some(name)) {
            OutboxConfig::require_time(name, &sql)?;
        }
    }
    Ok(())
}

fn unlisted_keys(inventory: &mut Inventory, config: &Config, captured: &[TableName]) -> Result<Option<Finding>> {
    let records = &config.records;
    if records.only_columns.is_empty() {
        return Ok(None);
    }
    let mut keys = inventory.key_columns(captured)?;
    keys.retain(|(table, _)| records.key_columns(table).is_none());
    for table in captured {
        keys.extend(records.key_columns(table).into_iter().flatten().map(|column| (table.clone(), column.clone())));
    }
    let Some((table, column)) = keys.iter().find(|(table, column)| records.is_unlisted(table, column)) else {
        return Ok(None);
    };
    let error = Kind::Setup
        .error(format!("records.only_columns leaves out {table}.{column}"))
        .cause("it is in the table's key, without which no row can be published")
        .fix("list it too, or leave the table out with source.exclude");
    Ok(Some(Finding::Failure(error)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_log_inside_innodb_is_named_as_known_not_to_work() {
        let server = |engine| move |name: &str| if name == "version" { "12.3.2-MariaDB-log" } else { engine };
        let refusal = known_not_to_work(server("innodb")).unwrap().to_string();
        assert!(refusal.starts_with("12.3.2-MariaDB-log with binlog_storage_engine=innodb"), "{refusal}");
        assert!(known_not_to_work(server("")).is_none());
    }
}
