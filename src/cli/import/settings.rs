//! Reading Debezium's values, and writing ours.

use serde_json::{Value as Json, json};

/// Leaves no trace of a value that is absent.
pub fn set(config: &mut Json, path: &str, value: Option<impl Into<Json>>) {
    if let Some(value) = value.map(Into::into).filter(|value| *value != json!([])) {
        *path.split('/').fold(config, |section, key| &mut section[key]) = value;
    }
}

pub fn chosen<T: Copy>(choices: &[(&str, T)], value: &str) -> Option<T> {
    choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(value)).map(|(_, ours)| *ours)
}

pub fn switch(value: &str) -> Option<bool> {
    value.to_ascii_lowercase().parse().ok()
}

pub fn positive(value: &str) -> Option<u32> {
    value.parse().ok().filter(|&number| number > 0)
}

/// Connect's `${env:NAME}` is our `${NAME}`. Its other providers have no equivalent.
pub fn with_variables(value: &str) -> Option<String> {
    (value.matches("${").count() == value.matches("${env:").count()).then(|| value.replace("${env:", "${"))
}

/// Whether a config provider, as in `${secrets:...}`, fills in part of it. Without a colon, `${` is just text.
pub fn has_provider(value: &str) -> bool {
    value.split("${").skip(1).any(|rest| rest.split_once('}').is_some_and(|(inner, _)| inner.contains(':')))
}

/// For text in which `${` is not to begin a variable.
pub fn verbatim(text: &str) -> String {
    text.replace("${", "$${")
}

/// Some names are Rowcast's own.
pub fn is_header_name(name: &str) -> bool {
    !name.is_empty() && !name.starts_with("rowcast.") && !name.contains(char::is_control)
}

pub fn simple_name(class: &str) -> &str {
    class.rsplit('.').next().unwrap_or(class)
}

/// Appends to a list, which need not exist yet.
pub fn push(config: &mut Json, path: &str, item: impl Into<Json>) {
    match path.split('/').fold(config, |section, key| &mut section[key]) {
        Json::Array(items) => items.push(item.into()),
        absent => *absent = json!([item.into()]),
    }
}
