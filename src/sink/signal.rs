//! Requests to a running connector. They travel through Kafka, so they need no address and outlast a restart.

use serde::{Deserialize, Serialize};

use super::{Cluster, Rule};
use crate::config::Pattern;
use crate::error::Result;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Snapshot(Vec<Pattern>),
    Repair(Vec<Pattern>),
    /// The connector's note to its successor, before it lifts a subject's rule.
    RestoreRule {
        subject: String,
        rule: Rule,
    },
    /// Withdraws that note.
    RuleRestored {
        subject: String,
    },
    /// The connector's note that it routes an outbox. Its events do not say who wrote them, as other records do.
    HasOutbox,
}

impl Request {
    /// Compaction drops a request only for a later one that stands in for it.
    fn key(&self) -> String {
        match self {
            Self::RestoreRule { subject, .. } | Self::RuleRestored { subject } => format!("rule of {subject}"),
            Self::Snapshot(_) | Self::Repair(_) | Self::HasOutbox => serde_json::json!(self).to_string(),
        }
    }

    pub fn send(&self, cluster: &Cluster) -> Result<()> {
        cluster.ensure_own_topics()?;
        cluster.append(&cluster.config.signal_topic(), &self.key(), &serde_json::json!(self).to_string())
    }
}
