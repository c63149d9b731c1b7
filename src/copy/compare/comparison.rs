//! The steps of one table's comparison, and its differences as the records that would end them.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use serde_json::Value as Json;

use super::ledger::{Ledger, Stored, Verdict};
use super::scan::{Follower, Progress, Scan, enter_rows};
use super::versions::{Timing, Versions};
use crate::avro::read::RowLayout;
use crate::avro::{Op, SchemaId};
use crate::config::Config;
use crate::error::{Kind, Result};
use crate::json;
use crate::maps::{Key, Plan, Sharers};
use crate::records::{Correction, Mismatch};
use crate::sink::{Cluster, Registry, TopicPlace, TopicReader};
use crate::table::TableName;

const RECORDS_PER_REPORT: u64 = 4096;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Scope {
    /// Look only for rows that have left the table, if its keys can tell.
    pub keys_only: bool,
    pub max_rows: u64,
}

impl Scope {
    pub const WHOLE: Self = Self { keys_only: false, max_rows: u64::MAX };
}

pub enum Outcome<'a> {
    Compared(Box<Comparison<'a>>),
    /// The table has no row and no topic.
    Empty,
    Gone,
    TooLarge,
    /// The topic was emptied meanwhile.
    Interrupted,
}

pub struct Difference {
    pub correction: Correction,
    /// Of a different row: the fields that differ.
    pub fields: Vec<usize>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Tally {
    pub missing: u64,
    pub extra: u64,
    pub different: u64,
    /// Rows whose changes at the time leave it open whether they differ.
    pub undecided: u64,
    /// Differences that `skip_operations` may have caused, and that are therefore left.
    pub skipped: u64,
}

impl Tally {
    pub fn differences(&self) -> u64 {
        self.missing + self.extra + self.different
    }

    pub fn count(&mut self, mismatch: Mismatch) {
        match mismatch {
            Mismatch::Missing => self.missing += 1,
            Mismatch::Extra => self.extra += 1,
            Mismatch::Different => self.different += 1,
            Mismatch::Displaced => {}
        }
    }
}

pub struct Comparer {
    config: Arc<Config>,
    cluster: Rc<Cluster>,
    /// `None` under JSON.
    registry: Option<Registry>,
    topics: TopicReader,
    sharers: RefCell<Sharers>,
}

pub struct Comparison<'a> {
    pub plan: Arc<Plan>,
    pub rows: u64,
    /// Kafka has deleted some of the topic's first records.
    pub is_cut: bool,
    config: &'a Config,
    has_hidden_fields: bool,
    keys_only: bool,
    ledger: Ledger,
    versions: Versions<'a>,
}

impl Comparer {
    pub fn new(config: &Arc<Config>, cluster: &Rc<Cluster>) -> Result<Self> {
        let registry = if config.is_json() { None } else { Some(Registry::new(&config.registry)?) };
        Ok(Self {
            config: config.clone(),
            cluster: cluster.clone(),
            registry,
            topics: TopicReader::new(config)?,
            sharers: RefCell::new(Sharers::new(config)),
        })
    }

    pub fn compare(&self, table: &TableName, scope: Scope, follower: &mut dyn Follower) -> Result<Outcome<'_>> {
        let mut scan = Scan::new(&self.config, table);
        let shape = scan.describe(&follower.watermark()?, follower)?;
        // The catalog may be ahead of the stream, which must register its schemas first.
        follower.await_published(&scan.high_watermark)?;
        let Some(shape) = shape else { return Ok(Outcome::Gone) };
        let Some(plan) = follower.plan(&shape)? else { return Ok(Outcome::Empty) };
        if self.config.shares_topic(table) && plan.key.is_none() {
            return Err(Kind::Setup
                .error("it has no key, so its rows cannot be told from others in its topic")
                .fix("name key columns under records.tables, or give it a topic of its own"));
        }
        let has_own_key = !plan.table.key.is_empty() && self.config.records.key_columns(table).is_none();
        let mut comparison = Comparison {
            rows: 0,
            is_cut: false,
            config: &self.config,
            has_hidden_fields: plan.value.record.published_fields().iter().any(|field| field.redaction.is_some()),
            keys_only: scope.keys_only && has_own_key,
            ledger: Ledger::new(&self.config.spill.directory),
            versions: Versions::new(self.registry.as_ref(), &plan)?,
            plan,
        };
        let mut place = TopicPlace::default();
        self.read_topic(&mut comparison, &mut place, Timing::Early, follower)?;

        // A shape leaves out the rows that are appended after it, so it must be newer than the records.
        let low_watermark = follower.watermark()?;
        let shape = scan.describe(&low_watermark, follower)?;
        let Some(mut shape) = shape.filter(|shape| shape.table.has_columns_of(&comparison.plan.table)) else {
            return Ok(Outcome::Interrupted);
        };
        let Comparison { plan, keys_only, ledger, .. } = &mut comparison;
        if *keys_only {
            shape = Arc::new(shape.keys_only());
        }
        let enter = |rows: &_, so_far| enter_rows(plan, rows, *keys_only, ledger).map(|()| so_far <= scope.max_rows);
        if !scan.read(&shape, &low_watermark, follower, enter)? {
            return Ok(Outcome::TooLarge);
        }
        comparison.rows = scan.rows;

        follower.await_published(&scan.high_watermark)?;
        if self.read_topic(&mut comparison, &mut place, Timing::Late, follower)? {
            return Ok(Outcome::Interrupted);
        }
        let topic = &comparison.plan.route.topic;
        if let Some(owner) = self.uncaptured_owner(&comparison)? {
            tracing::warn!(
                "{} has keys that name `{}`, which is no captured table; any rows under those are never compared or deleted",
                topic.name,
                String::from_utf8_lossy(owner).escape_debug()
            );
        }
        // Compaction alone takes away only what a later record has replaced.
        let may_lose_keys = topic.expires || !topic.is_compacted;
        comparison.is_cut =
            may_lose_keys && place.cut.iter().any(|&partition| !comparison.ledger.is_truncated(partition));
        Ok(Outcome::Compared(Box::new(comparison)))
    }

    /// The first name among the topic's keys that is no captured table's.
    fn uncaptured_owner<'a>(&self, comparison: &'a Comparison<'_>) -> Result<Option<&'a [u8]>> {
        let topic = self.config.topic_for(&comparison.plan.table.name);
        let mut uncaptured = Vec::new();
        for owner in comparison.versions.other_owners() {
            if !self.sharers.borrow_mut().is_captured(&topic, owner)? {
                uncaptured.push(owner);
            }
        }
        Ok(uncaptured.into_iter().min())
    }

    /// Returns whether it met a truncate.
    fn read_topic(
        &self,
        comparison: &mut Comparison<'_>,
        place: &mut TopicPlace,
        timing: Timing,
        follower: &mut dyn Follower,
    ) -> Result<bool> {
        let mut records = 0;
        let mut has_truncate = false;
        self.topics.read_on(&self.cluster, &comparison.plan.route.topic.name, place, |record| {
            has_truncate |= comparison.versions.enter(record, timing, &mut comparison.ledger)?;
            records += 1;
            if records % RECORDS_PER_REPORT == 0 {
                follower.report(Progress::Records(records))?;
            }
            Ok(())
        })?;
        Ok(has_truncate)
    }

    /// Null for a row without a key.
    pub fn describe_key(&self, plan: &Plan, key: &[u8]) -> Result<Json> {
        if let Some(described) = plan.key.as_ref().and_then(|own| own.describe(key)) {
            return Ok(described);
        }
        let (Some(registry), Some((id, datum))) = (&self.registry, SchemaId::read_frame(key)) else {
            return Ok(json::read::payload(key).unwrap_or_default());
        };
        Ok(RowLayout::of_key(&registry.by_id(id)?.schema).map_or(Json::Null, |layout| layout.describe(datum)))
    }
}

impl Comparison<'_> {
    pub fn column(&self, field: usize) -> &str {
        &self.plan.value.record.published_fields()[field].column.name
    }

    /// For a table without a key: whether no records could bring every consumer to its rows.
    pub fn is_ambiguous(&self) -> Result<bool> {
        let mut has_hidden_extra = false;
        self.ledger.judge(
            |_| false,
            |verdict| {
                let Some(held) = verdict.held.filter(|_| !has_hidden_extra) else { return Ok(()) };
                let held = self.ledger.stored(&held)?;
                // Its delete may not show the values by which a consumer would find it.
                if held.key.is_empty() && self.shows_hidden_columns(&held) {
                    has_hidden_extra =
                        self.difference(&verdict)?.correction.before.is_some_and(|before| before != held.row);
                }
                Ok(())
            },
        )?;
        Ok(has_hidden_extra || self.ledger.is_overdrawn()?)
    }

    fn shows_hidden_columns(&self, held: &Stored) -> bool {
        let columns = self.versions.layouts.columns(held.schema, &held.row.bytes);
        columns.iter().any(|column| self.config.records.hides(&self.plan.table.name, column))
    }

    pub fn for_each_difference(&self, mut each: impl FnMut(Difference) -> Result<()>) -> Result<Tally> {
        let mut tally = Tally::default();
        let forms = self.plan.key.as_ref().map(Key::forms).unwrap_or_default();
        let is_current = |form| forms.contains(&form);
        let undecided = self.ledger.judge(is_current, |verdict| {
            if self.keys_only && (verdict.mismatch != Mismatch::Extra || verdict.has_old_key) {
                return Ok(());
            }
            let op = if verdict.mismatch == Mismatch::Missing { Op::Create } else { verdict.mismatch.op() };
            // Without a key, an update that is skipped or flat leaves one row extra, or one missing too.
            if self.plan.skipped.contains(&op) || !self.plan.can_follow_updates() {
                tally.skipped += 1;
                return Ok(());
            }
            tally.count(verdict.mismatch);
            each(self.difference(&verdict)?)
        })?;
        Ok(Tally { undecided, ..tally })
    }

    fn difference(&self, verdict: &Verdict) -> Result<Difference> {
        let mut correction = Correction {
            mismatch: verdict.mismatch,
            key: Vec::new(),
            has_old_key: verdict.has_old_key,
            partition: None,
            schema: self.plan.value.id,
            before: None,
            after: None,
        };
        let mut fields = Vec::new();
        if let Some(held) = &verdict.held {
            fields = self.recall(self.ledger.stored(held)?, &mut correction);
        }
        if let Some(row) = &verdict.row {
            let Stored { key, row, .. } = self.ledger.stored(row)?;
            if let Some(before) = &correction.before {
                fields.extend(self.versions.differences(before, &row));
                fields.sort_unstable();
                fields.dedup();
            }
            correction.key = key;
            correction.partition = None;
            correction.after = Some(row);
        }
        if let Some(before) = correction.before.as_mut().filter(|_| correction.schema == self.plan.value.id) {
            before.bytes = self.hidden(std::mem::take(&mut before.bytes));
        }
        Ok(Difference { correction, fields })
    }

    /// A value that was published before its column was hidden must not be published again.
    fn hidden(&self, row: Vec<u8>) -> Vec<u8> {
        if !self.has_hidden_fields {
            return row;
        }
        self.versions.layouts.hide_published(&row).unwrap_or(row)
    }

    /// Fills in what the topic holds. Returns the fields that today's schema cannot give as they were.
    fn recall(&self, mut held: Stored, correction: &mut Correction) -> Vec<usize> {
        let layouts = &self.versions.layouts;
        let mut inexact = Vec::new();
        // A consumer finds a row without a key by its content, so that goes as it came.
        if held.key.is_empty() && layouts.is_writable(held.schema) && !self.shows_hidden_columns(&held) {
            correction.schema = held.schema;
        } else {
            let written = std::mem::take(&mut held.row.bytes);
            inexact = layouts.convert(held.schema, &written, &mut held.row.bytes).unwrap_or_default();
        }
        correction.key = held.key;
        correction.partition = Some(held.partition);
        correction.before = Some(held.row);
        inexact
    }
}
