//! The registry's face to the pipeline: it answers from memory, and plans only what it has not seen.

use std::cell::Cell;
use std::collections::hash_map::Entry as Slot;
use std::collections::{BTreeSet, VecDeque};
use std::rc::Rc;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::ahead::Ahead;
use super::cache::{Entry, PlanCache};
use super::completion::{CompletedRows, Completion, Formula};
use super::foreseen::Foreseen;
use super::logged_table::{LoggedMap, LoggedTable};
use super::outbox::{Outbox, OutboxChannel, Unroutable};
use super::plan::{Channel, Plan, Truncation};
use super::planner::Planner;
use super::schemas::Schemas;
use super::sharers::Sharers;
use super::stores::Stores;
use super::topics::{Route, Topics};
use crate::avro::{Constants, Origin, SchemaId, extras};
use crate::binlog::{Flavor, MapDialect, RowsEvent};
use crate::config::Config;
use crate::error::Result;
use crate::sink::AddedDefault;
use crate::source::Catalog;
use crate::table::{Role, Table, TableName};

/// The constants that ALTERs have logged for existing rows, and that no schema has yet.
type Defaults = VecDeque<AddedDefault>;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum ExtraTopic {
    Transactions,
    Heartbeats,
    Ddl,
}

pub struct TableMaps {
    config: Arc<Config>,
    flavor: Flavor,
    catalog: Catalog,
    ahead: Rc<Ahead>,
    planner: Planner,
    cache: PlanCache,
    completions: HashMap<TableName, Rc<Completion>>,
    expected_keys: HashMap<TableName, BTreeSet<String>>,
    /// The value schemas that shared topics have had since the connector last connected.
    shared_schemas: HashSet<SchemaId>,
    sharers: Sharers,
    channels: HashMap<ExtraTopic, Channel>,
    dead_letters: Option<Arc<Route>>,
}

impl TableMaps {
    pub fn new(config: &Arc<Config>, flavor: Flavor, stores: Stores, batch_bytes: &Rc<Cell<usize>>) -> Self {
        let ahead = Rc::new(Ahead::new(stores));
        let topics = Topics::new(config, ahead.clone(), batch_bytes);
        Self {
            config: config.clone(),
            flavor,
            catalog: Catalog::new(&config.source, flavor),
            planner: Planner::new(config, flavor, topics, Schemas::new(config, ahead.clone())),
            ahead,
            cache: PlanCache::default(),
            completions: HashMap::default(),
            expected_keys: HashMap::default(),
            shared_schemas: HashSet::default(),
            sharers: Sharers::new(config),
            channels: HashMap::default(),
            dead_letters: None,
        }
    }

    pub fn flavor(&self) -> Flavor {
        self.flavor
    }

    pub fn count(&self) -> usize {
        self.cache.count()
    }

    /// An estimate.
    pub fn held_bytes(&self) -> usize {
        self.cache.held_bytes() + self.ahead.held_bytes()
    }

    /// `None` for a map that has yet to be planned.
    #[inline]
    pub fn get(&mut self, map: &[u8], dialect: MapDialect) -> Option<Entry> {
        self.cache.expect(dialect);
        self.cache.get(map)
    }

    /// Begins to make the topic and the schemas of a table that has rows to publish. Any error waits for its plan.
    pub fn prepare(&mut self, table: &Table) {
        let order = || self.planner.order(table).filter(|_| self.sharers.require_distinct(&table.name).is_ok());
        self.ahead.prepare(&table.name, &self.config.topic_for(&table.name), order);
    }

    /// Whether the table's plan would not have to wait for `prepare`.
    pub fn is_prepared(&self, table: &TableName) -> bool {
        !self.ahead.is_pending(&self.config.topic_for(table))
    }

    /// Prepares the table of a map that has yet to be planned. It fails only if the catalog cannot be reached.
    pub fn foresee(&mut self, map: &LoggedMap<'_>, foreseen: &mut Foreseen) -> Result<()> {
        let logged = match LoggedTable::read(map, &self.config.source, &mut self.catalog) {
            Err(error) if error.kind().is_transient() => return Err(error),
            logged => logged.ok(),
        };
        if let Some(logged) = logged.as_ref().filter(|logged| logged.table.role != Role::Sequence) {
            self.prepare(&logged.table);
        }
        foreseen.insert(map.bytes, logged);
        Ok(())
    }

    /// `None` for a sequence, whose rows are not published.
    pub fn plan_map(&mut self, map: &LoggedMap<'_>, foreseen: &mut Foreseen, defaults: &Defaults) -> Result<Entry> {
        let logged = match foreseen.take(map.bytes) {
            Some(logged) => logged,
            None => LoggedTable::read(map, &self.config.source, &mut self.catalog)?,
        };
        let mut entry = None;
        if logged.table.role != Role::Sequence {
            let place = format!("{} at {}", logged.table.name, map.transaction.start);
            let plan = self.plan(logged, defaults);
            entry =
                Some(Rc::new(plan.map_err(|error| if error.kind().is_transient() { error } else { error.at(place) })?));
        }
        self.cache.insert(map.bytes, entry.clone());
        Ok(entry)
    }

    /// For rows that come from SELECT, and so have no map.
    pub fn plan_table(&mut self, table: &Table, defaults: &Defaults) -> Result<Plan> {
        self.plan(table.clone().into(), defaults).map_err(|error| error.at(&table.name))
    }

    fn plan(&mut self, logged: LoggedTable, defaults: &Defaults) -> Result<Plan> {
        self.sharers.require_distinct(&logged.table.name)?;
        let constants = self.confirm(&logged.table.name, defaults)?;
        let plan = self.planner.plan(logged, &constants)?;
        // The topic's other tables move on to a new schema at once, so that its records do not go back and forth.
        if self.config.shares_topic(&plan.table.name) && self.shared_schemas.insert(plan.value.id) {
            self.cache.forget_topic(&plan.route.topic.name);
        }
        Ok(plan)
    }

    /// The topic for a row of an outbox, which has this `value` in its routing column.
    pub fn outbox_channel(
        &self,
        plan: &Plan,
        outbox: &Outbox,
        value: &[u8],
    ) -> Result<Result<Arc<OutboxChannel>, Unroutable>> {
        self.planner.outbox_channel(plan, outbox, value)
    }

    /// A table's logged defaults, as far as the catalog agrees with them.
    fn confirm(&mut self, table: &TableName, defaults: &Defaults) -> Result<Constants> {
        let mut own = defaults.iter().filter(|added| added.table == *table).peekable();
        if own.peek().is_none() {
            return Ok(Constants::new());
        }
        let declared = self.catalog.table(table)?;
        let confirmed = |added: &AddedDefault| {
            let column = declared.as_ref()?.column(&added.column)?;
            Some((added.column.clone(), column.default_if_still(&added.default, self.flavor)?))
        };
        Ok(own.filter_map(confirmed).collect())
    }

    /// For an event that lacks columns which its plan needs.
    pub fn complete<'a>(
        &mut self,
        plan: &Rc<Plan>,
        event: &'a RowsEvent<'a>,
        origin: &Origin<'_>,
    ) -> Result<CompletedRows<'a>> {
        let name = &plan.table.name;
        if !self.completions.get(name).is_some_and(|known| known.serves(plan, event)) {
            let formula = Formula::find(plan, event, origin, &mut self.catalog)?;
            let completed = self.plan_table(&formula.completed_table(&plan.table), &Defaults::new())?;
            self.completions.insert(name.clone(), Rc::new(Completion::new(plan, formula, completed)));
        }
        self.completions[name].complete(event, origin, &mut self.catalog)
    }

    pub fn forget(&mut self, is_changed: impl Fn(&TableName) -> bool) {
        self.completions.retain(|table, _| !is_changed(table));
        self.ahead.forget(&is_changed);
        self.cache.forget(is_changed);
    }

    /// For a captured table that a statement names.
    pub fn note_name(&mut self, table: &TableName) {
        self.sharers.note(table);
    }

    pub fn has_topic(&self, table: &TableName) -> Result<bool> {
        self.planner.topics().exists_for(table)
    }

    /// Under some templates, the topic that a table would have is another's.
    pub fn owns_topic(&self, table: &TableName) -> Result<bool> {
        Ok(self.has_topic(table)? && !self.planner.is_topic_anothers(table)?)
    }

    /// For a table that has a topic. `columns` are in lower case.
    pub fn has_published_column(&self, table: &TableName, columns: &[String]) -> Result<bool> {
        self.planner.has_published_column(table, columns)
    }

    /// For a table that has a topic: whether its key is now another than its records have.
    pub fn has_new_key(&mut self, table: &TableName) -> Result<bool> {
        // A table that is gone may live on under another name, which is suspect for that.
        let Some(declared) = self.catalog.table(table)? else { return Ok(false) };
        self.expected_keys.insert(table.clone(), declared.key.iter().map(|part| part.column.to_lowercase()).collect());
        self.planner.has_other_key(&declared)
    }

    /// For the first plan after `has_new_key`, which asked a catalog that may be ahead of the log.
    pub fn has_unexpected_key(&mut self, table: &Table) -> bool {
        let logged = table.key.iter().map(|&index| table.columns[index].name.to_lowercase());
        self.expected_keys.remove(&table.name).is_some_and(|expected| expected != logged.collect())
    }

    pub fn topics_in(&self, database: &str) -> Result<Vec<String>> {
        self.planner.topics_in(database)
    }

    /// The inner error is the name of a compacted topic, which takes no record without a key.
    pub fn truncation(&self, table: &TableName) -> Result<Result<Truncation, String>> {
        self.planner.truncation(table)
    }

    /// Each is opened at its first record.
    pub fn channel(&mut self, extra: ExtraTopic) -> Result<&Channel> {
        let unopened = match self.channels.entry(extra) {
            Slot::Occupied(open) => return Ok(open.into_mut()),
            Slot::Vacant(unopened) => unopened,
        };
        let name = &self.config.name;
        let (topic, schemas) = match extra {
            ExtraTopic::Transactions => {
                (self.config.renamed(format!("{name}.transaction")), extras::transaction_schemas())
            }
            ExtraTopic::Heartbeats => {
                (self.config.renamed(format!("__debezium-heartbeat.{name}")), extras::heartbeat_schemas())
            }
            ExtraTopic::Ddl => (format!("{name}.ddl"), extras::ddl_schemas(self.flavor)),
        };
        Ok(unopened.insert(self.planner.channel(&topic, &schemas)?))
    }

    /// `None` if there is to be no such topic.
    pub fn dead_letters(&mut self) -> Result<Option<&Arc<Route>>> {
        if let (None, Some(template)) = (&self.dead_letters, &self.config.kafka.dead_letter_topic) {
            self.dead_letters = Some(self.planner.topics().route(&template.replace("{name}", &self.config.name), "")?);
        }
        Ok(self.dead_letters.as_ref())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use crate::error::Kind;
    use crate::maps::stores::SchemaStore;
    use crate::sink::earlier_records::Side;
    use crate::testing::{Planning, table};

    const ID: (&str, &str) = ("id", "int");

    #[test]
    fn a_shape_that_is_registered_keeps_its_ids() {
        let mut planning = Planning::new("");
        let first = planning.plan(&table(&[ID, ("n", "int")])).unwrap();
        let again = planning.plan(&table(&[ID, ("n", "int")])).unwrap();
        assert_eq!(first.value.id, again.value.id);
        assert_eq!(planning.versions("app.shop.t-value"), 1);
    }

    #[test]
    fn a_narrowed_column_keeps_its_wider_type() {
        let mut planning = Planning::new("");
        planning.plan(&table(&[ID, ("n", "bigint")])).unwrap();
        assert_eq!(planning.field(&[ID, ("n", "int")], "n")["type"], "long");
    }

    #[test]
    fn a_widened_column_stays_readable_by_its_earlier_type() {
        let mut planning = Planning::new("");
        planning.plan(&table(&[ID, ("n", "int")])).unwrap();
        let widened = planning.field(&[ID, ("n", "bigint unsigned")], "n");
        assert_eq!((&widened["type"][0]["logicalType"], &widened["type"][1]), (&json!("decimal"), &json!("int")));
    }

    #[test]
    fn an_added_column_without_a_known_constant_reads_as_null() {
        let mut planning = Planning::new("");
        planning.plan(&table(&[ID])).unwrap();
        let added = planning.field(&[ID, ("currency", "int")], "currency");
        assert_eq!((&added["type"], &added["default"]), (&json!(["null", "int"]), &json!(null)));
    }

    #[test]
    fn dropping_an_added_column_again_makes_a_new_version() {
        let mut planning = Planning::new("");
        for columns in [&[ID][..], &[ID, ("n", "int")], &[ID]] {
            planning.plan(&table(columns)).unwrap();
        }
        assert_eq!(planning.versions("app.shop.t-value"), 3);
    }

    #[test]
    fn an_incompatible_type_needs_consent() {
        for (relax, outcome) in [("[]", Err(Kind::Schema)), ("[app.shop.t-value]", Ok(()))] {
            let mut planning = Planning::with_registry(&format!("relax: {relax}"));
            planning.plan(&table(&[ID, ("n", "int")])).unwrap();
            let changed = planning.plan(&table(&[ID, ("n", "double"), ("m", "int")]));
            assert!(changed.is_ok(), "Avro promotes an int to a double");
            let changed = planning.plan(&table(&[ID, ("n", "json")]));
            assert_eq!(changed.map(drop).map_err(|error| error.kind()), outcome);
        }
    }

    #[test]
    fn a_widened_key_keeps_its_schema_and_a_new_key_needs_consent() {
        let mut planning = Planning::new("");
        let narrow = planning.plan(&table(&[ID, ("n", "int")])).unwrap();
        let wide = planning.plan(&table(&[("id", "bigint"), ("n", "int")])).unwrap();
        assert_eq!(narrow.key.unwrap().usual.id, wide.key.unwrap().usual.id);
        let mut rekeyed = table(&[("id", "bigint"), ("n", "int")]);
        rekeyed.key = vec![0, 1];
        let refusal = planning.plan(&rekeyed).map(drop).unwrap_err().to_string();
        assert!(refusal.contains("the key was (id) and is now (id, n)"), "{refusal}");
    }

    #[test]
    fn a_foreign_schema_without_a_namespace_or_fields_is_called_so() {
        let table = table(&[ID]);
        let other = json!({"type": "record", "name": "Other", "fields": [{"name": "x", "type": "int"}]});
        let foreign = [
            (Side::Value, other, "its records have no namespace"),
            (Side::Key, json!("string"), "the key was without fields and is now (id)"),
        ];
        for (side, schema, words) in foreign {
            let mut planning = Planning::new("");
            let subject = side.subject(&planning.config.topic_for(&table.name));
            assert!(planning.store.force(&subject, &schema).unwrap().is_ok());
            let refusal = planning.plan(&table).map(drop).unwrap_err().to_string();
            assert!(refusal.contains(words), "{refusal}");
        }
    }
}
