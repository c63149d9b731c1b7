//! What all Kafka clients share: their settings, and the meaning of their errors.

use std::fmt::Display;
use std::sync::Mutex;
use std::time::Duration;

use rdkafka::admin::AdminClient;
use rdkafka::client::Client;
use rdkafka::config::{FromClientConfigAndContext, RDKafkaLogLevel};
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{BaseProducer, DeliveryResult, Producer, ProducerContext};
use rdkafka::{ClientConfig, ClientContext, Message, Offset};

use super::login;
use super::token_keeper::{HasClient, Kept};
use crate::config::{Config, Sasl, property_name};
use crate::error::{Error, Kind, Result};
use crate::runtime::locked;

/// A group's session: the least that brokers allow by default.
pub const SESSION: Duration = Duration::from_secs(6);

/// Stands for a record that librdkafka calls delivered, though no broker has said so.
pub const UNCONFIRMED: Code = Code::NoOffset;

pub type Properties<'a> = &'a [(&'a str, &'a str)];

/// `kafka.properties` go over `defaults`. What correctness rests on is `fixed`, and goes over both.
pub fn create<T, C>(config: &Config, context: C, defaults: Properties<'_>, fixed: Properties<'_>) -> Result<Kept<T>>
where
    C: ClientContext,
    T: FromClientConfigAndContext<C> + HasClient,
{
    let token = login::token(config).map_err(|error| login::soften(config, error))?;
    let kafka = &config.kafka;
    let mut settings = ClientConfig::new();
    let protocols = [["plaintext", "ssl"], ["sasl_plaintext", "sasl_ssl"]];
    settings
        .set("metadata.broker.list", kafka.brokers.join(","))
        .set("client.id", config.group())
        .set("security.protocol", protocols[usize::from(kafka.sasl.is_some())][usize::from(kafka.tls.is_some())])
        .set("socket.keepalive.enable", "true")
        .set("reconnect.backoff.max.ms", "2000")
        .set("enable.metrics.push", "false");
    if let Some(tls) = &kafka.tls {
        for (name, file) in [("ca", &tls.ca_file), ("certificate", &tls.cert_file), ("key", &tls.key_file)] {
            if let Some(file) = file {
                settings.set(format!("ssl.{name}.location"), file.to_string_lossy());
            }
        }
    }
    match &kafka.sasl {
        Some(Sasl::Password { mechanism, username, password }) => {
            settings.set("sasl.mechanisms", mechanism.name());
            settings.set("sasl.username", username.current()).set("sasl.password", password.current());
        }
        Some(Sasl::OAuth(_) | Sasl::AwsMskIam) => {
            settings.set("sasl.mechanisms", "OAUTHBEARER");
        }
        None => {}
    }
    let chosen: Vec<_> = kafka.properties.iter().map(|(name, value)| (name.as_str(), value.current())).collect();
    let chosen = chosen.iter().map(|(name, value)| (*name, value.as_str()));
    for (name, value) in defaults.iter().copied().chain(chosen).chain(fixed.iter().copied()) {
        settings.set(property_name(name), value);
    }
    settings.set("allow.auto.create.topics", "false").set_log_level(RDKafkaLogLevel::Debug);
    let client = settings.create_with_context(context).map_err(|error| {
        // The first variant's own text ends in the value, which may be a secret.
        let cause = if let KafkaError::ClientConfig(_, why, ..) = error { why } else { error.to_string() };
        let refusal = Kind::Usage
            .error("the Kafka client refuses its settings")
            .cause(cause)
            .fix("correct the `kafka` section; the cause may call a setting of kafka.properties by its other name");
        // A certificate may have been replaced, and its key not yet.
        login::soften(config, refusal)
    })?;
    Kept::new(client, config, token)
}

impl<C: ProducerContext> HasClient for BaseProducer<C> {
    type Context = C;

    fn inner_client(&self) -> &Client<C> {
        self.client()
    }
}

impl<C: ConsumerContext> HasClient for BaseConsumer<C> {
    type Context = C;

    fn inner_client(&self) -> &Client<C> {
        self.client()
    }
}

impl<C: ClientContext> HasClient for AdminClient<C> {
    type Context = C;

    fn inner_client(&self) -> &Client<C> {
        self.inner()
    }
}

/// Keeps what librdkafka reports on the side, which is often the only place where it says why.
#[derive(Default)]
pub struct Listener {
    trouble: Mutex<Option<(Code, String)>>,
    undelivered: Mutex<Option<(Code, String)>>,
    requires_offsets: bool,
}

impl Listener {
    /// Believes that a record was delivered only if a broker gave it an offset.
    ///
    /// An idempotent producer whose request failed takes the success of the next one as proof of both. But a partition
    /// that has not met the producer accepts any sequence number, so the first may be lost.
    pub fn requiring_offsets() -> Self {
        Self { requires_offsets: true, ..Self::default() }
    }

    /// The latest trouble with a connection.
    pub fn trouble(&self, config: &Config) -> Option<Error> {
        locked(&self.trouble).take().map(|(code, reason)| explain_code(config, code, None, reason))
    }

    /// Why the first record failed that did, and its topic.
    pub fn undelivered(&self) -> Option<(Code, String)> {
        locked(&self.undelivered).clone()
    }
}

impl ClientContext for Listener {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        tracing::debug!("librdkafka {facility}: {message}");
    }

    fn error(&self, error: KafkaError, reason: &str) {
        tracing::debug!("librdkafka: {reason}");
        if let Some(code) = code_of(&error).filter(|code| !matches!(code, Code::AllBrokersDown | Code::PartitionEOF)) {
            *locked(&self.trouble) = Some((code, reason.to_owned()));
        }
    }
}

impl ProducerContext for Listener {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        let (code, message) = match result {
            Err((error, message)) => (code_of(error).unwrap_or(Code::Unknown), message),
            Ok(message) if self.requires_offsets && Offset::from_raw(message.offset()) == Offset::Invalid => {
                (UNCONFIRMED, message)
            }
            Ok(_) => return,
        };
        locked(&self.undelivered).get_or_insert_with(|| (code, message.topic().to_owned()));
    }
}

impl ConsumerContext for Listener {}

pub fn code_of(error: &KafkaError) -> Option<Code> {
    if let KafkaError::AdminOp(code) = error { Some(*code) } else { error.rdkafka_error_code() }
}

pub fn explain(config: &Config, error: &KafkaError, topic: Option<&str>) -> Error {
    explain_code(config, code_of(error).unwrap_or(Code::Unknown), topic, error)
}

pub fn explain_code(config: &Config, code: Code, topic: Option<&str>, cause: impl Display) -> Error {
    let cause = cause.to_string();
    let brokers = config.kafka.brokers.join(",");
    let topic_name = topic.map_or_else(|| format!("a topic of {}", config.name), |topic| format!("the topic {topic}"));
    let denied = |resource: String, operations: &str| {
        let fix = match config.kafka.sasl {
            Some(Sasl::AwsMskIam) => format!(
                "give the role's IAM policy the kafka-cluster actions for {operations} on {resource}; ACLs have no effect there"
            ),
            _ => format!("add an ACL that allows {operations} on {resource}"),
        };
        Kind::Permission.error(format!("Kafka denies the use of {resource}")).fix(fix)
    };
    // A broker that goes away during a login is reported under the same code as a wrong password.
    let was_cut_off = ["transport failure", "Timed out", "Disconnected"].iter().any(|phrase| cause.contains(phrase));
    let error = match code {
        Code::TopicAuthorizationFailed if topic.is_some_and(|topic| config.is_own_topic(topic)) => {
            denied(topic_name, "Create, Describe, Read and Write")
        }
        Code::TopicAuthorizationFailed => {
            denied(topic_name, "Create, Describe, DescribeConfigs and Write (to tail, verify or repair, Read)")
        }
        Code::GroupAuthorizationFailed => denied(format!("the group {}", config.group()), "Describe and Read"),
        Code::TransactionalIdAuthorizationFailed => {
            denied(format!("the transactional id {}", config.name), "Describe and Write")
        }
        Code::ClusterAuthorizationFailed => denied("the cluster".into(), "IdempotentWrite"),
        Code::Authentication | Code::SaslAuthenticationFailed | Code::UnsupportedSASLMechanism if !was_cut_off => {
            return login::refusal(config, &cause);
        }
        Code::SSL if cause.contains("certificate") => {
            let distrust = Kind::Permission
                .error(format!("no trusted TLS connection to Kafka at {brokers}"))
                .fix("check the files under kafka.tls, and that each broker's certificate names its host");
            login::soften(config, distrust)
        }
        Code::Fenced | Code::ProducerFenced | Code::InvalidProducerEpoch => {
            Kind::Fenced.error("the Kafka transaction was ended from outside, by a timeout or by another instance")
        }
        Code::MessageSizeTooLarge | Code::MessageBatchTooLarge | Code::InvalidRecord => Kind::Record
            .error(format!("Kafka refuses a record for {topic_name}"))
            .fix("check the topic's max.message.bytes; a compacted topic also needs a key in every record"),
        Code::InvalidTimestamp => Kind::Record.error(format!("Kafka refuses the time of a record for {topic_name}")).fix(
            "raise the topic's message.timestamp.after.max.ms or .before.max.ms, or remove `timestamp` under `outbox`, \
            whose DATETIME is taken for UTC; without an outbox, check this machine's clock",
        ),
        Code::InvalidTopic
        | Code::InvalidPartitions
        | Code::InvalidReplicationFactor
        | Code::InvalidConfig
        | Code::PolicyViolation => Kind::Setup
            .error(format!("Kafka refuses to create {topic_name}"))
            .fix("correct kafka.topics, or create the topic yourself"),
        Code::InvalidTransactionTimeout => Kind::Setup
            .error("Kafka refuses the transaction timeout")
            .fix("lower transaction.timeout.ms under kafka.properties to the brokers' transaction.max.timeout.ms"),
        Code::UnsupportedFeature | Code::UnsupportedVersion => Kind::Setup
            .error(format!("Kafka at {brokers} lacks a feature"))
            .fix("if it has no transactions, set `delivery: at-least-once`"),
        _ => Kind::Kafka
            .error(format!("a request to Kafka at {brokers} failed"))
            .fix("check kafka.brokers and kafka.tls, and that the brokers run and can be reached"),
    };
    error.cause(cause)
}
