//! The configuration file. `connector-config/full.yaml` documents every key.

mod credential;
mod flat;
mod format;
mod kafka;
mod load;
mod login;
mod outbox;
mod pattern;
mod records;
mod repair;
mod rewrite;
mod source;
mod text_file;
mod tls;
mod topics;
mod values;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;

pub use credential::{Credential, HttpUrl};
pub use flat::{Addition, Deletes, Envelope, FlatConfig};
pub use format::{Format, JsonConfig};
pub use kafka::{KafkaConfig, property_name};
pub use login::{AwsConfig, Identifier, OAuthConfig, Sasl};
pub use outbox::{OutboxConfig, Placement, Updates};
pub use pattern::{Pattern, TableFilter};
pub use records::RecordsConfig;
pub use repair::RepairConfig;
pub use rewrite::Rewrite;
pub use source::{Auth, SourceConfig, Start, TlsMode};
pub use text_file::{read_bytes, read_text};
pub use tls::TlsFiles;
pub use topics::Destination;
pub use values::Secret;
use values::{parsed, several};

use crate::avro::TypeMode;
use crate::table::TableName;

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    #[serde(deserialize_with = "parsed")]
    pub name: String,
    pub source: Arc<SourceConfig>,
    pub kafka: KafkaConfig,
    #[serde(default)]
    pub registry: RegistryConfig,
    #[serde(default, deserialize_with = "values::choice")]
    pub format: Format,
    #[serde(default)]
    pub json: JsonConfig,
    #[serde(default)]
    pub aws: AwsConfig,
    #[serde(default, deserialize_with = "values::choice")]
    pub delivery: Delivery,
    #[serde(default, deserialize_with = "values::choice")]
    pub types: TypeMode,
    #[serde(default)]
    pub snapshot: SnapshotConfig,
    #[serde(default)]
    pub repair: RepairConfig,
    #[serde(default)]
    pub records: RecordsConfig,
    #[serde(default)]
    pub extra_topics: ExtraTopics,
    #[serde(default)]
    pub spill: SpillConfig,
    #[serde(default)]
    pub http: HttpConfig,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Delivery {
    #[default]
    ExactlyOnce,
    AtLeastOnce,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct RegistryConfig {
    /// Only JSON can do without.
    pub url: Option<HttpUrl>,
    pub username: Option<Credential>,
    pub password: Option<Credential>,
    pub token: Option<Credential>,
    pub oauth: Option<OAuthConfig>,
    pub tls: TlsFiles,
    #[serde(deserialize_with = "values::switch")]
    pub register: bool,
    #[serde(deserialize_with = "several")]
    pub relax: Vec<Pattern>,
}

impl Default for RegistryConfig {
    fn default() -> Self {
        Self {
            url: None,
            username: None,
            password: None,
            token: None,
            oauth: None,
            tls: TlsFiles::default(),
            register: true,
            relax: Vec::new(),
        }
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct SnapshotConfig {
    #[serde(deserialize_with = "values::positive")]
    pub chunk_rows: u32,
    #[serde(deserialize_with = "values::positive")]
    pub readers: u32,
    #[serde(deserialize_with = "values::optional_positive")]
    pub rows_per_second: Option<u32>,
}

impl SnapshotConfig {
    /// Under a rate limit, a chunk is at most a second's worth.
    pub fn rows_per_chunk(&self) -> u64 {
        self.chunk_rows.min(self.rows_per_second.unwrap_or(u32::MAX)).into()
    }

    /// How long reading this many rows must take.
    pub fn pause_after(&self, rows: u64) -> Duration {
        self.rows_per_second.map_or(Duration::ZERO, |rate| Duration::from_secs(rows) / rate)
    }
}

impl Default for SnapshotConfig {
    fn default() -> Self {
        Self { chunk_rows: 16_384, readers: 2, rows_per_second: None }
    }
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct ExtraTopics {
    #[serde(deserialize_with = "values::switch")]
    pub transactions: bool,
    #[serde(deserialize_with = "values::optional_positive")]
    pub heartbeat_seconds: Option<u32>,
    #[serde(deserialize_with = "values::switch")]
    pub ddl: bool,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct SpillConfig {
    #[serde(deserialize_with = "parsed")]
    pub directory: PathBuf,
    #[serde(deserialize_with = "values::positive")]
    pub memory_mb: u32,
}

impl Default for SpillConfig {
    fn default() -> Self {
        Self { directory: std::env::temp_dir(), memory_mb: 16 }
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct HttpConfig {
    #[serde(deserialize_with = "values::listen_address")]
    pub listen: Option<SocketAddr>,
    #[serde(deserialize_with = "values::switch")]
    pub table_labels: bool,
    #[serde(deserialize_with = "values::positive")]
    pub stall_seconds: u32,
}

impl Default for HttpConfig {
    fn default() -> Self {
        Self { listen: None, table_labels: true, stall_seconds: 180 }
    }
}

impl Config {
    /// With patterns that treat the case of names as the server does.
    pub fn for_server(self: &Arc<Self>, ignores_case: bool) -> Arc<Self> {
        let mut config = Self::clone(self);
        Arc::make_mut(&mut config.source).ignores_case = ignores_case;
        config.records.ignores_case = ignores_case;
        Arc::new(config)
    }

    /// An outbox holds events, not a state, so no comparison can bring a lost one back.
    pub fn repairs_by_itself(&self, table: &TableName) -> bool {
        self.repair.is_auto() && self.records.outbox(table).is_none()
    }

    pub fn is_transactional(&self) -> bool {
        self.delivery == Delivery::ExactlyOnce
    }

    pub fn checkpoint_topic(&self) -> String {
        format!("rowcast-checkpoint.{}", self.name)
    }

    pub fn signal_topic(&self) -> String {
        format!("rowcast-signals.{}", self.name)
    }

    /// Takes the registry's place under `format: json`.
    pub fn schema_topic(&self) -> String {
        format!("rowcast-schemas.{}", self.name)
    }

    pub fn is_own_topic(&self, topic: &str) -> bool {
        topic == self.checkpoint_topic() || topic == self.signal_topic() || topic == self.schema_topic()
    }

    pub fn group(&self) -> String {
        format!("rowcast.{}", self.name)
    }

    /// The default is far above the ids that people give to servers.
    pub fn server_id(&self) -> u32 {
        self.source.server_id.unwrap_or_else(|| crc32fast::hash(self.name.as_bytes()) >> 2 | 1 << 30)
    }
}
