//! The server's spelling of each JSON value.

use std::io::Write;

use super::MAX_DEPTH;
use super::node::{LITERAL, Node};
use crate::binlog::temporal::{self, Civil, Clock};
use crate::binlog::{Cursor, Decimal, Parsed, malformed};

/// How a server prints an opaque value of type VAR_STRING.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum OpaqueStrings {
    AsText,
    /// MySQL 5.7, which stores binary strings so.
    AsBase64,
}

#[inline(always)]
pub fn check_bounds(depth: usize, limit: usize, out: &[u8]) -> Parsed<()> {
    if depth > MAX_DEPTH {
        return Err(malformed(format!("a JSON document is nested deeper than {MAX_DEPTH}")));
    }
    if out.len() > limit {
        return Err(malformed("the parts of a JSON document overlap"));
    }
    Ok(())
}

/// Writes the brackets, commas and keys around members that `write_value` writes.
#[inline(always)]
pub fn write_members<K: AsRef<[u8]>, V>(
    is_object: bool,
    members: impl Iterator<Item = Parsed<(K, V)>>,
    out: &mut Vec<u8>,
    mut write_value: impl FnMut(V, &mut Vec<u8>) -> Parsed<()>,
) -> Parsed<()> {
    out.push(if is_object { b'{' } else { b'[' });
    for (index, member) in members.enumerate() {
        let (key, value) = member?;
        if index > 0 {
            out.extend_from_slice(b", ");
        }
        if is_object {
            write_string(key.as_ref(), out);
            out.extend_from_slice(b": ");
        }
        write_value(value, out)?;
    }
    out.push(if is_object { b'}' } else { b']' });
    Ok(())
}

/// Inlined, so that only a container costs a call.
#[inline(always)]
pub fn write_node(node: Node<'_>, strings: OpaqueStrings, depth: usize, limit: usize, out: &mut Vec<u8>) -> Parsed<()> {
    check_bounds(depth, limit, out)?;
    if node.is_container() {
        write_container(node, strings, depth, limit, out)
    } else {
        write_scalar(node, strings, out)
    }
}

fn write_container(
    node: Node<'_>,
    strings: OpaqueStrings,
    depth: usize,
    limit: usize,
    out: &mut Vec<u8>,
) -> Parsed<()> {
    let Some(container) = node.container()? else { return write_scalar(node, strings, out) };
    let members = (0..container.count).map(
        #[inline(always)]
        |index| container.member(index),
    );
    write_members(
        container.is_object,
        members,
        out,
        #[inline(always)]
        |child, out| write_node(child, strings, depth + 1, limit, out),
    )
}

#[inline(always)]
fn write_scalar(node: Node<'_>, strings: OpaqueStrings, out: &mut Vec<u8>) -> Parsed<()> {
    let mut cursor = Cursor::new(node.bytes);
    let mut digits = itoa::Buffer::new();
    let text = match node.kind {
        LITERAL => match cursor.u8()? {
            0 => "null",
            1 => "true",
            2 => "false",
            other => return Err(malformed(format!("JSON literal {other} is unknown"))),
        },
        5 => digits.format(cursor.u16()? as i16),
        6 => digits.format(cursor.u16()?),
        7 => digits.format(cursor.u32()? as i32),
        8 => digits.format(cursor.u32()?),
        9 => digits.format(cursor.u64()? as i64),
        10 => digits.format(cursor.u64()?),
        11 => return cursor.u64().map(|bits| write_json_double(f64::from_bits(bits), out)),
        12 => return sized(&mut cursor).map(|text| write_string(text, out)),
        15 => return write_opaque(cursor.u8()?, sized(&mut cursor)?, strings, out),
        other => return Err(malformed(format!("JSON type {other} is unknown"))),
    };
    out.extend_from_slice(text.as_bytes());
    Ok(())
}

/// Bytes after a length written seven bits at a time.
#[inline(always)]
fn sized<'a>(cursor: &mut Cursor<'a>) -> Parsed<&'a [u8]> {
    let mut size = 0;
    for shift in [0, 7, 14, 21, 28] {
        let byte = cursor.u8()?;
        size |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return cursor.take(size);
        }
    }
    Err(malformed("a JSON length has more than five bytes"))
}

/// An SQL value that JSON has no type for, tagged with its column type code.
fn write_opaque(type_code: u8, bytes: &[u8], strings: OpaqueStrings, out: &mut Vec<u8>) -> Parsed<()> {
    let mut cursor = Cursor::new(bytes);
    let mut quoted = |date: Option<Civil>, clock: Option<Clock>| {
        out.push(b'"');
        if let Some(date) = date {
            date.write_date(out);
        }
        if let Some(clock) = clock {
            out.extend(date.map(|_| b' '));
            clock.write(out);
        }
        out.write_all(b"\"")
    };
    let _infallible = match type_code {
        246 => {
            let [precision, scale] = cursor.array()?;
            return Decimal::unpack(cursor.rest(), precision, scale).map(|decimal| decimal.write_text(out));
        }
        10 => quoted(Some(Civil::unpack(cursor.u64()?)), None),
        11 => quoted(None, Some(Clock { micros: temporal::packed_time(cursor.u64()? as i64), digits: 6 })),
        7 | 12 => {
            let civil = Civil::unpack(cursor.u64()?);
            quoted(Some(civil), Some(civil.clock(6)))
        }
        253 if strings == OpaqueStrings::AsText => {
            write_string(bytes, out);
            Ok(())
        }
        _ => {
            // The server breaks its base64 after 76 characters.
            let lines: Vec<_> = bytes.chunks(57).map(openssl::base64::encode_block).collect();
            write!(out, "\"base64:type{type_code}:{}\"", lines.join("\\n"))
        }
    };
    Ok(())
}

/// By byte. A look-up is quicker than three comparisons.
const NEEDS_ESCAPE: [bool; 256] = {
    let mut table = [false; 256];
    table.split_at_mut(0x20).0.copy_from_slice(&[true; 0x20]);
    table[b'"' as usize] = true;
    table[b'\\' as usize] = true;
    table
};

#[inline(always)]
pub fn write_string(text: &[u8], out: &mut Vec<u8>) {
    out.push(b'"');
    if text.iter().any(|&byte| NEEDS_ESCAPE[usize::from(byte)]) {
        write_escaped(text, out);
    } else {
        out.extend_from_slice(text);
    }
    out.push(b'"');
}

fn write_escaped(mut text: &[u8], out: &mut Vec<u8>) {
    while let Some(at) = text.iter().position(|&byte| NEEDS_ESCAPE[usize::from(byte)]) {
        out.extend_from_slice(&text[..at]);
        match text[at] {
            8 => out.extend_from_slice(b"\\b"),
            9 => out.extend_from_slice(b"\\t"),
            10 => out.extend_from_slice(b"\\n"),
            12 => out.extend_from_slice(b"\\f"),
            13 => out.extend_from_slice(b"\\r"),
            quoted @ (b'"' | b'\\') => out.extend_from_slice(&[b'\\', quoted]),
            control => out.extend_from_slice(format!("\\u{control:04x}").as_bytes()),
        }
        text = &text[at + 1..];
    }
    out.extend_from_slice(text);
}

/// The shortest digits that read back the same, with an exponent only where the server uses one.
pub fn write_double(value: f64, out: &mut Vec<u8>) {
    let magnitude = value.abs();
    let is_plain =
        magnitude == 0.0 || (1e-15..1e15).contains(&magnitude) || (magnitude >= 1e15 && value.fract() != 0.0);
    let start = out.len();
    let _infallible = if is_plain { write!(out, "{value}") } else { write!(out, "{value:e}") };
    // Halfway between two shortest forms, Rust takes the greater and the servers take the even one.
    // Rust does too, once it is given the number of digits.
    let digits = out[start..].split(|&byte| byte == b'e').next().unwrap_or_default();
    let point = digits.iter().position(|&byte| byte == b'.');
    if let Some(point) = point.filter(|_| digits.len() > 16 && digits[digits.len() - 1] % 2 == 1) {
        let fraction = digits.len() - point - 1;
        let rounded = if is_plain { format!("{value:.fraction$}") } else { format!("{value:.fraction$e}") };
        if rounded.parse() == Ok(value) {
            out.splice(start.., rounded.bytes());
        }
    }
}

fn write_json_double(value: f64, out: &mut Vec<u8>) {
    let start = out.len();
    write_double(value, out);
    if !out[start..].iter().any(|byte| matches!(byte, b'.' | b'e')) {
        out.extend_from_slice(b".0");
    }
}

/// Copies JSON text without the spaces between its tokens.
pub fn write_compact(text: &[u8], out: &mut Vec<u8>) {
    let mut in_string = false;
    let mut escaped = false;
    for &byte in text {
        if in_string || byte != b' ' {
            out.push(byte);
        }
        in_string ^= byte == b'"' && !escaped;
        escaped = byte == b'\\' && !escaped;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn doubles_are_spelled_as_mysql_9_spells_them() {
        let printed = "1e300 1.0 1e15 100000000000000.0 1.2345678901234568e17 0.0000001 0.000000000000001 1e-16 -0.0 \
            1234567890123456.8 -987654321987654.2 0.000000000000012345678901234567";
        for expected in printed.split(' ') {
            let mut out = Vec::new();
            write_json_double(expected.parse().unwrap(), &mut out);
            assert_eq!(String::from_utf8(out).unwrap(), expected);
        }
    }
}
