mod avro;
mod binlog;
mod config;
mod error;
mod runtime;
mod table;
