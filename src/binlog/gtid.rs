//! The events that open a group and give it its global transaction id.

use std::cmp::Ordering;
use std::fmt::{self, Write};
use std::str::FromStr;

use super::cursor::utf8;
use super::{Cursor, Event, EventType, Parsed, malformed};

/// Where a MySQL transaction was first committed: a server's UUID, and seldom a tag.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct Origin {
    pub uuid: [u8; 16],
    /// Never empty. Comparing two empty strings takes some processors a hundred cycles and more.
    pub tag: Option<String>,
}

/// The order of the bytes, without a call to compare them.
impl Ord for Origin {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        u128::from_be_bytes(self.uuid).cmp(&u128::from_be_bytes(other.uuid)).then_with(|| self.tag.cmp(&other.tag))
    }
}

impl PartialOrd for Origin {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = [b'-'; 36];
        for (from, to, at) in [(0, 4, 0), (4, 6, 9), (6, 8, 14), (8, 10, 19), (10, 16, 24)] {
            hex::encode_to_slice(&self.uuid[from..to], &mut text[at..at + 2 * (to - from)]).map_err(|_| fmt::Error)?;
        }
        f.write_str(str::from_utf8(&text).map_err(|_| fmt::Error)?)?;
        self.tag.iter().try_for_each(|tag| write!(f, ":{tag}"))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct MariaGtid {
    pub domain: u32,
    pub server: u32,
    pub sequence: u64,
}

impl fmt::Display for MariaGtid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}-{}", self.domain, self.server, self.sequence)
    }
}

impl FromStr for MariaGtid {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let [domain, server, sequence] = text.split('-').collect::<Vec<_>>()[..] else { return Err(()) };
        match (domain.parse(), server.parse(), sequence.parse()) {
            (Ok(domain), Ok(server), Ok(sequence)) => Ok(Self { domain, server, sequence }),
            _ => Err(()),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Gtid {
    MySql(Origin, u64),
    MariaDb(MariaGtid),
}

/// Spells one GTID after another. Nearly every one has the origin of the last, and `fmt` is slow.
#[derive(Default)]
pub struct GtidText {
    /// Whose name begins the text, and how long that is.
    origin: Option<(Origin, usize)>,
    text: String,
}

impl GtidText {
    pub fn of(&mut self, gtid: &Gtid) -> &str {
        match (gtid, &self.origin) {
            (Gtid::MySql(origin, number), Some((known, size))) if origin == known => {
                self.text.truncate(*size);
                self.text.push_str(itoa::Buffer::new().format(*number));
            }
            _ => {
                self.text.clear();
                let _infallible = write!(self.text, "{gtid}");
                self.origin = match gtid {
                    Gtid::MySql(origin, _) => self.text.rfind(':').map(|colon| (origin.clone(), colon + 1)),
                    Gtid::MariaDb(_) => None,
                };
            }
        }
        &self.text
    }
}

impl fmt::Display for Gtid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::MySql(origin, number) => write!(f, "{origin}:{number}"),
            Self::MariaDb(gtid) => gtid.fmt(f),
        }
    }
}

#[derive(Debug, Clone, Default)]
pub struct GroupStart {
    /// `None` where MySQL runs without GTIDs.
    pub gtid: Option<Gtid>,
    /// When the first server committed it. MySQL 8 and later only.
    pub commit_micros: Option<u64>,
    /// MariaDB logs no BEGIN: its GTID event says whether a transaction follows, or one statement.
    pub begins_transaction: bool,
}

impl GroupStart {
    pub fn parse(event: &Event<'_>) -> Parsed<Self> {
        let mut cursor = Cursor::new(event.body);
        match event.header.kind {
            EventType::MARIADB_GTID => {
                const STANDALONE: u8 = 0x01;
                let sequence = cursor.u64()?;
                let domain = cursor.u32()?;
                let gtid = Some(Gtid::MariaDb(MariaGtid { domain, server: event.header.server_id, sequence }));
                Ok(Self { gtid, commit_micros: None, begins_transaction: cursor.u8()? & STANDALONE == 0 })
            }
            EventType::TAGGED_GTID => Self::parse_tagged(cursor),
            kind => {
                const ORIGINAL_FOLLOWS: u64 = 1 << 55;
                let _flags = cursor.u8()?;
                let uuid = cursor.array()?;
                let number = cursor.u64()?;
                let gtid = (kind == EventType::GTID).then_some(Gtid::MySql(Origin { uuid, tag: None }, number));
                let mut commit_micros = None;
                if cursor.rest().len() >= 17 + 7 {
                    let _logical_clock = cursor.take(17)?;
                    let here = cursor.uint(7)?;
                    commit_micros = Some(if here & ORIGINAL_FOLLOWS == 0 { here } else { cursor.uint(7)? });
                }
                Ok(Self { gtid, commit_micros, begins_transaction: false })
            }
        }
    }

    /// Numbered fields in rising order. Every integer, even each byte of the UUID, is a varint.
    fn parse_tagged(mut cursor: Cursor<'_>) -> Parsed<Self> {
        let _version = cursor.varint()?;
        let _size = cursor.varint()?;
        let _last_mandatory_field = cursor.varint()?;
        let mut origin = Origin::default();
        let mut number = None;
        let mut commit_micros = None;
        while !cursor.is_empty() {
            match cursor.varint()? {
                1 => {
                    for byte in &mut origin.uuid {
                        *byte = cursor.varint()? as u8;
                    }
                }
                // Signed: the lowest bit is the sign.
                2 => number = Some(cursor.varint()? >> 1),
                3 => origin.tag = read_tag(&mut cursor)?,
                6 | 7 => commit_micros = Some(cursor.varint()?),
                0 | 4 | 5 => drop(cursor.varint()?),
                _ => break,
            }
        }
        let number = number.ok_or_else(|| malformed("its GTID has no number"))?;
        Ok(Self { gtid: Some(Gtid::MySql(origin, number)), commit_micros, begins_transaction: false })
    }
}

pub fn read_tag(cursor: &mut Cursor<'_>) -> Parsed<Option<String>> {
    let size = cursor.varint()? as usize;
    utf8(cursor.take(size)?, "a GTID tag").map(|tag| (!tag.is_empty()).then(|| tag.to_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_text_keeps_nothing_of_the_gtid_before_it() {
        let mysql = |byte, tag: Option<&str>, number| {
            Gtid::MySql(Origin { uuid: [byte; 16], tag: tag.map(Into::into) }, number)
        };
        let maria = Gtid::MariaDb(MariaGtid { domain: 0, server: 1, sequence: 2 });
        let mut text = GtidText::default();
        for gtid in [
            mysql(1, None, 100),
            mysql(1, None, 7),
            mysql(1, Some("a"), 8),
            mysql(1, Some("a"), 9),
            maria,
            mysql(1, Some("a"), 10),
            mysql(2, None, 1),
        ] {
            assert_eq!(text.of(&gtid), gtid.to_string());
        }
    }
}
