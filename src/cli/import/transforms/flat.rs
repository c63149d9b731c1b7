//! ExtractNewRecordState.

use std::collections::HashSet;

use serde_json::{Value as Json, json};

use super::step::Step;
use super::topics::Tables;
use crate::avro::DELETED;
use crate::cli::import::converters::{Converters, NULL_STAYS};
use crate::cli::import::properties::Properties;
use crate::cli::import::settings::{chosen, has_provider, is_header_name, push, set, switch, verbatim};
use crate::cli::import::version::{Release, Version};
use crate::config::Addition;

const MODES: [&str; 5] = ["tombstone", "delete-to-tombstone", "drop", "rewrite", "rewrite-with-tombstone"];

/// Options that shape records and have no equivalent.
const LOST: [(&str, &str); 5] = [
    ("route.by.field", "rows go to their table's topic, not to one that a column names"),
    ("drop.fields.header.name", "rows have all their columns, changed or not"),
    ("add.source.fields", "these fields are not added; see records.flat.fields"),
    ("operation.header", "there is no header __debezium-operation; see records.flat.headers"),
    ("delete.tombstone.handling.mode", "the mode is not one that Rowcast knows, so the default applies"),
];

fn deletes(properties: &mut Properties, step: &Step, release: Release, has_tombstones: bool) -> &'static str {
    let [mode, old_mode, old_drop] =
        ["delete.tombstone.handling.mode", "delete.handling.mode", "drop.tombstones"].map(|name| step.option(name));
    let ignore = |properties: &mut Properties, names: &[&String], why: &str| {
        for name in names {
            if properties.take(name).is_some() {
                properties.note(name, why);
            }
        }
    };
    if release.is_known_before(Version(2, 5)) {
        ignore(properties, &[&mode], "Debezium ignores it before 2.5");
    }
    if let Some(mode) = properties.take_as(&mode, |mode| chosen(&MODES.map(|name| (name, name)), mode)) {
        ignore(properties, &[&old_mode, &old_drop], "delete.tombstone.handling.mode goes over it");
        return mode;
    }
    let topic = "before 3.2, ExtractNewRecordState heeded delete.handling.mode and drop.tombstones, and dropped \
        deletes by default; since then it ignores both, and makes a delete a null value";
    if step.class != "UnwrapFromEnvelope" && !release.is_before(Version(3, 2), topic, properties) {
        ignore(properties, &[&old_mode, &old_drop], "Debezium ignores it from 3.2 on");
        return "tombstone";
    }
    let handling =
        properties.take_as(&old_mode, |mode| chosen(&["drop", "none", "rewrite"].map(|name| (name, name)), mode));
    let keeps_tombstones = properties.take_as(&old_drop, switch) == Some(false) && has_tombstones;
    for name in [&old_mode, &old_drop] {
        if properties.take(name).is_some() {
            properties.differs(name, "the value is not one that Rowcast knows, so the default applies");
        }
    }
    match (handling, keeps_tombstones) {
        (Some("rewrite"), true) => "rewrite-with-tombstone",
        (Some("rewrite"), false) => "rewrite",
        (Some("none"), true) => {
            properties.differs(&old_mode, "a delete is one tombstone, without the null value that came before it");
            "delete-to-tombstone"
        }
        (Some("none"), false) => "tombstone",
        (_, true) => "delete-to-tombstone",
        (_, false) => "drop",
    }
}

/// The settings under `records.flat`.
pub fn options(
    properties: &mut Properties,
    step: &Step,
    converters: &Converters,
    release: Release,
    has_tombstones: bool,
) -> Json {
    let mut flat = json!({"deletes": deletes(properties, step, release, has_tombstones)});
    for (kind, prefix_setting) in [("fields", "field_prefix"), ("headers", "header_prefix")] {
        let name = step.option(&format!("add.{kind}.prefix"));
        let prefix = properties.take_as(&name, |prefix| (!has_provider(prefix)).then(|| prefix.to_owned()));
        if properties.take(&name).is_some() {
            properties
                .differs(&name, format!("added {kind} begin with `__`, since a config provider holds the prefix"));
        }
        let mut names = HashSet::new();
        let mut is_usable = |entry: &str| {
            let Some(added) = entry.parse::<Addition>().ok().filter(|_| !entry.contains('$')) else { return false };
            let name = format!("{}{}", prefix.as_deref().unwrap_or("__"), added.name);
            match kind {
                "fields" => converters.allows_field(&name) && name != DELETED && names.insert(name),
                _ => is_header_name(&name),
            }
        };
        let name = step.option(&format!("add.{kind}"));
        let list = properties.take(&name).unwrap_or_default();
        let entries = list.split(',').map(str::trim).filter(|entry| !entry.is_empty());
        let (known, unknown): (Vec<&str>, Vec<&str>) = entries.partition(|entry| is_usable(entry));
        if !unknown.is_empty() {
            properties.differs(
                &name,
                format!("{kind} that the envelope lacks, or whose names cannot be used, are not added"),
            );
        }
        set(&mut flat, kind, Some(known));
        set(&mut flat, prefix_setting, prefix.as_deref().map(verbatim));
    }
    let replaces = step.option("replace.null.with.default");
    if properties.take_as(&replaces, switch) != Some(false) && converters.keeps_nulls() {
        properties.differs(&replaces, NULL_STAYS);
    }
    for (option, what) in LOST {
        if properties.take(&step.option(option)).is_some_and(|value| value != "false") {
            properties.differs(&step.option(option), what);
        }
    }
    flat
}

/// The tables that the chain unwraps, in one step or in several.
#[derive(Default)]
pub struct Unwrapped {
    options: Option<Json>,
    only: Vec<String>,
    all_except: Option<Vec<String>>,
}

impl Unwrapped {
    pub fn add(&mut self, properties: &mut Properties, step: &Step, tables: Tables, options: Json) {
        if tables == Tables::NONE || self.is_all() {
            return properties.note(&step.option("type"), "no table's envelope reaches it");
        }
        if *self.options.get_or_insert_with(|| options.clone()) != options {
            let what = "its tables get the options of the first such transform, since records.flat is one for all";
            properties.differs(&step.option("type"), what);
        }
        match tables {
            Tables::Only(patterns) => self.only.extend(patterns),
            Tables::Except(patterns) if self.all_except.is_none() || patterns.is_empty() => {
                self.all_except = Some(patterns);
            }
            Tables::Except(_) => {
                let what = "tables that only this step unwraps keep their envelope; see `envelope` in records.tables";
                properties.differs(&step.option("predicate"), what);
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.options.is_none()
    }

    pub fn is_all(&self) -> bool {
        self.all_except.as_ref().is_some_and(Vec::is_empty)
    }

    pub fn include(&self, table: &str) -> bool {
        Tables::Only(self.only.clone()).include(table)
            || self.all_except.clone().is_some_and(|patterns| Tables::Except(patterns).include(table))
    }

    /// Whether these tables are known to keep their envelope.
    pub fn spares(&self, tables: &Tables) -> bool {
        let is_spared = |pattern: &String| {
            let is_excepted = self.only.is_empty() && self.all_except.as_ref().is_some_and(|all| all.contains(pattern));
            is_excepted || (!pattern.contains(['/', '*']) && !self.include(pattern))
        };
        match tables {
            Tables::Only(patterns) => self.is_empty() || patterns.iter().all(is_spared),
            Tables::Except(others) => self.all_except.is_none() && self.only.iter().all(|one| others.contains(one)),
        }
    }

    pub fn write(self, config: &mut Json) {
        set(config, "records/envelope", self.all_except.as_ref().map(|_| "flat"));
        set(config, "records/flat", self.options);
        // The first rule that matches wins.
        for (patterns, envelope) in [(self.only, "flat"), (self.all_except.unwrap_or_default(), "full")] {
            for pattern in patterns {
                push(config, "records/tables", json!({"match": pattern, "envelope": envelope}));
            }
        }
    }
}
