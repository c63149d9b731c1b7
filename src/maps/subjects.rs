//! A real registry's subjects: waiting for one that is denied by mistake, and lifting a rule so that it is put back.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_json::Value as Json;

use super::stores::{Latest, SchemaStore};
use crate::avro::{Registered, SchemaId};
use crate::config::Config;
use crate::error::{Kind, Result};
use crate::metrics::Metrics;
use crate::runtime::allow;
use crate::sink::earlier_records::{self, Evidence, Side};
use crate::sink::signal::Request;
use crate::sink::{Cluster, Incompatible, Registry, Rule, SchemaTopic};

/// The longest that a registry may take to load its subjects.
const REGISTRY_START: Duration = Duration::from_secs(30);

/// A subject with more is taken to have had any column.
const MAX_VERSIONS_SEARCHED: usize = 100;

pub struct Subjects {
    registry: Registry,
    cluster: Rc<Cluster>,
    metrics: Arc<Metrics>,
    /// When a wait for a subject last ran out. By then the registry had started, so others need no wait soon after.
    gave_up_at: Cell<Option<Instant>>,
    json_schemas: OnceCell<SchemaTopic>,
}

pub fn note_registered(metrics: &Metrics, subject: &str, SchemaId(id): SchemaId) {
    tracing::info!("registered schema {id} under {subject}");
    metrics.registrations.inc();
}

impl Subjects {
    pub fn new(config: &Config, cluster: &Rc<Cluster>, metrics: &Arc<Metrics>) -> Result<Self> {
        Ok(Self {
            registry: Registry::new(&config.registry)?,
            cluster: cluster.clone(),
            metrics: metrics.clone(),
            gave_up_at: Cell::default(),
            json_schemas: OnceCell::new(),
        })
    }

    /// A registry that has just started may deny a subject that it has.
    fn await_subject(&self, subject: &str) -> Result<Option<Registered>> {
        if self.gave_up_at.get().is_some_and(|at| at.elapsed() < REGISTRY_START) {
            return Ok(None);
        }
        tracing::warn!(
            "the registry lacks the subject {subject}, though its topic has been written to; asking again for {} s",
            REGISTRY_START.as_secs()
        );
        let began = Instant::now();
        while began.elapsed() < REGISTRY_START {
            std::thread::sleep(allow(Duration::from_millis(500)));
            if let Some(latest) = self.registry.latest(subject)? {
                return Ok(Some(latest));
            }
        }
        self.gave_up_at.set(Some(Instant::now()));
        Ok(None)
    }

    fn was_json(&self, subject: &str) -> Result<bool> {
        if self.json_schemas.get().is_none() {
            let mut schemas = SchemaTopic::default();
            // An account that has only ever written Avro need not be allowed to see that topic.
            if let Some(error) = schemas.read_on(&self.cluster).err().filter(|error| error.kind() != Kind::Permission) {
                return Err(error);
            }
            schemas.stop_reading();
            self.json_schemas.get_or_init(|| schemas);
        }
        Ok(self.json_schemas.get().is_some_and(|schemas| schemas.has(subject)))
    }

    /// A rule that someone has set since is left alone.
    pub fn restore_rule(&self, subject: &str, rule: &Rule) -> Result<()> {
        if self.registry.rule(subject)? == Rule::lifted() {
            self.registry.replace_rule(subject, &Rule::lifted(), rule)?;
        }
        Request::RuleRestored { subject: subject.into() }.send(&self.cluster)
    }
}

impl SchemaStore for Subjects {
    fn latest(&self, topic: &str, side: Side, is_new: bool) -> Result<Latest> {
        let subject = side.subject(topic);
        if let Some(latest) = self.registry.latest(&subject)? {
            return Ok(Latest::Found(latest));
        }
        let evidence =
            if is_new { Evidence::NotFound } else { earlier_records::with_schema(&self.cluster, topic, side)? };
        if side == Side::Value && !is_new && evidence != Evidence::Found && self.was_json(&subject)? {
            return Ok(Latest::InJson);
        }
        if evidence == Evidence::NotFound {
            return Ok(Latest::Absent);
        }
        Ok(match self.await_subject(&subject)? {
            Some(latest) => Latest::Found(latest),
            None if evidence == Evidence::Found => Latest::Lost,
            None => Latest::Absent,
        })
    }

    fn by_id(&self, id: SchemaId) -> Result<Registered> {
        self.registry.by_id(id)
    }

    fn has_had(&self, subject: &str, columns: &[String]) -> Result<bool> {
        let (versions, are_all) = self.registry.versions(subject, MAX_VERSIONS_SEARCHED)?;
        Ok(!are_all || versions.iter().flat_map(Registered::columns).any(|column| columns.contains(&column)))
    }

    fn look_up(&self, subject: &str, schema: &Json) -> Result<Option<SchemaId>> {
        self.registry.look_up(subject, schema)
    }

    fn register(&self, subject: &str, schema: &Json) -> Result<Result<SchemaId, Incompatible>> {
        let outcome = self.registry.register(subject, schema)?;
        if let Ok(id) = outcome {
            note_registered(&self.metrics, subject, id);
        }
        Ok(outcome)
    }

    fn force(&self, subject: &str, schema: &Json) -> Result<Result<SchemaId, Incompatible>> {
        let rule = self.registry.rule(subject)?;
        if rule == Rule::lifted() {
            return self.register(subject, schema);
        }
        tracing::warn!(
            "lifting the compatibility rule of {subject} for one schema; it is {}, and is then put back",
            rule.0.as_deref().unwrap_or("the global one")
        );
        Request::RestoreRule { subject: subject.into(), rule: rule.clone() }.send(&self.cluster)?;
        self.registry.replace_rule(subject, &rule, &Rule::lifted())?;
        let outcome = self.register(subject, schema);
        self.restore_rule(subject, &rule)?;
        outcome
    }
}
