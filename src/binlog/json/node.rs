//! Navigation in a binary document, without copying it.

use crate::binlog::{Cursor, Parsed, malformed};

/// A value's type, and bytes that begin with the value.
#[derive(Debug, Clone, Copy)]
pub struct Node<'a> {
    pub kind: u8,
    pub bytes: &'a [u8],
}

pub const SMALL_OBJECT: u8 = 0;
pub const LARGE_OBJECT: u8 = 1;
pub const SMALL_ARRAY: u8 = 2;
pub const LARGE_ARRAY: u8 = 3;
pub const LITERAL: u8 = 4;

/// A count or an offset, of 2 or 4 bytes.
#[inline(always)]
fn number(cursor: &mut Cursor<'_>, width: usize) -> Parsed<u64> {
    if width == 2 { cursor.u16().map(u64::from) } else { cursor.u32().map(u64::from) }
}

impl<'a> Node<'a> {
    /// An empty document is JSON null.
    pub fn root(document: &'a [u8]) -> Self {
        document.split_first().map_or(Self { kind: LITERAL, bytes: &[0] }, |(&kind, bytes)| Self { kind, bytes })
    }

    /// `None` for a scalar.
    pub fn container(self) -> Parsed<Option<Container<'a>>> {
        (self.kind <= LARGE_ARRAY).then(|| Container::open(self.kind, self.bytes)).transpose()
    }
}

pub struct Container<'a> {
    pub is_object: bool,
    pub count: usize,
    /// Of counts and offsets: 2 bytes, or 4 in a large container.
    width: usize,
    /// The entries that are still to come.
    keys: Cursor<'a>,
    values: Cursor<'a>,
    bytes: &'a [u8],
}

impl<'a> Container<'a> {
    #[inline(always)]
    pub fn open(kind: u8, bytes: &'a [u8]) -> Parsed<Self> {
        let width = if matches!(kind, SMALL_OBJECT | SMALL_ARRAY) { 2 } else { 4 };
        let mut cursor = Cursor::new(bytes);
        let count = number(&mut cursor, width)? as usize;
        let size = number(&mut cursor, width)? as usize;
        let is_object = matches!(kind, SMALL_OBJECT | LARGE_OBJECT);
        let keys = Cursor::new(cursor.take(if is_object { count * (width + 2) } else { 0 })?);
        let values = Cursor::new(cursor.take(count * (width + 1))?);
        Ok(Self { is_object, count, width, keys, values, bytes: Cursor::new(bytes).take(size)? })
    }

    #[inline(always)]
    fn bytes_from(&self, offset: u64) -> Parsed<&'a [u8]> {
        self.bytes.get(offset as usize..).ok_or_else(|| malformed("a JSON offset points outside its document"))
    }

    #[inline(always)]
    fn member(&mut self) -> Parsed<(&'a [u8], Node<'a>)> {
        let mut key: &[u8] = &[];
        if self.is_object {
            let mut entry = Cursor::new(self.keys.take(self.width + 2)?);
            key = Cursor::new(self.bytes_from(number(&mut entry, self.width)?)?).take(entry.u16()?.into())?;
        }
        let mut entry = Cursor::new(self.values.take(self.width + 1)?);
        let kind = entry.u8()?;
        let is_inlined = matches!(kind, 4..=6) || (matches!(kind, 7 | 8) && self.width == 4);
        let bytes = if is_inlined { entry.rest() } else { self.bytes_from(number(&mut entry, self.width)?)? };
        Ok((key, Node { kind, bytes }))
    }
}

impl<'a> Iterator for Container<'a> {
    /// The key, which is empty in an array, and the value.
    type Item = Parsed<(&'a [u8], Node<'a>)>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        if self.values.is_empty() { None } else { Some(self.member()) }
    }
}
