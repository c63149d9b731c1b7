//! `records.envelope` and `records.flat`.

use std::str::FromStr;

use serde::Deserialize;

use super::values::{choice, parsed, several};
use crate::avro::Metadata;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Envelope {
    #[default]
    Full,
    Flat,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Deletes {
    #[default]
    Tombstone,
    DeleteToTombstone,
    Drop,
    Rewrite,
    RewriteWithTombstone,
}

impl Deletes {
    pub fn are_rewritten(self) -> bool {
        matches!(self, Self::Rewrite | Self::RewriteWithTombstone)
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct FlatConfig {
    #[serde(deserialize_with = "choice")]
    pub deletes: Deletes,
    #[serde(deserialize_with = "several")]
    fields: Vec<Addition>,
    #[serde(deserialize_with = "several")]
    headers: Vec<Addition>,
    #[serde(deserialize_with = "parsed")]
    field_prefix: String,
    #[serde(deserialize_with = "parsed")]
    header_prefix: String,
}

/// `op`, `source.ts_ms`, or either with `:name` after it.
#[derive(Debug, Clone)]
pub struct Addition {
    pub name: String,
    pub metadata: Metadata,
}

impl FromStr for Addition {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (path, name) =
            text.split_once(':').map_or((text, text.replace('.', "_")), |(path, name)| (path, name.into()));
        Ok(Self { name: name.trim().into(), metadata: path.trim().parse()? })
    }
}

impl Default for FlatConfig {
    fn default() -> Self {
        let prefix = String::from("__");
        Self {
            deletes: Deletes::default(),
            fields: Vec::new(),
            headers: Vec::new(),
            field_prefix: prefix.clone(),
            header_prefix: prefix,
        }
    }
}

fn prefixed(additions: &[Addition], prefix: &str) -> Vec<Addition> {
    additions.iter().map(|added| Addition { name: format!("{prefix}{}", added.name), ..*added }).collect()
}

impl FlatConfig {
    pub fn fields(&self) -> Vec<Addition> {
        prefixed(&self.fields, &self.field_prefix)
    }

    pub fn headers(&self) -> Vec<Addition> {
        prefixed(&self.headers, &self.header_prefix)
    }
}
