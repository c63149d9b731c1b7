//! RegexRouter, ByLogicalTableRouter and ToLogicalTopicRouter.

use std::collections::HashSet;

use serde_json::{Value as Json, json};

use super::expression::Rewrite;
use super::step::{Condition, Step};
use super::topics::{Origin, Tables, Topics};

use crate::cli::import::converters::{Converters, adjusts};
use crate::cli::import::properties::Properties;
use crate::cli::import::settings::{has_provider, push, switch, verbatim};
use crate::cli::import::version::Release;

const KEY_FIELD: &str = "__dbz__physicalTableIdentifier";
const UNREADABLE: &str = "the expression or its replacement is missing or invalid, or has a variable or look-around";

fn take_rewrite(properties: &mut Properties, step: &Step, [from, to]: [&str; 2]) -> Option<Rewrite> {
    let from = properties.take(&step.option(from));
    let to = properties.take(&step.option(to));
    Rewrite::new(&from?, &to?)
}

fn take_route(properties: &mut Properties, step: &Step, options: [&str; 2]) -> Option<Rewrite> {
    take_rewrite(properties, step, options).filter(Rewrite::gives_legal_topics)
}

/// A rename has no predicate, so that must go into its expression.
fn under_condition(rewrite: &Rewrite, condition: &Condition, topics: &Topics) -> Option<Vec<Rewrite>> {
    let Condition::Topic { pattern, is_negated } = condition else {
        return matches!(condition, Condition::Always).then(|| vec![rewrite.clone()]);
    };
    let matched = || topics.known.iter().filter(|topic| rewrite.from.matches(&topic.theirs));
    let adds_nothing = if topics.has_all_tables {
        matched().all(|topic| condition.holds_in(&topic.theirs))
    } else {
        topics.select(condition) == Some(Tables::ALL)
    };
    if adds_nothing || (!is_negated && pattern.text == rewrite.from.text) {
        return Some(vec![rewrite.clone()]);
    }
    if !is_negated && rewrite.from.matches_anything() {
        let narrowed = [".*", ".+"].iter().fold(rewrite.from.text.clone(), |text, any| text.replacen(any, "\0", 1));
        return Some(vec![Rewrite::new(&narrowed.replace('\0', &format!("(?:{})", pattern.text)), &rewrite.to)?]);
    }
    let routed = matched().filter(|topic| topic.origin != Origin::Outbox && condition.holds_in(&topic.theirs));
    let one_by_one = routed.map(|topic| Rewrite::new(&regex::escape(&topic.theirs), &rewrite.apply(&topic.theirs)));
    one_by_one.collect::<Option<_>>().filter(|_| topics.has_all_tables)
}

/// Returns whether it was carried over.
fn add(
    properties: &mut Properties,
    step: &Step,
    rewrite: &Rewrite,
    merge: Option<Json>,
    topics: &mut Topics,
    config: &mut Json,
) -> bool {
    let ours = under_condition(rewrite, &step.condition, topics);
    if ours.is_none() {
        let what = "topics keep their names, since a rename cannot have this predicate; see kafka.topics.rename";
        properties.differs(&step.option("predicate"), what);
    }
    for rename in ours.iter().flatten() {
        let mut entry = json!({"from": verbatim(&rename.from.text), "to": verbatim(&rename.to)});
        if let Some(merge) = &merge {
            entry["merge"] = merge.clone();
        }
        push(config, "kafka/topics/rename", entry);
    }
    topics.route(rewrite, &step.condition, ours.as_deref().unwrap_or_default(), merge.is_some());
    ours.is_some()
}

/// Whether two tables that no router has merged would get one topic, as far as can be told without the database.
fn joins_tables(rewrite: &Rewrite, condition: &Condition, topics: &Topics) -> bool {
    if !topics.has_all_tables {
        return rewrite.is_constant() && rewrite.from.text.contains(['*', '+', '|', '[', '{']);
    }
    let mut seen = HashSet::new();
    let mut routed = topics.tables().filter(|(_, topic)| !topic.is_merged && condition.holds_in(&topic.theirs));
    routed.any(|(_, topic)| !seen.insert(rewrite.apply(&topic.theirs)))
}

/// For a router that leaves keys alone. Rowcast lets tables share a topic only if keys tell them apart.
fn add_plain(properties: &mut Properties, step: &Step, rewrite: &Rewrite, topics: &mut Topics, config: &mut Json) {
    let is_shared = joins_tables(rewrite, &step.condition, topics);
    if add(properties, step, rewrite, is_shared.then_some(true.into()), topics, config) && is_shared {
        let what = format!("tables share a topic, so their keys gain the field {KEY_FIELD} and rows change partition");
        properties.differs(&step.option("type"), what);
    } else if !topics.has_all_tables {
        properties.assume(
            "no two tables are renamed to one topic. If they are, Rowcast stops until the rename has `merge: true`, \
            which adds a field to their keys",
        );
    }
}

pub fn regex_router(properties: &mut Properties, step: &Step, topics: &mut Topics, config: &mut Json) {
    match take_route(properties, step, ["regex", "replacement"]) {
        Some(rewrite) => add_plain(properties, step, &rewrite, topics, config),
        None => properties.differs(&step.option("regex"), format!("topics keep their names: {UNREADABLE}")),
    }
}

fn key_field(properties: &mut Properties, step: &Step, converters: &Converters) -> Json {
    let default = if step.class == "ToLogicalTopicRouter" { "__dbz__sourceIdentifier" } else { KEY_FIELD };
    let name = step.option("key.field.name");
    let usable = |field: &str| (converters.allows_field(field) && !has_provider(field)).then(|| field.to_owned());
    let field = properties.take_as(&name, usable).unwrap_or_else(|| default.into());
    if properties.take(&name).is_some() {
        properties
            .differs(&name, format!("this cannot name a field, so keys have {default} and rows change partition"));
    }
    let mut merge = json!({"field": verbatim(&field)});
    if properties.get(&step.option("key.field.regex")).is_some_and(|regex| !regex.is_empty()) {
        match take_rewrite(properties, step, ["key.field.regex", "key.field.replacement"]) {
            Some(rewrite) => {
                merge["from"] = verbatim(&rewrite.from.text).into();
                merge["to"] = verbatim(&rewrite.to).into();
            }
            None => properties.differs(
                &step.option("key.field.regex"),
                format!("keys hold the whole name of the table's own topic, so rows change partition: {UNREADABLE}"),
            ),
        }
    }
    if merge == json!({"field": KEY_FIELD}) { true.into() } else { merge }
}

pub fn logical_router(
    properties: &mut Properties,
    step: &Step,
    converters: &Converters,
    release: Release,
    topics: &mut Topics,
    config: &mut Json,
) {
    let Some(rewrite) = take_route(properties, step, ["topic.regex", "topic.replacement"]) else {
        let what = format!("topics keep their names, and keys gain no field: {UNREADABLE}");
        return properties.differs(&step.option("topic.regex"), what);
    };
    for cache in ["logical.table.cache.size", "logical.destination.cache.size"] {
        properties.take(&step.option(cache));
    }
    let json = &config["json"];
    let shows_names = json.is_null() || json["schemas"] == true || json["key_schemas"] == true;
    let mode = step.option("schema.name.adjustment.mode");
    let is_adjusted = adjusts(properties, &mode);
    // It has the same default as the connector's setting, but does not follow that.
    let mut is_adjusted = || is_adjusted.unwrap_or_else(|| release.adjusts_schema_names(properties));
    if shows_names && converters.is_json() && is_adjusted() != (json["avro_schema_names"] == true) {
        let what = "schema names follow json.avro_schema_names, which shows where a topic has a character such as `-`";
        properties.differs(&mode, what);
    }
    let uniqueness = step.option("key.enforce.uniqueness");
    if properties.take_as(&uniqueness, switch) == Some(false) {
        if shows_names && !joins_tables(&rewrite, &step.condition, topics) {
            let what = "schemas are named after the table, not the new topic; keys that hold one change partition";
            properties.differs(&uniqueness, what);
        }
        return add_plain(properties, step, &rewrite, topics, config);
    }
    if topics.tables().any(|(_, topic)| topic.is_merged && rewrite.from.matches(&topic.theirs)) {
        let what = "a key has only the field of the first router that matches, so rows change partition";
        properties.differs(&step.option("type"), what);
    }
    let merge = key_field(properties, step, converters);
    add(properties, step, &rewrite, Some(merge), topics, config);
}
