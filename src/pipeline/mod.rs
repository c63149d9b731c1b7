//! The table-map registry, and the loop that joins source to sink.
//!
//! One thread reads the log and encodes rows into batches (`session`, `publisher`). Another hands those to Kafka
//! and commits (`writer`). Any error ends both, and `supervisor` starts them anew from the stored checkpoint, so
//! recovery from a fault is the same code as a start.

pub mod batch;
mod completion;
mod copier;
pub mod encoder;
mod extras;
mod metrics;
mod outbox;
pub mod plan;
mod planner;
mod publisher;
mod queue;
mod schemas;
mod session;
mod statements;
mod supervisor;
pub mod table_maps;
mod writer;

pub use metrics::Metrics;
pub use supervisor::{Connector, Until};
