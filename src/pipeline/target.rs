//! What records are published into, and the one place where a table becomes suspect or held.

use super::batcher::Batcher;
use super::queue::Pace;
use super::split::Split;
use crate::config::Config;
use crate::copy::{Copier, Repairer, Trouble};
use crate::error::{Error, Result};
use crate::sink::{Cause, Doubt, Held, MAX_HELD, TableStates};
use crate::source::Bookmark;
use crate::table::TableName;

pub struct Target<'a> {
    pub config: &'a Config,
    pub batcher: &'a mut Batcher,
    pub copier: &'a mut Copier,
    pub repairer: &'a mut Repairer,
    /// The stream's, before the transaction at hand.
    pub bookmark: &'a Bookmark,
    /// The held table, if the transaction is read again for it alone.
    pub catching_up: Option<&'a TableName>,
}

/// How a warning about suspect tables ends.
pub fn remedy(config: &Config, tables: &dyn std::fmt::Display) -> String {
    if config.repair.is_auto() { "a repair follows".into() } else { format!("`rowcast repair {tables}` mends it") }
}

/// For changes of any table that cannot be had from the log.
pub fn warn_of_gap(config: &Config, reason: &str) {
    tracing::warn!("all tables are suspect: {reason}; {}", remedy(config, &"'*.*'"));
    if config.records.outboxes().next().is_some() {
        tracing::error!(
            "an outbox's events among those changes are lost; `rowcast snapshot` sends all that its table still holds"
        );
    }
}

impl Target<'_> {
    pub fn states(&self) -> &TableStates {
        self.batcher.checkpoint().states()
    }

    pub fn takes_all(&self) -> bool {
        self.states().held().is_empty()
    }

    /// Whether this table's changes are published now, rather than left in the log.
    pub fn takes(&self, table: &TableName) -> bool {
        match self.catching_up {
            Some(held) => held == table,
            None => self.states().hold_of(table).is_none(),
        }
    }

    /// Commits what has been read of a transaction, with the counts that a restart needs.
    pub fn commit_part(&mut self, split: &mut Split) -> Result<()> {
        split.end_part();
        self.batcher.checkpoint_mut().note_split(self.catching_up, split.id(), split.committed().clone());
        self.batcher.end_and_flush(self.bookmark, Pace::Now)?;
        self.batcher.checkpoint_mut().take_split(self.catching_up, split.id());
        Ok(())
    }

    /// `reason` is called only if it is needed, since a busy parent marks its children with every transaction.
    pub fn mark(&mut self, table: &TableName, cause: Cause, reason: impl Fn() -> String) {
        if self.config.records.outbox(table).is_some() {
            if cause == Cause::Gap {
                tracing::error!("events of {table} are lost: {}", reason());
            }
            return;
        }
        self.repairer.note_doubt(Some(table), || Doubt::new(cause, &reason()));
        if self.states().is_marked(table, cause) {
            return;
        }
        let doubt = Doubt::new(cause, &reason());
        tracing::warn!("{table} is suspect: {}; {}", doubt.reason, remedy(self.config, table));
        self.repairer.list_again();
        self.batcher.checkpoint_mut().change_states(|states| states.mark(table, doubt, &self.config.source.filter()));
    }

    /// For changes that cannot be had from the log. `table` is `None` if they can be anybody's.
    pub fn mark_gap(&mut self, table: Option<&TableName>, error: &Error) {
        let reason = format!("{}. Those changes are gone", error.summary());
        if let Some(table) = table.or(self.catching_up) {
            return self.mark(table, Cause::Gap, || reason.clone());
        }
        let doubt = Doubt::new(Cause::Gap, &reason);
        self.repairer.note_doubt(None, || doubt.clone());
        if self.states().are_all_marked(Cause::Gap, &self.config.source.filter()) {
            return;
        }
        warn_of_gap(self.config, &reason);
        self.repairer.list_again();
        self.batcher.checkpoint_mut().change_states(|states| states.mark_all(doubt, &self.config.source.filter()));
    }

    /// The table and its error, if the other tables can go on without it. Else the connector must stop.
    pub fn confine(&self, trouble: Trouble) -> Result<(TableName, Error)> {
        let has_room = self.states().held().len() < MAX_HELD || self.catching_up.is_some();
        let can_be_held = self.config.repair.is_auto() && trouble.awaits_a_person() && has_room;
        match trouble.table {
            Some(table) if can_be_held => Ok((table, trouble.error)),
            _ => Err(trouble.error),
        }
    }

    /// The table's changes from the bookmark on wait in the log.
    pub fn hold(&mut self, table: &TableName, error: &Error) {
        let held = Held::new(table, error, self.bookmark);
        if self.states().hold_of(table).is_none_or(|earlier| earlier.reason != held.reason) {
            tracing::error!("{table} is held, and the other tables go on: {error}");
        }
        self.batcher.checkpoint_mut().change_states(|states| states.hold(held));
        self.repairer.abandon(|repaired| repaired == table);
        self.copier.pause(self.states().held_tables());
    }

    pub fn release(&mut self, table: &TableName) {
        self.batcher.checkpoint_mut().change_states(|states| states.release(table));
        self.copier.pause(self.states().held_tables());
    }
}
