//! A value that stands alone as text: in a header, or as an outbox's raw key or payload.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::avro::{Geometry, Notation};
use crate::binlog::Decimal;
use crate::json::Style;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Bare {
    /// As Kafka Connect's header converter writes it, with binary values in base64.
    Header,
    /// With binary values as they are.
    Raw,
}

impl Notation for Bare {
    /// The caller tells null from empty.
    fn null(&self, _: &mut Vec<u8>) {}

    fn boolean(&self, value: bool, out: &mut Vec<u8>) {
        Style::Connect.boolean(value, out);
    }

    fn long(&self, value: i64, out: &mut Vec<u8>) {
        Style::Connect.long(value, out);
    }

    fn float(&self, value: f32, out: &mut Vec<u8>) {
        Style::Connect.float(value, out);
    }

    fn double(&self, value: f64, out: &mut Vec<u8>) {
        Style::Connect.double(value, out);
    }

    fn decimal(&self, value: &Decimal, out: &mut Vec<u8>) {
        Style::ConnectWithNumbers.decimal(value, out);
    }

    fn text(&self, utf8: &[u8], out: &mut Vec<u8>) {
        out.extend_from_slice(utf8);
    }

    fn bytes(&self, value: &[u8], out: &mut Vec<u8>) {
        match self {
            Self::Header => out.extend_from_slice(BASE64_STANDARD.encode(value).as_bytes()),
            Self::Raw => out.extend_from_slice(value),
        }
    }

    fn geometry(&self, value: &Geometry<'_>, out: &mut Vec<u8>) {
        Style::Connect.geometry(value, out);
    }

    fn floats(&self, value: &[u8], out: &mut Vec<u8>) {
        Style::Connect.floats(value, out);
    }
}
