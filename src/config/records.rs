//! The `records` section: rules that shape what is published.

use std::collections::BTreeMap;
use std::str::FromStr;

use openssl::pkey::PKey;
use serde::de::IntoDeserializer;
use serde::{Deserialize, Deserializer};

use super::rewrite::Merge;
use super::values::{self, optional, parsed, several, switch, switched_section};
use super::{Envelope, FlatConfig, OutboxConfig, Pattern, Secret};
use crate::avro::{ColumnShape, Op, Redaction, TypeOverride};
use crate::error::{Kind, Result};
use crate::table::{Column, TableName};

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct RecordsConfig {
    #[serde(deserialize_with = "switch")]
    pub tombstones: bool,
    #[serde(deserialize_with = "values::choice")]
    envelope: Envelope,
    pub flat: FlatConfig,
    #[serde(deserialize_with = "precision")]
    pub key_precision: u8,
    #[serde(deserialize_with = "several")]
    skip_operations: Vec<Op>,
    #[serde(deserialize_with = "optional")]
    pub hash_key: Option<Secret>,
    #[serde(deserialize_with = "super::values::choices")]
    pub type_overrides: BTreeMap<String, TypeOverride>,
    pub tables: Vec<TableRule>,
    pub columns: Vec<ColumnRule>,
    /// If there are any, all other columns are left out.
    #[serde(deserialize_with = "several")]
    pub only_columns: Vec<Pattern>,
    /// Set by `Config::for_server`.
    #[serde(skip)]
    pub(super) ignores_case: bool,
}

impl Default for RecordsConfig {
    fn default() -> Self {
        Self {
            tombstones: true,
            envelope: Envelope::Full,
            flat: FlatConfig::default(),
            key_precision: 65,
            skip_operations: Vec::new(),
            hash_key: None,
            type_overrides: BTreeMap::new(),
            tables: Vec::new(),
            columns: Vec::new(),
            only_columns: Vec::new(),
            ignores_case: false,
        }
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TableRule {
    #[serde(rename = "match", deserialize_with = "parsed")]
    pub pattern: Pattern,
    #[serde(default, deserialize_with = "some_several")]
    pub key: Option<Vec<String>>,
    #[serde(default, deserialize_with = "optional")]
    pub topic: Option<String>,
    #[serde(default, deserialize_with = "some_several")]
    skip_operations: Option<Vec<Op>>,
    #[serde(default, deserialize_with = "values::optional_choice")]
    envelope: Option<Envelope>,
    #[serde(default, deserialize_with = "switched_section")]
    merge: Option<Option<Merge>>,
    #[serde(default, deserialize_with = "switched_section")]
    outbox: Option<Option<OutboxConfig>>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ColumnRule {
    #[serde(rename = "match", deserialize_with = "column_pattern")]
    pub pattern: Pattern,
    #[serde(default, deserialize_with = "switch")]
    exclude: bool,
    #[serde(default, deserialize_with = "optional")]
    mask: Option<String>,
    #[serde(default, deserialize_with = "optional")]
    truncate: Option<usize>,
    #[serde(default, deserialize_with = "switch")]
    pub hash: bool,
    #[serde(default, rename = "type", deserialize_with = "super::values::optional_choice")]
    pub type_override: Option<TypeOverride>,
    #[serde(default, deserialize_with = "switch")]
    optional: bool,
}

impl FromStr for Op {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::deserialize(text.into_deserializer())
            .map_err(|_: serde::de::value::Error| format!("`{text}` is not c, u, d or t"))
    }
}

fn some_several<'de, D: Deserializer<'de>, T: FromStr<Err: std::fmt::Display>>(
    deserializer: D,
) -> Result<Option<Vec<T>>, D::Error> {
    several(deserializer).map(Some)
}

fn precision<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u8, D::Error> {
    values::converted(deserializer, false, |text| {
        let digits = text.trim().parse().ok().filter(|digits| (1..=65).contains(digits));
        digits.ok_or_else(|| format!("`{text}` is not a whole number from 1 to 65"))
    })
}

/// Column names ignore case on the server, and a mask must not slip for that.
fn column_pattern<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Pattern, D::Error> {
    values::converted(deserializer, false, |text| Pattern::new(&text, true))
}

impl TableRule {
    pub(super) fn routes_twice(&self) -> bool {
        matches!(self.outbox, Some(Some(_)))
            && (self.topic.is_some() || matches!(self.merge, Some(Some(_))) || self.envelope.is_some())
    }
}

impl ColumnRule {
    pub fn ways_of_hiding(&self) -> usize {
        [self.exclude, self.mask.is_some(), self.truncate.is_some(), self.hash].into_iter().filter(|&set| set).count()
    }

    pub fn matches(&self, table: &TableName, column: &str) -> bool {
        self.pattern.matches(&format!("{table}.{column}"))
    }

    /// Whether the rule hides something in this one table, which may therefore not be published if it finds nothing.
    pub fn is_required_in(&self, table: &TableName) -> bool {
        let named = self.pattern.text().rsplit_once('.').map(|(named, _)| named.to_lowercase());
        self.ways_of_hiding() > 0 && !self.optional && named == Some(table.to_string().to_lowercase())
    }
}

impl RecordsConfig {
    fn table_setting<'a, T>(&'a self, table: &TableName, setting: impl Fn(&'a TableRule) -> Option<T>) -> Option<T> {
        self.tables.iter().filter(|rule| self.applies(rule, table)).find_map(setting)
    }

    pub fn applies(&self, rule: &TableRule, table: &TableName) -> bool {
        rule.pattern.matches_name(&table.to_string(), self.ignores_case)
    }

    pub fn is_unlisted(&self, table: &TableName, column: &str) -> bool {
        let name = format!("{table}.{column}");
        !self.only_columns.is_empty() && !self.only_columns.iter().any(|pattern| pattern.matches_name(&name, true))
    }

    pub fn key_columns(&self, table: &TableName) -> Option<&[String]> {
        self.table_setting(table, |rule| rule.key.as_deref())
    }

    pub fn topic_template(&self, table: &TableName) -> Option<&str> {
        self.table_setting(table, |rule| rule.topic.as_deref())
    }

    pub fn skipped_operations(&self, table: &TableName) -> &[Op] {
        self.table_setting(table, |rule| rule.skip_operations.as_deref()).unwrap_or(&self.skip_operations)
    }

    pub fn envelope(&self, table: &TableName) -> Envelope {
        self.table_setting(table, |rule| rule.envelope).unwrap_or(self.envelope)
    }

    pub fn has_flat_tables(&self) -> bool {
        self.envelope == Envelope::Flat || self.tables.iter().any(|rule| rule.envelope == Some(Envelope::Flat))
    }

    pub(super) fn merge(&self, table: &TableName) -> Option<&Merge> {
        self.table_setting(table, |rule| rule.merge.as_ref())?.as_ref()
    }

    pub(super) fn merges(&self) -> impl Iterator<Item = &Merge> {
        self.tables.iter().filter_map(|rule| rule.merge.as_ref()?.as_ref())
    }

    pub fn outbox(&self, table: &TableName) -> Option<&OutboxConfig> {
        // The setting is looked for first, since that is quicker than the match.
        let mut rules = self.tables.iter().filter(|rule| rule.outbox.is_some());
        rules.find(|rule| self.applies(rule, table))?.outbox.as_ref()?.as_ref()
    }

    pub fn outboxes(&self) -> impl Iterator<Item = &OutboxConfig> {
        self.tables.iter().filter_map(|rule| rule.outbox.as_ref()?.as_ref())
    }

    pub fn hides(&self, table: &TableName, column: &str) -> bool {
        self.is_unlisted(table, column)
            || self.columns.iter().any(|rule| rule.ways_of_hiding() > 0 && rule.matches(table, column))
    }

    /// Where several rules match, the one that reveals least wins.
    pub fn shape(&self, table: &TableName, column: &Column) -> Result<ColumnShape> {
        let rules: Vec<_> = self.columns.iter().filter(|rule| rule.matches(table, &column.name)).collect();
        let redaction = if let Some(mask) = rules.iter().find_map(|rule| rule.mask.clone()) {
            Some(Redaction::Mask(mask))
        } else if let Some(key) = self.hash_key.as_ref().filter(|_| rules.iter().any(|rule| rule.hash)) {
            let unusable = |error| Kind::Usage.error("records.hash_key is not usable").cause(error);
            Some(Redaction::Hash(PKey::hmac(key.0.as_bytes()).map_err(unusable)?))
        } else {
            rules.iter().filter_map(|rule| rule.truncate).min().map(Redaction::Truncate)
        };
        let by_type = || self.type_overrides.get(&column.sql.family()).copied();
        let type_override = rules.iter().find_map(|rule| rule.type_override).or_else(by_type);
        let excluded = rules.iter().any(|rule| rule.exclude) || self.is_unlisted(table, &column.name);
        Ok(ColumnShape { excluded, redaction, type_override })
    }
}
