//! Text to UTF-8, exactly as the servers convert it.
//!
//! General-purpose converters disagree with the servers on hundreds of characters and lack seven of their
//! sets, so the tables in `charsets/` are the servers' own answers. `integration/tools/charsets.py` writes them.

use std::collections::HashMap;
use std::io::Read;
use std::sync::{LazyLock, OnceLock};

use crate::binlog::{Cursor, Flavor, Parsed, big_endian, little_endian, malformed, words};

const NOT_A_CHARACTER: u16 = 0xffff;
const DOUBLE_BYTES: usize = 256;
const LONGER: usize = DOUBLE_BYTES + 0x8000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Scheme {
    Utf8,
    /// UTF-8 if it is valid as such, else bytes: all that can be done for a log that names no character set.
    Unknown,
    Ucs2,
    Utf16 {
        big_endian: bool,
    },
    Utf32,
    Table,
}

#[derive(Debug)]
struct Definition {
    name: &'static str,
    max_bytes: u8,
    scheme: Scheme,
    compressed_table: &'static [u8],
    table: OnceLock<Vec<u16>>,
}

#[derive(Debug, Clone, Copy)]
pub struct Charset(&'static Definition);

#[derive(Default)]
struct Index {
    by_name: HashMap<(&'static str, Flavor), Charset>,
    names: HashMap<u64, &'static str>,
}

static INDEX: LazyLock<Index> = LazyLock::new(|| {
    let entries = Cursor::new(include_bytes!("charsets/tables.bin")).repeat(|c| Ok((c.prefixed(1)?, c.prefixed(4)?)));
    let tables: HashMap<&[u8], &[u8]> = entries.expect("the built-in tables are whole").into_iter().collect();
    let mut index = Index::default();
    for line in include_str!("charsets/collations.txt").lines() {
        let mut words = line.split(' ');
        let (Some(name), Some(Ok(max_bytes))) = (words.next(), words.next().map(str::parse)) else { continue };
        index.names.extend(words.filter_map(|id| id.parse().ok()).map(|id: u64| (id, name)));
        let scheme = match name {
            "utf8mb3" | "utf8mb4" | "binary" => Scheme::Utf8,
            "ucs2" => Scheme::Ucs2,
            "utf16" | "utf16le" => Scheme::Utf16 { big_endian: name == "utf16" },
            "utf32" => Scheme::Utf32,
            _ => Scheme::Table,
        };
        for (flavor, suffix) in [(Flavor::MySql, ""), (Flavor::MariaDb, "@mariadb")] {
            let table = tables.get(format!("{name}{suffix}").as_bytes()).or_else(|| tables.get(name.as_bytes()));
            let compressed_table = table.copied().unwrap_or_default();
            let definition = Definition { name, max_bytes, scheme, compressed_table, table: OnceLock::new() };
            index.by_name.insert((name, flavor), Charset(Box::leak(Box::new(definition))));
        }
    }
    index
});

static UNKNOWN: Definition = Definition {
    name: "unknown",
    max_bytes: 1,
    scheme: Scheme::Unknown,
    compressed_table: &[],
    table: OnceLock::new(),
};

#[inline(always)]
pub fn is_utf8(bytes: &[u8]) -> bool {
    (bytes.len() < 64 && words::is_ascii(bytes)) || is_any_utf8(bytes)
}

/// The library's test for ASCII is quick only for long text.
#[inline(never)]
fn is_any_utf8(bytes: &[u8]) -> bool {
    (bytes.len() >= 64 && bytes.is_ascii()) || str::from_utf8(words::trim_ascii(bytes)).is_ok()
}

impl Charset {
    pub const UNKNOWN: Self = Self(&UNKNOWN);

    pub fn of_collation(id: u64, flavor: Flavor) -> Parsed<Self> {
        let name = INDEX.names.get(&id).ok_or_else(|| malformed(format!("collation {id} is unknown")))?;
        Self::named(name, flavor)
    }

    pub fn named(name: &str, flavor: Flavor) -> Parsed<Self> {
        let name = if name == "utf8" { "utf8mb3" } else { name };
        let found = INDEX.by_name.iter().find(|(key, _)| **key == (name, flavor));
        found.map(|(_, charset)| *charset).ok_or_else(|| malformed(format!("character set {name} is unknown")))
    }

    pub fn name(self) -> &'static str {
        self.0.name
    }

    pub fn is_utf8(self) -> bool {
        matches!(self.0.scheme, Scheme::Utf8)
    }

    pub fn max_bytes(self) -> u32 {
        self.0.max_bytes.into()
    }

    pub fn is_binary(self) -> bool {
        self.0.name == "binary"
    }

    pub fn is_unknown(self) -> bool {
        self.0.scheme == Scheme::Unknown
    }

    /// `None` if the text has no valid UTF-8 form, as with the lone surrogates that some sets let through.
    #[inline(always)]
    pub fn decode<'a>(self, bytes: &'a [u8], scratch: &'a mut Vec<u8>) -> Option<&'a [u8]> {
        if matches!(self.0.scheme, Scheme::Utf8 | Scheme::Unknown) {
            return is_utf8(bytes).then_some(bytes);
        }
        scratch.clear();
        self.convert(bytes, scratch).map(|()| scratch.as_slice())
    }

    pub fn decode_to_string(self, bytes: &[u8]) -> Option<String> {
        self.decode(bytes, &mut Vec::new()).map(|text| String::from_utf8_lossy(text).into_owned())
    }

    fn convert(self, mut bytes: &[u8], out: &mut Vec<u8>) -> Option<()> {
        let mut push =
            |code: u32| char::from_u32(code).map(|c| out.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes()));
        match self.0.scheme {
            Scheme::Ucs2 => bytes.chunks(2).try_for_each(|unit| push(big_endian(unit) as u32)),
            Scheme::Utf32 => bytes.chunks(4).try_for_each(|unit| push(big_endian(unit) as u32)),
            Scheme::Utf16 { big_endian: is_big } => {
                let units =
                    bytes.chunks(2).map(|unit| if is_big { big_endian(unit) } else { little_endian(unit) } as u16);
                char::decode_utf16(units).try_for_each(|c| push(c.ok()?.into()))
            }
            _ => {
                let table = self.table();
                while !bytes.is_empty() {
                    let (code, length) = self.next_character(table, bytes).unwrap_or(('?'.into(), 1));
                    push(code)?;
                    bytes = &bytes[length..];
                }
                Some(())
            }
        }
    }

    fn next_character(self, table: &[u16], bytes: &[u8]) -> Option<(u32, usize)> {
        let look_up = |index: usize, length: usize| {
            table.get(index).filter(|&&code| code != NOT_A_CHARACTER).map(|&code| (code.into(), length))
        };
        let pair = |lead: u8, trail: u8| usize::from(lead & 0x7f) << 8 | usize::from(trail);
        look_up(bytes[0].into(), 1).or_else(|| match *bytes {
            [0x8f, lead @ 0x80..=0xff, trail, ..] if self.0.max_bytes == 3 => look_up(LONGER + pair(lead, trail), 3),
            [a @ 0x81..=0xfe, b @ b'0'..=b'9', c @ 0x81..=0xfe, d @ b'0'..=b'9', ..] if self.0.max_bytes == 4 => {
                // GB 18030 lists the basic plane, and counts through the others from 90 30 81 30.
                let digits = [(a - 0x81, 1), (b - b'0', 10), (c - 0x81, 126), (d - b'0', 10)];
                match digits.iter().fold(0, |sum, &(digit, base)| sum * base + u32::from(digit)) {
                    39_419 => Some((0xffff, 4)),
                    basic @ ..39_419 => look_up(LONGER + basic as usize, 4),
                    other @ 189_000..=1_237_575 => Some((other - 189_000 + 0x1_0000, 4)),
                    _ => Some(('?'.into(), 4)),
                }
            }
            [lead @ 0x80..=0xff, trail, ..] => look_up(DOUBLE_BYTES + pair(lead, trail), 2),
            _ => None,
        })
    }

    fn table(self) -> &'static [u16] {
        self.0.table.get_or_init(|| {
            let mut bytes = Vec::new();
            let inflated = flate2::bufread::ZlibDecoder::new(self.0.compressed_table).read_to_end(&mut bytes);
            inflated.expect("the built-in tables are whole");
            bytes.chunks(2).map(|code| little_endian(code) as u16).collect()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_built_in_table_inflates_and_keeps_letters() {
        let tables: Vec<_> = INDEX.by_name.values().filter(|charset| charset.0.scheme == Scheme::Table).collect();
        // For each flavour: 34 character sets, and latin2_czech_cs, which converts unlike its set.
        assert_eq!(tables.len(), 2 * 35);
        for charset in tables {
            assert_eq!(charset.decode_to_string(b"Az").as_deref(), Some("Az"), "{}", charset.name());
        }
    }

    #[test]
    fn a_lone_surrogate_is_refused_rather_than_replaced() {
        assert_eq!(Charset::named("ucs2", Flavor::MySql).unwrap().decode_to_string(&[0xd8, 0]), None);
    }
}
