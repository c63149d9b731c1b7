//! Kafka's side: the schema registry, topics, the producer, checkpoints and leadership.

mod checkpoint;
pub mod checks;
mod client;
mod cluster;
mod copy_progress;
pub mod earlier_records;
mod lease;
mod login;
mod message;
mod native_producer;
mod producer;
mod producer_settings;
mod reader;
mod registry;
mod registry_http;
mod runs;
mod schema_topic;
pub mod signal;
mod sole_partition;
mod spread;
mod stored_checkpoint;
mod table_states;
mod token_keeper;
mod topic_reader;

pub use checkpoint::{AddedDefault, Checkpoint};
pub use cluster::{Cluster, TOPIC_BYTES, Topic};
pub use copy_progress::{CopyJob, CopyProgress, TableProgress, Waiting};
pub use lease::{Lease, Requests};
pub use message::{Header, Message};
pub use producer::Producer;
pub use reader::{Read, Reader};
pub use registry::{Incompatible, Registry, Rule};
pub use schema_topic::SchemaTopic;
pub use stored_checkpoint::StoredCheckpoint;
pub use table_states::{Cause, Doubt, Held, MAX_HELD, Purpose, RowCounts, Suspect, Sweep, TableStates, now_seconds};
pub use topic_reader::{StoredRecord, TopicPlace, TopicReader};
