//! One event's rows on their way out. A copy or a repair of their table is told of each.

use foldhash::HashSet;

use super::emitter::Emitter;
use super::outlet::Outlet;
use super::sent_events::hash_of_key;
use super::target::Target;
use crate::avro::{Op, Origin};
use crate::binlog::Row;
use crate::copy::TableCopy;
use crate::error::Result;
use crate::maps::{Form, Plan, TableMaps};
use crate::records::changes;
use crate::table::TableName;

pub struct EventRows<'a> {
    out: Outlet<'a>,
    copy: Option<&'a mut TableCopy>,
    keys_for_repair: Option<&'a mut HashSet<u64>>,
    repeats: u64,
    count: u32,
}

impl<'a> EventRows<'a> {
    /// The first `repeats` rows have been published by an earlier part of the transaction.
    pub fn new(
        table: &TableName,
        repeats: u64,
        origin: &'a Origin<'a>,
        maps: &'a mut TableMaps,
        target: &'a mut Target<'_>,
    ) -> Self {
        Self {
            out: Outlet { origin, maps, batch: target.batcher.batch() },
            copy: target.copier.copy_of(table),
            keys_for_repair: target.repairer.keys_to_note(table),
            repeats,
            count: 0,
        }
    }

    pub fn count(&self) -> u64 {
        self.count.into()
    }

    #[inline]
    pub fn publish(&mut self, emitter: &mut Emitter, plan: &Plan, row: Row<'_, '_>) -> Result<()> {
        for change in changes(plan, row) {
            if u64::from(self.count) < self.repeats {
                emitter.count_repeat(plan);
                continue;
            }
            emitter.change(plan, &change, self.count, &mut self.out)?;
            // An outbox's update publishes nothing, and so does not stand in for the row that is being copied.
            let is_published = change.op != Op::Update || !matches!(plan.form, Form::Outbox(_));
            if let Some(copy) = self.copy.as_mut().filter(|_| is_published) {
                copy.touch(plan, &change);
            }
            if let Some(keys) = &mut self.keys_for_repair {
                keys.extend(hash_of_key(plan, &change));
            }
        }
        self.count += 1;
        Ok(())
    }
}
