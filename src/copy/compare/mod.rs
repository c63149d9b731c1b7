//! Compares a table with its topic while both change. `verify` counts the differences, and a repair publishes them.
//!
//! # Why no difference is false, and none is missed
//!
//! 1. The topic is read up to where it ends, which gives each key's latest record.
//! 2. Only then is the low watermark taken, so it follows every change that those records stand for. The table is
//!    read once SELECT sees all that precedes it. The high watermark is the end of the log after the last chunk.
//! 3. Once Kafka has every change before the high watermark, the rest of the topic is read.
//!
//! A key without a record in that rest had no logged change between its latest record and the high watermark. The
//! read saw its row in that time, so the two must be equal, and any difference is real. A key with such a record
//! needs no verdict: the stream has published its whole row, or its delete, since the comparison began.
//!
//! Rows without a key are counted instead, by their content. `ledger` says when that leaves one undecided.

mod buckets;
mod comparison;
mod layouts;
mod ledger;
mod scan;
mod spill;
mod versions;

pub use comparison::{Comparer, Comparison, Difference, Outcome, Scope, Tally};
pub use ledger::key_identity;
pub use scan::{Follower, Progress};
