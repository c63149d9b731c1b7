//! Event framing: the header, the type codes and the checksum.

use super::cursor::utf8;
use super::{Cursor, Malformed, Parsed, malformed};

/// The servers' own ceiling for one event, with room for its header.
pub const MAX_EVENT_SIZE: usize = (1 << 30) + 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct EventType(pub u8);

impl EventType {
    pub const QUERY: Self = Self(2);
    pub const ROTATE: Self = Self(4);
    pub const FORMAT_DESCRIPTION: Self = Self(15);
    pub const XID: Self = Self(16);
    pub const EXECUTE_LOAD_QUERY: Self = Self(18);
    pub const TABLE_MAP: Self = Self(19);
    pub const INCIDENT: Self = Self(26);
    pub const HEARTBEAT: Self = Self(27);
    pub const GTID: Self = Self(33);
    pub const ANONYMOUS_GTID: Self = Self(34);
    pub const PREVIOUS_GTIDS: Self = Self(35);
    pub const XA_PREPARE: Self = Self(38);
    pub const PARTIAL_UPDATE_ROWS: Self = Self(39);
    pub const TRANSACTION_PAYLOAD: Self = Self(40);
    pub const HEARTBEAT_V2: Self = Self(41);
    pub const TAGGED_GTID: Self = Self(42);
    pub const MARIADB_CHECKPOINT: Self = Self(161);
    pub const MARIADB_GTID: Self = Self(162);
    pub const MARIADB_GTID_LIST: Self = Self(163);
    pub const START_ENCRYPTION: Self = Self(164);
    pub const COMPRESSED_QUERY: Self = Self(165);

    pub fn is_rows(self) -> bool {
        matches!(self.0, 23..=25 | 30..=32 | 39 | 166..=171)
    }

    pub fn opens_group(self) -> bool {
        matches!(self, Self::GTID | Self::ANONYMOUS_GTID | Self::TAGGED_GTID | Self::MARIADB_GTID)
    }

    pub fn lists_gtids(self) -> bool {
        matches!(self, Self::PREVIOUS_GTIDS | Self::MARIADB_GTID_LIST)
    }

    pub fn is_heartbeat(self) -> bool {
        matches!(self, Self::HEARTBEAT | Self::HEARTBEAT_V2)
    }

    /// Whether it says how the events after it are read.
    pub fn is_framing(self) -> bool {
        matches!(self, Self::ROTATE | Self::FORMAT_DESCRIPTION | Self::TRANSACTION_PAYLOAD)
    }

    /// Whether it may occur inside a compressed transaction.
    pub fn can_be_compressed(self) -> bool {
        !(self.is_framing() || self.opens_group() || self.is_heartbeat())
    }

    /// Known events that change no row themselves. The numbers are STOP, the context of a logged statement (INTVAR,
    /// RAND, USER_VAR, LOAD DATA's blocks), statement text, Group Replication's bookkeeping and MariaDB's checkpoint.
    pub fn is_informational(self) -> bool {
        matches!(self, Self::ROTATE | Self::TRANSACTION_PAYLOAD | Self::START_ENCRYPTION)
            || matches!(self.0, 3 | 5 | 9 | 11 | 13 | 14 | 17 | 28 | 29 | 36 | 37 | 160 | 161)
            || self.lists_gtids()
            || self.is_heartbeat()
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Header {
    pub timestamp: u32,
    pub kind: EventType,
    pub server_id: u32,
    pub size: u32,
    /// The low 32 bits of the offset after this event, or 0 where the server does not say.
    pub end_position: u32,
    pub flags: u16,
}

impl Header {
    pub const SIZE: usize = 19;
    const FILE_IN_USE: u16 = 0x01;
    const ARTIFICIAL: u16 = 0x20;
    const IGNORABLE: u16 = 0x80;

    #[inline(always)]
    pub fn parse(bytes: &[u8]) -> Parsed<Self> {
        let mut cursor = Cursor::new(Cursor::new(bytes).take(Self::SIZE)?);
        let header = Self {
            timestamp: cursor.u32()?,
            kind: EventType(cursor.u8()?),
            server_id: cursor.u32()?,
            size: cursor.u32()?,
            end_position: cursor.u32()?,
            flags: cursor.u16()?,
        };
        if !(Self::SIZE..=MAX_EVENT_SIZE).contains(&(header.size as usize)) {
            return Err(impossible_size(header.size));
        }
        Ok(header)
    }

    pub fn body_size(&self) -> usize {
        (self.size as usize).saturating_sub(Self::SIZE)
    }

    /// Made up for a replica, and not part of any file.
    pub fn is_artificial(&self) -> bool {
        self.flags & Self::ARTIFICIAL != 0
    }

    pub fn is_ignorable(&self) -> bool {
        self.flags & Self::IGNORABLE != 0
    }

    /// A format description as it was summed: without the flag that the server clears when it closes the file.
    pub(super) fn as_summed(&self, body: &[u8]) -> Vec<u8> {
        let flags = self.flags & !Self::FILE_IN_USE;
        let [timestamp, server_id, size, end] =
            [self.timestamp, self.server_id, self.size, self.end_position].map(u32::to_le_bytes);
        [&timestamp[..], &[self.kind.0], &server_id, &size, &end, &flags.to_le_bytes(), body].concat()
    }
}

#[cold]
fn impossible_size(size: u32) -> Malformed {
    malformed(format!("it claims {size} bytes, and events have 19 bytes to 1 GiB"))
}

#[cold]
pub fn checksums_differ(stored: u32, computed: u32) -> Malformed {
    malformed(format!("its checksum is {stored:#010x}, but its bytes sum to {computed:#010x}"))
}

/// A verified event, without its checksum.
#[derive(Debug, Clone, Copy)]
pub struct Event<'a> {
    pub header: Header,
    pub body: &'a [u8],
}

impl<'a> Event<'a> {
    /// Takes a whole event, and leaves any checksum in its body.
    #[inline(always)]
    pub fn parse(bytes: &'a [u8]) -> Parsed<Self> {
        let header = Header::parse(bytes)?;
        if header.size as usize != bytes.len() {
            return Err(malformed("its size is not the one that it claims"));
        }
        Ok(Self { header, body: &bytes[Header::SIZE..] })
    }

    /// Verifies the checksum that ends a whole event, and returns the body before it.
    #[inline(always)]
    pub fn checked_body(bytes: &[u8]) -> Parsed<&[u8]> {
        let parts = bytes.split_last_chunk().filter(|(summed, _)| summed.len() >= Header::SIZE);
        let (summed, stored) = parts.ok_or_else(|| malformed("it has no room for a checksum"))?;
        let stored = u32::from_le_bytes(*stored);
        let computed = crc32fast::hash(summed);
        if stored == computed { Ok(&summed[Header::SIZE..]) } else { Err(checksums_differ(stored, computed)) }
    }
}

#[derive(Debug)]
pub struct Rotate<'a> {
    pub offset: u64,
    pub file: &'a str,
}

impl<'a> Rotate<'a> {
    pub fn parse(body: &'a [u8]) -> Parsed<Self> {
        let mut cursor = Cursor::new(body);
        Ok(Self { offset: cursor.u64()?, file: utf8(cursor.rest(), "the next file's name")? })
    }
}
