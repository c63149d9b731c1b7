//! Makes new tables' topics and first schemas, many at a time, on two threads of its own.
//!
//! It does only what leaves no choice: a topic that has never had a record, and whose subjects are both absent, gets
//! the table's natural schemas. All else it merely looks up, and the planner decides.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::JoinHandle;
use std::time::Instant;

use serde_json::Value as Json;

use super::stores::{Order, Prepared, Preparing};
use super::subjects::note_registered;
use crate::avro::Registered;
use crate::config::Config;
use crate::error::{Error, Result};
use crate::metrics::Metrics;
use crate::runtime::{self, Alarm};
use crate::sink::earlier_records::Side;
use crate::sink::{Cluster, Incompatible, Registry, Topic};

/// A controller takes hardly longer for this many than for one.
const TOPICS_AT_ONCE: usize = 64;
/// The registry gets two requests at once for each.
const TABLES_AT_ONCE: usize = 8;

/// A job whose answer is dropped is left to the planner.
struct TopicJob {
    name: String,
    answer: Sender<Result<Topic>>,
}

struct SubjectsJob {
    order: Order,
    topic: Receiver<Result<Topic>>,
    answer: Sender<Prepared>,
}

pub struct Preparer {
    topics: Sender<TopicJob>,
    subjects: Sender<SubjectsJob>,
    /// It follows the channels, whose end lets the threads end.
    _registrar: Joined,
    is_ended: Arc<AtomicBool>,
}

/// A schema that an ended session went on to register could come after the next session's.
struct Joined(Option<JoinHandle<()>>);

impl Drop for Joined {
    fn drop(&mut self) {
        if let Some(thread) = self.0.take() {
            let _a_panic_aborts = thread.join();
        }
    }
}

impl Drop for Preparer {
    fn drop(&mut self) {
        self.is_ended.store(true, Relaxed);
    }
}

impl Preparer {
    /// It connects at its first order. `wake` is rung for its answers.
    pub fn start(config: &Arc<Config>, metrics: &Arc<Metrics>, wake: &Arc<Alarm>) -> Result<Self> {
        let is_ended = Arc::<AtomicBool>::default();
        let registrar = Registrar {
            registry: if config.is_json() { None } else { Some(Registry::new(&config.registry)?) },
            metrics: metrics.clone(),
            wake: wake.clone(),
            is_ended: is_ended.clone(),
        };
        let creator = Creator { config: config.clone(), is_ended: is_ended.clone() };
        let (topics, topic_jobs) = mpsc::channel();
        let (subjects, subjects_jobs) = mpsc::channel();
        runtime::spawn("topics", move || creator.serve(&topic_jobs));
        let thread = runtime::spawn("subjects", move || registrar.serve(&subjects_jobs));
        Ok(Self { topics, subjects, _registrar: Joined(Some(thread)), is_ended })
    }
}

impl Preparing for Preparer {
    fn begin(&self, order: Order) -> Receiver<Prepared> {
        let (topic_answer, topic) = mpsc::channel();
        let (answer, prepared) = mpsc::channel();
        let _left_to_the_planner = self.topics.send(TopicJob { name: order.topic.clone(), answer: topic_answer });
        let _left_to_the_planner = self.subjects.send(SubjectsJob { order, topic, answer });
        prepared
    }
}

/// Waits for one job, and adds those that have gathered. `None` once the session has ended.
fn next_jobs<T>(jobs: &Receiver<T>, most: usize, is_ended: &AtomicBool) -> Option<Vec<T>> {
    let first = jobs.recv().ok().filter(|_| !is_ended.load(Relaxed))?;
    Some([first].into_iter().chain(jobs.try_iter()).take(most).collect())
}

struct Creator {
    config: Arc<Config>,
    is_ended: Arc<AtomicBool>,
}

impl Creator {
    fn serve(&self, jobs: &Receiver<TopicJob>) {
        let mut cluster = None;
        while let Some(batch) = next_jobs(jobs, TOPICS_AT_ONCE, &self.is_ended) {
            let names: Vec<&str> = batch.iter().map(|job| job.name.as_str()).collect();
            let answers = match self.ensure(&mut cluster, &names) {
                Ok(topics) => topics.into_iter().map(|topic| topic.map(Ok)).collect(),
                // The planner would only wait as long again.
                Err(error) if error.kind().is_transient() => vec![Some(Err(error)); names.len()],
                Err(_) => Vec::new(),
            };
            for (job, answer) in batch.iter().zip(answers) {
                if let Some(answer) = answer {
                    let _unheard = job.answer.send(answer);
                }
            }
        }
    }

    fn ensure(&self, cluster: &mut Option<Cluster>, names: &[&str]) -> Result<Vec<Option<Topic>>> {
        match cluster {
            Some(cluster) => cluster.ensure_all(names),
            none => none.insert(Cluster::connect(&self.config)?).ensure_all(names),
        }
    }
}

/// What is known of a subject's latest version. `None` if it has not been asked for, or must be asked for again.
type Known = Option<Result<Option<Registered>>>;

/// One table on its way through the registrar.
struct Progress {
    order: Order,
    topic: Option<Result<Topic>>,
    value: Known,
    key: Known,
}

impl Progress {
    fn known(&mut self, side: Side) -> &mut Known {
        match side {
            Side::Key => &mut self.key,
            Side::Value => &mut self.value,
        }
    }

    fn subject(&self, side: Side) -> String {
        side.subject(&self.order.topic)
    }

    /// A key follows its value, so that a table whose value is refused is not left with a key that it must keep.
    fn take_due_schema(&mut self, side: Side) -> Option<Json> {
        let is_absent = |known: &Known| matches!(known, Some(Ok(None)));
        let is_new = matches!(&self.topic, Some(Ok(topic)) if topic.is_new);
        let is_untouched = is_new && is_absent(&self.value) && (!self.order.has_key || is_absent(&self.key));
        match side {
            Side::Value if is_untouched => self.order.first_value.take(),
            Side::Key if matches!(self.value, Some(Ok(Some(_)))) => self.order.first_key.take(),
            Side::Value => {
                self.order.first_key = None;
                None
            }
            Side::Key => None,
        }
    }

    fn has_met_an_outage(&self) -> bool {
        let is_outage = |error: &Error| error.kind().is_transient();
        [&self.value, &self.key].into_iter().flatten().any(|known| known.as_ref().is_err_and(is_outage))
    }

    /// What an absence means depends on the topic's records, and so is left to the planner.
    fn finish(self) -> Prepared {
        Prepared {
            topic: self.topic,
            value: self.value.and_then(Result::transpose),
            key: self.key.and_then(Result::transpose),
            at: Instant::now(),
        }
    }
}

struct Registrar {
    /// `None` under JSON, whose schemas the planner stores itself.
    registry: Option<Registry>,
    metrics: Arc<Metrics>,
    wake: Arc<Alarm>,
    is_ended: Arc<AtomicBool>,
}

impl Registrar {
    fn serve(&self, jobs: &Receiver<SubjectsJob>) {
        while let Some(batch) = next_jobs(jobs, TABLES_AT_ONCE, &self.is_ended) {
            let mut tables = Vec::new();
            let mut channels = Vec::new();
            for SubjectsJob { order, topic, answer } in batch {
                tables.push(Progress { order, topic: None, value: None, key: None });
                channels.push((topic, answer));
            }
            // Meanwhile the other thread creates the topics.
            self.look_up(&mut tables);
            for (table, (topic, _)) in tables.iter_mut().zip(&channels) {
                table.topic = topic.recv().ok();
            }
            self.register(&mut tables, Side::Value);
            self.register(&mut tables, Side::Key);
            // That ends the session, which would else have to wait for another batch to fail.
            if tables.iter().any(Progress::has_met_an_outage) {
                self.is_ended.store(true, Relaxed);
            }
            for (table, (_, answer)) in tables.into_iter().zip(channels) {
                let _unheard = answer.send(table.finish());
            }
            self.wake.ring();
        }
    }

    fn look_up(&self, tables: &mut [Progress]) {
        let Some(registry) = &self.registry else { return };
        let values = (0..tables.len()).map(|index| (index, Side::Value));
        let keys = (0..tables.len()).filter(|&index| tables[index].order.has_key).map(|index| (index, Side::Key));
        let asked: Vec<_> = values.chain(keys).collect();
        let subjects: Vec<_> = asked.iter().map(|&(index, side)| tables[index].subject(side)).collect();
        for ((index, side), latest) in asked.into_iter().zip(registry.latest_of_all(&subjects)) {
            *tables[index].known(side) = Some(latest);
        }
    }

    fn register(&self, tables: &mut [Progress], side: Side) {
        let Some(registry) = &self.registry else { return };
        let mut due = Vec::new();
        let mut schemas = Vec::new();
        for table in tables {
            if let Some(schema) = table.take_due_schema(side) {
                schemas.push((table.subject(side), schema));
                due.push(table);
            }
        }
        let outcomes = registry.register_all(&schemas);
        for ((table, (subject, schema)), outcome) in due.into_iter().zip(schemas).zip(outcomes) {
            *table.known(side) = match outcome {
                Ok(Ok(id)) => {
                    note_registered(&self.metrics, &subject, id);
                    Some(Ok(Some(Registered { id, schema })))
                }
                Ok(Err(Incompatible)) => None,
                Err(error) => Some(Err(error)),
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::avro::SchemaId;
    use crate::error::Kind;

    fn found() -> Known {
        Some(Ok(Some(Registered { id: SchemaId(1), schema: json!("int") })))
    }

    /// The sides that are registered, if registering the value ends as `outcome`.
    fn registered(is_new: Option<bool>, value: Known, key: Known, outcome: Known) -> Vec<Side> {
        let topic = |is_new| Ok(Topic { name: "t".into(), max_bytes: 1, is_compacted: false, expires: true, is_new });
        let order =
            Order { topic: "t".into(), has_key: true, first_value: Some(json!("int")), first_key: Some(json!("int")) };
        let mut table = Progress { order, topic: is_new.map(topic), value, key };
        let mut sides = Vec::new();
        if table.take_due_schema(Side::Value).is_some() {
            sides.push(Side::Value);
            table.value = outcome;
        }
        sides.extend(table.take_due_schema(Side::Key).map(|_| Side::Key));
        sides
    }

    const ABSENT: Known = Some(Ok(None));

    #[test]
    fn only_a_new_topic_without_subjects_gets_schemas() {
        assert_eq!(registered(Some(true), ABSENT, ABSENT, found()), [Side::Value, Side::Key]);
        assert_eq!(registered(Some(false), ABSENT, ABSENT, found()), []);
        assert_eq!(registered(None, ABSENT, ABSENT, found()), []);
        assert_eq!(registered(Some(true), found(), ABSENT, found()), []);
        assert_eq!(registered(Some(true), ABSENT, found(), found()), []);
    }

    #[test]
    fn a_refused_value_leaves_no_key_behind() {
        for refusal in [None, Some(Err(Kind::Schema.error("refused")))] {
            assert_eq!(registered(Some(true), ABSENT, ABSENT, refusal), [Side::Value]);
        }
    }
}
