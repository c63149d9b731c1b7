//! Avro's binary primitives.

/// Also an `int`, a length or a union's branch.
#[inline]
pub fn long(value: i64, out: &mut Vec<u8>) {
    let mut zigzag = (value << 1 ^ value >> 63) as u64;
    while zigzag >= 0x80 {
        out.push(zigzag as u8 | 0x80);
        zigzag >>= 7;
    }
    out.push(zigzag as u8);
}

/// Also a `string`.
#[inline]
pub fn bytes(value: &[u8], out: &mut Vec<u8>) {
    long(value.len() as i64, out);
    out.extend_from_slice(value);
}

/// The branches of `["null", T]`.
pub const NULL: u8 = 0;
pub const PRESENT: u8 = 2;

pub fn optional_long(value: Option<i64>, out: &mut Vec<u8>) {
    out.push(if value.is_some() { PRESENT } else { NULL });
    value.into_iter().for_each(|value| long(value, out));
}

pub fn optional_string(value: Option<&str>, out: &mut Vec<u8>) {
    out.push(if value.is_some() { PRESENT } else { NULL });
    value.into_iter().for_each(|value| bytes(value.as_bytes(), out));
}

/// The `long` that begins `datum`, and what follows it.
pub fn read_long(datum: &[u8]) -> (i64, &[u8]) {
    let length = datum.iter().position(|&byte| byte < 0x80).map_or(datum.len(), |last| last + 1);
    let zigzag = datum[..length].iter().rev().fold(0, |sum, &byte| sum << 7 | u64::from(byte & 0x7f));
    ((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64), &datum[length..])
}
