//! One event's rows on their way out. A copy or a repair of their table is told of each.

use foldhash::HashSet;

use super::emitter::Emitter;
use super::outlet::Outlet;
use super::target::Target;
use crate::avro::{Buffers, Origin};
use crate::binlog::Row;
use crate::copy::TableCopy;
use crate::copy::compare::key_identity;
use crate::error::Result;
use crate::maps::{Plan, TableMaps};
use crate::records::{Change, changes};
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
            if let Some(copy) = &mut self.copy {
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

#[cold]
fn hash_of_key(plan: &Plan, change: &Change<'_, '_>) -> Option<u64> {
    let mut key = Vec::new();
    plan.key.as_ref()?.write(change.key_image(), change.row.before, &mut Buffers::default(), &mut key).ok()?;
    Some(key_identity(&key) as u64)
}
