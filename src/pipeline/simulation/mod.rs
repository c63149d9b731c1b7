//! Seeded runs of the real stages against a model of the database and of Kafka.
//!
//! Each run interleaves writes, the stream's steps, the reader's chunks, requests for a copy, commits and kills.

mod database;
mod kafka;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::batcher::Batcher;
use super::publisher::Publisher;
use super::queue::Queue;
use super::stages::{Parts, Stages};
use crate::config::Config;
use crate::copy::{Copier, LogView, Repairer};
use crate::metrics::Metrics;
use crate::sink::signal::Request;
use crate::sink::{Checkpoint, CopyJob};
use crate::source::Position;
use crate::source::snapshot::Watermarks;
use crate::testing::{MemoryStore, config_with};
use database::{Database, SharedDatabase, bookmark};
use kafka::Kafka;

struct Session {
    stages: Stages,
    queue: Arc<Queue>,
    /// How many transactions of the log it has handled.
    handled: usize,
}

struct Simulation {
    dice: Rng,
    config: Arc<Config>,
    metrics: Arc<Metrics>,
    store: Rc<MemoryStore>,
    database: Rc<RefCell<Database>>,
    kafka: Kafka,
    session: Option<Session>,
    requests: Vec<(i64, Request)>,
}

impl Simulation {
    /// The table has `rows` from before the log's beginning, which a copy is to publish.
    fn new(seed: u64, rows: i32) -> Self {
        let config = config_with("split_transaction_mb: 1", "", "snapshot: {chunk_rows: 4}");
        let mut checkpoint = Checkpoint::at(bookmark(0));
        if rows > 0 {
            checkpoint.add_copy_job(CopyJob::of(config.source.filter()));
        }
        Self {
            dice: Rng::with_seed(seed),
            config,
            metrics: Arc::new(Metrics::new("app")),
            store: Rc::default(),
            database: Rc::new(RefCell::new(Database::with_rows(rows))),
            kafka: Kafka::new(&checkpoint),
            session: None,
            requests: Vec::new(),
        }
    }

    fn start(&self) -> Session {
        let checkpoint = self.kafka.checkpoint();
        let handled = checkpoint.bookmark().position.place.offset as usize;
        let queue = Arc::<Queue>::default();
        let publisher = Publisher::new(&self.config, &self.metrics, &Arc::default(), self.store.maps(&self.config));
        let copier = Copier::new(&self.config, Box::new(SharedDatabase(self.database.clone())), checkpoint.copy());
        let repairer = Repairer::new(&self.config, &self.metrics, &Arc::default(), false);
        let batcher = Batcher::new(&queue, checkpoint);
        let stages = Stages::new(&self.config, &self.metrics, Parts { publisher, copier, repairer, batcher });
        Session { stages, queue, handled }
    }

    /// One turn of the session's loop.
    fn step(&mut self) {
        let mut session = self.session.take().unwrap_or_else(|| self.start());
        let next = self.database.borrow().transaction(session.handled);
        if let Some(transaction) = next {
            session.stages.transaction(&transaction, &bookmark(session.handled)).unwrap();
            session.handled += 1;
            session.stages.pass(&bookmark(session.handled), None).unwrap();
        }
        let here = bookmark(session.handled);
        let place = &here.position.place;
        let log = LogView { place, low_watermark: &|| Watermarks::default().at(&Position::default(), place) };
        session.stages.copy(log, &here).unwrap();
        session.stages.take_requests(self.requests.clone(), self.requests.len() as i64, &here).unwrap();
        if self.dice.bool() {
            session.stages.flush(&here).unwrap();
        }
        while let Ok(Some(queued)) = session.queue.pop(Duration::ZERO) {
            self.kafka.produce(queued);
        }
        self.session = Some(session);
    }

    /// Any of the boundaries that were produced may be the last that was committed.
    fn kill(&mut self) {
        self.kafka.commit(self.dice.usize(..=self.kafka.open_boundaries()));
        self.kafka.abort();
        self.session = None;
    }

    fn ask_for_a_copy(&mut self) {
        self.requests.push((self.requests.len() as i64, Request::Snapshot(vec!["shop.t".parse().unwrap()])));
    }

    fn catch_up(&mut self) {
        for _ in 0..10_000 {
            self.step();
            self.database.borrow_mut().serve_reads(&mut self.dice);
            self.kafka.commit(self.kafka.open_boundaries());
            let checkpoint = self.kafka.checkpoint();
            if checkpoint.copy().is_none() && *checkpoint.bookmark() == bookmark(self.database.borrow().logged()) {
                return;
            }
        }
        panic!("the connector does not catch up");
    }
}

#[test]
fn changes_chunks_and_kills_in_any_order_leave_the_topic_equal_to_the_table() {
    for seed in 0..150 {
        let mut run = Simulation::new(seed, 30);
        for _ in 0..300 {
            match run.dice.u8(..100) {
                0..25 => run.database.borrow_mut().write(&mut run.dice, 40, 3),
                25..70 => run.step(),
                70..96 => run.database.borrow_mut().serve_reads(&mut run.dice),
                96..98 => run.kafka.commit(run.kafka.open_boundaries()),
                98 => run.ask_for_a_copy(),
                _ => run.kill(),
            }
        }
        run.catch_up();
        let database = run.database.borrow();
        assert_eq!(run.kafka.changes(), database.changes(), "seed {seed}: each change once, in order");
        assert_eq!(run.kafka.replay(), Ok(database.rows().clone()), "seed {seed}");
    }
}

#[test]
fn a_split_transaction_resumes_with_each_change_once() {
    let mut resumed = 0;
    for seed in 0..4 {
        let mut run = Simulation::new(seed, 0);
        run.database.borrow_mut().write_many(&mut run.dice, 22_000);
        run.database.borrow_mut().write(&mut run.dice, 40, 3);
        for _ in 0..2 {
            run.step();
            run.kill();
            resumed += usize::from(run.kafka.checkpoint().unfinished_split().is_some());
        }
        run.catch_up();
        assert!(run.kafka.changes() == run.database.borrow().changes(), "seed {seed}: each change once, in order");
    }
    assert!(resumed > 0, "no kill fell between two parts");
}

#[test]
fn the_cache_is_not_emptied_between_a_keyless_tables_truncate_and_its_rows() {
    let mut run = Simulation::new(0, 5);
    run.database.borrow_mut().drop_key();
    let is_full = |run: &mut Simulation| {
        let stages = &mut run.session.as_mut().unwrap().stages;
        stages.is_cache_full(usize::MAX / 2) && stages.wind_down()
    };
    run.step();
    run.step();
    assert!(is_full(&mut run), "nothing has been published yet");
    run.database.borrow_mut().serve_reads(&mut run.dice);
    run.step();
    assert!(!is_full(&mut run), "the copy has begun, and a new session would begin it again");
}
