//! From a table to its plan: its topic, its schemas and their ids. This is the slow path, taken once for each shape.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::flat::Flat;
use super::frame::{Framed, Key};
use super::logged_table::LoggedTable;
use super::outbox::{Outbox, OutboxChannel, Unroutable};
use super::plan::{Channel, Form, Plan, Truncation};
use super::schemas::{Evolution, Schemas};
use super::stores::Order;
use super::topics::Topics;
use crate::avro::{Constants, FieldError, Op, Record, Registered, SchemaId, extras, names};
use crate::binlog::Flavor;
use crate::config::{Config, Deletes, Destination, Envelope, OutboxConfig};
use crate::error::{Error, Kind, Result};
use crate::sink::earlier_records::Side;
use crate::table::{CatalogTable, Table, TableName};

pub struct Planner {
    config: Arc<Config>,
    flavor: Flavor,
    topics: Topics,
    schemas: Schemas,
}

pub fn field_error(kind: Kind, error: &FieldError) -> Error {
    kind.error(format!("column {} cannot be published", error.column)).cause(&error.why).fix(error.fix)
}

#[allow(clippy::boxed_local, reason = "it is given to `map_err`")]
fn misshapen(error: Box<FieldError>) -> Error {
    field_error(Kind::Setup, &error)
}

impl Planner {
    pub fn new(config: &Arc<Config>, flavor: Flavor, topics: Topics, schemas: Schemas) -> Self {
        Self { config: config.clone(), flavor, topics, schemas }
    }

    pub fn topics(&self) -> &Topics {
        &self.topics
    }

    pub fn plan(&self, mut logged: LoggedTable, constants: &Constants) -> Result<Plan> {
        self.require_hidden_columns(&logged.table)?;
        if let Some(outbox) = self.config.records.outbox(&logged.table.name) {
            return self.plan_outbox(logged.table, outbox);
        }
        let route = self.topics.table_route(&logged.table.name)?;
        let latest = self.schemas.latest(&route.topic, Side::Value)?;
        if let Some(latest) = &latest {
            logged.recall_types(latest);
        }
        let table = logged.table;
        let records = &self.config.records;
        let evolution =
            if self.config.shares_topic(&table.name) { Evolution::Shared } else { Evolution::Own(constants) };
        let is_flat = records.envelope(&table.name) == Envelope::Flat;
        let (value, key) = self.published_records(&table)?;
        let value = self.schemas.value(&route.topic, value, latest.as_ref(), evolution)?;
        let key = match key {
            Some(key) => Some(self.schemas.key(&route.topic, key, &value.record, &table)?),
            None if route.topic.is_compacted => {
                return Err(Kind::Setup
                    .error(format!("the topic {} is compacted", route.topic.name))
                    .cause("the table has no key, and such a topic takes no record without one")
                    .fix("name key columns under records.tables, or set the topic's cleanup.policy to delete"));
            }
            None => None,
        };
        let mut skipped = records.skipped_operations(&table.name).to_vec();
        skipped.extend(self.config.why_no_truncate(&table.name).map(|_| Op::Truncate));
        let mut has_tombstones = records.tombstones;
        let mut form = Form::Envelope;
        if is_flat {
            let deletes = records.flat.deletes;
            // A tombstone without a key would say nothing.
            if deletes == Deletes::Drop || (key.is_none() && !deletes.are_rewritten()) {
                skipped.push(Op::Delete);
            }
            has_tombstones &= deletes == Deletes::RewriteWithTombstone;
            form = Form::Flat(Flat::new(&self.config, &value.record));
        }
        Ok(Plan {
            name: table.name.to_string(),
            row_shape: table.row_shape(),
            table,
            route,
            value,
            key,
            form,
            skipped,
            has_tombstones,
        })
    }

    /// What `plan` will ask for first. `None` if it would fail, or must look before the topic may be created.
    pub fn order(&self, table: &Table) -> Option<Order> {
        let config = &self.config;
        if config.records.outbox(&table.name).is_some() || config.other_debezium_topic(&table.name).is_some() {
            return None;
        }
        self.require_hidden_columns(table).ok()?;
        config.require_usable_topic(&table.name).ok()?;
        let (value, key) = self.published_records(table).ok()?;
        // A shared topic's first version is that of the first table to have its turn, which is not known yet.
        let may_register = config.registry.register && !config.is_json() && !config.shares_topic(&table.name);
        Some(Order {
            topic: config.topic_for(&table.name),
            has_key: key.is_some(),
            first_value: may_register.then(|| value.value_schema()),
            first_key: key.filter(|_| may_register).map(|key| key.key_schema()),
        })
    }

    /// The natural records, in the form that the table's topic gets.
    fn published_records(&self, table: &Table) -> Result<(Record, Option<Record>)> {
        let records = &self.config.records;
        let Destination { tag, namespace, .. } = self.config.destination(&table.name);
        let (mut value, mut key) = self.natural_records(table, namespace)?;
        if records.envelope(&table.name) == Envelope::Flat {
            value = value.flattened(Flat::additions(&records.flat)).map_err(misshapen)?;
        }
        if let Some(tag) = tag {
            key = key.map(|key| key.tagged(tag)).transpose().map_err(misshapen)?;
        }
        Ok((value, key))
    }

    /// Its own value and key are never published. They tell which columns may be, and name a row in an error.
    fn plan_outbox(&self, table: Table, outbox: &OutboxConfig) -> Result<Plan> {
        let (value, key) = self.natural_records(&table, String::new())?;
        let unregistered = |record| Framed::avro(record, SchemaId(0));
        Ok(Plan {
            name: table.name.to_string(),
            row_shape: table.row_shape(),
            route: self.topics.stand_in(&table.name),
            form: Form::Outbox(Outbox::new(&self.config, outbox, &table, &value)?.into()),
            value: unregistered(value),
            key: key.map(|key| Key { usual: unregistered(key), wide: None }),
            skipped: [self.config.records.skipped_operations(&table.name), &[Op::Delete, Op::Truncate]].concat(),
            has_tombstones: false,
            table,
        })
    }

    pub fn outbox_channel(
        &self,
        plan: &Plan,
        outbox: &Outbox,
        value: &[u8],
    ) -> Result<Result<Arc<OutboxChannel>, Unroutable>> {
        outbox
            .channel(value, &plan.route.label, (&self.config, &self.topics, &self.schemas))
            .map_err(|error| error.at(&plan.name))
    }

    /// The value and the key that the table would get if it were new.
    fn natural_records(&self, table: &Table, namespace: String) -> Result<(Record, Option<Record>)> {
        let config = &self.config;
        let conventions = config.conventions();
        let shapes: Vec<_> =
            table.columns.iter().map(|column| config.records.shape(&table.name, column)).collect::<Result<_>>()?;
        let value = Record::value(namespace, table, &shapes, conventions, self.flavor).map_err(misshapen)?;
        let key_columns = self.key_columns(table)?;
        if key_columns.is_empty() {
            return Ok((value, None));
        }
        let key = value.key(table, &key_columns, conventions.key_precision).map_err(misshapen)?;
        Ok((value, Some(key)))
    }

    fn without_fields(&self, table: &TableName) -> Record {
        Record::without_fields(self.config.destination(table).namespace, self.flavor)
    }

    fn require_hidden_columns(&self, table: &Table) -> Result<()> {
        let mut required = self.config.records.columns.iter().filter(|rule| rule.is_required_in(&table.name));
        match required.find(|rule| !table.declared().any(|(_, column)| rule.matches(&table.name, &column.name))) {
            None => Ok(()),
            Some(rule) => Err(Kind::Setup
                .error(format!("the rule for {} matches no column", rule.pattern))
                .cause("if that column has been renamed, publishing this row would expose it")
                .fix("add a rule for its new name, and give this one `optional: true`")),
        }
    }

    fn key_columns(&self, table: &Table) -> Result<Vec<usize>> {
        let Some(names) = self.config.records.key_columns(&table.name) else { return Ok(table.key.clone()) };
        let lacking = |name| {
            Kind::Setup
                .error(format!("there is no column {name}"))
                .cause("records.tables names it as a key column")
                .fix("correct that rule")
        };
        names.iter().map(|name| table.find(name).ok_or_else(|| lacking(name))).collect()
    }

    /// The inner error is the name of a compacted topic, which takes no record without a key.
    pub fn truncation(&self, table: &TableName) -> Result<Result<Truncation, String>> {
        let route = self.topics.table_route(table)?;
        if route.topic.is_compacted {
            return Ok(Err(route.topic.name.clone()));
        }
        let frame = self.schemas.rowless(&route.topic, self.without_fields(table))?;
        Ok(Ok(Truncation { partitions: self.topics.partitions(&route.topic.name)?, route, frame }))
    }

    pub fn is_topic_anothers(&self, table: &TableName) -> Result<bool> {
        self.schemas.is_anothers(&self.config.topic_for(table), &self.without_fields(table))
    }

    /// Whether the topic's records may hold a value under one of these names, which are in lower case.
    pub fn has_published_column(&self, table: &TableName, columns: &[String]) -> Result<bool> {
        self.schemas.has_had(&self.topics.table_route(table)?.topic, columns)
    }

    /// Whether the topic's latest key has other columns than the table's.
    pub fn has_other_key(&self, declared: &CatalogTable) -> Result<bool> {
        if self.config.records.key_columns(&declared.name).is_some() {
            return Ok(false);
        }
        let latest = self.schemas.latest(&self.topics.table_route(&declared.name)?.topic, Side::Key)?;
        let mut published: BTreeSet<_> = latest.iter().flat_map(Registered::columns).collect();
        if let Some(tag) = self.config.destination(&declared.name).tag {
            published.remove(&tag.field.to_lowercase());
        }
        Ok(published != declared.key.iter().map(|part| part.column.to_lowercase()).collect())
    }

    pub fn channel(&self, topic: &str, schemas: &extras::Schemas) -> Result<Channel> {
        let route = self.topics.route(topic, "")?;
        Ok(Channel {
            key_field: schemas.key["fields"][0]["name"].as_str().unwrap_or_default().into(),
            key: self.schemas.fixed_frame(&route.topic, Side::Key, &schemas.key)?,
            value: self.schemas.fixed_frame(&route.topic, Side::Value, &schemas.value)?,
            is_json: self.config.is_json(),
            route,
        })
    }

    /// The topics of a database's tables, as `Config::topic_for` names them.
    pub fn topics_in(&self, database: &str) -> Result<Vec<String>> {
        let mut topics = Vec::new();
        for topic in self.topics.named_after(database)? {
            // Under some templates, names alone do not tell `shop`.`order_items` from `shop_order`.`items`.
            if self.schemas.is_of_database(&topic, database)? {
                topics.push(names::topic_before_collision(&topic).to_owned());
            }
        }
        Ok(topics)
    }
}
