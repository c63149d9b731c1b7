//! Records as they lie in a topic, under any version of their schema. They are cut into parts, not decoded.

mod convert;
mod envelope;
mod number;
mod row;
mod types;

pub use convert::Converter;
pub use envelope::{Content, ValueLayout};
pub use number::{decimal_text, rescaled};
pub use row::RowLayout;
pub use types::instant_unit;
