//! A table to schema text, and row bytes to Avro bytes; and, to compare them, Avro bytes to their parts.

mod debezium;
mod default;
mod encoding;
mod envelope;
mod evolve;
pub mod extras;
mod field;
mod metadata;
pub mod names;
mod notation;
pub mod read;
mod record;
mod row_encoder;
mod shape;
mod union;
pub mod wire;

pub use debezium::{optional, write_java_number};
pub use default::Constants;
pub use encoding::Encoding;
pub use envelope::{Op, Origin, SourceBlock, TransactionBlock, connector_type, finish_envelope, is_written_by_rowcast};
pub use evolve::{ENVELOPED, Registered};
pub use field::{Buffers, Field, FieldDefault, FieldError};
pub use metadata::{Circumstances, DELETED, Metadata, Scalar};
pub use notation::{Binary, Geometry, Notation};
pub use record::{Record, Tag};
pub use row_encoder::RowEncoder;
pub use shape::{ColumnShape, Conventions, Redaction, TypeMode, TypeOverride};

/// The registry's number for a schema.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct SchemaId(pub u32);

impl SchemaId {
    /// Confluent's framing, which precedes every key and value.
    pub fn write_frame(self, out: &mut Vec<u8>) {
        let [a, b, c, d] = self.0.to_be_bytes();
        out.extend_from_slice(&[0, a, b, c, d]);
    }

    pub fn read_frame(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (id, datum) = bytes.strip_prefix(&[0])?.split_first_chunk()?;
        Some((Self(u32::from_be_bytes(*id)), datum))
    }
}
