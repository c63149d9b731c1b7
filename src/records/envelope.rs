//! The envelope around a change's rows, in either format.

use crate::avro::{self, Op, Origin, TransactionBlock, wire};
use crate::json;

/// Holds what is the same for all the rows of an event.
#[derive(Debug)]
pub enum Envelope {
    Avro(avro::SourceBlock),
    Json(json::SourceBlock),
}

#[derive(Clone, Copy)]
pub enum RowSide {
    Before,
    After,
}

impl RowSide {
    pub fn name(self) -> &'static str {
        match self {
            Self::Before => "before",
            Self::After => "after",
        }
    }
}

impl Envelope {
    pub fn new(is_json: bool) -> Self {
        if is_json { Self::Json(Default::default()) } else { Self::Avro(Default::default()) }
    }

    pub fn set(&mut self, origin: &Origin<'_>, database: &str, table: Option<&str>, now_micros: i64) {
        match self {
            Self::Avro(source) => source.set(origin, database, table, now_micros),
            Self::Json(source) => source.set(origin, database, table, now_micros),
        }
    }

    /// If there is a row, its bytes must follow.
    #[inline(always)]
    pub fn begin_row(&self, side: RowSide, has_row: bool, out: &mut Vec<u8>) {
        match (self, side, has_row) {
            (Self::Avro(_), ..) => out.push(if has_row { wire::PRESENT } else { wire::NULL }),
            (Self::Json(_), RowSide::Before, true) => out.extend_from_slice(br#"{"before":"#),
            (Self::Json(_), RowSide::Before, false) => out.extend_from_slice(br#"{"before":null"#),
            (Self::Json(_), RowSide::After, true) => out.extend_from_slice(br#","after":"#),
            (Self::Json(_), RowSide::After, false) => out.extend_from_slice(br#","after":null"#),
        }
    }

    #[inline]
    pub fn finish(&self, row: u32, transaction: Option<TransactionBlock<'_>>, op: Op, out: &mut Vec<u8>) {
        match self {
            Self::Avro(source) => avro::finish_envelope(source, row, transaction, op, out),
            Self::Json(source) => source.finish_envelope(row, transaction, op, out),
        }
    }
}
