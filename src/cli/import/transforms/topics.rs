//! Follows topics through the chain, to tell which tables a predicate selects and which names come out otherwise.

use serde_json::Value as Json;

use super::expression::{Expression, Rewrite};
use super::step::Condition;
use crate::config::Pattern;

/// Tables, by Rowcast's patterns.
#[derive(Clone, PartialEq)]
pub enum Tables {
    Only(Vec<String>),
    Except(Vec<String>),
}

impl Tables {
    pub const ALL: Self = Self::Except(Vec::new());
    pub const NONE: Self = Self::Only(Vec::new());

    pub fn include(&self, table: &str) -> bool {
        let (Self::Only(patterns) | Self::Except(patterns)) = self;
        let is_matched = patterns.iter().any(|text| Pattern::new(text, false).is_ok_and(|one| one.matches(table)));
        is_matched == matches!(self, Self::Only(_))
    }
}

#[derive(Clone, PartialEq)]
pub enum Origin {
    Table(String),
    /// Heartbeats or transactions.
    Extra,
    /// It stands for all topics of an outbox.
    Outbox,
}

pub struct Topic {
    pub origin: Origin,
    /// Debezium's name for it at this point of the chain, and Rowcast's.
    pub theirs: String,
    pub ours: String,
    pub is_merged: bool,
}

pub struct Topics {
    /// What precedes `database.table` in a topic's name, while all are still named so.
    prefix: Option<String>,
    /// Whether `known` has every captured table.
    pub has_all_tables: bool,
    pub known: Vec<Topic>,
    /// The plain renames so far. Rowcast applies them to an outbox's topics, wherever the outbox stands in the chain.
    renames: Vec<Rewrite>,
}

/// `shop.orders` for `shop\.orders`, and for `shop.orders`, in which the dot is surely meant as one.
fn as_table(expression: &str) -> Option<String> {
    let plain = expression.trim_start_matches('^').trim_end_matches('$').replace(r"\.", ".").replace("[.]", ".");
    let is_name = |name: &str| !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
    plain.split_once('.').is_some_and(|(database, table)| is_name(database) && is_name(table)).then_some(plain)
}

impl Topics {
    pub fn new(config: &Json) -> Self {
        let name = config["name"].as_str().unwrap_or_default();
        let template = config["kafka"]["topics"]["template"].as_str();
        let patterns = config["source"]["tables"].as_array().into_iter().flatten();
        let tables: Option<Vec<String>> = patterns.map(|text| as_table(text.as_str()?.trim_matches('/'))).collect();
        let mut tables = tables.unwrap_or_default();
        tables.sort();
        tables.dedup();
        let mut topics = Self {
            prefix: template.is_none_or(|own| own == "{name}.{database}.{table}").then(|| format!("{name}.")),
            has_all_tables: !tables.is_empty(),
            known: Vec::new(),
            renames: Vec::new(),
        };
        for full_name in tables {
            let (database, table) = full_name.split_once('.').unwrap_or_default();
            let template = template.unwrap_or("{name}.{database}.{table}");
            let topic = template.replace("{name}", name).replace("{database}", database).replace("{table}", table);
            topics.add(Origin::Table(full_name), topic);
        }
        if config["extra_topics"]["transactions"] == true {
            topics.add(Origin::Extra, format!("{name}.transaction"));
        }
        if config["extra_topics"]["heartbeat_seconds"].is_number() {
            topics.add(Origin::Extra, format!("__debezium-heartbeat.{name}"));
        }
        topics
    }

    /// These tables' own topics get no records.
    pub fn add_outbox(&mut self, tables: &Tables, sample: String) {
        self.known.retain(|topic| !matches!(&topic.origin, Origin::Table(table) if tables.include(table)));
        self.add(Origin::Outbox, sample);
    }

    fn add(&mut self, origin: Origin, theirs: String) {
        let ours = self.renames.iter().fold(theirs.clone(), |name, rename| rename.apply(&name));
        self.known.push(Topic { origin, theirs, ours, is_merged: false });
    }

    pub fn tables(&self) -> impl Iterator<Item = (&str, &Topic)> {
        self.known.iter().filter_map(|topic| match &topic.origin {
            Origin::Table(table) => Some((table.as_str(), topic)),
            _ => None,
        })
    }

    /// The tables whose records meet the condition here, if that can be told.
    pub fn select(&self, condition: &Condition) -> Option<Tables> {
        match condition {
            Condition::Always => Some(Tables::ALL),
            Condition::Topic { pattern, is_negated } => match (self.table_patterns(pattern), is_negated) {
                (Some(all), _) if all == ["*"] => Some(if *is_negated { Tables::NONE } else { Tables::ALL }),
                (Some(patterns), true) => Some(Tables::Except(patterns)),
                (Some(patterns), false) => Some(Tables::Only(patterns)),
                (None, _) => self.select_by_name(condition).map(Tables::Only),
            },
            Condition::IsTombstone | Condition::Unknown => None,
        }
    }

    /// The same by going through the list of tables. As in that list, case does not count.
    pub fn select_by_name(&self, condition: &Condition) -> Option<Vec<String>> {
        let selected = self.tables().filter(|(_, topic)| condition.holds_in(&topic.theirs));
        self.has_all_tables.then(|| selected.map(|(table, _)| format!("/{}/", table.replace('.', r"\."))).collect())
    }

    fn table_patterns(&self, topics: &Expression) -> Option<Vec<String>> {
        let rests = topics.after(self.prefix.as_ref()?)?;
        let mut patterns = Vec::new();
        for rest in rests.iter().filter(|rest| !rest.is_empty()) {
            if Expression::new(rest)?.matches_anything() {
                return Some(vec!["*".into()]);
            }
            // A name without a dot, such as the transaction topic's, is no table's.
            if !rest.chars().all(|c| c.is_ascii_alphanumeric() || "_-$".contains(c)) {
                patterns.push(as_table(rest).unwrap_or_else(|| format!("/(?-i){rest}/")));
            }
        }
        Some(patterns)
    }

    /// Debezium routes by `rewrite` under `condition`, and Rowcast by `ours`.
    pub fn route(&mut self, rewrite: &Rewrite, condition: &Condition, ours: &[Rewrite], is_merge: bool) {
        self.prefix = None;
        for topic in &mut self.known {
            if condition.holds_in(&topic.theirs) {
                topic.theirs = rewrite.apply(&topic.theirs);
            }
            for rename in ours.iter().filter(|_| !is_merge || matches!(topic.origin, Origin::Table(_))) {
                topic.is_merged |= is_merge && rename.from.matches(&topic.ours);
                topic.ours = rename.apply(&topic.ours);
            }
        }
        if !is_merge {
            self.renames.extend_from_slice(ours);
        }
    }
}
