//! The database's side: its log as committed transactions, its catalog, and its existing rows.

mod cascades;
mod catalog;
pub mod checks;
mod connection;
mod feed;
mod generated;
mod grouper;
mod history;
mod inventory;
mod log_file;
mod payload;
mod position;
mod progress;
mod refusal;
mod replica;
mod server;
pub mod snapshot;
mod spilling;
mod spool;
mod sql;
mod stream;
mod transaction;
mod wire;

pub use cascades::Cascaded;
pub use catalog::Catalog;
pub use connection::Connection;
pub use feed::damaged;
pub use generated::Generator;
pub use grouper::Grouper;
pub use history::after_gap;
pub use inventory::Inventory;
pub use log_file::LogFile;
pub use position::{Bookmark, Identity, Place, Position};
pub use refusal::START_ANEW;
pub use server::Server;
pub use spool::Item;
#[cfg(test)]
pub use spool::Spool;
pub use stream::{Step, Stream, StreamOptions};
pub use transaction::{LoggedStatement, Transaction, Xa};
