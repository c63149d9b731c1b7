//! Waits for the lead, runs sessions, and retries for ever what may pass.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::session::{self, Context, Ending, LOGIN_LOOK_INTERVAL, Lead, Until};
use crate::config::Config;
use crate::error::{Finding, Kind, Result};
use crate::login;
use crate::metrics::Metrics;
use crate::runtime::{allow, now_micros};
use crate::sink::{Cluster, Lease, Registry};
use crate::source::{Identity, Inventory, Server, checks};

const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const LONGEST_BACKOFF: Duration = Duration::from_secs(5);
/// After an attempt this long, the backoff starts over.
const STEADY: Duration = Duration::from_secs(30);
/// A leader that has had no database for this long makes way, since a standby may still reach it.
const LEAD_PATIENCE: Duration = Duration::from_secs(30);
const JOIN_PATIENCE: Duration = Duration::from_secs(30);

pub struct Connector {
    context: Context,
    advised_on: Cell<Option<Identity>>,
    /// When the attempts began that have all failed to reach the database.
    cut_off_since: Cell<Option<Instant>>,
    /// The last term in which a session was begun.
    led_in: Cell<Option<u64>>,
}

impl Connector {
    pub fn new(config: &Arc<Config>, until: Until) -> Self {
        let context = Context {
            config: config.clone(),
            metrics: Arc::new(Metrics::new(&config.name)),
            stop: Arc::default(),
            until,
            batch_bytes: Rc::new(config.kafka.batch_bytes().into()),
        };
        Self { context, advised_on: Cell::default(), cut_off_since: Cell::default(), led_in: Cell::default() }
    }

    pub fn metrics(&self) -> &Arc<Metrics> {
        &self.context.metrics
    }

    /// Set it to have the connector commit and return.
    pub fn stop(&self) -> &Arc<AtomicBool> {
        &self.context.stop
    }

    pub fn run(&self) -> Result<()> {
        login::await_rotations();
        if !self.context.config.is_json() {
            Registry::try_login_aside(&self.context.config.registry);
        }
        let mut lease = None;
        let mut backoff = FIRST_BACKOFF;
        let mut lost_log_at = None;
        loop {
            let began = Instant::now();
            let error = match self.attempt(&mut lease) {
                Ok(Ending::Done) => return Ok(()),
                Ok(Ending::FellShort(error)) => return Err(error),
                Ok(Ending::CacheIsFull) => {
                    tracing::info!("emptying the table cache; if this comes often, raise source.table_cache_mb");
                    continue;
                }
                Ok(Ending::LoginHasChanged) => {
                    tracing::info!("a secret or certificate for Kafka has changed, so the connector logs in again");
                    continue;
                }
                Err(error) => error,
            };
            let kind = [error.kind().label()];
            self.context.metrics.errors.with_label_values(&kind).inc();
            // A log that is lost under a running stream is dealt with at the next start.
            let may_be_mended = error.kind() == Kind::Position && self.context.config.repair.is_auto();
            let is_repeated = lost_log_at.is_some_and(|at: Instant| at.elapsed() < STEADY);
            if may_be_mended && !is_repeated {
                lost_log_at = Some(Instant::now());
            } else if !error.kind().is_transient() {
                return Err(error);
            }
            if lease.is_some() && self.cut_off_since.get().is_some_and(|since| since.elapsed() > LEAD_PATIENCE) {
                lease = None;
                tracing::info!("leaving the group until the database answers");
            }
            if began.elapsed() > STEADY {
                backoff = FIRST_BACKOFF;
            }
            if !self.context.stop.load(Relaxed) {
                tracing::warn!("retrying in {:.1} s: {}", backoff.as_secs_f64(), error.summary());
            }
            let resume = Instant::now() + backoff;
            while Instant::now() < resume || self.context.stop.load(Relaxed) {
                if self.pause() {
                    return Ok(());
                }
            }
            backoff = (backoff * 2).min(LONGEST_BACKOFF);
            self.context.metrics.reconnects.with_label_values(&kind).inc();
        }
    }

    /// Returns whether it is time to stop.
    fn pause(&self) -> bool {
        std::thread::sleep(allow(Duration::from_millis(5)));
        self.context.stop.load(Relaxed)
    }

    fn attempt(&self, lease: &mut Option<Lease>) -> Result<Ending> {
        self.context.metrics.leader.set(lease.as_ref().and_then(Lease::term).is_some().into());
        // A standby checks too: one that could not take over must not look ready.
        let mut server = Some(self.connect()?);
        let cluster = Cluster::connect(&self.context.config)?;
        cluster.ensure_own_topics()?;
        let lease = match lease {
            Some(lease) if lease.failure().is_none() && !lease.has_old_login() => lease,
            _ => {
                self.led_in.set(None);
                let joined = Lease::join(&self.context.config, lease.take())?;
                lease.insert(joined)
            }
        };
        let awaited = self.await_lead(lease, &mut server);
        self.context.metrics.is_standing_by.store(false, Relaxed);
        let term = match awaited? {
            Ok(term) => term,
            Err(ending) => return Ok(ending),
        };
        if self.led_in.replace(Some(term)) == Some(term) {
            // Opening a producer fences the rightful leader, if that is another.
            lease.confirm()?;
        } else {
            tracing::info!("leading");
        }
        self.context.metrics.leader.set(1);
        let server = server.map_or_else(|| self.connect(), Ok)?;
        match session::run(&self.context, server, cluster, Lead { lease, term }) {
            // A new leader's reader pushes this one off the server, which then is no fault of the set-up.
            Err(error) if error.kind() == Kind::Setup => lease.confirm().and(Err(error)),
            outcome => outcome,
        }
    }

    /// The inner error is why the wait has ended without it. A standby gives up its connection to the database.
    fn await_lead(&self, lease: &Lease, server: &mut Option<Server>) -> Result<Result<u64, Ending>> {
        let metrics = &self.context.metrics;
        let mut heard = Instant::now();
        let mut next_look_at_login = heard + LOGIN_LOOK_INTERVAL;
        loop {
            if let Some(term) = lease.term() {
                if server.is_none() {
                    metrics.current_as_of_micros.store(now_micros(), Relaxed);
                }
                return Ok(Ok(term));
            }
            if let Some(failure) = lease.failure() {
                return Err(failure);
            }
            metrics.leader.set(0);
            if lease.has_joined() {
                heard = Instant::now();
                metrics.is_standing_by.store(true, Relaxed);
                if server.take().is_some() {
                    metrics.clear_table_states();
                    tracing::info!("standing by: another instance is the leader");
                }
            } else if heard.elapsed() > JOIN_PATIENCE {
                let silence =
                    || Kind::Kafka.error(format!("the group {} has not answered", self.context.config.group()));
                return Err(lease.trouble().unwrap_or_else(silence));
            }
            if self.pause() {
                return Ok(Err(Ending::Done));
            }
            if Instant::now() >= next_look_at_login {
                next_look_at_login = Instant::now() + LOGIN_LOOK_INTERVAL;
                if lease.has_old_login() {
                    return Ok(Err(Ending::LoginHasChanged));
                }
            }
        }
    }

    /// Makes the essential checks, and gives advice once.
    fn connect(&self) -> Result<Server> {
        self.cut_off_since.update(|since| since.or_else(|| Some(Instant::now())));
        let mut server = Server::connect(&self.context.config.source)?;
        self.cut_off_since.set(None);
        let mut findings = checks::settings(&server, &self.context.config.source);
        if let Some(Finding::Failure(error)) = findings.iter().find(|finding| matches!(finding, Finding::Failure(_))) {
            return Err(error.clone());
        }
        // After a failover, the advice is for another server.
        if self.advised_on.replace(Some(server.identity())) != Some(server.identity()) {
            let config = self.context.config.for_server(server.ignores_case());
            findings.extend(advice(&mut server, &config).unwrap_or_else(|error| vec![Finding::Warning(error)]));
            for finding in findings {
                match finding {
                    Finding::Failure(error) => tracing::error!("{error}"),
                    Finding::Warning(error) => tracing::warn!("{}", error.summary()),
                    Finding::Fine(_) => {}
                }
            }
        }
        Ok(server)
    }
}

fn advice(server: &mut Server, config: &Config) -> Result<Vec<Finding>> {
    let mut inventory = Inventory::new(&config.source);
    let captured = inventory.tables()?;
    let mut findings = checks::unlogged_changes(server, &captured)?;
    findings.extend(checks::idle_patterns(config, &captured));
    for outcome in [
        checks::cascades(server, &mut inventory, config, &captured),
        checks::idle_rules(&mut inventory, config, &captured),
    ] {
        findings.extend(outcome.unwrap_or_else(|error| vec![Finding::Warning(error)]));
    }
    Ok(findings)
}
