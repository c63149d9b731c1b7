//! Leadership. All instances of a name join one consumer group on the signal topic, and whoever is given its
//! first partition leads. This only chooses who should write: the transactional id is what stops the others.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer, ConsumerContext, Rebalance};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::{ClientContext, Message, Offset, TopicPartitionList};

use super::Rule;
use super::client::{self, Listener, SESSION, explain};
use super::signal::Request;
use super::token_keeper::Kept;
use crate::config::Config;
use crate::error::{Error, Kind, Result};
use crate::login;
use crate::runtime::{self, allow, locked};

#[derive(Default)]
struct Membership {
    listener: Listener,
    /// Goes up when the lead is gained or lost, and so is odd while it is held.
    term: AtomicU64,
    has_joined: AtomicBool,
    is_leaving: AtomicBool,
    has_news: AtomicBool,
    requests: Mutex<Requests>,
    failure: Mutex<Option<(Option<Code>, Error)>>,
}

#[derive(Default, Clone)]
pub struct Requests {
    /// With their offsets.
    pub all: Vec<(i64, Request)>,
    /// The offset after the last one. Known once the topic has been read to its end.
    pub end: Option<i64>,
}

impl Requests {
    /// The subjects whose rules were lifted and are not known to have been put back.
    pub fn rules_to_restore(&self) -> BTreeMap<&str, &Rule> {
        let mut rules = BTreeMap::new();
        for (_, request) in &self.all {
            match request {
                Request::RestoreRule { subject, rule } => rules.insert(subject.as_str(), rule),
                Request::RuleRestored { subject } => rules.remove(subject.as_str()),
                Request::Snapshot(_) | Request::Repair(_) | Request::HasOutbox => None,
            };
        }
        rules
    }
}

impl ClientContext for Membership {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.listener.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        self.listener.error(error, reason);
    }
}

impl ConsumerContext for Membership {
    fn post_rebalance(&self, _: &BaseConsumer<Self>, rebalance: &Rebalance<'_>) {
        let has_first = |list: &TopicPartitionList| list.elements().iter().any(|element| element.partition() == 0);
        let held = self.term.load(SeqCst) % 2 == 1;
        let holds = match rebalance {
            Rebalance::Assign(list) => held || has_first(list),
            Rebalance::Revoke(list) => held && !has_first(list),
            Rebalance::Error(_) => false,
        };
        if holds != held {
            *locked(&self.requests) = Requests::default();
            self.term.fetch_add(1, SeqCst);
        }
        self.has_joined.store(matches!(rebalance, Rebalance::Assign(_)), SeqCst);
    }
}

/// A name that no living process on this host has, and that a restarted one gets again. With it, the group gives
/// the new process the old one's place at once, rather than wait for that one's session to end.
struct InstanceId {
    text: String,
    _claim: std::os::unix::net::UnixListener,
}

impl InstanceId {
    /// Linux frees an abstract socket's name with its process.
    #[cfg(target_os = "linux")]
    fn claim(connector: &str) -> Option<Self> {
        use std::os::linux::net::SocketAddrExt;
        use std::os::unix::net::{SocketAddr, UnixListener};
        let host = std::fs::read_to_string("/proc/sys/kernel/hostname").ok()?;
        let host = crate::avro::names::topic_part(host.trim());
        (0..64).find_map(|slot| {
            let address = SocketAddr::from_abstract_name(format!("rowcast.{connector}.{slot}")).ok()?;
            Some(Self { text: format!("{host}.{slot}"), _claim: UnixListener::bind_addr(&address).ok()? })
        })
    }

    #[cfg(not(target_os = "linux"))]
    fn claim(_: &str) -> Option<Self> {
        None
    }
}

pub struct Lease {
    config: Arc<Config>,
    consumer: Arc<Kept<BaseConsumer<Membership>>>,
    login_digest: Option<u64>,
    thread: Option<JoinHandle<()>>,
    _instance: Option<InstanceId>,
}

impl Lease {
    /// `failed` is the lease that this one replaces.
    pub fn join(config: &Arc<Config>, failed: Option<Self>) -> Result<Self> {
        // Two hosts of one name would otherwise push each other out for ever.
        let is_ambiguous = failed.is_some_and(|failed| {
            matches!(*locked(&failed.membership().failure), Some((Some(Code::FencedInstanceId), _)))
        });
        let instance = if is_ambiguous { None } else { InstanceId::claim(&config.name) };
        let group = config.group();
        let session = SESSION.as_millis().to_string();
        let defaults =
            [("session.timeout.ms", &*session), ("heartbeat.interval.ms", "1000"), ("fetch.wait.max.ms", "100")];
        let mut fixed = vec![
            ("group.id", group.as_str()),
            ("group.protocol", "classic"),
            // A newcomer then does not interrupt the leader.
            ("partition.assignment.strategy", "cooperative-sticky"),
            ("enable.auto.commit", "false"),
            ("enable.partition.eof", "true"),
            ("auto.offset.reset", "earliest"),
        ];
        fixed.extend(instance.as_ref().map(|instance| ("group.instance.id", instance.text.as_str())));
        let login_digest = config.kafka.login_digest();
        let consumer: Arc<Kept<BaseConsumer<_>>> =
            Arc::new(client::create(config, Membership::default(), &defaults, &fixed)?);
        let topic = config.signal_topic();
        consumer.subscribe(&[&topic]).map_err(|error| explain(config, &error, Some(&topic)))?;
        let thread = runtime::spawn("lease", {
            let config = config.clone();
            let consumer = consumer.clone();
            move || listen(&config, &consumer)
        });
        Ok(Self { config: config.clone(), consumer, login_digest, thread: Some(thread), _instance: instance })
    }

    fn membership(&self) -> &Membership {
        self.consumer.context()
    }

    /// The number of the present term, while this instance leads.
    pub fn term(&self) -> Option<u64> {
        Some(self.membership().term.load(SeqCst)).filter(|term| term % 2 == 1)
    }

    /// Whether the group has said who leads.
    pub fn has_joined(&self) -> bool {
        self.membership().has_joined.load(SeqCst)
    }

    /// Why the membership has ended for good.
    pub fn failure(&self) -> Option<Error> {
        locked(&self.membership().failure).as_ref().map(|(_, error)| error.clone())
    }

    /// Whether a password or a certificate has been replaced since it joined. A client keeps those that it was made with.
    pub fn has_old_login(&self) -> bool {
        self.config.kafka.has_login_changed(self.login_digest)
    }

    /// The latest trouble with a connection, which librdkafka is retrying.
    pub fn trouble(&self) -> Option<Error> {
        self.membership().listener.trouble(&self.config)
    }

    /// `None` if nothing has changed since the last call.
    pub fn news(&self) -> Option<Requests> {
        let has_news = &self.membership().has_news;
        (has_news.load(SeqCst) && has_news.swap(false, SeqCst)).then(|| self.requests())
    }

    pub fn requests(&self) -> Requests {
        locked(&self.membership().requests).clone()
    }

    /// Asks the group itself, since a process that was paused may not have heard yet. Only a current member may
    /// commit an offset, and this one leaves the next leader reading from the beginning.
    pub fn confirm(&self) -> Result<()> {
        let mut list = TopicPartitionList::new();
        allow(SESSION * 10);
        let committed = list
            .add_partition_offset(&self.config.signal_topic(), 0, Offset::Offset(0))
            .and_then(|()| self.consumer.commit(&list, CommitMode::Sync));
        let lost = Kind::Fenced.error("another instance may have taken over");
        match committed.map_err(|error| (explain(&self.config, &error, None), error)) {
            Err((explained, _)) if !explained.kind().is_transient() => Err(explained),
            Err((_, error)) => Err(lost.cause(error)),
            Ok(()) => self.term().map(drop).ok_or(lost),
        }
    }
}

fn listen(config: &Config, consumer: &BaseConsumer<Membership>) {
    let membership = consumer.context();
    let topic = config.signal_topic();
    let mut next_offset = 0;
    while !membership.is_leaving.load(SeqCst) {
        match consumer.poll(Duration::from_millis(50)) {
            Some(Ok(record)) if record.partition() == 0 => {
                next_offset = record.offset() + 1;
                match serde_json::from_slice(record.payload().unwrap_or_default()) {
                    Ok(request) => locked(&membership.requests).all.push((record.offset(), request)),
                    Err(_) => tracing::warn!("the request at offset {} of {topic} is not understood", record.offset()),
                }
            }
            Some(Err(KafkaError::PartitionEOF(0))) => {
                locked(&membership.requests).end = Some(next_offset);
                membership.has_news.store(true, SeqCst);
            }
            Some(Err(error)) => {
                let fatal = consumer.client().fatal_error();
                let explained = explain(config, &error, Some(&topic));
                // A refused login may pass, but until then this instance can neither lead nor stand by.
                if fatal.is_some() || !explained.kind().is_transient() || login::is_awaited(&explained) {
                    *locked(&membership.failure) = Some((fatal.map(|(code, _)| code), explained));
                    membership.term.store(0, SeqCst);
                    return;
                }
            }
            _ => {}
        }
    }
    // A member with an instance id does not leave when it is merely closed, and a standby would have to wait.
    consumer.unsubscribe();
    let deadline = Instant::now() + Duration::from_secs(1);
    while membership.term.load(SeqCst) % 2 == 1 && Instant::now() < deadline {
        consumer.poll(Duration::from_millis(5));
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.membership().is_leaving.store(true, SeqCst);
        allow(SESSION * 2);
        if let Some(thread) = self.thread.take() {
            let _a_panic_aborts_the_process = thread.join();
        }
    }
}
