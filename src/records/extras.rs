//! The records of the opt-in topics.

use std::sync::Arc;

use super::batch::Batch;
use super::envelope::Envelope;
use crate::avro::{TransactionBlock, extras, wire};
use crate::json;
use crate::maps::{Channel, Route};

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
        let index = match self.by_table.iter().rposition(|(name, _)| name == table) {
            Some(index) => index,
            None => {
                self.by_table.push((table.to_owned(), 0));
                self.by_table.len() - 1
            }
        };
        self.total += 1;
        self.by_table[index].1 += 1;
        TransactionBlock { id: &self.id, total_order: self.total, table_order: self.by_table[index].1 }
    }
}

fn write(channel: &Channel, key: &str, batch: &mut Batch, write_value: impl FnOnce(&mut Vec<u8>)) {
    let start = batch.mark();
    channel.key.open(&mut batch.bytes);
    if channel.is_json {
        json::extras::write_key(&channel.key_field, key, &mut batch.bytes);
    } else {
        wire::bytes(key.as_bytes(), &mut batch.bytes);
    }
    channel.key.close(&mut batch.bytes);
    let draft = batch.draft(start);
    channel.value.open(&mut batch.bytes);
    write_value(&mut batch.bytes);
    channel.value.close(&mut batch.bytes);
    batch.finish(&channel.route, draft);
}

/// BEGIN while nothing has been counted, else END.
pub fn boundary(channel: &Channel, counts: &Counts, batch: &mut Batch) {
    let by_table = (!counts.is_empty()).then_some(counts.by_table.as_slice());
    let write_value = if channel.is_json { json::extras::write_transaction } else { extras::write_transaction };
    write(channel, &counts.id, batch, |out| write_value(&counts.id, by_table, counts.commit_micros, out));
}

pub fn heartbeat(channel: &Channel, connector: &str, now_micros: i64, batch: &mut Batch) {
    write(channel, connector, batch, |out| match channel.is_json {
        true => json::extras::write_heartbeat(now_micros, out),
        false => wire::long(now_micros / 1000, out),
    });
}

pub fn ddl(channel: &Channel, source: &Envelope, database: &str, text: &str, batch: &mut Batch) {
    write(channel, database, batch, |out| match source {
        Envelope::Avro(source) => extras::write_ddl(source, database, text, out),
        Envelope::Json(source) => json::extras::write_ddl(source, database, text, out),
    });
}

/// A notice in plain JSON, keyed by its table.
pub fn dead_letter(route: &Arc<Route>, table: &str, notice: &str, batch: &mut Batch) {
    let start = batch.mark();
    batch.bytes.extend_from_slice(table.as_bytes());
    let draft = batch.draft(start);
    batch.bytes.extend_from_slice(notice.as_bytes());
    batch.finish(route, draft);
}
