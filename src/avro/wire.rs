//! Avro's binary primitives.

use crate::binlog::words::append_first;
use crate::binlog::{Decimal, signed_size};

/// Also an `int`, a length or a union's branch.
#[inline(always)]
pub fn long(value: i64, out: &mut Vec<u8>) {
    match (value << 1 ^ value >> 63) as u64 {
        small @ ..0x80 => out.push(small as u8),
        medium @ ..0x4000 => out.extend_from_slice(&[medium as u8 | 0x80, (medium >> 7) as u8]),
        zigzag => varint(zigzag, out),
    }
}

/// Seven bits to a byte, lowest first. The top bit says that more follow.
#[inline(never)]
fn varint(number: u64, out: &mut Vec<u8>) {
    const MORE: u64 = 0x8080_8080_8080_8080;
    // Spreads the low 56 bits over eight bytes, in three steps that each halve the groups.
    let mut spread = number & 0x0fff_ffff | (number & 0x00ff_ffff_f000_0000) << 4;
    spread += (spread & 0x0fff_c000_0fff_c000) * 3;
    spread += spread & 0x3f80_3f80_3f80_3f80;
    let highest = (number >> 56) as u8;
    if highest == 0 {
        let unused_bits = (spread | 1).leading_zeros() & !7;
        append_first(&(spread | MORE >> 8 >> unused_bits).to_le_bytes(), 8 - unused_bits as usize / 8, out);
    } else {
        out.extend_from_slice(&(spread | MORE).to_le_bytes());
        append_first(&[highest, 1], 1 + usize::from(highest >> 7), out);
    }
}

/// The unscaled value in big-endian two's complement, as short as it can be.
#[inline(always)]
pub fn decimal(value: &Decimal, out: &mut Vec<u8>) {
    match value.unscaled() {
        Some(small) => small_decimal(small, out),
        None => bytes(value.twos_complement(&mut [0; 32]), out),
    }
}

#[inline(always)]
pub fn small_decimal(unscaled: i64, out: &mut Vec<u8>) {
    let size = signed_size(unscaled);
    let mut sized = [2 * size as u8; 9];
    sized[1..].copy_from_slice(&(unscaled << (64 - 8 * size)).to_be_bytes());
    append_first(&sized, 1 + size, out);
}

/// Also a `string`.
#[inline(always)]
pub fn bytes(value: &[u8], out: &mut Vec<u8>) {
    long(value.len() as i64, out);
    out.extend_from_slice(value);
}

/// The branches of `["null", T]`.
pub const NULL: u8 = 0;
pub const PRESENT: u8 = 2;

#[inline(always)]
pub fn optional_long(value: Option<i64>, out: &mut Vec<u8>) {
    out.push(if value.is_some() { PRESENT } else { NULL });
    if let Some(value) = value {
        long(value, out);
    }
}

#[inline(always)]
pub fn optional_string(value: Option<&str>, out: &mut Vec<u8>) {
    out.push(if value.is_some() { PRESENT } else { NULL });
    if let Some(value) = value {
        bytes(value.as_bytes(), out);
    }
}

/// The `long` that begins `datum`, and what follows it.
pub fn read_long(datum: &[u8]) -> (i64, &[u8]) {
    let length = datum.iter().position(|&byte| byte < 0x80).map_or(datum.len(), |last| last + 1);
    let zigzag = datum[..length].iter().rev().fold(0, |sum, &byte| sum << 7 | u64::from(byte & 0x7f));
    ((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64), &datum[length..])
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each power of two with its neighbours, in both signs.
    fn edges() -> impl Iterator<Item = i128> {
        (0..=126).flat_map(|power| [-1, 0, 1].map(|step| (1 << power) + step)).flat_map(|edge: i128| [edge, -edge])
    }

    #[test]
    fn longs_of_every_size_are_those_of_the_avro_library() {
        for value in edges().filter_map(|edge| i64::try_from(edge).ok()) {
            let mut out = vec![7];
            long(value, &mut out);
            let writer = apache_avro::writer::datum::GenericDatumWriter::builder(&apache_avro::Schema::Long).build();
            assert_eq!(out[1..], writer.unwrap().write_value_to_vec(value).unwrap(), "{value}");
        }
    }

    #[test]
    fn decimals_of_every_size_are_the_shortest_that_keep_the_sign() {
        for value in edges() {
            let significant_bits = 129 - if value < 0 { value.leading_ones() } else { value.leading_zeros() };
            let mut expected = Vec::new();
            let mut out = Vec::new();
            bytes(&value.to_be_bytes()[16 - significant_bits.div_ceil(8) as usize..], &mut expected);
            decimal(&Decimal::parse(value.to_string().as_bytes()).unwrap(), &mut out);
            assert_eq!(out, expected, "{value}");
        }
    }
}
