//! Navigation in a binary document, without copying it.

use crate::binlog::{Cursor, Parsed, malformed};

/// A value's type, and bytes that begin with the value.
#[derive(Debug, Clone, Copy)]
pub struct Node<'a> {
    pub kind: u8,
    pub bytes: &'a [u8],
}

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

    #[inline(always)]
    pub fn is_container(self) -> bool {
        self.kind <= 3
    }

    /// `None` for a scalar.
    #[inline(always)]
    pub fn container(self) -> Parsed<Option<Container<'a>>> {
        if !self.is_container() {
            return Ok(None);
        }
        let width = if self.kind & 1 == 0 { 2 } else { 4 };
        let mut cursor = Cursor::new(self.bytes);
        let count = number(&mut cursor, width)? as usize;
        let size = number(&mut cursor, width)? as usize;
        let is_object = self.kind < 2;
        let keys = cursor.take(if is_object { count * (width + 2) } else { 0 })?;
        let values = cursor.take(count * (width + 1))?;
        Ok(Some(Container { is_object, count, width, keys, values, bytes: Cursor::new(self.bytes).take(size)? }))
    }
}

pub struct Container<'a> {
    pub is_object: bool,
    pub count: usize,
    /// Of counts and offsets: 2 bytes, or 4 in a large container.
    width: usize,
    keys: &'a [u8],
    values: &'a [u8],
    bytes: &'a [u8],
}

impl<'a> Container<'a> {
    fn bytes_from(&self, offset: u64) -> Parsed<&'a [u8]> {
        self.bytes.get(offset as usize..).ok_or_else(|| malformed("a JSON offset points outside its document"))
    }

    /// The key, which is empty in an array, and the value. `index` is below `count`.
    #[inline(always)]
    pub fn member(&self, index: usize) -> Parsed<(&'a [u8], Node<'a>)> {
        let mut key: &[u8] = &[];
        if self.is_object {
            let mut entry = Cursor::new(&self.keys[index * (self.width + 2)..]);
            key = Cursor::new(self.bytes_from(number(&mut entry, self.width)?)?).take(entry.u16()?.into())?;
        }
        let mut entry = Cursor::new(&self.values[index * (self.width + 1)..]);
        let kind = entry.u8()?;
        let is_inlined = matches!(kind, 4..=6) || (matches!(kind, 7 | 8) && self.width == 4);
        let bytes =
            if is_inlined { entry.take(self.width)? } else { self.bytes_from(number(&mut entry, self.width)?)? };
        Ok((key, Node { kind, bytes }))
    }
}
