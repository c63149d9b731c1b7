//! The table-map registry's memory: plans by the bytes of their maps, never by table id.

use std::rc::Rc;

use foldhash::HashMap;

use super::plan::Plan;
use crate::table::TableName;

/// Plans cost memory by the column. Twice this many are held.
const GENERATION_COLUMNS: usize = 1 << 15;
const COLUMNS_PER_PLAN: usize = 4;

/// `None` is a map whose rows are not published.
type Entry = Option<Rc<Plan>>;

/// When the young generation is full it becomes the old one, and so what has not been used since is forgotten.
#[derive(Default)]
pub struct TableMaps {
    young: HashMap<Box<[u8]>, Entry>,
    old: HashMap<Box<[u8]>, Entry>,
    young_columns: usize,
}

fn weight(entry: &Entry) -> usize {
    COLUMNS_PER_PLAN + entry.as_ref().map_or(0, |plan| plan.table.columns.len())
}

impl TableMaps {
    pub fn count(&self) -> usize {
        self.young.len() + self.old.len()
    }

    #[inline]
    pub fn get(&mut self, map: &[u8]) -> Option<Entry> {
        if let Some(entry) = self.young.get(map) {
            return Some(entry.clone());
        }
        let entry = self.old.remove(map)?;
        self.insert(map, entry.clone());
        Some(entry)
    }

    pub fn insert(&mut self, map: &[u8], entry: Entry) {
        if self.young_columns >= GENERATION_COLUMNS {
            (self.old, self.young_columns) = (std::mem::take(&mut self.young), 0);
        }
        self.young_columns += weight(&entry);
        self.young.insert(map.into(), entry);
    }

    /// After DDL the same bytes may need another plan, as when a change is undone and the registry has moved on.
    pub fn forget(&mut self, is_changed: impl Fn(&TableName) -> bool) {
        for generation in [&mut self.young, &mut self.old] {
            generation.retain(|_, entry| entry.as_ref().is_some_and(|plan| !is_changed(&plan.table.name)));
        }
        self.young_columns = self.young.values().map(weight).sum();
    }
}
