//! The same records as JSON: Kafka Connect's schemas for them, rows written in one pass, and records cut into parts.

mod convert;
mod envelope;
pub mod expand;
pub mod extras;
pub mod read;
mod row;
mod schema;
mod text;
mod values;

pub use convert::Converter;
pub use envelope::SourceBlock;
pub use row::RowWriter;
pub use schema::{connect_schema, opening, published_key};
pub use values::Style;
