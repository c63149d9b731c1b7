//! Rowcast streams row changes from MySQL and MariaDB to Kafka as Avro or JSON, exactly once.
//!
//! The product is the `rowcast` command, and [`main`] is all that this library promises.

mod avro;
mod binlog;
mod cli;
mod config;
mod copy;
mod error;
#[cfg(any(test, feature = "internals"))]
#[doc(hidden)]
pub mod internals;
mod json;
mod login;
mod maps;
mod metrics;
mod pipeline;
mod records;
mod runtime;
mod sink;
mod source;
mod table;
#[cfg(test)]
mod testing;

pub use cli::main;
