//! A change to a Kafka record, in one pass from log bytes into the batch.

use serde_json::{Map, Value as Json};

use super::batch::{Batch, Draft, TooLarge};
use super::change::Change;
use super::correction::{Correction, REPAIR_HEADER};
use super::envelope::{Envelope, RowSide};
use super::flat;
use crate::avro::{Buffers, Circumstances, FieldError, Op, Origin, TransactionBlock, TypeMode};
use crate::binlog::Image;
use crate::maps::{Flat, Form, Frame, Key, Plan, Truncation};
use crate::sink::Header;
use crate::table::TableName;

pub const ORIGINAL_HEADER: &str = "rowcast.original";

type Outcome<T = ()> = Result<T, Box<FieldError>>;

/// By side: the exact texts of a record's impossible dates.
type Originals = Map<String, Json>;

/// Where a change stands in its event, and in its transaction if boundaries are published.
#[derive(Debug, Clone, Copy)]
pub struct Stamp<'a> {
    pub origin: &'a Origin<'a>,
    pub row: u32,
    pub transaction: Option<TransactionBlock<'a>>,
}

pub struct Encoder {
    mode: TypeMode,
    envelope: Envelope,
    processed_micros: i64,
    buffers: Buffers,
    impossible_dates: u64,
}

impl Encoder {
    pub fn new(mode: TypeMode, is_json: bool) -> Self {
        Self {
            mode,
            envelope: Envelope::new(is_json),
            processed_micros: 0,
            buffers: Buffers::default(),
            impossible_dates: 0,
        }
    }

    /// Sets the origin of the records that follow.
    pub fn begin_event(&mut self, origin: &Origin<'_>, table: &TableName, now_micros: i64) {
        self.envelope.set(origin, &table.database, Some(&table.table), now_micros);
        self.processed_micros = now_micros;
    }

    /// How many have been written since the last call.
    pub fn take_impossible_dates(&mut self) -> u64 {
        std::mem::take(&mut self.impossible_dates)
    }

    /// For any table but an outbox. A record that is too large is left out.
    #[inline]
    pub fn record(
        &mut self,
        plan: &Plan,
        change: &Change<'_, '_>,
        stamp: Stamp<'_>,
        batch: &mut Batch,
    ) -> Outcome<Result<(), TooLarge>> {
        let draft = self.key(plan, change, batch)?;
        let mut originals = None;
        if let Form::Flat(flat) = &plan.form {
            let side = if change.op == Op::Delete { RowSide::Before } else { RowSide::After };
            let circumstances = self.circumstances(plan, change.op, stamp);
            write_flat(plan, flat, &circumstances, batch, |out| {
                self.row(plan, side, (change.key_image(), change.row.before), &mut originals, out)
            })?;
        } else {
            let out = &mut batch.bytes;
            plan.value.frame.open(out);
            for (side, image) in [(RowSide::Before, change.before()), (RowSide::After, change.after())] {
                self.envelope.begin_row(side, image.is_some(), out);
                if let Some(image) = image {
                    self.row(plan, side, (image, change.row.before), &mut originals, out)?;
                }
            }
            self.envelope.finish(stamp.row, stamp.transaction, change.op, out);
            plan.value.frame.close(out);
        }
        if let Some(originals) = originals {
            batch.headers.push(Header::new(ORIGINAL_HEADER, Json::Object(originals).to_string()));
        }
        Ok(batch.finish_if_it_fits(&plan.route, Draft { counts_as: Some(change.op), ..draft }))
    }

    /// `before` is the row's old image, if `image` is its new one.
    #[inline(always)]
    fn row(
        &mut self,
        plan: &Plan,
        side: RowSide,
        (image, before): (Image<'_, '_>, Option<Image<'_, '_>>),
        originals: &mut Option<Originals>,
        out: &mut Vec<u8>,
    ) -> Outcome {
        plan.value.write_row(image, before, &mut self.buffers, out)?;
        if !self.buffers.impossible_dates.is_empty() {
            self.impossible_dates += self.buffers.impossible_dates.len() as u64;
            let dates = self.buffers.impossible_dates.drain(..).collect();
            originals.get_or_insert_default().insert(side.name().into(), dates);
        }
        Ok(())
    }

    fn circumstances<'a>(&self, plan: &'a Plan, op: Op, stamp: Stamp<'a>) -> Circumstances<'a> {
        let Stamp { origin, row, transaction } = stamp;
        Circumstances { origin, table: &plan.table.name, op, row, transaction, processed_micros: self.processed_micros }
    }

    pub fn tombstone(&mut self, plan: &Plan, change: &Change<'_, '_>, stamp: Stamp<'_>, batch: &mut Batch) -> Outcome {
        let draft = self.key(plan, change, batch)?;
        self.finish_tombstone(plan, stamp, draft, batch);
        Ok(())
    }

    fn finish_tombstone(&self, plan: &Plan, stamp: Stamp<'_>, draft: Draft, batch: &mut Batch) {
        if let Form::Flat(flat) = &plan.form {
            flat::add_headers(flat, &self.circumstances(plan, Op::Delete, stamp), &mut batch.headers);
        }
        batch.finish(&plan.route, draft);
    }

    /// A record that is too large is left out.
    pub fn correction(
        &self,
        plan: &Plan,
        correction: &Correction,
        stamp: Stamp<'_>,
        batch: &mut Batch,
    ) -> Result<(), TooLarge> {
        let op = correction.mismatch.op();
        let draft = corrected_key(correction, batch);
        let mut originals = correction.originals();
        if let Form::Flat(flat) = &plan.form {
            let (side, row) = if op == Op::Delete {
                (RowSide::Before, &correction.before)
            } else {
                (RowSide::After, &correction.after)
            };
            originals.retain(|name, _| name == side.name());
            let _infallible = write_flat(plan, flat, &self.circumstances(plan, op, stamp), batch, |out| {
                out.extend_from_slice(row.as_ref().map_or(&[], |row| &row.bytes));
                Ok(())
            });
        } else {
            let earlier = (correction.schema != plan.value.id).then(|| Frame::avro(correction.schema));
            let frame = earlier.as_ref().unwrap_or(&plan.value.frame);
            frame.open(&mut batch.bytes);
            for (side, row) in [(RowSide::Before, &correction.before), (RowSide::After, &correction.after)] {
                self.envelope.begin_row(side, row.is_some(), &mut batch.bytes);
                batch.bytes.extend_from_slice(row.as_ref().map_or(&[], |row| &row.bytes));
            }
            self.envelope.finish(0, None, op, &mut batch.bytes);
            frame.close(&mut batch.bytes);
        }
        if !originals.is_empty() {
            batch.headers.push(Header::new(ORIGINAL_HEADER, Json::Object(originals).to_string()));
        }
        batch.finish_if_it_fits(&plan.route, Draft { counts_as: Some(op), ..draft })
    }

    pub fn correction_tombstone(&self, plan: &Plan, correction: &Correction, stamp: Stamp<'_>, batch: &mut Batch) {
        let draft = corrected_key(correction, batch);
        self.finish_tombstone(plan, stamp, draft, batch);
    }

    /// Each partition gets the record, so that it stands in order with every key.
    pub fn truncate(&self, truncation: &Truncation, batch: &mut Batch) {
        for partition in 0..truncation.partitions {
            let draft = batch.draft(batch.mark());
            truncation.frame.open(&mut batch.bytes);
            self.envelope.begin_row(RowSide::Before, false, &mut batch.bytes);
            self.envelope.begin_row(RowSide::After, false, &mut batch.bytes);
            self.envelope.finish(0, None, Op::Truncate, &mut batch.bytes);
            truncation.frame.close(&mut batch.bytes);
            let counts_as = (partition == 0).then_some(Op::Truncate);
            batch.finish(&truncation.route, Draft { partition: Some(partition), counts_as, ..draft });
        }
    }

    #[inline]
    fn key(&mut self, plan: &Plan, change: &Change<'_, '_>, batch: &mut Batch) -> Outcome<Draft> {
        let start = batch.mark();
        if let Some(key) = &plan.key {
            key.write(change.key_image(), change.row.before, &mut self.buffers, &mut batch.bytes)?;
            if change.moves_key && self.mode == TypeMode::Debezium {
                batch.headers.push(self.other_key_header(key, change)?);
            }
        }
        Ok(batch.draft(start))
    }

    /// Each half of a change of key names the other's.
    #[cold]
    fn other_key_header(&mut self, key: &Key, change: &Change<'_, '_>) -> Outcome<Header> {
        let (name, other) = match change.op {
            Op::Delete => ("__debezium.newkey", change.row.after),
            _ => ("__debezium.oldkey", change.row.before),
        };
        let record = &key.wide.as_ref().unwrap_or(&key.usual).record;
        let value = record.header_text(other.unwrap_or_default(), change.row.before, &mut self.buffers)?;
        Ok(Header::new(name, value))
    }
}

/// The value and the headers. `write_row` is not called for a delete that is not rewritten.
fn write_flat(
    plan: &Plan,
    flat: &Flat,
    circumstances: &Circumstances<'_>,
    batch: &mut Batch,
    write_row: impl FnOnce(&mut Vec<u8>) -> Outcome,
) -> Outcome {
    flat::add_headers(flat, circumstances, &mut batch.headers);
    let out = &mut batch.bytes;
    if circumstances.op == Op::Delete && !flat.deletes.are_rewritten() {
        out.extend_from_slice(&flat.null_value);
        return Ok(());
    }
    plan.value.frame.open(out);
    write_row(out)?;
    flat::add_fields(flat, circumstances, plan.value.style(), out);
    plan.value.frame.close(out);
    Ok(())
}

fn corrected_key(correction: &Correction, batch: &mut Batch) -> Draft {
    let start = batch.mark();
    batch.bytes.extend_from_slice(&correction.key);
    batch.headers.push(Header::new(REPAIR_HEADER, correction.mismatch.label()));
    let draft = batch.draft(start);
    Draft { partition: correction.partition.or(draft.partition), ..draft }
}
