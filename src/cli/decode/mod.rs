mod decoder;
mod explain;

use std::io::{BufWriter, Write};
use std::sync::Arc;
use std::time::Duration;

pub use decoder::{Decoder, View};

use super::output;
use crate::config::{Credential, Pattern, SourceConfig, SpillConfig, Start, TableFilter};
use crate::error::{Kind, Result};
use crate::source::{Catalog, Grouper, LogFile, Server, Step, Stream, StreamOptions};

/// Print the changes in log files or in a server's log, one JSON line a row. Needs no Kafka
#[derive(clap::Args)]
#[command(after_help = "Examples:
  rowcast decode binlog.000042 binlog.000043
  rowcast decode --table-maps --table shop.orders binlog.000042
  MYSQL_PWD=secret rowcast decode mysql://cdc@db:3306 --start latest --follow")]
pub struct Decode {
    /// Log files in order, or one mysql://user:password@host:port. MYSQL_PWD can give the password
    #[arg(required = true, value_name = "FILE|URL")]
    inputs: Vec<String>,
    /// Print each table's Avro schemas instead, for a connector named `app`
    #[arg(long, conflicts_with = "table_maps")]
    schemas: bool,
    /// Explain each distinct table map instead, field by field
    #[arg(long)]
    table_maps: bool,
    /// Only tables that match, as in shop.orders or 'shop.*'
    #[arg(long, value_name = "PATTERN")]
    table: Vec<Pattern>,
    /// Where to begin in a server's log: earliest (default), latest, a GTID position, or file:offset
    #[arg(long, value_name = "POSITION")]
    start: Option<Start>,
    /// Wait for more at the end of a server's log
    #[arg(short, long)]
    follow: bool,
}

impl Decode {
    pub fn execute(self) -> Result<()> {
        let view =
            [(self.schemas, View::Schemas), (self.table_maps, View::Maps)].into_iter().find(|(chosen, _)| *chosen);
        let mut decoder =
            Decoder::new(view.map_or(View::Rows, |(_, view)| view), BufWriter::new(std::io::stdout().lock()));
        let outcome = match &self.inputs[..] {
            [url] if url.contains("://") => self.server(url, &mut decoder),
            inputs if self.start.is_some() || self.follow || inputs.iter().any(|input| input.contains("://")) => {
                Err(Kind::Usage
                    .error("a URL must be the only input, and --start and --follow need one")
                    .fix("see `rowcast decode --help`"))
            }
            files => self.files(files, &mut decoder),
        };
        decoder.out.flush().map_err(output::failure).and(outcome)
    }

    fn filter(&self, own: TableFilter) -> TableFilter {
        match (self.table.is_empty(), own.tables.is_empty()) {
            (true, true) => TableFilter::everything(),
            (true, false) => own,
            (false, _) => TableFilter { tables: self.table.clone(), ..own },
        }
    }

    fn files(&self, paths: &[String], decoder: &mut Decoder<impl Write>) -> Result<()> {
        let mut grouper = Grouper::new(self.filter(TableFilter::default()), SpillConfig::default());
        for path in paths {
            decoder.file(LogFile::open(path.as_ref())?, &mut grouper)?;
        }
        for xid in grouper.undecided() {
            tracing::warn!("XA transaction {xid} is only prepared, so its rows are left out");
        }
        Ok(())
    }

    fn server(&self, url: &str, decoder: &mut Decoder<impl Write>) -> Result<()> {
        let mut source = SourceConfig::of_url(url.parse().map_err(|why| Kind::Usage.error(why))?);
        source.password =
            std::env::var("MYSQL_PWD").ok().filter(|_| source.password().is_empty()).map(Credential::fixed);
        source.tables = self.filter(source.filter()).tables;
        let source = Arc::new(source);
        let mut server = Server::connect(&source)?;
        decoder.catalog = Some(Catalog::new(&source, server.flavor));
        let start = server.locate(self.start.as_ref().unwrap_or(&Start::Earliest))?;
        let mut stream = Stream::open(server, StreamOptions::visitor(&source, &SpillConfig::default()), &start.into())?;
        while self.follow || !stream.has_caught_up() {
            match stream.next(Duration::from_millis(50))? {
                Step::Transaction(transaction) => {
                    decoder.transaction(&transaction)?;
                    stream.finish(&transaction);
                }
                Step::Idle | Step::Heartbeat => decoder.out.flush().map_err(output::failure)?,
                Step::Passed => {}
            }
        }
        Ok(())
    }
}
