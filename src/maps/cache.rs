//! Plans by the bytes of their maps, never by table id.

use std::rc::Rc;

use foldhash::HashMap;

use super::plan::Plan;
use crate::binlog::MapDialect;
use crate::table::TableName;

/// Roughly what a plan holds for a column, and for itself.
const COLUMN_BYTES: usize = 400;
const PLAN_BYTES: usize = 1000;

/// `None` is a map whose rows are not published.
pub type Entry = Option<Rc<Plan>>;

#[derive(Default)]
pub struct PlanCache {
    plans: HashMap<Box<[u8]>, Entry>,
    held_bytes: usize,
    dialect: Option<MapDialect>,
}

fn weight(entry: &Entry) -> usize {
    PLAN_BYTES + entry.as_ref().map_or(0, |plan| plan.table.columns.len() * COLUMN_BYTES)
}

impl PlanCache {
    pub fn count(&self) -> usize {
        self.plans.len()
    }

    /// An estimate.
    pub fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    /// After an upgrade of the server, the same bytes can describe another table.
    #[inline]
    pub fn expect(&mut self, dialect: MapDialect) {
        if self.dialect != Some(dialect) {
            *self = Self { dialect: Some(dialect), ..Self::default() };
        }
    }

    #[inline]
    pub fn get(&self, map: &[u8]) -> Option<Entry> {
        self.plans.get(map).cloned()
    }

    pub fn insert(&mut self, map: &[u8], entry: Entry) {
        self.held_bytes += weight(&entry);
        self.plans.insert(map.into(), entry);
    }

    /// After DDL the same bytes may need another plan, as when a change is undone and the registry has moved on.
    pub fn forget(&mut self, is_changed: impl Fn(&TableName) -> bool) {
        self.forget_entries(|entry| entry.as_ref().is_none_or(|plan| is_changed(&plan.table.name)));
    }

    pub fn forget_topic(&mut self, topic: &str) {
        self.forget_entries(|entry| entry.as_ref().is_some_and(|plan| plan.route.topic.name == topic));
    }

    fn forget_entries(&mut self, is_stale: impl Fn(&Entry) -> bool) {
        for (_, entry) in self.plans.extract_if(|_, entry| is_stale(entry)) {
            self.held_bytes -= weight(&entry);
        }
    }
}
