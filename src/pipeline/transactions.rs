//! Publishes a committed transaction so that one table's trouble does not stop the others.
//!
//! When a table fails, the transaction's records are taken back and it is published again without that table. What
//! has been passed on to the writer cannot be taken back, and is committed as a part instead.

use super::publisher::Publisher;
use super::split::Split;
use super::target::Target;
use crate::copy::Trouble;
use crate::error::{Kind, Result};
use crate::sink::{Cause, RowCounts};
use crate::source::{Cascaded, Transaction};
use crate::table::TableName;

/// A transaction with more log than this gets its batches to itself, and only then can it be split.
const SMALL_TRANSACTION_BYTES: u64 = 32 << 10;

#[derive(Debug, PartialEq, Eq)]
pub enum Published {
    /// The caller ends the transaction in the batcher, once its stream has passed it.
    Whole,
    /// The held table that it was read for is still held.
    Stalled,
}

pub fn publish(publisher: &mut Publisher, transaction: &Transaction, target: &mut Target<'_>) -> Result<Published> {
    for cascaded in &transaction.cascaded {
        mark_cascaded(cascaded, transaction, target);
    }
    let may_be_resumed = match target.catching_up.and_then(|table| target.states().hold_of(table)) {
        Some(held) => !held.partial.is_empty(),
        None => target.batcher.checkpoint().unfinished_split().is_some(),
    };
    if transaction.is_empty() && !may_be_resumed {
        return Ok(Published::Whole);
    }
    target.repairer.note_change();
    let mut split = None;
    if transaction.rows.size() > SMALL_TRANSACTION_BYTES || !transaction.statements.is_empty() || may_be_resumed {
        split = Some(isolate(transaction, target)?);
    }
    match &transaction.fault {
        Some(fault) if target.config.repair.is_auto() => target.mark_gap(None, fault),
        Some(fault) => return Err(fault.clone()),
        None => {}
    }
    let mut unreadable = Vec::new();
    loop {
        let undo = (!transaction.statements.is_empty()).then(|| target.batcher.checkpoint().clone());
        let Err(trouble) = publisher.transaction(transaction, split.as_mut(), &unreadable, target) else {
            return Ok(Published::Whole);
        };
        let (table, error) = match trouble {
            Trouble { table: Some(table), error }
                if error.kind() == Kind::Log && target.config.repairs_by_itself(&table) =>
            {
                (table, error)
            }
            trouble => target.confine(trouble)?,
        };
        take_back(split.as_mut(), target)?;
        if let Some(undo) = undo.filter(|_| !split.as_ref().is_some_and(Split::is_resumed)) {
            *target.batcher.checkpoint_mut() = undo;
        }
        if error.kind() == Kind::Log {
            target.mark_gap(Some(&table), &error);
            unreadable.push(table);
            continue;
        }
        target.hold(&table, &error);
        if let Some(split) = &split {
            keep_count_of(&table, split, target);
        }
        if target.catching_up.is_some() {
            return Ok(Published::Stalled);
        }
    }
}

fn mark_cascaded(cascaded: &Cascaded, transaction: &Transaction, target: &mut Target<'_>) {
    let cause = if cascaded.only_deletes { Cause::CascadedDelete } else { Cause::CascadedUpdate };
    let place = &transaction.start;
    target.mark(&cascaded.child, cause, || match &cascaded.origin {
        Some(origin) => format!("a foreign key may have passed on a change of {origin} at {place}"),
        None => format!("a foreign key that was dropped at {place} may have changed its rows before"),
    });
}

/// Flushes what precedes a transaction that could not simply be cut from the batch again.
fn isolate(transaction: &Transaction, target: &mut Target<'_>) -> Result<Split> {
    target.batcher.flush(target.bookmark)?;
    let id = transaction.id();
    let published_earlier = target.batcher.checkpoint_mut().take_split(target.catching_up, &id);
    Ok(Split::new(id, published_earlier))
}

fn take_back(split: Option<&mut Split>, target: &mut Target<'_>) -> Result<()> {
    let is_taken_back = target.batcher.abandon();
    if let Some(split) = split {
        if !is_taken_back {
            target.commit_part(split)?;
        }
        split.restart();
    }
    Ok(())
}

/// A table that is held inside a transaction must not repeat the rows that were committed.
fn keep_count_of(table: &TableName, split: &Split, target: &mut Target<'_>) {
    let name = table.to_string();
    let own: RowCounts = split.committed().get(&name).map(|&rows| (name, rows)).into_iter().collect();
    target.batcher.checkpoint_mut().note_split(Some(table), split.id(), own);
}
