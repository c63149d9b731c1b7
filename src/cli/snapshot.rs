use super::{ConfigFile, output};
use crate::config::{Pattern, TableFilter};
use crate::error::{Kind, Result};
use crate::sink::Cluster;
use crate::sink::signal::Request;
use crate::source::{Catalog, Server};

/// Ask the connector to copy tables again. If it is not running, it does so at its next start
#[derive(clap::Args)]
#[command(after_help = "Examples:
  rowcast snapshot -c shop.yaml shop.orders
  rowcast snapshot -c shop.yaml '*.*'")]
pub struct Snapshot {
    #[command(flatten)]
    file: ConfigFile,
    /// database.table, or a pattern over such names
    #[arg(required = true, value_name = "TABLE")]
    tables: Vec<Pattern>,
}

impl Snapshot {
    pub fn execute(self) -> Result<()> {
        let config = self.file.load()?;
        let flavor = Server::connect(&config.source)?.flavor;
        let captured = Catalog::new(&config.source, flavor).tables(&config.source.filter())?;
        let count = |tables: &[Pattern]| {
            let filter = TableFilter { tables: tables.to_vec(), ..TableFilter::default() };
            captured.iter().filter(|(table, _)| filter.captures(table)).count()
        };
        if let Some(pattern) = self.tables.iter().find(|&pattern| count(std::slice::from_ref(pattern)) == 0) {
            let fix = "write it as database.table, and check source.tables; nothing was requested";
            return Err(Kind::Usage.error(format!("`{pattern}` matches no captured table")).fix(fix));
        }
        let tables = count(&self.tables);
        Request::Snapshot(self.tables).send(&Cluster::connect(&config)?)?;
        output::print(format_args!(
            "asked {} to copy again; tables: {tables}. `rowcast status` shows the progress",
            config.name
        ))
    }
}
