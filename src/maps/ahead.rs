//! Stores that answer from what has been prepared ahead, and else ask the real ones.
//!
//! The planner decides as it always does, and only finds its first questions answered. Three rules keep that right:
//!
//! 1. Whatever is asked about a topic waits for the preparation that is under way for it. So the preparer and the
//!    planner never work on one subject at once, and its versions come in the order in which they were asked for.
//! 2. Names that Kafka takes for colliding count as one topic here, so the first table to ask keeps the plain name.
//! 3. An answer is given once, and not at all after DDL on its table or when it has grown old.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::mpsc::{Receiver, TryRecvError};
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use serde_json::Value as Json;

use super::stores::{Latest, Order, Prepared, Preparing, SchemaStore, Stores, TopicStore};
use crate::avro::{Registered, SchemaId, names};
use crate::error::Result;
use crate::sink::earlier_records::{LastRecord, Side};
use crate::sink::{Incompatible, TOPIC_BYTES, Topic};
use crate::table::TableName;

/// Someone may have deleted the topic since, or changed its settings or its subjects.
const MAX_AGE: Duration = Duration::from_secs(10);

/// More than a copy and a transaction together ask for. The rest are those of tables that never had their turn.
const MAX_PREPARATIONS: usize = 256;

struct Preparation {
    table: TableName,
    topic: String,
    /// `None` once it has answered or given up.
    pending: Option<Receiver<Prepared>>,
    prepared: Option<Prepared>,
    is_outdated: bool,
}

impl Preparation {
    fn is_done(&mut self) -> bool {
        match self.pending.as_ref().map(Receiver::try_recv) {
            Some(Err(TryRecvError::Empty)) => return false,
            Some(Ok(prepared)) => self.prepared = Some(prepared),
            Some(Err(TryRecvError::Disconnected)) | None => {}
        }
        self.pending = None;
        true
    }

    fn wait(&mut self) {
        if let Some(pending) = self.pending.take() {
            self.prepared = pending.recv().ok();
        }
    }

    fn is_usable(&self) -> bool {
        !self.is_outdated && self.prepared.as_ref().is_some_and(|prepared| prepared.at.elapsed() < MAX_AGE)
    }
}

/// The latest versions for the topic that was ensured last.
struct Versions {
    topic: String,
    value: Option<Result<Registered>>,
    key: Option<Result<Registered>>,
}

pub struct Ahead {
    topics: Rc<dyn TopicStore>,
    schemas: Rc<dyn SchemaStore>,
    preparer: Option<Box<dyn Preparing>>,
    /// By `collision_class`.
    preparations: RefCell<HashMap<String, Preparation>>,
    versions: RefCell<Option<Versions>>,
    /// The topics that only the preparer's clients have looked up.
    taken: RefCell<HashSet<String>>,
}

/// Kafka refuses a topic whose name differs from another's only in dots and underscores.
fn collision_class(topic: &str) -> String {
    names::topic_before_collision(topic).replace('.', "_")
}

impl Ahead {
    pub fn new(stores: Stores) -> Self {
        Self {
            topics: stores.topics,
            schemas: stores.schemas,
            preparer: stores.preparer,
            preparations: RefCell::default(),
            versions: RefCell::default(),
            taken: RefCell::default(),
        }
    }

    /// An estimate of what Kafka's clients hold for the topics that were prepared.
    pub fn held_bytes(&self) -> usize {
        self.taken.borrow().len() * TOPIC_BYTES
    }

    /// `order` is called only if the topic can be prepared now. If not, it is simply made at its turn.
    pub fn prepare(&self, table: &TableName, topic: &str, order: impl FnOnce() -> Option<Order>) {
        let Some(preparer) = &self.preparer else { return };
        let mut preparations = self.preparations.borrow_mut();
        let class = collision_class(topic);
        if preparations.contains_key(&class) {
            return;
        }
        let is_abandoned = |preparation: &mut Preparation| preparation.is_done() && !preparation.is_usable();
        if preparations.len() >= MAX_PREPARATIONS {
            preparations.retain(|_, preparation| !is_abandoned(preparation));
        }
        if preparations.len() < MAX_PREPARATIONS
            && let Some(order) = order()
        {
            let preparation = Preparation {
                table: table.clone(),
                topic: topic.into(),
                pending: Some(preparer.begin(order)),
                prepared: None,
                is_outdated: false,
            };
            preparations.insert(class, preparation);
        }
    }

    /// Whether a question about the topic would have to wait for the preparer.
    pub fn is_pending(&self, topic: &str) -> bool {
        self.preparations
            .borrow_mut()
            .get_mut(&collision_class(topic))
            .is_some_and(|preparation| !preparation.is_done())
    }

    pub fn forget(&self, is_changed: impl Fn(&TableName) -> bool) {
        self.versions.take();
        let mut preparations = self.preparations.borrow_mut();
        for preparation in preparations.values_mut() {
            preparation.is_outdated |= is_changed(&preparation.table);
        }
        preparations.retain(|_, preparation| !(preparation.is_outdated && preparation.is_done()));
    }

    fn wait_for(&self, topic: &str) {
        if let Some(preparation) = self.preparations.borrow_mut().get_mut(&collision_class(topic)) {
            preparation.wait();
        }
    }

    fn take(&self, topic: &str) -> Option<Prepared> {
        let mut preparation = self.preparations.borrow_mut().remove(&collision_class(topic))?;
        preparation.wait();
        let is_usable = preparation.is_usable() && preparation.topic == topic;
        preparation.prepared.filter(|_| is_usable)
    }

    fn take_version(&self, topic: &str, side: Side) -> Option<Result<Registered>> {
        let mut versions = self.versions.borrow_mut();
        let versions = versions.as_mut().filter(|versions| versions.topic == topic)?;
        match side {
            Side::Key => versions.key.take(),
            Side::Value => versions.value.take(),
        }
    }
}

impl TopicStore for Ahead {
    fn partitions(&self, topic: &str) -> Result<Option<i32>> {
        self.wait_for(topic);
        self.topics.partitions(topic)
    }

    fn names(&self) -> Result<Vec<String>> {
        self.preparations.borrow_mut().values_mut().for_each(Preparation::wait);
        self.topics.names()
    }

    fn ensure(&self, topic: &str) -> Result<Topic> {
        self.versions.take();
        let Some(Prepared { topic: Some(ensured), value, key, .. }) = self.take(topic) else {
            return self.topics.ensure(topic);
        };
        self.taken.borrow_mut().insert(topic.into());
        self.versions.replace(Some(Versions { topic: topic.into(), value, key }));
        ensured
    }
}

/// A subject is changed only after its topic has been ensured, which has waited for the preparer.
impl SchemaStore for Ahead {
    fn latest(&self, topic: &str, side: Side, is_new: bool) -> Result<Latest> {
        if let Some(version) = self.take_version(topic, side) {
            return version.map(Latest::Found);
        }
        self.wait_for(topic);
        self.schemas.latest(topic, side, is_new)
    }

    fn by_id(&self, id: SchemaId) -> Result<Registered> {
        self.schemas.by_id(id)
    }

    fn has_had(&self, subject: &str, columns: &[String]) -> Result<bool> {
        self.schemas.has_had(subject, columns)
    }

    fn look_up(&self, subject: &str, schema: &Json) -> Result<Option<SchemaId>> {
        self.schemas.look_up(subject, schema)
    }

    fn register(&self, subject: &str, schema: &Json) -> Result<Result<SchemaId, Incompatible>> {
        self.schemas.register(subject, schema)
    }

    fn force(&self, subject: &str, schema: &Json) -> Result<Result<SchemaId, Incompatible>> {
        self.schemas.force(subject, schema)
    }

    fn newest_records(&self, topic: &str) -> Result<Vec<LastRecord>> {
        self.schemas.newest_records(topic)
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::collections::VecDeque;
    use std::sync::mpsc::{self, Sender};
    use std::time::Instant;

    use super::*;
    use crate::binlog::Flavor;
    use crate::error::Kind;
    use crate::maps::{Plan, TableMaps};
    use crate::table::Table;
    use crate::testing::{MemoryStore, Planning, config_with, table};

    const ID: (&str, &str) = ("id", "int");

    type Placed = (Order, Sender<Prepared>);

    /// Keeps its orders until the test answers them.
    #[derive(Clone, Default)]
    struct Orders(Rc<RefCell<VecDeque<Placed>>>);

    impl Preparing for Orders {
        fn begin(&self, order: Order) -> Receiver<Prepared> {
            let (answer, prepared) = mpsc::channel();
            self.0.borrow_mut().push_back((order, answer));
            prepared
        }
    }

    struct Trial {
        planning: Planning,
        orders: Orders,
    }

    impl Trial {
        fn new(registry: &str, settings: &str) -> Self {
            let config = config_with("", registry, settings);
            let store = Rc::<MemoryStore>::default();
            let orders = Orders::default();
            let stores =
                Stores { topics: store.clone(), schemas: store.clone(), preparer: Some(Box::new(orders.clone())) };
            let maps = TableMaps::new(&config, Flavor::MySql, stores, &Rc::new(Cell::new(0)));
            Self { planning: Planning { config, maps, store }, orders }
        }

        fn order(&mut self, table: &Table) -> Option<Placed> {
            self.planning.maps.prepare(table);
            self.orders.0.borrow_mut().pop_front()
        }

        fn fulfil(&self, order: Order) -> Prepared {
            let store = &self.planning.store;
            let register = |side: Side, schema: Json| {
                let id = store.register(&side.subject(&order.topic), &schema).unwrap().ok().unwrap();
                Ok(Registered { id, schema })
            };
            Prepared {
                topic: Some(store.ensure(&order.topic)),
                value: order.first_value.map(|schema| register(Side::Value, schema)),
                key: order.first_key.map(|schema| register(Side::Key, schema)),
                at: Instant::now(),
            }
        }

        /// Prepares the table, and lets `change` alter the answer.
        fn prepare(&mut self, table: &Table, change: impl FnOnce(&mut Prepared)) {
            let (order, answer) = self.order(table).unwrap();
            let mut prepared = self.fulfil(order);
            change(&mut prepared);
            answer.send(prepared).unwrap();
        }
    }

    fn refuse(prepared: &mut Prepared) {
        prepared.value = Some(Err(Kind::Permission.error("denied")));
    }

    fn named(database: &str, name: &str) -> Table {
        Table { name: TableName::new(database, name), ..table(&[ID]) }
    }

    #[test]
    fn a_prepared_table_gets_the_schemas_that_it_would_have_got() {
        let table = table(&[("id", "bigint unsigned"), ("n", "decimal(9,2) null"), ("flag", "tinyint(1)")]);
        for settings in ["", "types: debezium", "records: {envelope: flat}"] {
            let schemas = |planning: &mut Planning| {
                let Plan { value, key, route, .. } = planning.plan(&table).unwrap();
                let key = key.unwrap();
                assert!(route.topic.is_new && key.wide.is_none());
                assert_eq!((planning.versions("app.shop.t-value"), planning.versions("app.shop.t-key")), (1, 1));
                let registered = [value.id, key.usual.id].map(|id| planning.store.by_id(id).unwrap().schema);
                (registered, value.record.value_schema(), key.usual.record.key_schema())
            };
            let mut trial = Trial::new("", settings);
            trial.prepare(&table, |_| ());
            assert_eq!(schemas(&mut trial.planning), schemas(&mut Planning::new(settings)), "{settings}");
        }
    }

    #[test]
    fn another_shape_follows_the_prepared_one_as_its_next_version() {
        let mut trial = Trial::new("", "");
        trial.prepare(&table(&[ID]), |_| ());
        assert_eq!(trial.planning.field(&[ID, ("n", "int")], "n").get("default"), Some(&Json::Null));
        assert_eq!(trial.planning.versions("app.shop.t-value"), 2);
    }

    #[test]
    fn an_error_is_told_at_the_tables_turn_and_only_once() {
        let mut trial = Trial::new("", "");
        trial.prepare(&table(&[ID]), refuse);
        trial.planning.plan(&named("shop", "other")).unwrap();
        assert_eq!(trial.planning.plan(&table(&[ID])).map(drop).unwrap_err().kind(), Kind::Permission);
        assert!(!trial.planning.plan(&table(&[ID])).unwrap().route.topic.is_new);
    }

    #[test]
    fn an_answer_is_not_used_after_ddl_or_once_it_is_old() {
        let mut trial = Trial::new("", "");
        trial.prepare(&table(&[ID]), refuse);
        trial.planning.maps.forget(|table| table.table == "t");
        trial.planning.plan(&table(&[ID])).unwrap();

        trial.prepare(&named("shop", "old"), |prepared| {
            refuse(prepared);
            prepared.at -= MAX_AGE;
        });
        trial.planning.plan(&named("shop", "old")).unwrap();
    }

    #[test]
    fn a_preparer_that_hangs_up_leaves_it_all_to_the_planner() {
        let mut trial = Trial::new("", "");
        let order = trial.order(&table(&[ID]));
        assert!(!trial.planning.maps.is_prepared(&table(&[ID]).name));
        drop(order);
        assert!(trial.planning.maps.is_prepared(&table(&[ID]).name));
        assert!(trial.planning.plan(&table(&[ID])).unwrap().route.topic.is_new);
    }

    #[test]
    fn colliding_topics_are_not_prepared_together() {
        let mut trial = Trial::new("", "");
        let _under_way = trial.order(&named("a_b", "c")).unwrap();
        assert!(trial.order(&named("a", "b_c")).is_none());
        assert!(trial.order(&named("a", "b_d")).is_some());
    }

    #[test]
    fn nothing_is_registered_ahead_without_leave_or_for_a_shared_topic() {
        let merged = "records: {tables: [{match: shop.*, topic: all, merge: true}]}";
        for (registry, settings) in [("register: false", ""), ("", merged), ("", "format: json")] {
            let (order, _) = Trial::new(registry, settings).order(&table(&[ID])).unwrap();
            assert_eq!((order.first_value, order.first_key), (None, None), "{registry}{settings}");
        }
    }
}
