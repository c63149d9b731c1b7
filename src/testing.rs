//! What unit tests share: a configuration, tables, and a broker and a registry in memory.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;
use std::sync::Arc;

use apache_avro::Schema;
use apache_avro::schema_compatibility::{Compatibility, SchemaCompatibility};
use serde_json::Value as Json;

use crate::avro::{Origin, Registered, SchemaId};
use crate::binlog::Flavor;
use crate::config::Config;
use crate::error::Result;
use crate::maps::{Latest, Plan, SchemaStore, Stores, TableMaps, TopicStore};
use crate::sink::earlier_records::Side;
use crate::sink::{Incompatible, Topic};
use crate::table::{CatalogColumn, CatalogKeyPart, CatalogTable, Table, TableKind, TableName};

pub const ORIGIN: Origin<'static> = Origin {
    connector: "app",
    flavor: Flavor::MySql,
    is_snapshot: false,
    commit_micros: 0,
    server_id: 1,
    gtid: None,
    file: "binlog.000001",
    offset: 4,
    thread: None,
};

/// `settings` are further sections, in YAML. Nothing listens at its addresses, and nothing connects to them.
pub fn config(settings: &str) -> Arc<Config> {
    config_with("", "", settings)
}

/// With further keys for the sections `kafka` and `registry`.
pub fn config_with(kafka: &str, registry: &str, settings: &str) -> Arc<Config> {
    let text = format!(
        "name: app\nsource: {{url: 'mysql://cdc@127.0.0.1:1/shop'}}\nkafka: {{brokers: '127.0.0.1:1', {kafka}}}\n\
        registry: {{url: 'http://127.0.0.1:1', {registry}}}\n{settings}"
    );
    Arc::new(serde_saphyr::from_str(&text).unwrap())
}

/// `shop.t`, from its columns' names and types. The first is its key, and a type that ends in ` null` is nullable.
pub fn catalog_table(columns: &[(&str, &str)]) -> CatalogTable {
    let column = |&(name, sql): &(&str, &str)| CatalogColumn {
        name: name.into(),
        column_type: sql.trim_end_matches(" null").into(),
        nullable: sql.ends_with(" null"),
        charset: sql.contains("char").then(|| "utf8mb4".into()),
        ..CatalogColumn::default()
    };
    CatalogTable {
        name: TableName::new("shop", "t"),
        flavor: Flavor::MySql,
        kind: TableKind::Plain,
        columns: columns.iter().map(column).collect(),
        key: vec![CatalogKeyPart { column: columns[0].0.into(), descending: false, is_prefix: false }],
    }
}

pub fn table(columns: &[(&str, &str)]) -> Table {
    Table::from_catalog(&catalog_table(columns)).unwrap()
}

/// Topics of one partition, and a registry whose rule is BACKWARD as the Avro library judges it.
#[derive(Default)]
pub struct MemoryStore {
    topics: RefCell<BTreeSet<String>>,
    schemas: RefCell<Vec<Json>>,
    subjects: RefCell<BTreeMap<String, Vec<SchemaId>>>,
}

impl MemoryStore {
    pub fn maps(self: &Rc<Self>, config: &Arc<Config>) -> TableMaps {
        let stores = Stores { topics: self.clone(), schemas: self.clone(), preparer: None };
        TableMaps::new(config, Flavor::MySql, stores, &Rc::new(Cell::new(0)))
    }

    fn versions(&self, subject: &str) -> Vec<Registered> {
        let ids = self.subjects.borrow().get(subject).cloned().unwrap_or_default();
        ids.into_iter().map(|id| self.by_id(id).unwrap()).collect()
    }
}

impl TopicStore for MemoryStore {
    fn partitions(&self, topic: &str) -> Result<Option<i32>> {
        Ok(self.topics.borrow().contains(topic).then_some(1))
    }

    fn names(&self) -> Result<Vec<String>> {
        Ok(self.topics.borrow().iter().cloned().collect())
    }

    fn ensure(&self, topic: &str) -> Result<Topic> {
        let is_new = self.topics.borrow_mut().insert(topic.into());
        Ok(Topic { name: topic.into(), max_bytes: 1 << 20, is_compacted: false, expires: true, is_new })
    }
}

impl SchemaStore for MemoryStore {
    fn latest(&self, topic: &str, side: Side, _: bool) -> Result<Latest> {
        Ok(self.versions(&side.subject(topic)).pop().map_or(Latest::Absent, Latest::Found))
    }

    fn by_id(&self, id: SchemaId) -> Result<Registered> {
        Ok(Registered { id, schema: self.schemas.borrow()[id.0 as usize - 1].clone() })
    }

    fn has_had(&self, subject: &str, columns: &[String]) -> Result<bool> {
        Ok(self.versions(subject).iter().flat_map(Registered::columns).any(|column| columns.contains(&column)))
    }

    fn look_up(&self, subject: &str, schema: &Json) -> Result<Option<SchemaId>> {
        Ok(self.versions(subject).into_iter().find(|version| version.schema == *schema).map(|version| version.id))
    }

    fn register(&self, subject: &str, schema: &Json) -> Result<Result<SchemaId, Incompatible>> {
        let parse = |schema: &Json| Schema::parse(schema.clone()).unwrap();
        let can_read = |latest: Registered| SchemaCompatibility::can_read(&parse(&latest.schema), &parse(schema));
        match self.versions(subject).pop().map(can_read) {
            None | Some(Ok(Compatibility::Full)) => self.force(subject, schema),
            Some(_) => Ok(Err(Incompatible)),
        }
    }

    fn force(&self, subject: &str, schema: &Json) -> Result<Result<SchemaId, Incompatible>> {
        self.schemas.borrow_mut().push(schema.clone());
        let id = SchemaId(self.schemas.borrow().len() as u32);
        self.subjects.borrow_mut().entry(subject.into()).or_default().push(id);
        Ok(Ok(id))
    }
}

/// A table-map registry over a `MemoryStore`.
pub struct Planning {
    pub config: Arc<Config>,
    pub maps: TableMaps,
    pub store: Rc<MemoryStore>,
}

impl Planning {
    pub fn new(settings: &str) -> Self {
        Self::of(config(settings))
    }

    pub fn with_registry(registry: &str) -> Self {
        Self::of(config_with("", registry, ""))
    }

    pub fn of(config: Arc<Config>) -> Self {
        let store = Rc::<MemoryStore>::default();
        Self { maps: store.maps(&config), config, store }
    }

    pub fn plan(&mut self, table: &Table) -> Result<Plan> {
        self.maps.plan_table(table, &VecDeque::new())
    }

    pub fn versions(&self, subject: &str) -> usize {
        self.store.versions(subject).len()
    }

    /// One field of the schema that these columns are published under.
    pub fn field(&mut self, columns: &[(&str, &str)], name: &str) -> Json {
        let id = self.plan(&table(columns)).unwrap().value.id;
        let schema = self.store.by_id(id).unwrap().schema;
        let fields = schema["fields"][0]["type"][1]["fields"].as_array().unwrap();
        fields.iter().find(|field| field["name"] == name).unwrap().clone()
    }
}
