//! How values are spelt. A field decides what its value is, and a notation writes it.

use super::wire;
use crate::binlog::Decimal;

/// A spatial value's parts.
pub struct Geometry<'a> {
    /// Only of a POINT that is published with them.
    pub coordinates: Option<[f64; 2]>,
    pub wkb: &'a [u8],
    pub srid: Option<i32>,
}

pub trait Notation {
    /// Precedes a record's field, by its place.
    fn field(&self, _place: usize, _out: &mut Vec<u8>) {}
    /// Precedes a value that is not null, where the field's type is a union.
    fn branch(&self, _is_after_null: bool, _out: &mut Vec<u8>) {}
    fn null(&self, out: &mut Vec<u8>);
    fn boolean(&self, value: bool, out: &mut Vec<u8>);
    fn long(&self, value: i64, out: &mut Vec<u8>);
    fn float(&self, value: f32, out: &mut Vec<u8>);
    fn double(&self, value: f64, out: &mut Vec<u8>);
    fn decimal(&self, value: &Decimal, out: &mut Vec<u8>);
    #[inline(always)]
    fn small_decimal(&self, unscaled: i64, scale: u8, out: &mut Vec<u8>) {
        self.decimal(&Decimal::small(unscaled, scale), out);
    }
    fn text(&self, utf8: &[u8], out: &mut Vec<u8>);
    fn bytes(&self, value: &[u8], out: &mut Vec<u8>);
    fn geometry(&self, value: &Geometry<'_>, out: &mut Vec<u8>);
    /// From little-endian floats.
    fn floats(&self, value: &[u8], out: &mut Vec<u8>);
}

/// Avro's own.
pub struct Binary;

impl Notation for Binary {
    #[inline(always)]
    fn branch(&self, is_after_null: bool, out: &mut Vec<u8>) {
        out.push(if is_after_null { wire::PRESENT } else { 0 });
    }

    #[inline(always)]
    fn null(&self, out: &mut Vec<u8>) {
        out.push(wire::NULL);
    }

    fn boolean(&self, value: bool, out: &mut Vec<u8>) {
        out.push(value.into());
    }

    #[inline(always)]
    fn long(&self, value: i64, out: &mut Vec<u8>) {
        wire::long(value, out);
    }

    #[inline(always)]
    fn float(&self, value: f32, out: &mut Vec<u8>) {
        out.extend_from_slice(&value.to_le_bytes());
    }

    #[inline(always)]
    fn double(&self, value: f64, out: &mut Vec<u8>) {
        out.extend_from_slice(&value.to_le_bytes());
    }

    #[inline(always)]
    fn decimal(&self, value: &Decimal, out: &mut Vec<u8>) {
        wire::decimal(value, out);
    }

    #[inline(always)]
    fn small_decimal(&self, unscaled: i64, _scale: u8, out: &mut Vec<u8>) {
        wire::small_decimal(unscaled, out);
    }

    #[inline(always)]
    fn text(&self, utf8: &[u8], out: &mut Vec<u8>) {
        wire::bytes(utf8, out);
    }

    #[inline(always)]
    fn bytes(&self, value: &[u8], out: &mut Vec<u8>) {
        wire::bytes(value, out);
    }

    fn geometry(&self, value: &Geometry<'_>, out: &mut Vec<u8>) {
        if let Some([x, y]) = value.coordinates {
            self.double(x, out);
            self.double(y, out);
            out.push(wire::PRESENT);
        }
        wire::bytes(value.wkb, out);
        wire::optional_long(value.srid.map(i64::from), out);
    }

    fn floats(&self, value: &[u8], out: &mut Vec<u8>) {
        if !value.is_empty() {
            wire::long(value.len() as i64 / 4, out);
            out.extend_from_slice(value);
        }
        out.push(0);
    }
}
