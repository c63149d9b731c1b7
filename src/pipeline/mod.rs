//! The loop that joins source to sink.
//!
//! One thread reads the log and encodes rows into batches; `session` feeds it, and `stages` wires its parts together. Another hands the
//! batches to Kafka and commits (`writer`). Any error ends both, and `supervisor` starts them anew from the stored
//! checkpoint, so recovery from a fault is the same code as a start.

mod batcher;
mod catch_up;
mod commit_policy;
mod dead_letters;
mod emitter;
mod event_rows;
mod foresight;
mod gone;
mod outlet;
mod publisher;
mod queue;
mod sent_events;
mod session;
#[cfg(test)]
mod simulation;
mod split;
mod stages;
mod start;
mod statements;
mod supervisor;
mod target;
mod transactions;
mod writer;

pub use session::Until;
pub use supervisor::Connector;
