//! The opt-in topics. Each is opened at its first record.

use std::sync::Arc;

use super::batch::{Batch, Route};
use super::planner::Planner;
use crate::avro::extras::{self, Schemas};
use crate::avro::{SchemaId, SourceBlock, TransactionBlock, wire};
use crate::config::Config;
use crate::error::Result;

struct Channel {
    route: Arc<Route>,
    key: SchemaId,
    value: SchemaId,
}

impl Channel {
    fn open<'a>(
        slot: &'a mut Option<Self>,
        planner: &Planner,
        describe: impl FnOnce() -> (String, Schemas),
    ) -> Result<&'a Self> {
        match slot {
            Some(channel) => Ok(channel),
            None => {
                let (topic, schemas) = describe();
                let route = planner.route(&topic, "")?;
                let key = planner.schemas.fixed(&format!("{}-key", route.topic.name), &schemas.key)?;
                let value = planner.schemas.fixed(&format!("{}-value", route.topic.name), &schemas.value)?;
                Ok(slot.insert(Self { route, key, value }))
            }
        }
    }

    fn write(&self, key: &str, batch: &mut Batch, write_value: impl FnOnce(&mut Vec<u8>)) {
        let start = batch.mark();
        self.key.write_frame(&mut batch.bytes);
        wire::bytes(key.as_bytes(), &mut batch.bytes);
        let draft = batch.draft(start);
        self.value.write_frame(&mut batch.bytes);
        write_value(&mut batch.bytes);
        batch.finish(&self.route, draft);
    }
}

/// The changes that one transaction has published so far.
pub struct Counts {
    id: String,
    commit_micros: i64,
    total: u64,
    by_table: Vec<(String, u64)>,
}

impl Counts {
    pub fn new(id: String, commit_micros: i64) -> Self {
        Self { id, commit_micros, total: 0, by_table: Vec::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.total == 0
    }

    pub fn add(&mut self, table: &str) -> TransactionBlock<'_> {
        let index = self.by_table.iter().rposition(|(name, _)| name == table).unwrap_or_else(|| {
            self.by_table.push((table.to_owned(), 0));
            self.by_table.len() - 1
        });
        self.total += 1;
        self.by_table[index].1 += 1;
        TransactionBlock { id: &self.id, total_order: self.total, table_order: self.by_table[index].1 }
    }
}

pub struct Extras {
    config: Arc<Config>,
    transactions: Option<Channel>,
    heartbeats: Option<Channel>,
    ddl: Option<Channel>,
    dead_letters: Option<Arc<Route>>,
}

impl Extras {
    pub fn new(config: &Arc<Config>) -> Self {
        Self { config: config.clone(), transactions: None, heartbeats: None, ddl: None, dead_letters: None }
    }

    /// BEGIN while nothing has been counted, else END.
    pub fn boundary(&mut self, planner: &Planner, counts: &Counts, batch: &mut Batch) -> Result<()> {
        let describe = || (format!("{}.transaction", self.config.name), extras::transaction_schemas());
        let by_table = (!counts.is_empty()).then_some(counts.by_table.as_slice());
        Channel::open(&mut self.transactions, planner, describe)?
            .write(&counts.id, batch, |out| extras::write_transaction(&counts.id, by_table, counts.commit_micros, out));
        Ok(())
    }

    pub fn heartbeat(&mut self, planner: &Planner, now_micros: i64, batch: &mut Batch) -> Result<()> {
        let name = &self.config.name;
        let describe = || (format!("__debezium-heartbeat.{name}"), extras::heartbeat_schemas());
        Channel::open(&mut self.heartbeats, planner, describe)?
            .write(name, batch, |out| wire::long(now_micros / 1000, out));
        Ok(())
    }

    pub fn ddl(
        &mut self,
        planner: &Planner,
        source: &SourceBlock,
        database: &str,
        text: &str,
        batch: &mut Batch,
    ) -> Result<()> {
        let describe = || (format!("{}.ddl", self.config.name), extras::ddl_schemas(planner.flavor));
        Channel::open(&mut self.ddl, planner, describe)?
            .write(database, batch, |out| extras::write_ddl(source, database, text, out));
        Ok(())
    }

    /// A notice in plain JSON, keyed by its table.
    pub fn dead_letter(
        &mut self,
        planner: &Planner,
        topic: &str,
        table: &str,
        notice: &str,
        batch: &mut Batch,
    ) -> Result<()> {
        let route = match &mut self.dead_letters {
            Some(route) => route,
            unopened => unopened.insert(planner.route(&topic.replace("{name}", &self.config.name), "")?),
        };
        let start = batch.mark();
        batch.bytes.extend_from_slice(table.as_bytes());
        let draft = batch.draft(start);
        batch.bytes.extend_from_slice(notice.as_bytes());
        batch.finish(route, draft);
        Ok(())
    }
}
