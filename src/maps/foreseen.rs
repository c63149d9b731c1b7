//! The tables that one transaction has further on, which are being prepared while its first rows are published.

use foldhash::HashMap;

use super::logged_table::LoggedTable;

const MAX_TABLES: usize = 64;
/// Each column takes a kilobyte or two in the schemas that are on their way.
const MAX_COLUMNS: usize = 2500;

/// By their maps, so that none is read twice, which on MariaDB asks the catalog.
#[derive(Default)]
pub struct Foreseen {
    /// `None` is one that cannot be read, and will say so at its turn.
    tables: HashMap<Box<[u8]>, Option<LoggedTable>>,
    columns: usize,
}

impl Foreseen {
    pub fn has(&self, map: &[u8]) -> bool {
        self.tables.contains_key(map)
    }

    pub fn is_full(&self) -> bool {
        self.tables.len() >= MAX_TABLES || self.columns >= MAX_COLUMNS
    }

    pub(super) fn insert(&mut self, map: &[u8], table: Option<LoggedTable>) {
        self.columns += table.as_ref().map_or(0, |logged| logged.table.columns.len());
        self.tables.insert(map.into(), table);
    }

    pub(super) fn take(&mut self, map: &[u8]) -> Option<LoggedTable> {
        let logged = self.tables.remove(map)??;
        self.columns -= logged.table.columns.len();
        Some(logged)
    }
}
