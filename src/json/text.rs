//! JSON's strings and integers, byte for byte as Jackson writes them for Kafka Connect.

use serde_json::Value as Json;

use crate::binlog::words::{append_integer, copy_until_marked, mark_json_escapes, mark_wide_characters};

#[inline(always)]
pub fn write_long(value: i64, out: &mut Vec<u8>) {
    append_integer(value, out);
}

/// Jackson writes a character beyond 16 bits as two escaped surrogates.
#[inline(always)]
fn mark_escapes(word: u64) -> u64 {
    mark_json_escapes(word) | mark_wide_characters(word)
}

#[inline]
pub fn write_string(utf8: &[u8], out: &mut Vec<u8>) {
    out.push(b'"');
    let mut rest = utf8;
    loop {
        rest = match copy_until_marked(rest, mark_escapes, out) {
            [] => break,
            &[byte @ (b'"' | b'\\'), ref after @ ..] => {
                out.extend_from_slice(&[b'\\', byte]);
                after
            }
            unusual => escape_first(unusual, out),
        };
    }
    out.push(b'"');
}

/// Returns what follows the first character.
#[inline(never)]
fn escape_first<'a>(utf8: &'a [u8], out: &mut Vec<u8>) -> &'a [u8] {
    let (character, rest) = utf8.split_at(if utf8[0] >= 0xf0 { utf8.len().min(4) } else { 1 });
    match character[0] {
        b'\x08' => out.extend_from_slice(b"\\b"),
        b'\t' => out.extend_from_slice(b"\\t"),
        b'\n' => out.extend_from_slice(b"\\n"),
        b'\x0c' => out.extend_from_slice(b"\\f"),
        b'\r' => out.extend_from_slice(b"\\r"),
        _ => {
            for unit in String::from_utf8_lossy(character).encode_utf16() {
                out.extend_from_slice(b"\\u");
                out.extend_from_slice(hex::encode_upper(unit.to_be_bytes()).as_bytes());
            }
        }
    }
    rest
}

pub fn write_optional_string(text: Option<&str>, out: &mut Vec<u8>) {
    match text {
        Some(text) => write_string(text.as_bytes(), out),
        None => out.extend_from_slice(b"null"),
    }
}

pub fn write_optional_long(value: Option<i64>, out: &mut Vec<u8>) {
    match value {
        Some(value) => write_long(value, out),
        None => out.extend_from_slice(b"null"),
    }
}

/// For schemas and the like. A number with a fraction is not spelt as Java would.
pub fn write_tree(tree: &Json, out: &mut Vec<u8>) {
    match tree {
        Json::String(text) => write_string(text.as_bytes(), out),
        Json::Array(items) => {
            out.push(b'[');
            for (place, item) in items.iter().enumerate() {
                out.extend((place > 0).then_some(b','));
                write_tree(item, out);
            }
            out.push(b']');
        }
        Json::Object(members) => {
            out.push(b'{');
            for (place, (name, member)) in members.iter().enumerate() {
                write_name(name, place, out);
                write_tree(member, out);
            }
            out.push(b'}');
        }
        scalar => out.extend_from_slice(scalar.to_string().as_bytes()),
    }
}

/// What precedes the value of an object's member at this place.
pub fn write_name(name: &str, place: usize, out: &mut Vec<u8>) {
    out.extend((place > 0).then_some(b','));
    write_string(name.as_bytes(), out);
    out.push(b':');
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(text: &str) -> String {
        let mut out = Vec::new();
        write_string(text.as_bytes(), &mut out);
        String::from_utf8(out).unwrap()
    }

    /// The expected texts are those of Kafka Connect's JsonConverter.
    #[test]
    fn strings_are_escaped_as_by_jackson() {
        assert_eq!(written("a🙂é€/\"\\<>&'"), r#""a\uD83D\uDE42é€/\"\\<>&'""#);
        assert_eq!(written("\0\x08\t\n\x0b\x0c\r\x1f\x7f"), "\"\\u0000\\b\\t\\n\\u000B\\f\\r\\u001F\x7f\"");
    }

    #[test]
    fn every_character_reads_back() {
        let all: String = ('\0'..=char::MAX).step_by(7).collect();
        assert_eq!(serde_json::from_str::<String>(&written(&all)).unwrap(), all);
    }
}
