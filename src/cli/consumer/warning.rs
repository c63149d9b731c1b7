//! What a system would misread, and the setting that avoids it. Those here hold for more than one system.

use std::fmt;

use super::column::{Column, Kind};
use super::feed::{Deletes, Feed, Format, Layout};
use crate::table::SqlType;

/// The most that Flink's and Spark's decimals hold.
pub const MAX_DIGITS: u8 = 38;

pub struct Warning {
    what: String,
    fix: String,
}

impl Warning {
    pub fn new(what: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { what: what.into(), fix: fix.into() }
    }

    pub fn when(holds: bool, what: &str, fix: &str) -> Option<Self> {
        holds.then(|| Self::new(what, fix))
    }

    /// One warning for all the columns that it concerns.
    pub fn of_columns(feed: &Feed, concerns: impl Fn(&Column) -> bool, what: &str, fix: &str) -> Option<Self> {
        let names: Vec<_> = feed.columns.iter().filter(|column| concerns(column)).map(|column| &*column.name).collect();
        (!names.is_empty()).then(|| Self::new(format!("{}: {what}", names.join(", ")), fix))
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "warning: {}\n  fix:   {}", one_line(&self.what), one_line(&self.fix))
    }
}

/// A name must not end the comment that it stands in.
fn one_line(text: &str) -> String {
    text.replace(|c: char| c.is_control() || matches!(c, '\u{2028}' | '\u{2029}'), "?")
}

/// The comments that open a definition.
pub fn preamble(marker: &str, feed: &Feed, warnings: &[Warning]) -> String {
    // No name is in the first two lines, where Python looks for the file's encoding.
    let mut text = format!("Printed by `rowcast consumer`.\n\nTable: {}\n", one_line(&feed.table.to_string()));
    for warning in warnings {
        text += &format!("\n{warning}\n");
    }
    text.lines().map(|line| format!("{marker} {line}").trim_end().to_owned() + "\n").collect::<String>() + "\n"
}

/// What the topic lacks, whoever reads it.
pub fn for_any_system(feed: &Feed) -> impl Iterator<Item = Warning> {
    let has_registry_files = matches!(&feed.format, Format::Avro(registry) if registry.has_tls_files);
    let has_registry_login = matches!(&feed.format, Format::Avro(registry) if registry.login.is_some());
    let brokers = &feed.brokers;
    [
        Warning::when(
            brokers.mechanism.is_some()
                || brokers.has_own_authority
                || brokers.has_client_certificate
                || has_registry_login,
            "the definition has no credentials",
            "fill in each <placeholder> for an account that may read the topic",
        ),
        Warning::when(
            brokers.has_tokens,
            "the brokers take OAuth or IAM tokens, and the definition has no settings for them",
            "add the consumer's own sasl.mechanism, and its handler for those tokens",
        ),
        Warning::when(
            brokers.has_other_login || has_registry_files,
            "settings under kafka.properties and registry.tls are not carried over",
            "add the consumer's own",
        ),
        Warning::when(
            feed.key.is_empty(),
            "the table has no key, so updates and deletes cannot be applied: each version of a row stays",
            "name unique columns as its `key` under records.tables",
        ),
        Warning::when(
            feed.shard_field.is_some(),
            "the topic is merged, and the definition has only this table's columns",
            "while its tables are migrated, name one that has been",
        ),
        Warning::when(feed.skips_rows, "some changes of rows are not published", "skip no operation but `t`"),
        Warning::when(
            feed.layout == Layout::Flat(Deletes::Dropped),
            "deletes are not published, so deleted rows stay",
            "records.flat.deletes: rewrite",
        ),
        Warning::when(
            !feed.sends_truncates && !feed.repairs_by_itself,
            "after a TRUNCATE, the old rows stay until `rowcast repair` is run",
            "repair.mode: auto",
        ),
        Warning::when(
            feed.topic.expires && !feed.key.is_empty(),
            "Kafka deletes the topic's old records, so a consumer that starts late lacks rows",
            "give the topic cleanup.policy=compact; for new topics, under kafka.topics.settings",
        ),
    ]
    .into_iter()
    .flatten()
}

pub fn truncates(feed: &Feed, effect: &str) -> Option<Warning> {
    let fix = "records.skip_operations: [t] and repair.mode: auto, which send a delete for each row";
    feed.sends_truncates.then(|| Warning::new(format!("a TRUNCATE {effect}"), fix))
}

pub fn fixed_columns() -> Option<Warning> {
    let what = "the columns are those of today: one that is added is left out, and one that is retyped may be misread";
    Some(Warning::new(what, "after an ALTER, print the definition again and read the topic from its start"))
}

pub fn future_unions(feed: &Feed, effect: &str) -> Option<Warning> {
    let may_widen = |column: &Column| {
        let is_plain = column.kind == Kind::Integer && !column.is_overridden;
        feed.widens_to_union && is_plain && matches!(column.sql, SqlType::Int { .. })
    };
    let what = format!("an ALTER of an integer column to BIGINT UNSIGNED would make its type a union, {effect}");
    let fix = "records.type_overrides: {bigint unsigned: long}; for values of 2^63 and more, give the column \
        `type: decimal` under records.columns before its first record";
    Warning::when(feed.columns.iter().any(may_widen), &what, fix)
}

pub fn present_unions(feed: &Feed, concerns: impl Fn(&Column) -> bool, effect: &str) -> Option<Warning> {
    let what = format!("an ALTER has made the type a union of the new and the old, {effect}");
    let fix = "give the table a new `topic` under records.tables, then run `rowcast snapshot` for it";
    Warning::of_columns(feed, |column| column.is_union && concerns(column), &what, fix)
}

pub fn long_decimals(feed: &Feed, effect: &str) -> Option<Warning> {
    let what = format!("a value of more than {MAX_DIGITS} digits {effect}");
    Warning::of_columns(
        feed,
        |column| column.has_more_digits_than(MAX_DIGITS),
        &what,
        "`type: string` under records.columns",
    )
}

pub fn narrow_unsigned(feed: &Feed) -> Option<Warning> {
    let is_narrow = |column: &Column| column.is_unsigned_bigint() && column.kind == Kind::Integer;
    let what = "BIGINT UNSIGNED is published as a signed long, so a value of 2^63 or more stops the connector";
    Warning::of_columns(feed, is_narrow, what, "`type: decimal` under records.columns")
}

pub fn spatial(feed: &Feed) -> Option<Warning> {
    let is_spatial = |column: &Column| matches!(column.kind, Kind::Geometry(..));
    let what = "a spatial value is read as its WKB, without its SRID";
    Warning::of_columns(feed, is_spatial, what, "if the SRIDs differ, publish ST_SRID() as a generated column")
}
