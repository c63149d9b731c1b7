//! The choices that need no real system to judge them. `integration/` runs the definitions.

use super::System;
use super::access::Brokers;
use super::column::{Column, Kind, Literal};
use super::feed::{Feed, Format, KeyField, Layout};
use crate::sink::Topic;
use crate::table::{SqlType, TableName};

fn column(name: &str) -> Column {
    Column {
        name: name.into(),
        field: name.into(),
        sql: SqlType::Int { bytes: 4, unsigned: false },
        kind: Kind::Integer,
        nullable: false,
        default: None,
        is_overridden: false,
        is_union: false,
        is_time_in_connect: false,
    }
}

/// A table in JSON, whose key is its first column.
fn feed(names: &[&str]) -> Feed {
    Feed {
        table: TableName::new("shop", "orders"),
        topic: Topic { name: "orders".into(), max_bytes: 0, is_compacted: false, expires: false, is_new: false },
        brokers: Brokers::default(),
        format: Format::Json { schemas: false, key_schemas: false },
        layout: Layout::Envelope,
        columns: names.iter().map(|name| column(name)).collect(),
        key: vec![KeyField { field: column(names[0]), place: 0 }],
        shard_field: None,
        skips_rows: false,
        sends_truncates: true,
        repairs_by_itself: false,
        widens_to_union: false,
    }
}

fn printed(system: System, feed: &Feed) -> String {
    system.definition(feed, &system.warnings(feed))
}

#[test]
fn a_truncate_is_warned_of_until_it_becomes_deletes() {
    let warned = |feed: &Feed| printed(System::Flink, feed).contains("TRUNCATE");
    assert!(warned(&feed(&["id"])));
    assert!(warned(&Feed { repairs_by_itself: true, ..feed(&["id"]) }));
    assert!(warned(&Feed { sends_truncates: false, ..feed(&["id"]) }));
    assert!(!warned(&Feed { sends_truncates: false, repairs_by_itself: true, ..feed(&["id"]) }));
}

#[test]
fn a_name_cannot_end_the_comment_that_it_stands_in() {
    let mut feed = Feed { table: TableName::new("shop", "a\nDROP\rb"), ..feed(&["id", "c\nDROP"]) };
    feed.columns[1].is_union = true;
    let preamble = super::warning::preamble("--", &feed, &System::Flink.warnings(&feed));
    assert_eq!(preamble.matches("DROP").count(), 2);
    assert!(preamble.trim_end().split(['\n', '\r']).all(|line| line.starts_with("--")));
}

#[test]
fn a_default_is_quoted_as_each_system_spells_text() {
    let mut feed = feed(&["id", "note"]);
    feed.columns[1].kind = Kind::Text;
    feed.columns[1].default = Some(Literal::Text(r#"it's "\"#.into()));
    assert!(printed(System::Flink, &feed).contains(r#"'it''s "\'"#));
    assert!(printed(System::Clickhouse, &feed).contains(r#"'it\'s "\\'"#));
    assert!(printed(System::Spark, &feed).contains(r#""it's \"\\""#));
}

#[test]
fn a_definitions_own_names_give_way_to_columns() {
    assert_eq!(feed(&["id"]).unused_name("key_"), "key_");
    assert_eq!(feed(&["key_id", "_key_id"]).unused_name("key_"), "__key_");
}
