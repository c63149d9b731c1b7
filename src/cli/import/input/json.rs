//! Properties as a JSON or YAML object.

use serde_json::Value as Json;

use crate::cli::import::properties::Values;

pub fn values(object: &Json) -> Values {
    let pairs = object.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
    pairs.map(|(name, value)| (name.clone(), as_text(value))).collect()
}

/// Kafka Connect takes an array for a list.
fn as_text(value: &Json) -> String {
    match value {
        Json::String(text) => text.clone(),
        Json::Array(items) => items.iter().map(as_text).collect::<Vec<_>>().join(","),
        other => other.to_string(),
    }
}
