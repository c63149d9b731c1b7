//! Reads existing rows, to copy them or to `compare` them with their topic, without a lock and without writing to
//! the source. It returns rows, and publishes nothing itself.
//!
//! # Why a copied row is never stale
//!
//! Each chunk is read inside a *window*. Its low watermark is the stream's position when the read is asked for.
//! Its high watermark is the end of the log once the read has finished.
//!
//! 1. The read begins only when SELECT can see every transaction up to the low watermark. This has to be waited
//!    for, because servers log a transaction before they make it visible; `source::snapshot::visibility` argues
//!    how each server shows it, MariaDB across a rotation too. So the read misses none of those.
//! 2. A transaction is logged before it is visible, so the read sees none past the high watermark.
//! 3. From the low watermark on, the window notes the key of each change that the stream publishes. The chunk is
//!    published between two transactions, once the stream has passed the high watermark, without those keys.
//!
//! A row that is published has therefore not changed between the low watermark and its place in the stream, and
//! the read saw it at some point in between: it is current. For a row that is left out, the stream has published
//! the whole new row or its delete. A prepared XA transaction is invisible to the read, and reaches the stream and
//! the window at its commit like any other. DDL on the table discards its open windows, and a read cannot see DDL
//! that is not yet logged. A chunk's last key is part of the checkpoint that is committed with its rows. Chunks
//! may be read at the same time, each in its own window, and `reads` has them published in order and without gaps.

mod agenda;
pub mod compare;
mod conclusion;
mod copier;
mod plan_queue;
mod readers;
mod reads;
mod repair_worker;
mod repairer;
mod stride;
mod table_copy;
mod throttle;
mod trouble;
mod window;

pub use copier::Copier;
pub use plan_queue::Plans;
#[cfg(test)]
pub use readers::Readers;
pub use readers::{LogView, ServerReaders};
pub use repairer::{RepairStep, Repairer};
pub use table_copy::{Published, TableCopy, Work};
pub use trouble::Trouble;
