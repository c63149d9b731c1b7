//! Learns how a table is published, by planning it as the connector would, with stores that change nothing.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use super::access::{Brokers, Registry};
use super::column::{Column, Spellings};
use super::feed::{Deletes, Feed, Format, KeyField, Layout};
use crate::avro::{Op, Record, TypeMode, TypeOverride};
use crate::config::{self, Config, Envelope};
use crate::error::{Kind, Result};
use crate::maps::{Plan, Stores, TableMaps};
use crate::sink::{Cluster, Topic};
use crate::source::snapshot::Shape;
use crate::source::{Catalog, Inventory, Server};
use crate::table::TableName;

pub fn feed(config: &Arc<Config>, wanted: &str) -> Result<Feed> {
    let server = Server::connect(&config.source)?;
    let config = config.for_server(server.ignores_case());
    let table = captured_table(&config, wanted, server.ignores_case())?;
    if config.records.outbox(&table).is_some() {
        return Err(Kind::Usage
            .error(format!("{table} is an outbox, which has no definition"))
            .cause("its records are your application's events, on topics that its rows name")
            .fix("read those topics by your events' own schema, with isolation.level=read_committed"));
    }
    let gone = || Kind::Setup.error(format!("{table} cannot be described")).fix("check the account's grants");
    let declared = Catalog::new(&config.source, server.flavor).table(&table)?.ok_or_else(gone)?;
    let cluster = Rc::new(Cluster::connect(&config)?);
    let mut maps =
        TableMaps::new(&config, server.flavor, Stores::read_only(&config, &cluster)?, &Rc::new(Cell::new(0)));
    let plan = maps.plan_table(&Shape::new(&declared)?.table, &Default::default())?;
    Ok(of_plan(&config, &plan))
}

/// By its name and not by a pattern, since one definition reads one table.
fn captured_table(config: &Config, wanted: &str, ignores_case: bool) -> Result<TableName> {
    let is_wanted = |table: &TableName| {
        let name = table.to_string();
        name == wanted || (ignores_case && name.to_lowercase() == wanted.to_lowercase())
    };
    Inventory::new(&config.source).tables()?.into_iter().find(is_wanted).ok_or_else(|| {
        Kind::Usage.error(format!("`{wanted}` is not a captured table")).fix(
            "name one table as database.table, and check source.tables; for a merged topic, name any of its tables",
        )
    })
}

fn of_plan(config: &Config, plan: &Plan) -> Feed {
    let table = &plan.table.name;
    let columns = columns(config, &plan.value.record, &plan.route.topic);
    let key_record = plan.key.as_ref().map(|key| &key.usual.record);
    let key_fields = key_record.map(|record| self::columns(config, record, &plan.route.topic)).unwrap_or_default();
    let key = key_fields.into_iter().filter_map(|field| {
        let place = columns.iter().position(|column| column.name == field.name)?;
        Some(KeyField { field, place })
    });
    let unsigned_is_decimal = match config.records.type_overrides.get("bigint unsigned") {
        Some(&chosen) => chosen == TypeOverride::Decimal,
        None => config.types == TypeMode::Avro,
    };
    Feed {
        table: table.clone(),
        topic: plan.route.topic.clone(),
        brokers: Brokers::new(&config.kafka),
        format: match config.registry.url.as_ref().filter(|_| !config.is_json()) {
            Some(url) => Format::Avro(Registry::new(&config.registry, url)),
            None => Format::Json { schemas: config.json.schemas, key_schemas: config.json.key_schemas() },
        },
        layout: layout(config, table),
        key: key.collect(),
        columns,
        shard_field: config.destination(table).tag.map(|tag| tag.field),
        skips_rows: config.records.skipped_operations(table).iter().any(|&op| op != Op::Truncate),
        sends_truncates: config.why_no_truncate(table).is_none() && !plan.route.topic.is_compacted,
        repairs_by_itself: config.repair.is_auto(),
        widens_to_union: unsigned_is_decimal && !config.is_json(),
    }
}

fn columns(config: &Config, record: &Record, topic: &Topic) -> Vec<Column> {
    let own = record.published_fields().iter().filter(|field| !field.is_absent());
    let column = |field| {
        let column = Column::new(field, Spellings::of(config.json_style()));
        Column {
            // No record of a new topic lacks a field.
            default: column.default.filter(|_| !topic.is_new),
            is_union: column.is_union && !config.is_json(),
            ..column
        }
    };
    own.map(column).collect()
}

fn layout(config: &Config, table: &TableName) -> Layout {
    if config.records.envelope(table) == Envelope::Full {
        return Layout::Envelope;
    }
    Layout::Flat(match config.records.flat.deletes {
        config::Deletes::Tombstone if config.is_json() && config.types == TypeMode::Debezium => Deletes::JsonNull,
        config::Deletes::Tombstone | config::Deletes::DeleteToTombstone => Deletes::Tombstone,
        config::Deletes::Rewrite | config::Deletes::RewriteWithTombstone => Deletes::Marked,
        config::Deletes::Drop => Deletes::Dropped,
    })
}
