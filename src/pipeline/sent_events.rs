//! The events that the stream has sent while their outbox was still to be copied. The copy leaves them out.
//!
//! A table's row may come twice, since the second replaces the first. An event would happen twice.

use foldhash::{HashMap, HashSet};

use crate::avro::{Buffers, Op};
use crate::copy::compare::key_identity;
use crate::maps::Plan;
use crate::records::Change;

/// For each outbox. About 18 MB.
const MAX_KEYS: usize = 1_800_000;

#[derive(Default)]
pub struct SentEvents {
    keys: HashMap<String, HashSet<u64>>,
}

#[cold]
pub fn hash_of_key(plan: &Plan, change: &Change<'_, '_>) -> Option<u64> {
    let mut key = Vec::new();
    plan.key.as_ref()?.write(change.key_image(), change.row.before, &mut Buffers::default(), &mut key).ok()?;
    Some(key_identity(&key) as u64)
}

impl SentEvents {
    /// Call it before an outbox's rows from the log.
    pub fn expect(&mut self, plan: &Plan, is_to_be_copied: bool) {
        // Only the table's own key is known to be unique.
        let has_own_key =
            plan.key.as_ref().is_some_and(|key| key.usual.record.columns().eq(plan.table.key.iter().copied()));
        if !is_to_be_copied || !has_own_key {
            self.keys.remove(&plan.name);
        } else if !self.keys.contains_key(&plan.name) {
            self.keys.insert(plan.name.clone(), HashSet::default());
        }
    }

    /// Once no copy is owed.
    pub fn clear(&mut self) {
        self.keys.clear();
    }

    /// Notes an event from the log. For one from a copy, returns whether it has been sent.
    pub fn is_repeat(&mut self, plan: &Plan, change: &Change<'_, '_>) -> bool {
        let Some(keys) = self.keys.get_mut(&plan.name) else { return false };
        let Some(key) = hash_of_key(plan, change) else { return false };
        if change.op == Op::Read {
            return keys.contains(&key);
        }
        if keys.len() < MAX_KEYS && keys.insert(key) && keys.len() == MAX_KEYS {
            tracing::warn!(
                "{} has had so many events before the end of its copy that later ones may come twice",
                plan.name
            );
        }
        false
    }
}
