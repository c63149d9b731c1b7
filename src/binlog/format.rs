//! FORMAT_DESCRIPTION_EVENT: how the rest of a file is written.

use super::json::OpaqueStrings;
use super::{Cursor, Event, EventType, Header, Parsed, malformed};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Default)]
pub enum Flavor {
    #[default]
    MySql,
    MariaDb,
}

impl Flavor {
    pub fn of_version(version: &str) -> Self {
        if version.to_ascii_lowercase().contains("mariadb") { Self::MariaDb } else { Self::MySql }
    }
}

/// What a table map's bytes do not tell about themselves, and only the server's release does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct MapDialect {
    pub flavor: Flavor,
    pub year_has_sign_bit: bool,
    /// The columns behind functional indexes are in the map, and in no row.
    pub has_index_columns: bool,
    pub json_strings: OpaqueStrings,
}

impl MapDialect {
    const FIRST_MYSQL_WITH_YEAR_BIT: [u32; 3] = [8, 0, 22];
    const FIRST_MYSQL_WITHOUT_INDEX_COLUMNS: [u32; 3] = [8, 0, 18];

    /// That of today's releases.
    pub fn of(flavor: Flavor) -> Self {
        Self { flavor, year_has_sign_bit: true, has_index_columns: false, json_strings: OpaqueStrings::AsText }
    }

    fn of_release(flavor: Flavor, number: &[u32]) -> Self {
        let is_before = |release: [u32; 3]| flavor == Flavor::MySql && number < release.as_slice();
        Self {
            flavor,
            year_has_sign_bit: !is_before(Self::FIRST_MYSQL_WITH_YEAR_BIT),
            has_index_columns: is_before(Self::FIRST_MYSQL_WITHOUT_INDEX_COLUMNS),
            json_strings: if is_before([8, 0, 0]) { OpaqueStrings::AsBase64 } else { OpaqueStrings::AsText },
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Format {
    pub dialect: MapDialect,
    pub has_checksums: bool,
    /// 6 bytes, or 4 before MySQL 5.1.4.
    pub table_id_size: usize,
}

impl Default for Format {
    fn default() -> Self {
        Self { dialect: MapDialect::of(Flavor::MySql), has_checksums: false, table_id_size: 6 }
    }
}

impl Format {
    /// Takes the whole body: only the version inside says whether it ends in a checksum.
    pub fn parse(header: &Header, body: &[u8]) -> Parsed<Self> {
        let mut cursor = Cursor::new(body);
        let log_version = cursor.u16()?;
        let server = String::from_utf8_lossy(cursor.take(50)?);
        let _created = cursor.u32()?;
        if log_version != 4 || usize::from(cursor.u8()?) != Header::SIZE {
            return Err(malformed("it is not of log version 4, which MySQL 5.0 and later write"));
        }
        let flavor = Flavor::of_version(&server);
        let number: Vec<u32> = server.split(|c: char| !c.is_ascii_digit()).map_while(|n| n.parse().ok()).collect();
        let first_with_checksums = if flavor == Flavor::MariaDb { [5, 3, 0] } else { [5, 6, 1] };
        let verified = Event::checked_body(&header.as_summed(body)).map(drop);
        // A damaged version string must not turn verification off, so a sum that fits counts too.
        let has_footer = *number >= *first_with_checksums.as_slice() || verified.is_ok();
        if number.len() < 3 || number[0] < 5 {
            return Err(malformed("it names no server version from 5.0 on"));
        }
        let has_checksums = match has_footer.then(|| body[body.len() - 5]) {
            None | Some(0 | 255) => false,
            Some(1) => verified.map(|()| true)?,
            Some(other) => return Err(malformed(format!("checksum algorithm {other} is unknown"))),
        };
        let map_post_header = cursor.rest().get(usize::from(EventType::TABLE_MAP.0) - 1);
        let table_id_size = if map_post_header == Some(&6) { 4 } else { 6 };
        Ok(Self { dialect: MapDialect::of_release(flavor, &number), has_checksums, table_id_size })
    }
}
