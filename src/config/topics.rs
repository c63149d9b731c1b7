//! The names of the tables' topics.

use std::collections::HashMap;

use super::kafka::DEFAULT_TEMPLATE;
use super::rewrite::Merge;
use super::{Config, Envelope, OutboxConfig, Pattern};
use crate::avro::{Op, Tag, TypeMode, names};
use crate::error::{Kind, Result};
use crate::table::TableName;

/// Where a table's records go.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Destination {
    pub topic: String,
    /// Only if other tables may share the topic.
    pub tag: Option<Tag>,
    /// What its schemas are named after.
    pub namespace: String,
}

impl Merge {
    fn tag(&self, topic: &str) -> Tag {
        let rewritten = self.rewrite.as_ref().and_then(|rewrite| rewrite.apply(topic));
        Tag { field: self.field.clone(), value: rewritten.unwrap_or_else(|| topic.into()) }
    }
}

impl Config {
    pub fn topic_for(&self, table: &TableName) -> String {
        self.destination(table).topic
    }

    /// No two tables have the same.
    pub fn default_topic(&self, table: &TableName) -> String {
        self.fill_template(DEFAULT_TEMPLATE, table, names::topic_part)
    }

    pub fn destination(&self, table: &TableName) -> Destination {
        let template = self.records.topic_template(table).unwrap_or(&self.kafka.topics.template);
        let mut topic = self.fill_template(template, table, names::topic_part);
        let mut tag = self.records.merge(table).map(|merge| merge.tag(&self.default_topic(table)));
        let mut named_after = match tag {
            Some(_) => topic.clone(),
            None if self.is_json() => self.fill_template(DEFAULT_TEMPLATE, table, names::debezium_topic_part),
            None => format!("{}.{table}", self.name),
        };
        for rename in &self.kafka.topics.rename {
            let Some(renamed) = rename.rewrite.apply(&topic) else { continue };
            if let Some(merge) = &rename.merge {
                tag = tag.or_else(|| Some(merge.tag(&topic)));
                named_after.clone_from(&renamed);
            }
            topic = renamed;
        }
        Destination { topic, tag, namespace: self.namespace(&named_after) }
    }

    /// For a topic that is no table's.
    pub fn renamed(&self, topic: String) -> String {
        let renames = self.kafka.topics.rename.iter().filter(|rename| rename.merge.is_none());
        renames.fold(topic, |topic, rename| rename.rewrite.apply(&topic).unwrap_or(topic))
    }

    /// Before any renaming. `value` is only put in, and never read as a template.
    pub fn outbox_topic(&self, outbox: &OutboxConfig, value: &str) -> String {
        outbox.topic.replace("{name}", &self.name).replace("{value}", value)
    }

    pub fn merges(&self) -> impl Iterator<Item = &Merge> {
        self.kafka.topics.rename.iter().filter_map(|rename| rename.merge.as_ref()).chain(self.records.merges())
    }

    pub fn has_shared_topics(&self) -> bool {
        self.merges().next().is_some()
    }

    pub fn shares_topic(&self, table: &TableName) -> bool {
        self.has_shared_topics() && self.destination(table).tag.is_some()
    }

    /// Fails if two of these tables would have the same keys in one topic.
    pub fn require_distinct(&self, tables: &[TableName]) -> Result<()> {
        let mut seen = HashMap::new();
        for table in tables.iter().filter(|table| self.records.outbox(table).is_none()) {
            let Destination { topic, tag, .. } = self.destination(table);
            let fix = match tag {
                Some(_) => "change `from` and `to` under `merge`, so that each table gets a name of its own",
                None => "give them `merge: true`, so that each key names its table; or give each its own topic",
            };
            if let Some(earlier) = seen.insert((topic.clone(), tag), table) {
                return Err(Kind::Setup
                    .error(format!("{earlier} and {table} would both be published to {topic}"))
                    .cause("their keys could not be told apart, so one's rows would replace the other's")
                    .fix(fix));
            }
        }
        Ok(())
    }

    /// A template is checked when it is read, but what a renaming gives shows only here.
    pub fn require_usable_topic(&self, table: &TableName) -> Result<()> {
        let topic = self.topic_for(table);
        if self.kafka.topics.rename.is_empty() || (names::is_legal_topic(&topic) && !self.is_own_topic(&topic)) {
            return Ok(());
        }
        Err(Kind::Setup
            .error(format!("{table} would be published to `{topic}`"))
            .cause(
                "a topic's name has 1 to 249 letters, digits, `.`, `_` and `-`, and is not one of the connector's own",
            )
            .fix("correct kafka.topics.rename"))
    }

    /// Why the table's topic cannot be told that it was emptied.
    pub fn why_no_truncate(&self, table: &TableName) -> Option<&'static str> {
        if self.records.skipped_operations(table).contains(&Op::Truncate) || self.records.outbox(table).is_some() {
            Some("it was emptied, and truncates are skipped")
        } else if self.records.envelope(table) == Envelope::Flat {
            Some("it was emptied, which no flat record can say")
        } else if self.shares_topic(table) {
            Some("it was emptied, and a truncate would take the rows of the other tables in its topic")
        } else {
            None
        }
    }

    /// Debezium's name for the table's topic, if the table is left to the default name and that is another.
    pub fn other_debezium_topic(&self, table: &TableName) -> Option<String> {
        let ours = self.default_topic(table);
        let theirs = self.fill_template(DEFAULT_TEMPLATE, table, names::debezium_topic_part);
        let is_default = self.records.topic_template(table).is_none() && self.topic_for(table) == ours;
        (self.types == TypeMode::Debezium && is_default && ours != theirs).then_some(theirs)
    }

    /// Globs over the names of all topics that tables can get: of one database, or of any.
    pub fn topic_globs(&self, database: Option<&str>) -> Vec<String> {
        let any = TableName::new(database.map_or("*".into(), names::topic_part), "*");
        let by_template = self.table_templates().map(|template| self.fill_template(template, &any, str::to_owned));
        by_template.chain(self.renamed_globs()).collect()
    }

    /// The same for an outbox's topics, the likeliest first.
    pub fn outbox_globs(&self, outbox: &OutboxConfig) -> Vec<String> {
        let others = self.renamed_globs().chain([self.outbox_topic(outbox, "*")]);
        [self.usual_outbox_topic(outbox, "*")].into_iter().chain(others).collect()
    }

    /// With `sample` in place of all that comes from a row.
    pub fn usual_outbox_topic(&self, outbox: &OutboxConfig, sample: &str) -> String {
        let value = outbox.rewrite.as_ref().map_or(sample.into(), |rewrite| rewrite.with_groups_as(sample));
        self.renamed(self.outbox_topic(outbox, &value))
    }

    /// Whether a row has reached out of its outbox's template, to a topic that holds other records.
    pub fn is_reserved_from(&self, outbox: &OutboxConfig, topic: &str) -> bool {
        let ordinary = self.usual_outbox_topic(outbox, "a");
        let own = ["__*", "rowcast-*", "{name}.transaction", "{name}.ddl"].map(String::from);
        let globs = own.into_iter().chain(self.kafka.dead_letter_topic.clone()).chain(self.topic_globs(None));
        let mut patterns = globs.filter_map(|glob| glob.replace("{name}", &self.name).parse::<Pattern>().ok());
        self.is_own_topic(topic) || patterns.any(|pattern| pattern.matches(topic) && !pattern.matches(&ordinary))
    }

    fn renamed_globs(&self) -> impl Iterator<Item = String> {
        self.kafka.topics.rename.iter().map(|rename| rename.rewrite.with_groups_as("*"))
    }

    pub(super) fn table_templates(&self) -> impl Iterator<Item = &String> {
        let own = self.records.tables.iter().filter_map(|rule| rule.topic.as_ref());
        own.chain([&self.kafka.topics.template])
    }

    /// `spell` makes a name fit for a topic.
    pub(super) fn fill_template(&self, template: &str, table: &TableName, spell: fn(&str) -> String) -> String {
        template
            .replace("{name}", &self.name)
            .replace("{database}", &spell(&table.database))
            .replace("{table}", &spell(&table.table))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{config, config_with};

    #[test]
    fn a_merged_key_names_the_topic_that_its_table_would_have_had() {
        let renames =
            r"topics: {rename: [{from: 'app\.s\d\.(.*)', to: 'all.$1', merge: true}, {from: 'all\.(.*)', to: '$1'}]}";
        let Destination { topic, tag, namespace } =
            config_with(renames, "", "").destination(&TableName::new("s1", "t"));
        assert_eq!([topic, tag.unwrap().value, namespace], ["t", "app.s1.t", "all.t"]);
    }

    #[test]
    fn tables_share_a_topic_only_with_keys_that_tell_them_apart() {
        let tables = [TableName::new("s1", "t"), TableName::new("s2", "t")];
        let distinct = |merge: &str| {
            config(&format!("records: {{tables: [{{match: '*', topic: t, merge: {merge}}}]}}"))
                .require_distinct(&tables)
                .is_ok()
        };
        assert_eq!(["true", "false", "{from: '.*', to: same}"].map(distinct), [true, false, false]);
    }

    #[test]
    fn a_row_cannot_name_a_topic_that_holds_other_records() {
        let config = config("records: {tables: [{match: '*', outbox: {topic: '{value}'}}]}");
        let is_reserved = |topic| config.is_reserved_from(config.records.outboxes().next().unwrap(), topic);
        assert!(
            ["__consumer_offsets", "rowcast-checkpoint.other", "app.shop.orders", "app.ddl"]
                .into_iter()
                .all(is_reserved)
        );
        assert!(!is_reserved("orders"));
    }
}
