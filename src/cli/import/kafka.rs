//! The brokers, the topics and the registry.

use serde_json::{Value as Json, json};

use super::properties::Properties;
use super::settings::{chosen, positive, set, simple_name, switch, with_variables};
use crate::avro::names;

pub fn translate(properties: &mut Properties, config: &mut Json) {
    producer(properties, config);
    let template =
        properties.take("topic.delimiter").map(|delimiter| ["{name}", "{database}", "{table}"].join(&delimiter));
    set(config, "kafka/topics/template", template);
    for name in properties.names() {
        let number = |value: &str| (value == "-1").then_some(None).or_else(|| positive(value).map(Some));
        match name.strip_prefix("topic.creation.default.") {
            Some("partitions") => set(config, "kafka/topics/partitions", properties.take_as(&name, number).flatten()),
            Some("replication.factor") => {
                set(config, "kafka/topics/replication", properties.take_as(&name, number).flatten())
            }
            Some(setting) if names::is_legal_topic(setting) => {
                set(config, &format!("kafka/topics/settings/{setting}"), properties.take_as(&name, with_variables));
            }
            _ => {}
        }
    }
}

/// Only Debezium Server's file and Strimzi's KafkaConnect tell of it.
fn producer(properties: &mut Properties, config: &mut Json) {
    let brokers = properties.take_as("sink.producer.bootstrap.servers", with_variables);
    config["kafka"] = json!({"brokers": brokers.unwrap_or_else(|| "${KAFKA_BROKERS}".into())});
    let protocols = [("plaintext", false), ("sasl_plaintext", false), ("ssl", true), ("sasl_ssl", true)];
    let has_tls = properties.take_as("sink.producer.security.protocol", |protocol| chosen(&protocols, protocol));
    if has_tls == Some(true) {
        config["kafka"]["tls"] = json!({});
    }
    let mechanisms = ["plain", "scram-sha-256", "scram-sha-512"].map(|name| (name, name));
    if let Some(mechanism) = properties.take_as("sink.producer.sasl.mechanism", |name| chosen(&mechanisms, name)) {
        properties.take("sink.producer.sasl.jaas.config");
        config["kafka"]["sasl"] =
            json!({"mechanism": mechanism, "username": "${KAFKA_USER}", "password": "${KAFKA_PASSWORD}"});
    }
    let codecs = ["none", "gzip", "snappy", "lz4", "zstd"].map(|name| (name, name));
    let codec = properties.take_as("sink.producer.compression.type", |name| chosen(&codecs, name));
    set(config, "kafka/properties/compression.type", codec);
    set(config, "kafka/properties/message.max.bytes", properties.take_as("sink.producer.max.request.size", positive));
    for name in ["sink.producer.key.serializer", "sink.producer.value.serializer"] {
        let keeps_bytes = |class: &str| ["StringSerializer", "ByteArraySerializer"].contains(&simple_name(class));
        if properties.take(name).is_some_and(|class| !keeps_bytes(&class)) {
            properties
                .differs(name, "records get the bytes of their format, without what this serializer made of them");
        }
    }
}

pub fn registry(properties: &mut Properties, config: &mut Json) {
    // A URL with a password in it is left behind.
    let usable = |urls: &str| with_variables(urls.split(',').next()?).filter(|url| !url.contains('@'));
    let url = properties.take_as("value.converter.schema.registry.url", usable);
    let key_url = properties.take_as("key.converter.schema.registry.url", |urls| {
        usable(urls).filter(|own| url.as_ref().is_none_or(|url| own == url))
    });
    config["registry"] = json!({"url": url.or(key_url).unwrap_or_else(|| "${REGISTRY_URL}".into())});
    for converter in ["key.converter", "value.converter"] {
        let user = properties.take_as(&format!("{converter}.basic.auth.user.info"), |info| {
            with_variables(info.split_once(':').filter(|(user, _)| !user.contains("${"))?.0)
        });
        set(config, "registry/username", user.as_deref());
        set(config, "registry/password", user.map(|_| "${REGISTRY_PASSWORD}"));
        properties.take_as(&format!("{converter}.basic.auth.credentials.source"), |source| {
            (source == "USER_INFO").then_some(())
        });
        set(config, "registry/register", properties.take_as(&format!("{converter}.auto.register.schemas"), switch));
    }
}
