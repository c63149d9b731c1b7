//! `rowcast consumer`: what another system needs in order to read one table's topic.
//!
//! `describe` learns how the table is published, as a `Feed`. Each system's file turns that into a definition.

mod access;
mod clickhouse;
mod column;
mod connect;
mod describe;
mod feed;
mod flink;
mod spark;
#[cfg(test)]
mod tests;
mod warning;

use std::io::{self, Write};

use super::{ConfigFile, output};
use crate::error::Result;
use feed::Feed;
use warning::Warning;

/// Print the definition with which another system reads a table's topic. Changes nothing
#[derive(clap::Args)]
#[command(after_help = "Examples:
  rowcast consumer -c shop.yaml shop.orders --for flink > orders.sql
  rowcast consumer -c shop.yaml shop.orders --for spark > orders.py

Standard error warns of what that system would misread. Credentials are printed as <placeholders>.")]
pub struct Consumer {
    #[command(flatten)]
    file: ConfigFile,
    /// database.table
    table: String,
    /// The system that is to read it
    #[arg(long = "for", value_name = "SYSTEM")]
    system: System,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum System {
    /// Flink SQL
    Flink,
    /// A PySpark module
    Spark,
    /// SQL for ClickHouse's Kafka engine
    Clickhouse,
    /// A sink's configuration for Kafka Connect, as JSON
    Connect,
}

impl System {
    fn warnings(self, feed: &Feed) -> Vec<Warning> {
        match self {
            Self::Flink => flink::warnings(feed),
            Self::Spark => spark::warnings(feed),
            Self::Clickhouse => clickhouse::warnings(feed),
            Self::Connect => connect::warnings(feed),
        }
    }

    fn definition(self, feed: &Feed, warnings: &[Warning]) -> String {
        match self {
            Self::Flink => warning::preamble("--", feed, warnings) + &flink::definition(feed),
            Self::Spark => warning::preamble("#", feed, warnings) + &spark::definition(feed),
            Self::Clickhouse => warning::preamble("--", feed, warnings) + &clickhouse::definition(feed),
            Self::Connect => connect::definition(feed),
        }
    }
}

impl Consumer {
    pub fn execute(self) -> Result<()> {
        let feed = describe::feed(&self.file.load()?, &self.table)?;
        let warnings = self.system.warnings(&feed);
        for warning in &warnings {
            let _nowhere_to_report = writeln!(io::stderr(), "{warning}");
        }
        output::print(self.system.definition(&feed, &warnings).trim_end())
    }
}
