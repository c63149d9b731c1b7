//! What the topic and the table say of each row, and the verdict on it.
//!
//! Records must be added first, then the table's rows, then the late records.

use std::path::Path;

use foldhash::HashMap;
use twox_hash::XxHash3_128;

use super::buckets::{BUCKETS, Buckets, Entry, Role};
use super::spill::Spill;
use crate::avro::SchemaId;
use crate::error::Result;
use crate::maps::key_form;
use crate::records::{EncodedRow, Mismatch};

/// In place of a key's schema id.
const NO_KEY: u32 = u32::MAX;
const UNFRAMED_KEY: u32 = u32::MAX - 1;

/// Alike for two keys that differ only in their schemas.
pub fn key_identity(key: &[u8]) -> u128 {
    XxHash3_128::oneshot(key_form(key).map_or(key, |(_, datum)| datum))
}

/// One row, of the table or of a record.
pub struct Item<'a> {
    pub role: Role,
    /// Empty if it has none.
    pub key: &'a [u8],
    pub schema: SchemaId,
    pub row: &'a [u8],
    pub originals: &'a [u8],
    /// Equal for equal values, whatever their schemas.
    pub digest: u128,
    pub partition: i32,
    pub timestamp_millis: i64,
}

/// An item, read back.
pub struct Stored {
    pub key: Vec<u8>,
    pub schema: SchemaId,
    pub row: EncodedRow,
    pub partition: i32,
}

pub struct Verdict {
    pub mismatch: Mismatch,
    pub held: Option<Entry>,
    pub row: Option<Entry>,
    pub has_old_key: bool,
}

/// All that is known of one key, or of one content of rows without a key.
#[derive(Default)]
struct Account {
    /// With a key: the latest record. Without: the latest that put such a row.
    record: Option<Entry>,
    /// One of the table's rows. There can be more, where the key is a chosen one or there is none.
    row: Option<Entry>,
    rows: i64,
    is_matched: bool,
    /// Without a key: how many such rows the topic holds.
    count: i64,
    /// A record took away such a row where there was none.
    is_overdrawn: bool,
    /// The least and the most that `count` has been since the first late record.
    late_counts: Option<(i64, i64)>,
}

impl Account {
    fn add(&mut self, entry: Entry) {
        let step = if matches!(entry.role, Role::Put | Role::LatePut) { 1 } else { -1 };
        match entry.role {
            Role::Put | Role::Remove => {
                self.count += step;
                self.is_overdrawn |= self.count < 0 && entry.frame == NO_KEY;
                if self.is_replaced_by(&entry) {
                    self.record = Some(entry);
                }
            }
            Role::Row => {
                self.rows += 1;
                self.is_matched |= self.held().is_some_and(|held| held.digest == entry.digest);
                self.row = Some(entry);
            }
            Role::LatePut | Role::LateRemove => {
                let (least, most) = self.late_counts.unwrap_or((self.count, self.count));
                self.count += step;
                self.late_counts = Some((least.min(self.count), most.max(self.count)));
            }
        }
    }

    fn is_replaced_by(&self, entry: &Entry) -> bool {
        if entry.frame == NO_KEY {
            return entry.role == Role::Put;
        }
        // Once partitions have been added, a key can be in several, and only the time orders those.
        self.record
            .is_none_or(|known| known.partition == entry.partition || known.timestamp_millis <= entry.timestamp_millis)
    }

    fn held(&self) -> Option<Entry> {
        self.record.filter(|record| record.role == Role::Put)
    }

    fn is_late(&self) -> bool {
        self.late_counts.is_some()
    }

    fn verdict(&self, mismatch: Mismatch) -> Verdict {
        let held = self.held().filter(|_| matches!(mismatch, Mismatch::Extra | Mismatch::Different));
        Verdict { mismatch, held, row: self.row.filter(|_| mismatch != Mismatch::Extra), has_old_key: false }
    }

    fn mismatch_by_key(&self) -> Option<Mismatch> {
        match (self.held(), self.row) {
            _ if self.is_late() || self.is_matched => None,
            (Some(_), Some(_)) => Some(Mismatch::Different),
            (Some(_), None) => Some(Mismatch::Extra),
            (None, Some(_)) => Some(Mismatch::Missing),
            (None, None) => None,
        }
    }

    /// The read may have come before any late record or after it. That hides nothing only if the row is unique.
    fn is_count_decided(&self) -> bool {
        self.late_counts.is_none_or(|(least, most)| 0 <= least && most <= 1 && (least..=most).contains(&self.rows))
    }

    /// And how many times.
    fn mismatch_by_count(&self) -> Option<(Mismatch, i64)> {
        if self.is_late() {
            None
        } else if self.count > self.rows {
            Some((Mismatch::Extra, self.count - self.rows))
        } else if self.count < self.rows && self.rows > 0 {
            Some((Mismatch::Missing, self.rows - self.count))
        } else {
            None
        }
    }
}

type Accounts = HashMap<(u128, u32), Account>;

pub struct Ledger {
    values: Spill,
    buckets: Buckets,
    /// By partition: the place before which its records no longer count.
    truncated_at: HashMap<i32, u64>,
}

impl Ledger {
    pub fn new(directory: &Path) -> Self {
        Self { values: Spill::new(directory), buckets: Buckets::new(directory), truncated_at: HashMap::default() }
    }

    pub fn truncate(&mut self, partition: i32) {
        self.truncated_at.insert(partition, self.values.size());
    }

    pub fn is_truncated(&self, partition: i32) -> bool {
        self.truncated_at.contains_key(&partition)
    }

    pub fn add(&mut self, item: &Item<'_>) -> Result<()> {
        let place = if matches!(item.role, Role::Put | Role::Row) {
            let sizes = [item.key, item.row, item.originals].map(|part| (part.len() as u32).to_le_bytes());
            let head = [sizes[0], sizes[1], sizes[2], item.schema.0.to_le_bytes()];
            self.values.append(&[head.as_flattened(), item.key, item.row, item.originals])?
        } else {
            // It needs a place only to stand in order with truncates.
            self.values.append(&[&[0]])?
        };
        let (identity, frame) = match key_form(item.key) {
            _ if item.key.is_empty() => (item.digest, NO_KEY),
            Some((form, values)) => (XxHash3_128::oneshot(values), form),
            None => (XxHash3_128::oneshot(item.key), UNFRAMED_KEY),
        };
        let &Item { role, partition, timestamp_millis, .. } = item;
        self.buckets.push(&Entry {
            role,
            identity,
            frame,
            digest: item.digest as u64,
            place,
            partition,
            timestamp_millis,
        })
    }

    pub fn stored(&self, entry: &Entry) -> Result<Stored> {
        let mut head = [[0; 4]; 4];
        self.values.read(entry.place, head.as_flattened_mut())?;
        let [key_size, row_size, originals_size, schema] = head.map(u32::from_le_bytes);
        let mut key = vec![0; key_size as usize + row_size as usize + originals_size as usize];
        self.values.read(entry.place + size_of_val(&head) as u64, &mut key)?;
        let mut bytes = key.split_off(key_size as usize);
        let originals = bytes.split_off(row_size as usize);
        key.shrink_to_fit();
        Ok(Stored { key, schema: SchemaId(schema), row: EncodedRow { bytes, originals }, partition: entry.partition })
    }

    /// `is_current` tells the forms of key that the table's rows have. Returns how many rows were left undecided.
    pub fn judge(&self, is_current: impl Fn(u32) -> bool, mut each: impl FnMut(Verdict) -> Result<()>) -> Result<u64> {
        let is_old = |frame| frame != NO_KEY && !is_current(frame);
        let mut undecided = 0;
        self.for_each_bucket(|accounts| {
            undecided += judge_bucket(accounts, is_old, &mut each)?;
            Ok(())
        })?;
        Ok(undecided)
    }

    /// Whether a record has deleted a row without a key that the topic did not hold. Some consumers ignore that and
    /// some count below zero, so no difference is right for all of them.
    pub fn is_overdrawn(&self) -> Result<bool> {
        let mut is_overdrawn = false;
        self.for_each_bucket(|accounts| {
            is_overdrawn |= accounts.values().any(|account| account.is_overdrawn);
            Ok(())
        })?;
        Ok(is_overdrawn)
    }

    fn for_each_bucket(&self, mut each: impl FnMut(&Accounts) -> Result<()>) -> Result<()> {
        let is_truncated = |entry: &Entry| self.truncated_at.get(&entry.partition).is_some_and(|&at| entry.place < at);
        let mut accounts = Accounts::default();
        for bucket in 0..BUCKETS {
            accounts.clear();
            self.buckets.for_each_in(bucket, |entry| {
                if entry.role == Role::Row || !is_truncated(&entry) {
                    accounts.entry((entry.identity, entry.frame)).or_default().add(entry);
                }
            })?;
            each(&accounts)?;
        }
        Ok(())
    }
}

fn judge_bucket(
    accounts: &Accounts,
    is_old: impl Fn(u32) -> bool,
    each: &mut impl FnMut(Verdict) -> Result<()>,
) -> Result<u64> {
    let mut undecided = 0;
    // Old keys go first. To a consumer that decodes keys, one may be the same as a current key, and take its row along.
    let mut old_keys: HashMap<u128, Vec<&Account>> = HashMap::default();
    for (&(identity, frame), account) in accounts {
        if is_old(frame) && account.mismatch_by_key().is_some() {
            old_keys.entry(identity).or_default().push(account);
        }
    }
    if !old_keys.is_empty() {
        for (&(identity, _), _) in accounts.iter().filter(|(_, account)| account.is_late()) {
            undecided += u64::from(old_keys.remove(&identity).is_some());
        }
    }
    for account in old_keys.values().flatten() {
        each(Verdict { has_old_key: true, ..account.verdict(Mismatch::Extra) })?;
    }
    for (&(identity, frame), account) in accounts.iter().filter(|((_, frame), _)| !is_old(*frame)) {
        if frame == NO_KEY {
            undecided += u64::from(!account.is_count_decided());
            let Some((mismatch, times)) = account.mismatch_by_count() else { continue };
            for _ in 0..times {
                each(account.verdict(mismatch))?;
            }
        } else if let Some(mismatch) = account.mismatch_by_key() {
            each(account.verdict(mismatch))?;
        } else if account.is_matched && old_keys.contains_key(&identity) {
            each(account.verdict(Mismatch::Displaced))?;
        }
    }
    Ok(undecided)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Steps like `+1a`: a role, a key (`_` for none, a capital for one of an old schema), and a value. The roles are
    /// `+` and `-` for records, `=` for the table's rows, `>` and `<` for late records, and `!` for a truncate.
    fn judged(steps: &str) -> String {
        let mut ledger = Ledger::new(&std::env::temp_dir());
        for step in steps.split(' ').map(str::as_bytes) {
            let Some(role) = b"+-=><".iter().position(|sign| *sign == step[0]) else {
                ledger.truncate(0);
                continue;
            };
            let role = [Role::Put, Role::Remove, Role::Row, Role::LatePut, Role::LateRemove][role];
            let key = [0, 0, 0, 0, 1 + u8::from(step[1].is_ascii_uppercase()), step[1].to_ascii_lowercase()];
            let key = if step[1] == b'_' { &[][..] } else { &key };
            let row = &step[2..];
            let digest = XxHash3_128::oneshot(row);
            let item =
                Item { role, key, schema: SchemaId(9), row, originals: &[], digest, partition: 0, timestamp_millis: 0 };
            ledger.add(&item).unwrap();
        }
        let mut found = Vec::new();
        let note = |verdict: Verdict| {
            let rows = [verdict.held, verdict.row].into_iter().flatten();
            let values: Vec<u8> = rows.flat_map(|entry| ledger.stored(&entry).unwrap().row.bytes).collect();
            found.push(format!("{:?} {}", verdict.mismatch, String::from_utf8(values).unwrap()));
            Ok(())
        };
        if ledger.judge(|form| form == 1, note).unwrap() > 0 {
            found.push("undecided".into());
        }
        found.join(", ")
    }

    #[test]
    fn a_key_is_judged_by_its_latest_record() {
        assert_eq!(judged("+kx +ky =ky"), "");
        assert_eq!(judged("+kx +ky =kx"), "Different yx");
        assert_eq!(judged("+kx -k =kx"), "Missing x");
        assert_eq!(judged("+kx -k +ky"), "Extra y");
    }

    #[test]
    fn a_key_that_is_published_meanwhile_gets_no_verdict() {
        for steps in ["+kx =ky >ky", "+kx <k", "=kx >kx", "+kx =kx <k"] {
            assert_eq!(judged(steps), "", "{steps}");
        }
    }

    #[test]
    fn a_truncate_ends_all_before_it() {
        assert_eq!(judged("+kx +_x -_y ! +_y =_y"), "");
        assert_eq!(judged("+kx ! =kx"), "Missing x");
    }

    #[test]
    fn rows_without_a_key_are_counted() {
        assert_eq!(judged("+_x +_x +_x -_x =_x =_x"), "");
        assert_eq!(judged("+_x +_x +_x =_x"), "Extra x, Extra x");
        assert_eq!(judged("+_x =_x =_x"), "Missing x");
    }

    #[test]
    fn a_late_row_without_a_key_is_undecided_unless_it_is_unique() {
        assert_eq!([judged("=_x >_x"), judged(">_x"), judged("+_x <_x")], ["", "", ""]);
        assert_eq!([judged("+_x =_x >_x"), judged("=_x <_x")], ["undecided", "undecided"]);
    }

    #[test]
    fn a_row_follows_the_delete_of_an_old_key_that_decodes_alike() {
        assert_eq!(judged("+Kx =ky"), "Extra x, Missing y");
        assert_eq!(judged("+Kx +ky =ky"), "Extra x, Displaced y");
        assert_eq!(judged("+Kx =ky >ky"), "undecided");
    }

    #[test]
    fn one_of_several_rows_with_a_chosen_key_is_enough() {
        assert_eq!(judged("+kx =kx =ky"), "");
    }

    #[test]
    fn entries_and_values_come_back_from_disk() {
        let mut ledger = Ledger::new(&std::env::temp_dir());
        for (role, skipped) in [(Role::Put, 7), (Role::Row, 199_999)] {
            for number in (0..200_000_u32).filter(|number| *number != skipped) {
                let row = &number.to_be_bytes();
                let key = &[&[0, 0, 0, 0, 1], &row[..]].concat();
                let item = Item {
                    role,
                    key,
                    schema: SchemaId(9),
                    row,
                    originals: &[],
                    digest: 0,
                    partition: 0,
                    timestamp_millis: 0,
                };
                ledger.add(&item).unwrap();
            }
        }
        let mut found = Vec::new();
        let note = |verdict: Verdict| {
            found.push((verdict.mismatch.label(), ledger.stored(&verdict.held.or(verdict.row).unwrap())?.row.bytes));
            Ok(())
        };
        ledger.judge(|_| true, note).unwrap();
        found.sort();
        assert_eq!(found, [("extra", 199_999_u32.to_be_bytes().into()), ("missing", 7_u32.to_be_bytes().into())]);
    }
}
