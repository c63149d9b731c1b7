//! Requests to a running connector. They travel through Kafka, so they need no address and outlast a restart.

use std::time::Duration;

use rdkafka::producer::{BaseRecord, Producer};
use serde::{Deserialize, Serialize};

use super::Cluster;
use super::client::{explain, explain_code};
use crate::config::Pattern;
use crate::error::Result;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Request {
    Snapshot(Vec<Pattern>),
}

impl Request {
    pub fn send(&self, cluster: &Cluster) -> Result<()> {
        cluster.ensure_own_topics()?;
        let (config, client, topic) = (&cluster.config, &cluster.client, cluster.config.signal_topic());
        let text = serde_json::json!(self).to_string();
        // As its own key, so that compaction drops a request only for a later one that is the same.
        let record = BaseRecord::to(&topic).partition(0).key(&text).payload(&text);
        let sent = client.send(record).map_err(|(error, _)| error).and_then(|()| client.flush(Duration::from_secs(30)));
        sent.map_err(|error| explain(config, &error, Some(&topic)))?;
        client.context().undelivered().map_or(Ok(()), |(code, _)| Err(explain_code(config, code, Some(&topic), code)))
    }
}
