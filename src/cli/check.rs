use std::sync::Arc;

use super::{ConfigFile, output};
use crate::config::Config;
use crate::error::{Finding, Kind, Result};
use crate::sink;
use crate::source::{Catalog, Server, checks};
use crate::table::TableName;

/// Test the database, Kafka and the registry, and print each problem with its fix. Changes nothing
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  rowcast check -c shop.yaml")]
pub struct Check {
    #[command(flatten)]
    file: ConfigFile,
}

/// Also returns a captured table, if there is one.
fn database(config: &Arc<Config>) -> (Vec<Finding>, Option<TableName>) {
    let server = match Server::connect(&config.source) {
        Ok(server) => server,
        Err(error) => return (vec![Finding::Failure(error)], None),
    };
    let mut findings = vec![Finding::Fine(format!("{} answers at {}", server.variable("version"), config.source.url))];
    findings.extend(checks::settings(&server, &config.source));
    let (mut catalog, filter) = (Catalog::new(&config.source, server.flavor), config.source.filter());
    for outcome in [
        checks::tables(&server, config),
        checks::cascades(&server, &mut catalog, &filter).map(Vec::from_iter),
        checks::idle_rules(&mut catalog, config),
    ] {
        findings.extend(outcome.unwrap_or_else(|error| vec![Finding::Failure(error)]));
    }
    if server.variable("log_bin") == "ON" {
        findings.extend(checks::grants(server, config));
    }
    (findings, catalog.tables(&filter).ok().and_then(|tables| Some(tables.into_iter().next()?.0)))
}

/// Returns the number of failures.
fn print(findings: Vec<Finding>) -> Result<usize> {
    for finding in &findings {
        output::print(match finding {
            Finding::Fine(what) => format!("ok    {what}"),
            Finding::Warning(error) => format!("warn  {error}").replace('\n', "\n    "),
            Finding::Failure(error) => format!("FAIL  {error}").replace('\n', "\n    "),
        })?;
    }
    Ok(findings.iter().filter(|finding| matches!(finding, Finding::Failure(_))).count())
}

impl Check {
    pub fn execute(self) -> Result<()> {
        let config = self.file.load()?;
        let (findings, table) = database(&config);
        let table = table.unwrap_or_else(|| TableName::new("database", "table"));
        match print(findings)?
            + print(sink::checks::kafka(&config, &table))?
            + print(vec![sink::checks::registry(&config)])?
        {
            0 => Ok(()),
            1 => Err(Kind::Setup.error("1 check failed")),
            failures => Err(Kind::Setup.error(format!("{failures} checks failed"))),
        }
    }
}
