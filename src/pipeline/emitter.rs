//! One change to all of its records: its own or a dead letter, its tombstone, and its transaction's boundaries.

use std::sync::Arc;

use foldhash::HashSet;
use serde_json::Value as Json;

use super::dead_letters::{Letter, dead_letter, describe};
use super::outlet::Outlet;
use super::sent_events::SentEvents;
use crate::avro::{Buffers, FieldError, Op, Origin};
use crate::binlog::statement::Statement;
use crate::config::{Config, Updates};
use crate::error::{Error, Kind, Result};
use crate::maps::{ExtraTopic, Form, Outbox, Plan, field_error};
use crate::metrics::Metrics;
use crate::records::extras::{self, Counts};
use crate::records::{Change, Correction, Encoder, Envelope, Event, Refusal, Stamp};
use crate::runtime::now_micros;
use crate::source::{LoggedStatement, Transaction};
use crate::table::TableName;

pub struct Emitter {
    config: Arc<Config>,
    metrics: Arc<Metrics>,
    encoder: Encoder,
    /// Of the open transaction, if boundaries are published.
    counts: Option<Counts>,
    outbox_buffers: Buffers,
    sent_events: SentEvents,
    /// The outboxes whose updates have been warned of.
    updated_outboxes: HashSet<String>,
}

fn unfit(error: &FieldError, plan: &Plan, change: &Change<'_, '_>, origin: &Origin<'_>) -> Error {
    field_error(Kind::Record, error).at(describe(plan, &change.describe_key(plan), origin))
}

impl Emitter {
    pub fn new(config: &Arc<Config>, metrics: &Arc<Metrics>) -> Self {
        Self {
            config: config.clone(),
            metrics: metrics.clone(),
            encoder: Encoder::new(config.types, config.is_json()),
            counts: None,
            outbox_buffers: Buffers::default(),
            sent_events: SentEvents::default(),
            updated_outboxes: HashSet::default(),
        }
    }

    /// Records that belong to no `transaction` get no boundaries.
    pub fn begin_transaction(&mut self, transaction: Option<&Transaction>) {
        let counted = transaction.filter(|_| self.config.extra_topics.transactions);
        self.counts = counted.map(|transaction| Counts::new(transaction.id(), transaction.commit_micros));
    }

    pub fn end_transaction(&mut self, out: &mut Outlet<'_>) -> Result<()> {
        if let Some(counts) = self.counts.take().filter(|counts| !counts.is_empty()) {
            extras::boundary(out.maps.channel(ExtraTopic::Transactions)?, &counts, out.batch);
        }
        Ok(())
    }

    /// Precedes the changes of one event or chunk.
    pub fn begin_event(&mut self, table: &TableName, origin: &Origin<'_>) {
        let now = if origin.is_snapshot { origin.commit_micros } else { now_micros() };
        self.encoder.begin_event(origin, table, now);
    }

    pub fn sent_events(&mut self) -> &mut SentEvents {
        &mut self.sent_events
    }

    /// For a change that an earlier part of its transaction has published.
    pub fn count_repeat(&mut self, plan: &Plan) {
        if let Some(counts) = &mut self.counts {
            counts.add(&plan.name);
        }
    }

    /// `row` is the change's place in its event.
    #[inline]
    pub fn change(&mut self, plan: &Plan, change: &Change<'_, '_>, row: u32, out: &mut Outlet<'_>) -> Result<()> {
        let origin = out.origin;
        let unfit = |error: Box<FieldError>| unfit(&error, plan, change, origin);
        if let (Form::Outbox(outbox), Op::Update) = (&plan.form, change.op) {
            return self.refuse_update(plan, outbox, change, origin);
        }
        let mut stamp = Stamp { origin, row, transaction: None };
        if let Some(counts) = &mut self.counts {
            if counts.is_empty() {
                extras::boundary(out.maps.channel(ExtraTopic::Transactions)?, counts, out.batch);
            }
            stamp.transaction = Some(counts.add(&plan.name));
        }
        if let Form::Outbox(outbox) = &plan.form {
            return self.event(plan, outbox, change, out);
        }
        if let Err(too_large) = self.encoder.record(plan, change, stamp, out.batch).map_err(unfit)? {
            dead_letter(&self.metrics, plan, Letter::of(plan, change, Refusal::TooLarge(too_large)), out)?;
        }
        if change.op == Op::Delete && plan.key.is_some() && plan.has_tombstones {
            self.encoder.tombstone(plan, change, stamp, out.batch).map_err(unfit)?;
        }
        let impossible_dates = self.encoder.take_impossible_dates();
        if impossible_dates > 0 {
            self.metrics.impossible_dates.inc_by(impossible_dates);
        }
        Ok(())
    }

    fn event(&mut self, plan: &Plan, outbox: &Outbox, change: &Change<'_, '_>, out: &mut Outlet<'_>) -> Result<()> {
        if self.sent_events.is_repeat(plan, change) {
            return Ok(());
        }
        let origin = out.origin;
        let unfit = |error: Box<FieldError>| unfit(&error, plan, change, origin);
        let mut event =
            Event { outbox, image: change.key_image(), before: change.row.before, buffers: &mut self.outbox_buffers };
        let written = match out.maps.outbox_channel(plan, outbox, &event.routing_value().map_err(unfit)?)? {
            Ok(channel) => event.record(&channel, change.op, out.batch).map_err(unfit)?,
            Err(unroutable) => Err(Refusal::Unroutable(unroutable)),
        };
        written.or_else(|refusal| dead_letter(&self.metrics, plan, Letter::of(plan, change, refusal), out))
    }

    #[cold]
    fn refuse_update(
        &mut self,
        plan: &Plan,
        outbox: &Outbox,
        change: &Change<'_, '_>,
        origin: &Origin<'_>,
    ) -> Result<()> {
        let row = || describe(plan, &change.describe_key(plan), origin);
        if outbox.config.updates == Updates::Stop {
            return Err(Kind::Record
                .error(format!("{}: a row of an outbox was updated", row()))
                .cause("only inserts are events, and its `updates` is `stop`")
                .fix("correct the program that writes it, then set `updates: warn` to pass this one"));
        }
        if self.updated_outboxes.insert(plan.name.clone()) {
            tracing::warn!("{}: a row of an outbox was updated; only inserts are published", row());
        }
        Ok(())
    }

    /// False if a dead letter took its place.
    pub fn correction(&mut self, plan: &Plan, correction: &Correction, out: &mut Outlet<'_>) -> Result<bool> {
        let op = correction.mismatch.op();
        let stamp = Stamp { origin: out.origin, row: 0, transaction: None };
        let written = self.encoder.correction(plan, correction, stamp, out.batch);
        let is_written = written.is_ok();
        if let Err(too_large) = written {
            let key = plan.key.as_ref().and_then(|key| key.describe(&correction.key)).unwrap_or_default();
            dead_letter(
                &self.metrics,
                plan,
                Letter { key, op, refusal: Refusal::TooLarge(too_large), row: Json::Null },
                out,
            )?;
        }
        if op == Op::Delete && !correction.key.is_empty() && plan.has_tombstones {
            self.encoder.correction_tombstone(plan, correction, stamp, out.batch);
        }
        Ok(is_written)
    }

    /// The inner error says why the topic has not been told.
    pub fn truncate(&mut self, table: &TableName, out: &mut Outlet<'_>) -> Result<Result<(), &'static str>> {
        if let Some(why) = self.config.why_no_truncate(table) {
            return Ok(Err(why));
        }
        let Origin { file, offset, .. } = out.origin;
        let truncation =
            match out.maps.truncation(table)? {
                Ok(truncation) => truncation,
                Err(_) if self.config.repair.is_auto() => return Ok(Err("it was emptied, and its topic is compacted")),
                Err(topic) => {
                    return Err(Kind::Record
                    .error(format!("{table} at {file}:{offset} was emptied, which {topic} cannot be told"))
                    .cause("the topic is compacted, and so takes no record without a key")
                    .fix("set repair.mode to auto, which sends deletes instead; or empty the topic and its consumers' \
                        copies yourself, and add `t` to records.skip_operations"));
                }
            };
        self.encoder.begin_event(out.origin, table, now_micros());
        self.encoder.truncate(&truncation, out.batch);
        Ok(Ok(()))
    }

    /// `table` is the first captured one that the statement names.
    pub fn ddl(&self, logged: &LoggedStatement, table: Option<&TableName>, out: &mut Outlet<'_>) -> Result<()> {
        if !self.config.extra_topics.ddl {
            return Ok(());
        }
        let database = match (&logged.statement, table) {
            (Statement::DropDatabase(database), _) => database,
            (_, Some(table)) => &table.database,
            (_, None) => &logged.database,
        };
        let mut source = Envelope::new(self.config.is_json());
        source.set(out.origin, database, table.map(|table| &*table.table), now_micros());
        extras::ddl(out.maps.channel(ExtraTopic::Ddl)?, &source, database, &logged.text, out.batch);
        Ok(())
    }
}
