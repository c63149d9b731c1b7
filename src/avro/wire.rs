//! Avro's binary primitives.

use crate::binlog::Decimal;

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
fn varint(number: u64, out: &mut Vec<u8>) {
    const MORE: u64 = 0x8080_8080_8080_8080;
    // Spreads the low 56 bits over eight bytes, in three steps that each halve the groups.
    let mut spread = number & 0x0fff_ffff | (number & 0x00ff_ffff_f000_0000) << 4;
    spread = spread & 0x0000_3fff_0000_3fff | (spread & 0x0fff_c000_0fff_c000) << 2;
    spread = spread & 0x007f_007f_007f_007f | (spread & 0x3f80_3f80_3f80_3f80) << 1;
    if number >> 56 == 0 {
        let size = (number | 1).ilog2() / 7 + 1;
        first_bytes((spread | MORE >> 8 >> (64 - 8 * size)).to_le_bytes(), size, out);
    } else {
        out.extend_from_slice(&(spread | MORE).to_le_bytes());
        varint(number >> 56, out);
    }
}

/// Copying a fixed size and taking some of it back is quicker than a copy whose size varies.
#[inline(always)]
fn first_bytes(word: [u8; 8], count: u32, out: &mut Vec<u8>) {
    let end = out.len() + count as usize;
    out.extend_from_slice(&word);
    out.truncate(end);
}

/// The unscaled value in big-endian two's complement, as short as it can be.
#[inline(always)]
pub fn decimal(value: &Decimal, out: &mut Vec<u8>) {
    let Some(small) = value.unscaled() else { return bytes(value.twos_complement(&mut [0; 32]), out) };
    let size = (65 - (small ^ small >> 63).leading_zeros()).div_ceil(8);
    long(size.into(), out);
    first_bytes((small << (64 - 8 * size)).to_be_bytes(), size, out);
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

pub fn optional_long(value: Option<i64>, out: &mut Vec<u8>) {
    out.push(if value.is_some() { PRESENT } else { NULL });
    if let Some(value) = value {
        long(value, out);
    }
}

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
