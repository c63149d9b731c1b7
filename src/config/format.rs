//! `format`, and the `json` section.

use serde::Deserialize;

use super::Config;
use super::values::{choice, some_switch, switch};
use crate::avro::{Conventions, TypeMode, names};
use crate::json::Style;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    #[default]
    Avro,
    Json,
}

#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct JsonConfig {
    #[serde(deserialize_with = "switch")]
    pub schemas: bool,
    #[serde(deserialize_with = "some_switch")]
    key_schemas: Option<bool>,
    #[serde(deserialize_with = "choice")]
    decimals: Decimals,
    #[serde(deserialize_with = "switch")]
    avro_field_names: bool,
    #[serde(deserialize_with = "switch")]
    avro_schema_names: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Decimals {
    #[default]
    Base64,
    Number,
}

impl JsonConfig {
    pub(super) fn has_numeric_decimals(&self) -> bool {
        self.decimals == Decimals::Number
    }

    pub fn key_schemas(&self) -> bool {
        self.key_schemas.unwrap_or(self.schemas)
    }
}

impl Config {
    pub fn is_json(&self) -> bool {
        self.format == Format::Json
    }

    /// `None` under Avro.
    pub fn json_style(&self) -> Option<Style> {
        self.is_json().then_some(match (self.types, self.json.decimals) {
            (TypeMode::Debezium, Decimals::Base64) => Style::Connect,
            (TypeMode::Debezium, Decimals::Number) => Style::ConnectWithNumbers,
            _ => Style::Plain,
        })
    }

    pub fn conventions(&self) -> Conventions {
        Conventions {
            mode: if self.json_style() == Some(Style::Plain) { TypeMode::Plain } else { self.types },
            has_avro_names: !self.is_json() || self.json.avro_field_names,
            key_precision: self.records.key_precision,
        }
    }

    /// The namespace of the records that are named after this, which has dots between its parts.
    pub fn namespace(&self, name: &str) -> String {
        if self.is_json() && !self.json.avro_schema_names { name.to_owned() } else { names::dotted(name) }
    }
}
