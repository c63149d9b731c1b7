//! A change to a Kafka record, in one pass from log bytes into the batch.

use serde_json::{Map, Value as Json};

use super::batch::{Batch, Draft};
use super::plan::{Change, Framed, Plan};
use crate::avro::{Buffers, FieldError, Op, SourceBlock, TransactionBlock, TypeMode, finish_envelope, wire};
use crate::sink::Header;

pub const ORIGINAL_HEADER: &str = "rowcast.original";

type Outcome<T> = Result<T, Box<FieldError>>;

#[derive(Default)]
pub struct Encoder {
    pub mode: TypeMode,
    /// Set it for each event.
    pub source: SourceBlock,
    pub buffers: Buffers,
    /// Written since this was last taken.
    pub impossible_dates: u64,
}

impl Encoder {
    /// Writes the key, and so all of a tombstone.
    #[inline]
    pub fn key(&mut self, plan: &Plan, change: &Change<'_, '_>, batch: &mut Batch) -> Outcome<Draft> {
        let start = batch.mark();
        if let Some(key) = &plan.key {
            let mut write = |framed: &Framed| {
                batch.cut_back(start);
                framed.id.write_frame(&mut batch.bytes);
                framed.record.write(change.key_image(), change.row.before, &mut self.buffers, &mut batch.bytes)
            };
            write(&key.usual).or_else(|error| key.wide.as_ref().map_or(Err(error), write))?;
            if change.moves_key && self.mode == TypeMode::Debezium {
                let (name, other) = match change.op {
                    Op::Delete => ("__debezium.newkey", change.row.after),
                    _ => ("__debezium.oldkey", change.row.before),
                };
                let record = &key.wide.as_ref().unwrap_or(&key.usual).record;
                let value = record.header_text(other.unwrap_or_default(), change.row.before, &mut self.buffers)?;
                batch.headers.push(Header { name, value });
            }
        }
        Ok(batch.draft(start))
    }

    #[inline]
    pub fn record(
        &mut self,
        plan: &Plan,
        change: &Change<'_, '_>,
        row: u32,
        transaction: Option<TransactionBlock<'_>>,
        batch: &mut Batch,
    ) -> Outcome<Draft> {
        let draft = self.key(plan, change, batch)?;
        let (out, mut originals) = (&mut batch.bytes, None::<Map<_, _>>);
        plan.value.id.write_frame(out);
        for (side, image) in [("before", change.before()), ("after", change.after())] {
            let Some(image) = image else {
                out.push(wire::NULL);
                continue;
            };
            out.push(wire::PRESENT);
            plan.value.record.write(image, change.row.before, &mut self.buffers, out)?;
            if !self.buffers.impossible_dates.is_empty() {
                self.impossible_dates += self.buffers.impossible_dates.len() as u64;
                originals
                    .get_or_insert_default()
                    .insert(side.into(), self.buffers.impossible_dates.drain(..).collect());
            }
        }
        finish_envelope(&self.source, row, transaction, change.op, out);
        if let Some(originals) = originals {
            batch.headers.push(Header { name: ORIGINAL_HEADER, value: Json::Object(originals).to_string().into() });
        }
        Ok(Draft { counts_as: Some(change.op), ..draft })
    }
}
