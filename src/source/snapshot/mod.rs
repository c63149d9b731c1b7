//! Reads existing rows, on threads and connections of their own. `copy` says when, and argues why the result is right.

mod chunk_size;
mod lister;
mod query;
mod reader;
mod spares;
mod visibility;

pub use chunk_size::ChunkSize;
pub use lister::Lister;
pub(super) use query::append_row;
pub use query::{Bounds, Cursor, Shape};
pub use reader::{Answer, Content, TableReader, Task};
pub use spares::{Spares, SparesHandle};
pub use visibility::{Watermark, Watermarks};
