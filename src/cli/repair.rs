use super::{ConfigFile, output, tables};
use crate::config::Pattern;
use crate::error::Result;
use crate::sink::Cluster;
use crate::sink::signal::Request;

/// Ask the connector to publish where topics differ from their tables. If it is not running, it does so at its next start
#[derive(clap::Args)]
#[command(after_help = "Examples:
  rowcast repair -c shop.yaml shop.orders
  rowcast repair -c shop.yaml '*.*'")]
pub struct Repair {
    #[command(flatten)]
    file: ConfigFile,
    /// database.table, or a pattern over such names
    #[arg(required = true, value_name = "TABLE")]
    tables: Vec<Pattern>,
}

impl Repair {
    pub fn execute(self) -> Result<()> {
        let (config, tables) = tables::comparable(&self.file.load()?, &self.tables)?;
        Request::Repair(self.tables).send(&Cluster::connect(&config)?)?;
        let count = tables.len();
        output::print(format_args!(
            "asked {} to repair; tables: {count}. `rowcast status` shows the progress",
            config.name
        ))
    }
}
