//! The chain of transforms. Debezium runs them in order; Rowcast has settings, so the order is worked out here.

mod expression;
mod flat;
mod outbox;
mod routers;
mod step;
mod topics;

use serde_json::{Value as Json, json};

use super::converters::Converters;
use super::filters::{WOULD_EXPOSE, refusal};
use super::properties::Properties;
use super::settings::{has_provider, push, set};
use super::version::Release;
use crate::error::Result;
use flat::Unwrapped;
use step::{Condition, Step};
use topics::{Origin, Tables, Topics};

/// Parts of the class names of transforms that drop records or fields, or hide values.
const HIDING: [&str; 10] =
    ["mask", "replacefield", "filter", "drop", "redact", "encrypt", "cipher", "hash", "outbox", "eventrouter"];
const HIDE_INSTEAD: &str = "leave the same data out with source.exclude or records.columns";
const NAME_THE_TABLES: &str = "give it a TopicNameMatches predicate, without flags or look-around, that matches its \
    tables' own topics, and put it before the routers";

struct Chain<'a> {
    properties: &'a mut Properties,
    config: &'a mut Json,
    converters: &'a Converters,
    release: Release,
    topics: Topics,
    unwrapped: Unwrapped,
    outboxes: Vec<Tables>,
    has_outbox_tombstones: bool,
    /// Whether a header lists the columns that an update left alone.
    tracks_changes: bool,
}

pub fn translate(
    properties: &mut Properties,
    converters: &Converters,
    release: Release,
    config: &mut Json,
) -> Result<()> {
    let aliases = properties.take("transforms").unwrap_or_default();
    if has_provider(&aliases) {
        return Err(refusal("transforms").cause(WOULD_EXPOSE).fix("write the list itself in its place"));
    }
    let aliases = aliases.split(',').map(str::trim).filter(|alias| !alias.is_empty());
    let steps: Vec<Step> = aliases.map(|alias| Step::take(properties, alias)).collect();
    properties.take("predicates");
    let mut chain = Chain {
        topics: Topics::new(config),
        properties,
        config,
        converters,
        release,
        unwrapped: Unwrapped::default(),
        outboxes: Vec::new(),
        has_outbox_tombstones: false,
        tracks_changes: false,
    };
    for step in &steps {
        step.take_predicate(chain.properties);
        chain.add(step)?;
    }
    chain.finish();
    Ok(())
}

impl Chain<'_> {
    fn add(&mut self, step: &Step) -> Result<()> {
        match step.class.as_str() {
            "ExtractNewRecordState" | "UnwrapFromEnvelope" => self.unwrap_rows(step)?,
            "EventRouter" => self.route_outbox(step)?,
            "RegexRouter" => routers::regex_router(self.properties, step, &mut self.topics, self.config),
            "ByLogicalTableRouter" | "ToLogicalTopicRouter" => self.merge_tables(step),
            "Filter" => self.filter(step)?,
            "SchemaChangeEventFilter" => self.properties.note(&step.option("type"), "there is no schema change topic"),
            _ => self.leave_out(step)?,
        }
        Ok(())
    }

    fn unwrap_rows(&mut self, step: &Step) -> Result<()> {
        let dropping = "drop.fields.header.name";
        if !self.tracks_changes && self.properties.get(&step.option(dropping)).is_some_and(|name| !name.is_empty()) {
            return Err(step.refusal(dropping, HIDE_INSTEAD));
        }
        let has_tombstones = self.config["records"]["tombstones"] != false;
        let options = flat::options(self.properties, step, self.converters, self.release, has_tombstones);
        let Some(tables) = self.topics.select(&step.condition) else {
            let what = "rows keep their envelope, since no table rule equals this predicate; see records.envelope";
            self.properties.differs(&step.option("predicate"), what);
            return Ok(());
        };
        if self.has_outbox_tombstones && tables == Tables::ALL && options["deletes"] != "rewrite-with-tombstone" {
            self.properties
                .differs(&step.option("type"), "the outbox's tombstones are published, and not dropped here");
        }
        self.unwrapped.add(self.properties, step, tables, options);
        Ok(())
    }

    fn merge_tables(&mut self, step: &Step) {
        if !self.unwrapped.is_empty() && self.converters.shows_schemas() {
            let what = "a flat value's schema is named after the merged topic; in this order it kept its table's name";
            self.properties.differs(&step.option("type"), what);
        }
        routers::logical_router(self.properties, step, self.converters, self.release, &mut self.topics, self.config);
    }

    fn route_outbox(&mut self, step: &Step) -> Result<()> {
        let outbox = outbox::translate(self.properties, step, self.converters)?;
        if self.unwrapped.is_all() {
            let what =
                "rows were unwrapped before it, so it routed none; the null values that it dropped are published";
            self.properties.differs(&step.option("type"), what);
            return Ok(());
        }
        let selected = self.topics.select(&step.condition).filter(|tables| *tables != Tables::NONE);
        let selected = selected.ok_or_else(|| step.refusal("predicate", NAME_THE_TABLES))?;
        // The first rule that matches wins, so the exceptions to an earlier router would be exceptions to this one.
        if self.outboxes.iter().any(|earlier| matches!(earlier, Tables::Except(some) if !some.is_empty())) {
            return Err(step.refusal("predicate", "put it before the outbox router whose predicate is negated"));
        }
        let (exceptions, patterns) = match selected.clone() {
            Tables::Only(patterns) => (Vec::new(), patterns),
            Tables::Except(exceptions) => (exceptions, vec!["*".into()]),
        };
        let is_spared = if self.topics.has_all_tables {
            !self.topics.tables().any(|(table, _)| selected.include(table) && self.unwrapped.include(table))
        } else {
            self.unwrapped.spares(&selected)
        };
        if !is_spared {
            let what = "a table that was unwrapped before it reached this router is now routed as an outbox";
            self.properties.differs(&step.option("predicate"), what);
        }
        for pattern in exceptions {
            push(self.config, "records/tables", json!({"match": pattern, "outbox": false}));
        }
        for pattern in patterns {
            push(self.config, "records/tables", json!({"match": pattern, "outbox": outbox.settings}));
        }
        self.has_outbox_tombstones |= outbox.settings["tombstone_on_empty"] == true;
        self.topics.add_outbox(&selected, outbox.sample_topic);
        self.outboxes.push(selected);
        Ok(())
    }

    /// Kafka Connect's drops what its predicate selects. Debezium's has the same name, and a script.
    fn filter(&mut self, step: &Step) -> Result<()> {
        let refused = || step.refusal("type", HIDE_INSTEAD);
        let has_script = self.properties.names().iter().any(|name| name.starts_with(&step.option("")));
        if has_script || !self.outboxes.is_empty() || matches!(step.condition, Condition::Always) {
            return Err(refused());
        }
        if matches!(step.condition, Condition::IsTombstone) && self.unwrapped.is_empty() {
            set(self.config, "records/tombstones", Some(false));
            return Ok(());
        }
        let has_list = self.config["source"].get("tables").is_some();
        match self.topics.select(&step.condition).ok_or_else(refused)? {
            Tables::Only(dropped) => dropped.into_iter().for_each(|one| push(self.config, "source/exclude", one)),
            Tables::Except(kept) if !has_list && !kept.is_empty() => set(self.config, "source/tables", Some(kept)),
            Tables::Except(_) => {
                let dropped = self.topics.select_by_name(&step.condition).ok_or_else(refused)?;
                dropped.into_iter().for_each(|one| push(self.config, "source/exclude", one));
            }
        }
        if self.topics.known.iter().any(|topic| topic.origin == Origin::Extra && step.condition.holds_in(&topic.theirs))
        {
            let what = "the heartbeat or transaction records that it dropped are published; see extra_topics";
            self.properties.differs(&step.option("predicate"), what);
        }
        self.topics.known.retain(|topic| !step.condition.holds_in(&topic.theirs));
        Ok(())
    }

    fn leave_out(&mut self, step: &Step) -> Result<()> {
        let class = step.class.to_lowercase();
        // One column in place of the row hides the others.
        let keeps_one_column = class == "extractfield$value"
            && !matches!(self.properties.get(&step.option("field")), Some("after" | "before"));
        if keeps_one_column || has_provider(&class) || HIDING.iter().any(|part| class.contains(part)) {
            return Err(step.refusal("type", HIDE_INSTEAD));
        }
        self.tracks_changes |= step.class == "ExtractChangedRecordState";
        let what = if class.contains("key") || class.contains("partition") {
            "keys or partitions are as they were before this transform, which Rowcast lacks, so rows change partition"
        } else {
            "records and their topics are as they were before this transform, which Rowcast lacks"
        };
        self.properties.differs(&step.option("type"), what);
        Ok(())
    }

    fn finish(self) {
        for topic in self.topics.known.iter().filter(|topic| topic.theirs != topic.ours) {
            let kind = if topic.origin == Origin::Outbox { "outbox records" } else { "records" };
            let what = format!("{kind} for {} go to {}", topic.theirs.escape_debug(), topic.ours.escape_debug());
            self.properties.differs("transforms", what);
        }
        let has_other_tables = if self.topics.has_all_tables {
            self.topics.tables().next().is_some()
        } else {
            !self.outboxes.contains(&Tables::ALL)
        };
        let has_extras = self.topics.known.iter().any(|topic| topic.origin == Origin::Extra);
        self.converters.tell_differences(self.properties, has_other_tables || has_extras);
        if has_other_tables && !self.unwrapped.is_all() {
            self.release.tell_differences(self.properties);
        }
        self.unwrapped.write(self.config);
    }
}
