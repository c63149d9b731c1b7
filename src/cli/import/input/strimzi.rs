//! Strimzi's KafkaConnector resource, and the KafkaConnect that runs it.

use serde_json::Value as Json;

use super::json::values;
use crate::cli::import::properties::Properties;
use crate::error::{Kind, Result};

pub fn documents(text: &str) -> Result<Vec<Json>> {
    serde_saphyr::from_multiple(text).map_err(|error| {
        // The library's message quotes the file, which may hold a password.
        let line = error.without_snippet().location().map(|location| location.line()).filter(|&line| line > 0);
        let place = line.map(|line| format!(" at line {line}")).unwrap_or_default();
        let fix = "render a Helm template first, or save what `kubectl get kafkaconnector NAME -o yaml` prints";
        Kind::Usage.error(format!("it is not valid YAML{place}")).fix(fix)
    })
}

fn name_of(resource: &Json) -> &str {
    resource["metadata"]["name"].as_str().unwrap_or_default()
}

fn class_of(connector: &Json) -> &str {
    let spec = &connector["spec"];
    spec["class"].as_str().or(spec["config"]["connector.class"].as_str()).unwrap_or_default()
}

fn choose<'a>(resources: &[&'a Json], name: Option<&str>) -> Result<&'a Json> {
    let is_ours = |resource: &&Json| {
        let class = class_of(resource);
        resource["kind"] == "KafkaConnector"
            && (class.ends_with("MySqlConnector") || class.ends_with("MariaDbConnector"))
    };
    let ours: Vec<&Json> = resources.iter().copied().filter(is_ours).collect();
    let named: Vec<&Json> = ours.iter().copied().filter(|one| name.is_none_or(|name| name_of(one) == name)).collect();
    let names: Vec<String> = ours.iter().map(|one| name_of(one).escape_debug().to_string()).collect();
    let fix = format!("choose one with --name: {}", names.join(", "));
    match named[..] {
        [one] => Ok(one),
        [] if ours.is_empty() => Err(Kind::Usage
            .error("it has no KafkaConnector for MySQL or MariaDB")
            .fix("save what `kubectl get kafkaconnector NAME -o yaml` prints")),
        [] => Err(Kind::Usage.error("it has no KafkaConnector of that name for MySQL or MariaDB").fix(fix)),
        _ if name.is_some() => {
            Err(Kind::Usage.error("it has several connectors of that name").fix("give a file with one namespace's"))
        }
        _ => Err(Kind::Usage.error("it has several connectors for MySQL or MariaDB").fix(fix)),
    }
}

pub fn connector(documents: &[Json], name: Option<&str>) -> Result<Properties> {
    let listed = documents.iter().filter_map(|list| list["items"].as_array()).flatten();
    let resources: Vec<&Json> = documents.iter().chain(listed).collect();
    let connector = choose(&resources, name)?;
    let mut own = values(&connector["spec"]["config"]);
    own.insert("connector.class".into(), class_of(connector).into());
    let mut properties = Properties::new(own);
    let runs_it = |resource: &&&Json| {
        resource["kind"] == "KafkaConnect"
            && connector["metadata"]["labels"]["strimzi.io/cluster"] == name_of(resource)
            && connector["metadata"]["namespace"] == resource["metadata"]["namespace"]
    };
    match resources.iter().find(runs_it) {
        Some(worker) => add_worker(&mut properties, &worker["spec"]),
        None => properties.add("worker.is.strimzi", "kind", "true"),
    }
    Ok(properties)
}

fn add_worker(properties: &mut Properties, spec: &Json) {
    let mut config = values(&spec["config"]);
    for converter in ["key.converter", "value.converter"] {
        if properties.get(converter).is_some() {
            continue;
        }
        config.entry(converter.into()).or_insert_with(|| "org.apache.kafka.connect.json.JsonConverter".into());
        for (name, value) in config.iter().filter(|(name, _)| name.starts_with(converter)) {
            let is_of_registry = [".schema.registry.", ".basic.auth.", ".auto.register.", ".subject.name."]
                .iter()
                .any(|part| name.contains(part));
            let place = if is_of_registry { name.clone() } else { format!("worker.{name}") };
            properties.add(&place, &format!("KafkaConnect {name}"), value);
        }
    }
    if let Some(class) = config.get("header.converter") {
        properties.add("header.converter", "KafkaConnect header.converter", class);
    }
    let producer = [
        ("bootstrap.servers", "bootstrapServers", spec["bootstrapServers"].as_str()),
        ("security.protocol", "tls", spec.get("tls").map(|_| "SSL")),
        ("ssl.truststore", "tls.trustedCertificates", spec["tls"].get("trustedCertificates").map(|_| "")),
        ("sasl.mechanism", "authentication", spec["authentication"]["type"].as_str()),
    ];
    for (name, spelling, value) in producer {
        if let Some(value) = value {
            properties.add(&format!("sink.producer.{name}"), &format!("KafkaConnect {spelling}"), value);
        }
    }
}
