//! The server's spelling of each JSON value.

use std::io::Write;

use super::MAX_DEPTH;
use super::node::{Container, LARGE_ARRAY, LARGE_OBJECT, LITERAL, Node, SMALL_ARRAY, SMALL_OBJECT};
use crate::binlog::temporal::{self, Civil, Clock};
use crate::binlog::words::{append_first, append_integer, copy_until_marked, mark_json_escapes};
use crate::binlog::{Cursor, Decimal, Parsed, malformed};

/// How a server prints an opaque value of type VAR_STRING.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum OpaqueStrings {
    AsText,
    /// MySQL 5.7, which stores binary strings so.
    AsBase64,
}

#[derive(Debug, Clone, Copy)]
pub struct Spelling {
    pub strings: OpaqueStrings,
    /// Without the server's spaces after commas and colons.
    pub is_compact: bool,
}

impl Spelling {
    pub fn of_server(strings: OpaqueStrings) -> Self {
        Self { strings, is_compact: false }
    }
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
    spelling: Spelling,
    members: impl Iterator<Item = Parsed<(K, V)>>,
    out: &mut Vec<u8>,
    mut write_value: impl FnMut(V, &mut Vec<u8>) -> Parsed<()>,
) -> Parsed<()> {
    let separator_size = if spelling.is_compact { 1 } else { 2 };
    out.push(if is_object { b'{' } else { b'[' });
    let mut is_first = true;
    for member in members {
        let (key, value) = member?;
        if !std::mem::take(&mut is_first) {
            append_first(b", ", separator_size, out);
        }
        if is_object {
            write_string(key.as_ref(), out);
            append_first(b": ", separator_size, out);
        }
        write_value(value, out)?;
    }
    out.push(if is_object { b'}' } else { b']' });
    Ok(())
}

/// Inlined, so that only a container costs a call.
#[inline(always)]
pub fn write_node(node: Node<'_>, spelling: Spelling, depth: usize, limit: usize, out: &mut Vec<u8>) -> Parsed<()> {
    check_bounds(depth, limit, out)?;
    match node.kind {
        SMALL_OBJECT => write_container::<SMALL_OBJECT>(node.bytes, spelling, depth, limit, out),
        LARGE_OBJECT => write_container::<LARGE_OBJECT>(node.bytes, spelling, depth, limit, out),
        SMALL_ARRAY => write_container::<SMALL_ARRAY>(node.bytes, spelling, depth, limit, out),
        LARGE_ARRAY => write_container::<LARGE_ARRAY>(node.bytes, spelling, depth, limit, out),
        _ => write_scalar(node, spelling.strings, out),
    }
}

/// Each kind gets code of its own, in which the sizes of its entries are constants.
fn write_container<const KIND: u8>(
    bytes: &[u8],
    spelling: Spelling,
    depth: usize,
    limit: usize,
    out: &mut Vec<u8>,
) -> Parsed<()> {
    let container = Container::open(KIND, bytes)?;
    write_members(
        container.is_object,
        spelling,
        container,
        out,
        #[inline(always)]
        |child, out| write_node(child, spelling, depth + 1, limit, out),
    )
}

#[inline(always)]
fn write_scalar(node: Node<'_>, strings: OpaqueStrings, out: &mut Vec<u8>) -> Parsed<()> {
    let mut cursor = Cursor::new(node.bytes);
    match node.kind {
        LITERAL => match cursor.u8()? {
            0 => out.extend_from_slice(b"null"),
            1 => out.extend_from_slice(b"true"),
            2 => out.extend_from_slice(b"false"),
            other => return Err(malformed(format!("JSON literal {other} is unknown"))),
        },
        5 => append_integer(cursor.u16()? as i16, out),
        6 => append_integer(cursor.u16()?, out),
        7 => append_integer(cursor.u32()? as i32, out),
        8 => append_integer(cursor.u32()?, out),
        9 => append_integer(cursor.u64()? as i64, out),
        10 => append_integer(cursor.u64()?, out),
        11 => write_json_double(f64::from_bits(cursor.u64()?), out),
        12 => write_string(sized(&mut cursor)?, out),
        15 => write_opaque(cursor.u8()?, sized(&mut cursor)?, strings, out)?,
        other => return Err(malformed(format!("JSON type {other} is unknown"))),
    }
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
#[inline(never)]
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

#[inline(always)]
pub fn write_string(text: &[u8], out: &mut Vec<u8>) {
    out.push(b'"');
    let rest = copy_until_marked(text, mark_json_escapes, out);
    if !rest.is_empty() {
        write_escaped(rest, out);
    }
    out.push(b'"');
}

/// For text whose first byte must be escaped.
#[inline(never)]
fn write_escaped(mut text: &[u8], out: &mut Vec<u8>) {
    while let Some((&byte, rest)) = text.split_first() {
        match byte {
            8 => out.extend_from_slice(b"\\b"),
            9 => out.extend_from_slice(b"\\t"),
            10 => out.extend_from_slice(b"\\n"),
            12 => out.extend_from_slice(b"\\f"),
            13 => out.extend_from_slice(b"\\r"),
            quoted @ (b'"' | b'\\') => out.extend_from_slice(&[b'\\', quoted]),
            control => out.extend_from_slice(format!("\\u{control:04x}").as_bytes()),
        }
        text = copy_until_marked(rest, mark_json_escapes, out);
    }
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

#[inline(never)]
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
