//! Text, eight bytes at a time. Most values are so short that a loop over bytes, or a call to copy them, costs more.
//!
//! A *mark* is a byte's top bit. Only a word's first mark is exact, since a subtraction borrows from the bytes after it.

use super::little_endian;

const ONES: u64 = 0x0101_0101_0101_0101;
const MARKS: u64 = 0x80 * ONES;

/// `limit` is at most 0x80.
#[inline(always)]
fn mark_below(word: u64, limit: u8) -> u64 {
    word.wrapping_sub(ONES * u64::from(limit)) & !word & MARKS
}

#[inline(always)]
fn mark_equal(word: u64, byte: u8) -> u64 {
    mark_below(word ^ (ONES * u64::from(byte)), 1)
}

/// What no JSON string can hold as it is.
#[inline(always)]
pub fn mark_json_escapes(word: u64) -> u64 {
    mark_below(word, 0x20) | mark_equal(word, b'"') | mark_equal(word, b'\\')
}

/// The first bytes of UTF-8's characters beyond 16 bits.
#[inline(always)]
pub fn mark_wide_characters(word: u64) -> u64 {
    mark_below(!word, 0x10)
}

/// Copying a fixed size and taking some of it back is quicker than a copy whose size varies.
#[inline(always)]
pub fn append_first<const N: usize>(bytes: &[u8; N], count: usize, out: &mut Vec<u8>) {
    let end = out.len() + count;
    out.extend_from_slice(bytes);
    out.truncate(end);
}

#[inline]
pub fn append_integer(number: impl itoa::Integer, out: &mut Vec<u8>) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

/// Copies up to the first marked byte, and returns the rest. `mark` must mark zeros, which fill the last word.
#[inline(always)]
pub fn copy_until_marked<'a>(mut text: &'a [u8], mark: impl Fn(u64) -> u64, out: &mut Vec<u8>) -> &'a [u8] {
    let word = loop {
        let Some((bytes, rest)) = text.split_first_chunk() else { break little_endian(text) };
        let word = u64::from_le_bytes(*bytes);
        if mark(word) != 0 {
            break word;
        }
        out.extend_from_slice(bytes);
        text = rest;
    };
    let plain = mark(word).trailing_zeros() as usize / 8;
    append_first(&word.to_le_bytes(), plain, out);
    text.get(plain..).unwrap_or_default()
}

#[inline(always)]
pub fn is_ascii(text: &[u8]) -> bool {
    let Some(last) = text.last_chunk() else { return little_endian(text) & MARKS == 0 };
    let is_plain = |word: &[u8; 8]| u64::from_le_bytes(*word) & MARKS == 0;
    is_plain(last) && text.as_chunks().0.iter().all(is_plain)
}

/// Without most of the ASCII at either end.
#[inline]
pub fn trim_ascii(mut text: &[u8]) -> &[u8] {
    while let Some(bytes) = text.first_chunk() {
        let ascii = (u64::from_le_bytes(*bytes) & MARKS).trailing_zeros() as usize / 8;
        text = &text[ascii..];
        if ascii < 8 {
            break;
        }
    }
    while let Some(bytes) = text.last_chunk() {
        let ascii = (u64::from_le_bytes(*bytes) & MARKS).leading_zeros() as usize / 8;
        text = &text[..text.len() - ascii];
        if ascii < 8 {
            break;
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_ends_at_the_first_byte_to_escape_wherever_it_is_and_whatever_surrounds_it() {
        let is_marked = |byte: &u8| matches!(byte, ..0x20 | b'"' | b'\\' | 0xf0..);
        let mark = |word| mark_json_escapes(word) | mark_wide_characters(word);
        for filler in [b' ', b'!', b'#', b']', 0x7f, 0x80, 0xef] {
            for (size, at) in (1..20).flat_map(|size| (0..size).map(move |at| (size, at))) {
                for byte in 0..=255 {
                    let mut text = vec![filler; size];
                    text[at] = byte;
                    let mut out = vec![7];
                    let rest = copy_until_marked(&text, mark, &mut out);
                    assert_eq!((&out[1..], rest), text.split_at(text.iter().position(is_marked).unwrap_or(size)));
                }
            }
        }
    }

    #[test]
    fn trimmed_text_is_valid_exactly_if_the_whole_is() {
        let pieces: [&[u8]; 8] =
            [b"a", b"1234567", b"12345678", "ß".as_bytes(), "🙂".as_bytes(), b"\xc3", b"\x9f", b"\xed\xa0\x80"];
        let mut dice = fastrand::Rng::with_seed(1);
        let mut valid = 0;
        for _ in 0..20_000 {
            let text = (0..dice.usize(..7)).map(|_| pieces[dice.usize(..8)]).collect::<Vec<_>>().concat();
            assert_eq!(str::from_utf8(trim_ascii(&text)).is_ok(), str::from_utf8(&text).is_ok(), "{text:x?}");
            assert_eq!(is_ascii(&text), text.is_ascii(), "{text:x?}");
            valid += usize::from(str::from_utf8(&text).is_ok());
        }
        assert!((5000..15_000).contains(&valid), "{valid}");
    }
}
