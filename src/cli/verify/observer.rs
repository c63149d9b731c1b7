//! Follows the log beside the connector, to know which of a table's changes Kafka must have before a verdict.
//!
//! The checkpoint need pass only the table's last change, not the end of the log. So a stopped connector's topics can
//! be verified while other tables are written.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::progress::ProgressLine;
use crate::binlog::statement::Statement;
use crate::binlog::{Gtid, TableMap};
use crate::config::Config;
use crate::copy::compare::{Follower, Progress};
use crate::error::{Kind, Result};
use crate::maps::{Plan, Stores, TableMaps};
use crate::sink::{Checkpoint, Cluster, StoredCheckpoint};
use crate::source::snapshot::{Shape, Watermark};
use crate::source::{Item, Place, Server, Step, Stream, StreamOptions, Transaction};
use crate::table::TableName;

const WAIT: Duration = Duration::from_millis(50);
/// For a running connector whose checkpoint does not move.
const PATIENCE: Duration = Duration::from_secs(60);

struct Change {
    gtid: Option<Gtid>,
    end: Place,
}

pub struct Observer {
    config: Arc<Config>,
    cluster: Rc<Cluster>,
    maps: TableMaps,
    stream: Stream,
    /// Of each table, the last that is not known to have been published.
    changes: HashMap<TableName, Change>,
    table: TableName,
    has_seen_ddl: bool,
    progress: ProgressLine,
}

impl Observer {
    pub fn open(config: &Arc<Config>, cluster: &Rc<Cluster>, checkpoint: &Checkpoint) -> Result<Self> {
        let server = Server::connect(&config.source)?;
        let maps = TableMaps::new(config, server.flavor, Stores::read_only(config, cluster)?, &Rc::new(Cell::new(0)));
        let stream =
            Stream::open(server, StreamOptions::visitor(&config.source, &config.spill), checkpoint.bookmark())?;
        Ok(Self {
            config: config.clone(),
            cluster: cluster.clone(),
            maps,
            stream,
            changes: HashMap::default(),
            table: TableName::new("", ""),
            has_seen_ddl: false,
            progress: ProgressLine::new(),
        })
    }

    pub fn turn_to(&mut self, table: &TableName) -> Result<()> {
        self.table = table.clone();
        self.read_to_end()?;
        self.has_seen_ddl = false;
        Ok(())
    }

    pub fn has_seen_ddl(&self) -> bool {
        self.has_seen_ddl
    }

    fn read_to_end(&mut self) -> Result<()> {
        let end = Server::connect(&self.config.source)?.log_end()?;
        self.read_until(&end)
    }

    fn read_until(&mut self, place: &Place) -> Result<()> {
        while self.stream.place() < place {
            if let Step::Transaction(transaction) = self.stream.next(WAIT)? {
                self.note(&transaction)?;
                self.stream.finish(&transaction);
            }
        }
        Ok(())
    }

    fn note(&mut self, transaction: &Transaction) -> Result<()> {
        let mut tables = Vec::new();
        for logged in &transaction.statements {
            self.has_seen_ddl |= logged.statement.concerns(&self.table);
            match &logged.statement {
                Statement::Truncate(table) | Statement::Create { table, .. } => tables.push(table.clone()),
                Statement::Rename(pairs) => tables.extend(pairs.iter().map(|(_, new)| new.clone())),
                _ => {}
            }
        }
        transaction.rows.for_each(|item| {
            if let Item::Map(map) = item
                && let Ok((database, table)) = TableMap::names(map)
                && !tables.iter().any(|known| known.database == database && known.table == table)
            {
                tables.push(TableName::new(database, table));
            }
            Ok(())
        })?;
        for table in tables {
            let end = Place::new(transaction.start.file.clone(), transaction.end);
            self.changes.insert(table, Change { gtid: transaction.gtid.clone(), end });
        }
        Ok(())
    }

    fn require_no_ddl(&self) -> Result<()> {
        if self.has_seen_ddl { Err(Kind::Log.error("the table was altered meanwhile")) } else { Ok(()) }
    }

    fn await_checkpoint(&mut self, change: &Change) -> Result<()> {
        let mut last = None;
        let mut moved_at = Instant::now();
        loop {
            // Asked first, since a connector that ends commits on its way out.
            let is_running = self.cluster.is_running()?;
            let stored = StoredCheckpoint::read(&self.cluster)?.map(|stored| stored.parse()).transpose()?;
            let position = stored.map(|checkpoint| checkpoint.bookmark().position.clone());
            if position.as_ref().is_some_and(|position| position.follows(change.gtid.as_ref(), &change.end)) {
                return Ok(());
            }
            if position != last {
                last = position;
                moved_at = Instant::now();
            }
            if !is_running || moved_at.elapsed() > PATIENCE {
                let state = if is_running { "makes no progress" } else { "is not running" };
                let what = format!("the connector has yet to publish its changes up to {}, and {state}", change.end);
                return Err(Kind::Setup.error(what).fix("verify again once it has caught up"));
            }
            self.progress.show(&self.table, "waiting for the connector".into());
            std::thread::sleep(WAIT);
        }
    }
}

impl Follower for Observer {
    fn watermark(&mut self) -> Result<Watermark> {
        self.read_to_end()?;
        self.require_no_ddl()?;
        Ok(self.stream.low_watermark())
    }

    fn await_published(&mut self, place: &Place) -> Result<()> {
        self.read_until(place)?;
        self.require_no_ddl()?;
        if let Some(change) = self.changes.remove(&self.table) {
            self.await_checkpoint(&change)?;
        }
        Ok(())
    }

    fn plan(&mut self, shape: &Arc<Shape>) -> Result<Option<Arc<Plan>>> {
        if shape.is_empty && !self.maps.has_topic(&self.table)? {
            return Ok(None);
        }
        self.maps.plan_table(&shape.table, &Default::default()).map(|plan| Some(Arc::new(plan)))
    }

    fn report(&mut self, progress: Progress) -> Result<()> {
        self.progress.show(
            &self.table,
            match progress {
                Progress::Records(count) => format!("{count} records read"),
                Progress::Rows(count) => format!("{count} rows read"),
            },
        );
        Ok(())
    }
}
