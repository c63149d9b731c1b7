//! One session: from reading the checkpoint to the first error or a full table cache.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::batcher::{Batcher, writer_ended};
use super::catch_up::CatchUps;
use super::publisher::Publisher;
use super::queue::Queue;
use super::stages::{Parts, SHORTEST_WAIT, Stages};
use super::start;
use super::writer::Writer;
use crate::config::Config;
use crate::copy::{Copier, LogView, Repairer, ServerReaders};
use crate::error::{Error, Kind, Result};
use crate::maps::{Preparer, SchemaStore, StoredSubjects, Stores, Subjects, TableMaps};
use crate::metrics::Metrics;
use crate::runtime::{self, allow, now_micros};
use crate::sink::signal::Request;
use crate::sink::{Cluster, Lease, Producer, Requests};
use crate::source::{START_ANEW, Server, Step, Stream};

const LONGEST_WAIT: Duration = Duration::from_millis(100);
pub const LOGIN_LOOK_INTERVAL: Duration = Duration::from_secs(1);
const WAIT_FOR_REQUESTS: Duration = Duration::from_millis(5);
/// A look at the clock is a noticeable part of a small transaction, so one serves this many in a row.
const QUICK_STEPS_PER_LOOK: u32 = 16;
const QUICK_TRANSACTION_BYTES: u64 = 4096;

/// What a step has come to.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stepped {
    Idle,
    SmallTransaction,
    Other,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Until {
    Stopped,
    CaughtUp,
}

pub enum Ending {
    /// The connector is to end.
    Done,
    /// It has caught up but for a table that it cannot help.
    FellShort(Error),
    /// Only new Kafka clients are rid of old topics, and only a new session may open a producer.
    CacheIsFull,
    /// Only new Kafka clients log in with the new password or certificate.
    LoginHasChanged,
}

/// What outlasts a session.
pub struct Context {
    pub config: Arc<Config>,
    pub metrics: Arc<Metrics>,
    pub stop: Arc<AtomicBool>,
    pub until: Until,
    /// The next producer's batch size, which a topic with a low limit lowers.
    pub batch_bytes: Rc<Cell<usize>>,
}

/// The lease, and the term in which it gave this instance the lead.
#[derive(Clone, Copy)]
pub struct Lead<'a> {
    pub lease: &'a Lease,
    pub term: u64,
}

struct Session<'a> {
    context: &'a Context,
    lead: Lead<'a>,
    cluster: Rc<Cluster>,
    /// `None` under JSON, which has no registry.
    subjects: Option<Rc<Subjects>>,
    queue: Arc<Queue>,
    stream: Stream,
    stages: Stages,
    catch_ups: CatchUps,
    next_heartbeat: Instant,
}

fn spawn_writer(writer: Writer, queue: &Arc<Queue>) -> JoinHandle<Result<()>> {
    let queue = queue.clone();
    runtime::spawn("writer", move || {
        let outcome = writer.run();
        queue.close();
        outcome
    })
}

pub fn run(context: &Context, server: Server, cluster: Cluster, lead: Lead<'_>) -> Result<Ending> {
    let config = &context.config.for_server(server.ignores_case());
    let metrics = &context.metrics;
    let flavor = server.flavor;

    let mut producer = Producer::open(config, context.batch_bytes.get())?;
    let (checkpoint, stream) = start::resume(config, metrics, server, (&cluster, &mut producer))?;

    let cluster = Rc::new(cluster);
    let subjects = if config.is_json() { None } else { Some(Rc::new(Subjects::new(config, &cluster, metrics)?)) };
    let preparer = Box::new(Preparer::start(config, metrics, &stream.interrupt)?);
    let schemas: Rc<dyn SchemaStore> = match &subjects {
        Some(subjects) => subjects.clone(),
        None => Rc::new(StoredSubjects::new(&cluster, true)),
    };
    let stores = Stores { topics: cluster.clone(), schemas, preparer: Some(preparer) };
    let maps = TableMaps::new(config, flavor, stores, &context.batch_bytes);
    let publisher = Publisher::new(config, metrics, &context.stop, maps);
    let readers = ServerReaders::new(config, &stream.interrupt);
    let copier = Copier::new(config, Box::new(readers), checkpoint.copy());
    let queue = Arc::new(Queue::default());
    let repairer = Repairer::new(config, metrics, &stream.interrupt, context.until == Until::CaughtUp);
    let batcher = Batcher::new(&queue, checkpoint.clone());
    let stages = Stages::new(config, metrics, Parts { publisher, copier, repairer, batcher });
    let catch_ups = CatchUps::new(config, &stages);

    metrics.is_streaming.store(true, Relaxed);
    tracing::info!("streaming from {}", checkpoint.bookmark().position);
    let writer = spawn_writer(Writer::new(producer, &queue, config, metrics, checkpoint), &queue);
    let next_heartbeat = Instant::now();
    let mut session = Session { context, lead, cluster, subjects, queue, stream, stages, catch_ups, next_heartbeat };
    let ending = session.read();
    metrics.is_streaming.store(false, Relaxed);
    let flushed = session.stages.flush(session.stream.bookmark());
    session.queue.close();

    // The writer's error comes first, since the reader's may only say that the writer has ended.
    writer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
    let ending = ending?;
    flushed.map(|()| ending)
}

impl Session<'_> {
    fn read(&mut self) -> Result<Ending> {
        self.await_requests()?;
        let mut next_chores = Instant::now();
        let mut next_look_at_login = next_chores + LOGIN_LOOK_INTERVAL;
        let mut now = next_chores;
        let mut quick_steps = 0;
        while !self.context.stop.load(Relaxed) && !self.is_done() {
            self.require_lead()?;
            let stepped = self.step()?;
            self.require_split_found()?;
            quick_steps += 1;
            if stepped != Stepped::SmallTransaction || quick_steps == QUICK_STEPS_PER_LOOK {
                now = Instant::now();
                quick_steps = 0;
            }
            let are_chores_due = now >= next_chores;
            // During a backlog, a read of a table would only be overtaken.
            if self.stream.has_caught_up() {
                let log = LogView { place: self.stream.place(), low_watermark: &|| self.stream.low_watermark() };
                self.stages.copy(log, self.stream.bookmark())?;
                self.stages.repair(log, self.stream.bookmark(), are_chores_due)?;
                self.catch_ups.advance(&mut self.stages, &self.stream, stepped == Stepped::Idle)?;
            }
            if let Some(requests) = self.lead.lease.news() {
                self.take_requests(requests)?;
            }
            if are_chores_due {
                next_chores = now + LONGEST_WAIT;
                self.do_chores(now)?;
                if self.stages.is_cache_full(self.cluster.held_bytes()) && !self.is_done() && self.stages.wind_down() {
                    return Ok(Ending::CacheIsFull);
                }
            }
            if now >= next_look_at_login {
                next_look_at_login = now + LOGIN_LOOK_INTERVAL;
                if self.lead.lease.has_old_login() && !self.is_done() && self.stages.wind_down() {
                    return Ok(Ending::LoginHasChanged);
                }
            }
        }
        match self.stages.shortfall().filter(|_| self.is_done()) {
            Some(shortfall) => Ok(Ending::FellShort(shortfall)),
            None => Ok(Ending::Done),
        }
    }

    fn require_lead(&self) -> Result<()> {
        if self.lead.lease.term() == Some(self.lead.term) {
            return Ok(());
        }
        Err(Kind::Fenced.error("this instance no longer leads").cause("its place in the group has ended"))
    }

    fn require_split_found(&self) -> Result<()> {
        let Some(id) = self.stages.checkpoint().unfinished_split().filter(|_| self.stream.has_caught_up()) else {
            return Ok(());
        };
        Err(Kind::Position
            .error(format!("the server lacks the transaction {id}"))
            .cause("it is a large one, and its first parts have been published")
            .fix(START_ANEW))
    }

    fn is_done(&self) -> bool {
        self.context.until == Until::CaughtUp
            && self.stream.has_caught_up()
            && !self.stages.has_work()
            && self.catch_ups.has_tried_all()
    }

    /// Handles the log's next transaction, or whatever else comes first.
    fn step(&mut self) -> Result<Stepped> {
        let longest = if self.catch_ups.is_running() { SHORTEST_WAIT } else { LONGEST_WAIT };
        let wait = self.stages.patience(self.stream.place()).map_or(longest, |patience| patience.min(longest));
        let mut stepped = Stepped::Other;
        let as_of_micros = match self.stream.next(wait)? {
            Step::Transaction(transaction) => {
                self.stages.transaction(&transaction, self.stream.bookmark())?;
                self.stream.finish(&transaction);
                if transaction.rows.size() <= QUICK_TRANSACTION_BYTES && transaction.statements.is_empty() {
                    stepped = Stepped::SmallTransaction;
                }
                let commit_micros = transaction.commit_micros;
                self.stream.recycle(transaction);
                Some(commit_micros)
            }
            Step::Heartbeat => self.stream.has_caught_up().then(now_micros),
            Step::Passed => None,
            Step::Idle => return self.stages.flush(self.stream.bookmark()).map(|()| Stepped::Idle),
        };
        self.stages.pass(self.stream.bookmark(), as_of_micros)?;
        Ok(stepped)
    }

    /// What need not be done for every transaction.
    fn do_chores(&mut self, now: Instant) -> Result<()> {
        allow(Duration::ZERO);
        if self.queue.is_closed() {
            return Err(writer_ended());
        }
        // A stream of uncaptured changes never fills a batch, and may never pause.
        self.stages.flush(self.stream.bookmark())?;
        if let Some(seconds) = self.context.config.extra_topics.heartbeat_seconds
            && now >= self.next_heartbeat
        {
            self.next_heartbeat = now + Duration::from_secs(seconds.into());
            self.stages.heartbeat()?;
        }
        Ok(())
    }

    /// A rule that an earlier session left lifted must be back before any schema is registered.
    fn await_requests(&mut self) -> Result<()> {
        let mut requests = self.lead.lease.requests();
        while requests.end.is_none() && !self.context.stop.load(Relaxed) {
            self.require_lead()?;
            std::thread::sleep(allow(WAIT_FOR_REQUESTS));
            requests = self.lead.lease.requests();
        }
        let is_noted = requests.all.iter().any(|(_, request)| matches!(request, Request::HasOutbox));
        if self.context.config.records.outboxes().next().is_some() && !is_noted {
            Request::HasOutbox.send(&self.cluster)?;
        }
        self.take_requests(requests)
    }

    fn take_requests(&mut self, requests: Requests) -> Result<()> {
        let Some(end) = requests.end else { return Ok(()) };
        if let Some(subjects) = &self.subjects {
            for (subject, rule) in requests.rules_to_restore() {
                subjects.restore_rule(subject, rule)?;
            }
        }
        self.stages.take_requests(requests.all, end, self.stream.bookmark())
    }
}
