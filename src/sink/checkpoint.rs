//! All of a connector's state, and the ways in which it can change. `docs/guarantees.md` describes the format.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::table_states::{RowCounts, Splits};
use super::{CopyJob, CopyProgress, Doubt, TableStates};
use crate::config::TableFilter;
use crate::source::Bookmark;
use crate::table::TableName;

pub(super) const FIRST_FORMAT: u64 = 1;
/// It is written only while a release that knows no table states would lose changes by ignoring them.
pub(super) const NEWEST_FORMAT: u64 = 2;

// The checkpoint is written with every commit, so it must stay small.
const MAX_DROPPED: usize = 256;
const MAX_ADDED: usize = 128;
const MAX_DEFAULT_BYTES: usize = 256;

/// Every batch carries a copy, so the parts that rarely change are shared.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Checkpoint {
    format: u64,
    #[serde(flatten)]
    bookmark: Bookmark,
    #[serde(default, skip_serializing_if = "Splits::is_empty")]
    partial: Splits,
    /// What was captured, so that the next start can tell which tables are new to it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    captured: Option<Arc<TableFilter>>,
    /// Topics that hold rows of a table that is gone, oldest first.
    #[serde(default, skip_serializing_if = "VecDeque::is_empty")]
    dropped: Arc<VecDeque<String>>,
    /// Columns that an ALTER has filled with a constant, until their table's next schema is registered.
    #[serde(default, skip_serializing_if = "VecDeque::is_empty")]
    added: Arc<VecDeque<AddedDefault>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    snapshot: Option<Arc<CopyProgress>>,
    #[serde(default, skip_serializing_if = "TableStates::is_empty")]
    tables: Arc<TableStates>,
    /// The offset after the last request that was taken from the signal topic.
    #[serde(default)]
    next_request: i64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct AddedDefault {
    #[serde(flatten)]
    pub table: TableName,
    pub column: String,
    pub default: String,
}

impl Checkpoint {
    pub fn at(bookmark: Bookmark) -> Self {
        Self {
            format: FIRST_FORMAT,
            bookmark,
            partial: Splits::new(),
            captured: None,
            dropped: Arc::default(),
            added: Arc::default(),
            snapshot: None,
            tables: Arc::default(),
            next_request: 0,
        }
    }

    pub fn bookmark(&self) -> &Bookmark {
        &self.bookmark
    }

    pub fn advance_to(&mut self, bookmark: &Bookmark) {
        self.bookmark.clone_from(bookmark);
    }

    /// Gives up whatever lies between: the rest of a split transaction, and what held tables were waiting for.
    pub fn jump_to(&mut self, bookmark: Bookmark, doubt: Doubt, captured: &TableFilter) {
        self.bookmark = bookmark;
        self.partial.clear();
        self.change_states(|states| {
            states.release_all();
            states.mark_all(doubt, captured);
        });
    }

    /// The same allocation for as long as they are unchanged and a copy is held.
    pub fn states(&self) -> &Arc<TableStates> {
        &self.tables
    }

    pub fn change_states(&mut self, change: impl FnOnce(&mut TableStates)) {
        change(Arc::make_mut(&mut self.tables));
        self.format = if self.tables.owe_changes() { NEWEST_FORMAT } else { FIRST_FORMAT };
    }

    /// The id of a transaction of which only the first parts have been published.
    pub fn unfinished_split(&self) -> Option<&str> {
        self.partial.keys().next().map(String::as_str)
    }

    /// The stream's own, or those of a held table that is catching up.
    fn splits(&mut self, held: Option<&TableName>) -> Option<&mut Splits> {
        match held {
            None => Some(&mut self.partial),
            Some(table) => Some(&mut Arc::make_mut(&mut self.tables).hold_mut(table)?.partial),
        }
    }

    pub fn note_split(&mut self, held: Option<&TableName>, transaction: &str, published: RowCounts) {
        if let Some(splits) = self.splits(held).filter(|_| !published.is_empty()) {
            splits.insert(transaction.to_owned(), published);
        }
    }

    /// Empty unless the transaction was split.
    pub fn take_split(&mut self, held: Option<&TableName>, transaction: &str) -> RowCounts {
        self.splits(held).and_then(|splits| splits.remove(transaction)).unwrap_or_default()
    }

    pub fn captured(&self) -> Option<&TableFilter> {
        self.captured.as_deref()
    }

    /// Notes what is captured from now on. Tables that are new to it are to be copied.
    pub fn capture(&mut self, filter: &TableFilter) {
        let earlier = self.captured.replace(Arc::new(filter.clone()));
        if let Some(earlier) = earlier.filter(|earlier| **earlier != *filter) {
            let progress = Arc::make_mut(self.snapshot.get_or_insert_default());
            progress.add_job(CopyJob::of(filter.clone()).except(TableFilter::clone(&earlier)));
            progress.keep_only(filter);
            self.change_states(|states| states.keep_only(filter));
        }
    }

    /// Returns the topic that had to be forgotten to make room.
    pub fn remember_dropped(&mut self, topic: String) -> Option<String> {
        let dropped = Arc::make_mut(&mut self.dropped);
        dropped.retain(|earlier| *earlier != topic);
        dropped.push_back(topic);
        if dropped.len() > MAX_DROPPED { dropped.pop_front() } else { None }
    }

    pub fn was_dropped(&self, topic: &str) -> bool {
        self.dropped.iter().any(|earlier| earlier == topic)
    }

    /// Returns whether the topic holds rows of a table that is gone.
    pub fn forget_dropped(&mut self, topic: &str) -> bool {
        let was_dropped = self.was_dropped(topic);
        if was_dropped {
            Arc::make_mut(&mut self.dropped).retain(|earlier| earlier != topic);
        }
        was_dropped
    }

    pub fn added_defaults(&self) -> &VecDeque<AddedDefault> {
        &self.added
    }

    pub fn remember_default(&mut self, new: AddedDefault) {
        if new.default.len() > MAX_DEFAULT_BYTES {
            return;
        }
        let added = Arc::make_mut(&mut self.added);
        added.retain(|earlier| earlier.table != new.table || earlier.column != new.column);
        added.push_back(new);
        if added.len() > MAX_ADDED {
            added.pop_front();
        }
    }

    pub fn forget_defaults(&mut self, table: &TableName, is_column: impl Fn(&str) -> bool) {
        let is_meant = |added: &AddedDefault| added.table == *table && is_column(&added.column);
        if self.added.iter().any(is_meant) {
            Arc::make_mut(&mut self.added).retain(|added| !is_meant(added));
        }
    }

    /// `None` while no copy is under way.
    pub fn copy(&self) -> Option<&CopyProgress> {
        self.snapshot.as_deref()
    }

    pub fn set_copy(&mut self, progress: Option<&CopyProgress>) {
        if self.copy() != progress {
            self.snapshot = progress.cloned().map(Arc::new);
        }
    }

    pub fn add_copy_job(&mut self, job: CopyJob) {
        Arc::make_mut(self.snapshot.get_or_insert_default()).add_job(job);
    }

    /// The offsets of the signal topic, up to its `end`, whose requests have not been taken before.
    pub fn take_requests(&mut self, end: i64) -> Range<i64> {
        let next = std::mem::replace(&mut self.next_request, end);
        // A topic that ends before the checkpoint's offset has been made anew.
        if next <= end { next..end } else { 0..end }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sink::Cause;

    fn filter(patterns: &[&str]) -> TableFilter {
        TableFilter::default().only(patterns.iter().map(|pattern| pattern.parse().unwrap()).collect())
    }

    #[test]
    fn only_tables_that_are_new_to_the_filter_are_copied() {
        let mut checkpoint = Checkpoint::at(Bookmark::default());
        checkpoint.capture(&filter(&["shop.a"]));
        checkpoint.capture(&filter(&["shop.a"]));
        assert!(checkpoint.copy().is_none());
        checkpoint.capture(&filter(&["shop.*"]));
        let owes = |table| checkpoint.copy().unwrap().owes(&TableName::new("shop", table));
        assert_eq!([owes("a"), owes("b")], [false, true]);
    }

    #[test]
    fn the_format_is_raised_only_while_changes_are_owed() {
        let table = TableName::new("shop", "t");
        let mut checkpoint = Checkpoint::at(Bookmark::default());
        let mut format_after = |cause: Option<Cause>| {
            checkpoint.change_states(|states| match cause {
                Some(cause) => states.mark(&table, Doubt::new(cause, ""), &filter(&[])),
                None => states.clear(&table),
            });
            checkpoint.format
        };
        assert_eq!([Some(Cause::Alter), Some(Cause::Gap), None].map(&mut format_after), [1, 2, 1]);
    }

    #[test]
    fn the_oldest_dropped_topic_makes_room() {
        let mut checkpoint = Checkpoint::at(Bookmark::default());
        let forgotten: Vec<_> = (0..=MAX_DROPPED).filter_map(|n| checkpoint.remember_dropped(n.to_string())).collect();
        assert_eq!(forgotten, ["0"]);
        assert_eq!(["0", "1", "1"].map(|topic| checkpoint.forget_dropped(topic)), [false, true, false]);
    }

    #[test]
    fn each_request_is_taken_once_unless_its_topic_is_made_anew() {
        let mut checkpoint = Checkpoint::at(Bookmark::default());
        assert_eq!([5, 5, 7, 2].map(|end| checkpoint.take_requests(end)), [0..5, 5..5, 5..7, 0..2]);
    }
}
