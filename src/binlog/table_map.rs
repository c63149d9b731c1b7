//! TABLE_MAP_EVENT: a table as it was when a statement changed it.

use super::cursor::utf8;
use super::{Cursor, Format, Layout, MapDialect, Parsed, malformed};

/// Twice what either server allows, for the hidden columns that they add.
const MAX_COLUMNS: usize = 8192;

/// Names a map for one statement only: servers reuse and renew ids freely.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct TableId(pub u64);

impl TableId {
    /// Splits the body of a map or of a rows event into its id, its flags and the rest.
    #[inline(always)]
    pub fn split<'a>(body: &'a [u8], format: &Format) -> Parsed<(Self, u16, &'a [u8])> {
        let mut cursor = Cursor::new(body);
        Ok((Self(cursor.uint(format.table_id_size)?), cursor.u16()?, cursor.rest()))
    }
}

/// One column. Each `Option` is `None` where the map's level of metadata leaves it out.
#[derive(Debug, Clone, PartialEq)]
pub struct MappedColumn<'a> {
    pub type_code: u8,
    pub metadata: &'a [u8],
    pub layout: Layout,
    pub nullable: bool,
    pub unsigned: Option<bool>,
    pub collation: Option<u64>,
    pub name: Option<&'a str>,
    /// In the column's character set.
    pub labels: Option<Vec<&'a [u8]>>,
    pub geometry_type: Option<u64>,
    pub visible: Option<bool>,
    pub dimensions: Option<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct KeyPart {
    pub column: usize,
    /// In characters; 0 is the whole column.
    pub prefix: u64,
}

#[derive(Debug, Clone, PartialEq)]
pub struct TableMap<'a> {
    pub database: &'a str,
    pub table: &'a str,
    pub columns: Vec<MappedColumn<'a>>,
    pub primary_key: Vec<KeyPart>,
    /// The types of the optional fields, in the order written.
    pub optional_fields: Vec<u8>,
}

fn read_names<'a>(cursor: &mut Cursor<'a>) -> Parsed<(&'a str, &'a str)> {
    let mut name = || {
        let name = utf8(cursor.packed_bytes()?, "a database or table name")?;
        cursor.u8().map(|_terminator| name)
    };
    Ok((name()?, name()?))
}

impl<'a> TableMap<'a> {
    /// The database and table alone, which is all that an uncaptured table needs.
    pub fn names(description: &'a [u8]) -> Parsed<(&'a str, &'a str)> {
        read_names(&mut Cursor::new(description))
    }

    /// The bytes that hold those two names.
    #[inline]
    pub fn name_bytes(description: &[u8]) -> Parsed<&[u8]> {
        let mut cursor = Cursor::new(description);
        let _database = cursor.packed_bytes()?;
        let _terminator = cursor.u8()?;
        let _table = cursor.packed_bytes()?;
        Ok(&description[..description.len() - cursor.rest().len()])
    }

    /// Parses what follows the id and flags. Those bytes are the map's identity.
    pub fn parse(description: &'a [u8], dialect: MapDialect) -> Parsed<Self> {
        let mut cursor = Cursor::new(description);
        let (database, table) = read_names(&mut cursor)?;
        let type_codes = cursor.packed_bytes()?;
        if !(1..=MAX_COLUMNS).contains(&type_codes.len()) {
            return Err(malformed(format!("it has {} columns, and tables have 1 to {MAX_COLUMNS}", type_codes.len())));
        }
        let mut metadata = Cursor::new(cursor.packed_bytes()?);
        let nullable = cursor.take(type_codes.len().div_ceil(8))?;
        let mut columns = Vec::with_capacity(type_codes.len());
        for (index, &type_code) in type_codes.iter().enumerate() {
            let from = metadata.rest();
            let mut layout = Layout::parse(type_code, &mut metadata)?;
            if let Layout::Json { strings, .. } = &mut layout {
                *strings = dialect.json_strings;
            }
            columns.push(MappedColumn {
                type_code,
                metadata: &from[..from.len() - metadata.rest().len()],
                layout,
                nullable: nullable[index / 8] >> (index % 8) & 1 == 1,
                unsigned: None,
                collation: None,
                name: None,
                labels: None,
                geometry_type: None,
                visible: None,
                dimensions: None,
            });
        }
        if !metadata.is_empty() {
            return Err(malformed("it has more column metadata than its types need"));
        }
        let mut map = Self { database, table, columns, primary_key: Vec::new(), optional_fields: Vec::new() };
        while !cursor.is_empty() {
            let field = cursor.u8()?;
            if map.optional_fields.contains(&field) {
                return Err(malformed(format!("optional field {field} appears twice")));
            }
            map.read_optional(field, Cursor::new(cursor.packed_bytes()?), dialect)
                .map_err(|why| malformed(format!("in {}: {why}", Self::optional_field_name(field))))?;
            map.optional_fields.push(field);
        }
        Ok(map)
    }

    pub fn optional_field_name(field: u8) -> &'static str {
        match field {
            1 => "SIGNEDNESS",
            2 => "DEFAULT_CHARSET",
            3 => "COLUMN_CHARSET",
            4 => "COLUMN_NAME",
            5 => "SET_STR_VALUE",
            6 => "ENUM_STR_VALUE",
            7 => "GEOMETRY_TYPE",
            8 => "SIMPLE_PRIMARY_KEY",
            9 => "PRIMARY_KEY_WITH_PREFIX",
            10 => "ENUM_AND_SET_DEFAULT_CHARSET",
            11 => "ENUM_AND_SET_COLUMN_CHARSET",
            12 => "COLUMN_VISIBILITY",
            13 => "VECTOR_DIMENSIONALITY",
            _ => "an unknown field",
        }
    }

    fn read_optional(&mut self, field: u8, value: Cursor<'a>, dialect: MapDialect) -> Parsed<()> {
        // Each list has an entry for some kinds of column only.
        let counts = |layout: Layout| match field {
            1 if layout == Layout::Year => dialect.year_has_sign_bit,
            1 => layout.has_sign_bit(),
            2 | 3 => layout.has_collation(dialect.flavor),
            5 => matches!(layout, Layout::Set { .. }),
            6 => matches!(layout, Layout::Enum { .. }),
            7 => matches!(layout, Layout::Geometry { .. }),
            10 | 11 => matches!(layout, Layout::Enum { .. } | Layout::Set { .. }),
            13 => matches!(layout, Layout::Vector { .. }),
            _ => true,
        };
        let mut columns: Vec<_> = self.columns.iter_mut().filter(|column| counts(column.layout)).collect();
        let count = columns.len();
        let columns = &mut columns;
        match field {
            1 => assign(columns, bits(value, count)?, |column| &mut column.unsigned),
            2 | 10 => assign(columns, default_and_exceptions(value, count)?, |column| &mut column.collation),
            3 | 11 => assign(columns, value.repeat(Cursor::packed)?, |column| &mut column.collation),
            4 => {
                let names = value.repeat(|cursor| utf8(cursor.packed_bytes()?, "a column name"))?;
                assign(columns, names, |column| &mut column.name)
            }
            5 | 6 => assign(columns, value.repeat(labels)?, |column| &mut column.labels),
            7 => assign(columns, value.repeat(Cursor::packed)?, |column| &mut column.geometry_type),
            8 | 9 => {
                self.primary_key = value.repeat(|cursor| key_part(cursor, field == 9, count))?;
                if self.primary_key.len() > count { Err(malformed("more key parts than columns")) } else { Ok(()) }
            }
            12 => assign(columns, bits(value, count)?, |column| &mut column.visible),
            13 => assign(columns, value.repeat(Cursor::packed)?, |column| &mut column.dimensions),
            _ => Ok(()),
        }
    }
}

fn assign<'a, T>(
    columns: &mut [&mut MappedColumn<'a>],
    values: Vec<T>,
    attribute: impl for<'c> Fn(&'c mut MappedColumn<'a>) -> &'c mut Option<T>,
) -> Parsed<()> {
    if values.len() != columns.len() {
        return Err(malformed(format!("{} entries for {} columns", values.len(), columns.len())));
    }
    for (column, value) in columns.iter_mut().zip(values) {
        *attribute(column) = Some(value);
    }
    Ok(())
}

/// Most significant bit first, unlike the log's other bitmaps.
fn bits(value: Cursor<'_>, count: usize) -> Parsed<Vec<bool>> {
    let bytes = value.rest();
    if bytes.len() != count.div_ceil(8) {
        return Err(malformed(format!("{} bytes of bits for {count} columns", bytes.len())));
    }
    let is_set = |index: usize| bytes[index / 8] & (0x80 >> (index % 8)) != 0;
    // Servers pad with zeros, so a bit there means that this one counted other columns.
    if (count..bytes.len() * 8).any(is_set) {
        return Err(malformed(format!("more bits than its {count} columns")));
    }
    Ok((0..count).map(is_set).collect())
}

fn default_and_exceptions(mut value: Cursor<'_>, count: usize) -> Parsed<Vec<u64>> {
    let mut collations = vec![value.packed()?; count];
    while !value.is_empty() {
        let index = value.packed_size()?;
        *collations.get_mut(index).ok_or_else(|| malformed(format!("no text column {index}")))? = value.packed()?;
    }
    Ok(collations)
}

fn labels<'a>(cursor: &mut Cursor<'a>) -> Parsed<Vec<&'a [u8]>> {
    (0..cursor.packed()?).map(|_| cursor.packed_bytes()).collect()
}

fn key_part(cursor: &mut Cursor<'_>, has_prefix: bool, columns: usize) -> Parsed<KeyPart> {
    let column = cursor.packed_size()?;
    if column >= columns {
        return Err(malformed(format!("no column {column}")));
    }
    Ok(KeyPart { column, prefix: if has_prefix { cursor.packed()? } else { 0 } })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::binlog::{Event, EventType, Flavor, Header};

    const MARIADB: &str = "d4e5275a138c2700002d0000007c030000000021000000000001000474657374000274340001030001056b3cbe";
    const PERSON: &str = "32103568130100000044000000b002000000005f000000000001000c70726573656e746174696f6e000670657273\
        6f6e0002030f025802020101000203fcff00fba8d0d8";
    const MIXED_TEXT: &str = "9a29506113010000004f000000190400000000f8a80000000001000477696c6c0011746573745f7461626c65\
        5f6d61705f65760006080ffcfc1104062800020200043e01010002032d023fd26c87d5";
    const BINARIES: &str = "b15d516113010000003a0000003d0600000000f9a80000000001000477696c6c000362696e000308fe0f04fe01\
        0a000601010002013f2ba638a2";

    fn read(event: &str, flavor: Flavor) -> (Header, u64, u16, TableMap<'static>) {
        let bytes = hex::decode(event).unwrap().leak();
        let header = Header::parse(bytes).unwrap();
        assert_eq!((header.kind, header.size as usize), (EventType::TABLE_MAP, bytes.len()));
        let body = Event::checked_body(bytes).unwrap();
        let (id, flags, description) = TableId::split(body, &Format::default()).unwrap();
        (header, id.0, flags, TableMap::parse(description, MapDialect::of(flavor)).unwrap())
    }

    fn facts(map: &TableMap<'_>) -> Vec<(Layout, bool, Option<bool>, Option<u64>)> {
        map.columns.iter().map(|c| (c.layout, c.nullable, c.unsigned, c.collation)).collect()
    }

    #[test]
    fn a_map_without_optional_fields_gives_types_and_nullability() {
        let (header, id, flags, map) = read(MARIADB, Flavor::MariaDb);
        assert_eq!((header.server_id, header.end_position, id, flags), (10124, 892, 33, 1));
        assert_eq!((map.database, map.table), ("test", "t4"));
        assert_eq!(facts(&map), [(Layout::Int { bytes: 4 }, true, None, None)]);
    }

    #[test]
    fn the_published_misprint_of_that_map_fails_its_checksum() {
        let mut bytes = hex::decode(MARIADB).unwrap();
        bytes[39] = 1;
        let refusal = Event::checked_body(&bytes).unwrap_err();
        assert!(refusal.to_string().contains("0xa7275a44"), "{refusal}");
    }

    #[test]
    fn collation_ids_are_packed_integers() {
        let (header, id, _, map) = read(PERSON, Flavor::MySql);
        assert_eq!((header.server_id, header.end_position, id), (1, 688, 95));
        assert_eq!((map.database, map.table), ("presentation", "person"));
        let name = (Layout::Varchar { max_bytes: 600 }, true, None, Some(255));
        assert_eq!(facts(&map), [(Layout::Int { bytes: 4 }, false, Some(false), None), name]);
    }

    #[test]
    fn charset_exceptions_count_character_columns_only() {
        let (header, id, _, map) = read(MIXED_TEXT, Flavor::MySql);
        assert_eq!((header.end_position, id, map.table), (1049, 43256, "test_table_map_ev"));
        let expected = [
            (Layout::Int { bytes: 8 }, false, Some(false), None),
            (Layout::Varchar { max_bytes: 40 }, true, None, Some(45)),
            (Layout::Blob { prefix: 2 }, true, None, Some(45)),
            (Layout::Blob { prefix: 2 }, true, None, Some(63)),
            (Layout::Timestamp { digits: 0 }, true, None, None),
            (Layout::Float, true, Some(false), None),
        ];
        assert_eq!(facts(&map), expected);
    }

    #[test]
    fn only_the_collation_tells_binary_from_text() {
        let (header, id, _, map) = read(BINARIES, Flavor::MySql);
        assert_eq!((header.end_position, id, map.database, map.table), (1597, 43257, "will", "bin"));
        let expected = [
            (Layout::Int { bytes: 8 }, false, Some(false), None),
            (Layout::Char { max_bytes: 1 }, true, None, Some(63)),
            (Layout::Varchar { max_bytes: 10 }, true, None, Some(63)),
        ];
        assert_eq!(facts(&map), expected);
    }

    /// `(INT, YEAR, INT UNSIGNED, INT)` with these bytes of SIGNEDNESS.
    fn signs(signedness: &[u8], year_has_sign_bit: bool) -> Parsed<Vec<Option<bool>>> {
        let head = [1, b'd', 0, 1, b't', 0, 4, 3, 13, 3, 3, 0, 0, 1, signedness.len() as u8];
        let map = [&head, signedness].concat();
        let dialect = MapDialect { year_has_sign_bit, ..MapDialect::of(Flavor::MySql) };
        Ok(TableMap::parse(&map, dialect)?.columns.iter().map(|column| column.unsigned).collect())
    }

    #[test]
    fn year_has_a_sign_bit_only_on_later_servers() {
        assert_eq!(signs(&[0b0100_0000], false), Ok(vec![Some(false), None, Some(true), Some(false)]));
        assert_eq!(signs(&[0b0010_0000], true), Ok(vec![Some(false), Some(false), Some(true), Some(false)]));
    }

    #[test]
    fn sign_bits_for_more_or_fewer_columns_are_refused() {
        for signedness in [&[][..], &[0b0001_0000], &[0, 0]] {
            assert!(signs(signedness, false).is_err(), "{signedness:?}");
        }
    }

    #[test]
    fn the_oldest_servers_write_four_byte_ids() {
        let format = Format { table_id_size: 4, ..Format::default() };
        assert_eq!(TableId::split(&[7, 1, 0, 0, 1, 0, 9], &format), Ok((TableId(263), 1, &[9][..])));
    }

    #[test]
    fn a_wide_char_keeps_its_high_length_bits() {
        assert_eq!(Layout::parse(254, &mut Cursor::new(&[0xce, 0xfc])), Ok(Layout::Char { max_bytes: 1020 }));
    }
}
