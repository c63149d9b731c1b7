//! Looks through a transaction for the tables that have no plan yet.

use crate::binlog::RowsEvent;
use crate::error::Result;
use crate::maps::{Foreseen, LoggedMap, TableMaps};
use crate::source::{Item, Transaction};

/// A larger transaction is not searched.
const FORESEEN_BYTES: u64 = 16 << 20;

/// Has the topics and schemas of a transaction's new tables made together, in the order of their first rows.
pub fn foresee(
    maps: &mut TableMaps,
    transaction: &Transaction,
    is_taken: impl Fn(&[u8]) -> bool,
    foreseen: &mut Foreseen,
) -> Result<()> {
    // A spill file has one cursor, which the caller is using.
    if transaction.rows.spilled_bytes() > 0 || transaction.rows.size() > FORESEEN_BYTES {
        return Ok(());
    }
    let mut unplanned = None;
    transaction.rows.for_each(|item| {
        match item {
            Item::Map(_) if foreseen.is_full() => unplanned = None,
            Item::Map(map) => {
                let is_new = maps.get(map, transaction.dialect).is_none() && !foreseen.has(map);
                unplanned = (is_new && is_taken(map)).then(|| map.to_vec());
            }
            Item::Rows { kind, body, .. } => {
                if let Some(bytes) = unplanned.take()
                    && let Ok(event) = RowsEvent::parse(kind, body)
                {
                    maps.foresee(&LoggedMap { bytes: &bytes, transaction, event: &event }, foreseen)?;
                }
            }
        }
        Ok(())
    })
}
