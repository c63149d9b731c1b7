use std::sync::Arc;

use super::{ConfigFile, output};
use crate::config::Config;
use crate::error::{Finding, Kind, Result};
use crate::sink;
use crate::source::{Inventory, Server, checks};
use crate::table::TableName;

/// Test the database, Kafka and the registry, and print each problem with its fix. Changes nothing
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  rowcast check -c shop.yaml")]
pub struct Check {
    #[command(flatten)]
    file: ConfigFile,
}

/// Also returns the captured tables.
fn database(config: &Arc<Config>) -> (Vec<Finding>, Vec<TableName>) {
    let mut server = match Server::connect(&config.source) {
        Ok(server) => server,
        Err(error) => return (vec![Finding::Failure(error)], Vec::new()),
    };
    let config = &config.for_server(server.ignores_case());
    let mut findings = vec![Finding::Fine(format!("{} answers at {}", server.variable("version"), config.source.url))];
    findings.extend(checks::settings(&server, &config.source));
    let mut inventory = Inventory::new(&config.source);
    let captured = inventory.tables();
    findings.push(match &captured {
        Ok(tables) => Finding::Fine(format!("tables captured: {}", tables.len())),
        Err(error) => Finding::Failure(error.clone()),
    });
    let captured = captured.unwrap_or_default();
    findings.extend(checks::idle_patterns(config, &captured));
    for outcome in [
        checks::keys(&mut inventory, config, &captured),
        checks::cascades(&server, &mut inventory, config, &captured),
        checks::idle_rules(&mut inventory, config, &captured),
        checks::routing(&server, config, &captured),
    ] {
        findings.extend(outcome.unwrap_or_else(|error| vec![Finding::Failure(error)]));
    }
    if server.variable("log_bin") == "ON" {
        // This needs the grants that are tried next, and they explain a refusal.
        findings.extend(checks::unlogged_changes(&mut server, &captured).unwrap_or_default());
        findings.extend(checks::grants(server, config, &captured));
    }
    (findings, captured)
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
        let (findings, captured) = database(&config);
        match print(findings)?
            + print(sink::checks::kafka(&config, &captured))?
            + print(vec![sink::checks::registry(&config)])?
        {
            0 => Ok(()),
            1 => Err(Kind::Setup.error("1 check failed")),
            failures => Err(Kind::Setup.error(format!("{failures} checks failed"))),
        }
    }
}
