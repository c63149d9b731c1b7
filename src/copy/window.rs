//! The rows that the stream has changed while a chunk was read.

use foldhash::HashSet;

use crate::binlog::Image;
use crate::maps::Plan;
use crate::table::Scratch;

/// Past this much of noted keys, reading the chunk again is cheaper.
const MAX_BYTES: usize = 16 << 20;
const KEY_OVERHEAD: usize = 48;

/// Tells a row from its table's others, alike whether it was logged or copied.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Identity(Vec<u8>);

impl Identity {
    /// `None` if the table has no key.
    pub fn of(plan: &Plan, image: Image<'_, '_>, scratch: &mut Scratch) -> Option<Self> {
        let mut identity = Self(Vec::new());
        if plan.table.key.is_empty() {
            for index in plan.key.as_ref()?.usual.record.columns() {
                identity.add(plan, image, index, scratch)?;
            }
        }
        for &index in &plan.table.key {
            identity.add(plan, image, index, scratch)?;
        }
        Some(identity)
    }

    fn add(&mut self, plan: &Plan, image: Image<'_, '_>, index: usize, scratch: &mut Scratch) -> Option<()> {
        let column = &plan.table.columns[index];
        let start = self.0.len();
        column.read(image[index], image[index], scratch).ok()?.write_text(&column.sql, &mut self.0);
        let size = (self.0.len() - start) as u32;
        self.0.extend_from_slice(&size.to_le_bytes());
        Some(())
    }
}

#[derive(Default)]
pub struct Window {
    touched: HashSet<Identity>,
    bytes: usize,
}

impl Window {
    pub fn touch(&mut self, identity: &Identity) {
        if !self.touched.contains(identity) {
            self.bytes += identity.0.len() + KEY_OVERHEAD;
            self.touched.insert(identity.clone());
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn has_overflowed(&self) -> bool {
        self.bytes > MAX_BYTES
    }

    /// Whether a row that was read inside the window is still as it was read.
    pub fn is_current(&self, plan: &Plan, image: Image<'_, '_>, scratch: &mut Scratch) -> bool {
        self.touched.is_empty() || Identity::of(plan, image, scratch).is_none_or(|key| !self.touched.contains(&key))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::binlog::Slot;
    use crate::testing::{Planning, table};

    fn current(settings: &str, key: &[usize], touched: [&str; 2], read: &[[&str; 2]]) -> Vec<bool> {
        let mut table = table(&[("a", "varbinary(9)"), ("b", "varbinary(9)")]);
        table.key = key.to_vec();
        let plan = Planning::new(settings).plan(&table).unwrap();
        let scratch = &mut Scratch::default();
        let mut window = Window::default();
        if let Some(identity) = Identity::of(&plan, &touched.map(|text| Slot::Value(text.as_bytes())), scratch) {
            window.touch(&identity);
        }
        read.iter()
            .map(|row| window.is_current(&plan, &row.map(|text| Slot::Value(text.as_bytes())), scratch))
            .collect()
    }

    #[test]
    fn a_row_is_left_out_for_its_key_whatever_its_other_values() {
        assert_eq!(current("", &[0], ["1", "new"], &[["1", "old"], ["2", "new"]]), [false, true]);
    }

    #[test]
    fn the_parts_of_a_key_do_not_run_together() {
        assert_eq!(current("", &[0, 1], ["ab", "c"], &[["a", "bc"], ["ab", "c"]]), [true, false]);
    }

    #[test]
    fn a_chosen_key_serves_only_where_the_table_has_none() {
        let chosen = "records: {tables: [{match: shop.t, key: b}]}";
        let read = [["1", "y"], ["2", "x"]];
        assert_eq!(current(chosen, &[], ["1", "x"], &read), [true, false]);
        assert_eq!(current(chosen, &[0], ["1", "x"], &read), [false, true]);
    }

    #[test]
    fn rows_without_a_key_are_never_left_out() {
        assert_eq!(current("", &[], ["1", "x"], &[["1", "x"]]), [true]);
    }
}
