//! The kinds of file that describe a connector. Each becomes Kafka Connect's properties.
//!
//! What a file tells of the worker goes under `worker.`, and of its producer under `sink.producer.`.

mod java_properties;
mod json;
mod server;
mod strimzi;

use std::path::Path;

use serde_json::Value as Json;

use super::properties::Properties;
use crate::config::read_text;
use crate::error::{Kind, Result};

/// Other manifests pass for properties if they hold a connector's, one to a line.
fn is_strimzis(text: &str) -> bool {
    let is_manifest = text.lines().any(|line| line.starts_with("apiVersion:"));
    is_manifest && (text.contains("KafkaConnector") || !text.contains("connector.class"))
}

pub fn read(path: &Path, name: Option<&str>) -> Result<Properties> {
    let text = read_text(path)?;
    let at_path = |error: crate::error::Error| error.at(path.display());
    let properties = if text.trim_start().starts_with(['{', '[']) {
        let json: Json = serde_json::from_str(&text).map_err(|error| {
            let fix = "save the answer of GET /connectors/NAME as it is";
            Kind::Usage.error(format!("{} is not valid JSON", path.display())).cause(error).fix(fix)
        })?;
        if json.get("apiVersion").is_some() {
            return strimzi::connector(&[json], name).map_err(at_path);
        }
        Properties::new(json::values(json.get("config").unwrap_or(&json)))
    } else if is_strimzis(&text) {
        return strimzi::documents(&text).and_then(|all| strimzi::connector(&all, name)).map_err(at_path);
    } else {
        let values = java_properties::parse(&text);
        if server::is_its_file(&values) { server::connector(values) } else { Properties::new(values) }
    };
    if name.is_some() {
        let error = Kind::Usage.error("--name chooses among Strimzi's resources, and this file has none");
        return Err(at_path(error.fix("leave it out")));
    }
    Ok(properties)
}
