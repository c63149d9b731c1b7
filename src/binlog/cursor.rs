//! Bounds-checked reads of the log's integer and string encodings.

use super::{Malformed, Parsed, malformed};

#[derive(Debug, Clone)]
pub struct Cursor<'a>(&'a [u8]);

#[cold]
fn too_short(wanted: usize, left: usize) -> Malformed {
    malformed(format!("a field of {wanted} bytes begins {left} bytes before the end"))
}

#[cold]
fn not_packed(first: u8) -> Malformed {
    malformed(format!("{first:#x} does not begin a packed integer"))
}

/// Up to eight bytes, least significant first.
#[inline(always)]
pub fn little_endian(bytes: &[u8]) -> u64 {
    // The parts may overlap, where they agree.
    if let (Some(first), Some(last)) = (bytes.first_chunk(), bytes.last_chunk()) {
        let last = u64::from(u32::from_le_bytes(*last)).wrapping_shl(8 * (bytes.len() as u32 - 4));
        return u64::from(u32::from_le_bytes(*first)) | last;
    }
    match *bytes {
        [a] => a.into(),
        [a, b] => u16::from_le_bytes([a, b]).into(),
        [a, b, c] => u32::from_le_bytes([a, b, c, 0]).into(),
        _ => 0,
    }
}

/// Up to eight bytes, most significant first.
#[inline(always)]
pub fn big_endian(bytes: &[u8]) -> u64 {
    // The first four and the last four may overlap, where they agree.
    match (bytes.first_chunk(), bytes.last_chunk()) {
        (Some(first), Some(last)) if bytes.len() <= 8 => {
            u64::from(u32::from_be_bytes(*first)) << (8 * (bytes.len() - 4)) | u64::from(u32::from_be_bytes(*last))
        }
        _ => bytes.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)),
    }
}

impl<'a> Cursor<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub fn rest(&self) -> &'a [u8] {
        self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline(always)]
    pub fn take(&mut self, count: usize) -> Parsed<&'a [u8]> {
        let (taken, rest) = self.0.split_at_checked(count).ok_or_else(|| too_short(count, self.0.len()))?;
        self.0 = rest;
        Ok(taken)
    }

    #[inline(always)]
    pub fn array<const N: usize>(&mut self) -> Parsed<[u8; N]> {
        let (taken, rest) = self.0.split_first_chunk().ok_or_else(|| too_short(N, self.0.len()))?;
        self.0 = rest;
        Ok(*taken)
    }

    #[inline(always)]
    pub fn u8(&mut self) -> Parsed<u8> {
        self.array().map(u8::from_le_bytes)
    }

    #[inline(always)]
    pub fn u16(&mut self) -> Parsed<u16> {
        self.array().map(u16::from_le_bytes)
    }

    #[inline(always)]
    pub fn u32(&mut self) -> Parsed<u32> {
        self.array().map(u32::from_le_bytes)
    }

    #[inline(always)]
    pub fn u64(&mut self) -> Parsed<u64> {
        self.array().map(u64::from_le_bytes)
    }

    #[inline(always)]
    pub fn uint(&mut self, width: usize) -> Parsed<u64> {
        self.take(width).map(little_endian)
    }

    /// The client protocol's length-encoded integer.
    #[inline(always)]
    pub fn packed(&mut self) -> Parsed<u64> {
        match self.u8()? {
            small @ ..=250 => Ok(small.into()),
            252 => self.u16().map(u64::from),
            253 => self.uint(3),
            254 => self.u64(),
            other => Err(not_packed(other)),
        }
    }

    #[inline(always)]
    pub fn packed_size(&mut self) -> Parsed<usize> {
        self.packed().map(|size| usize::try_from(size).unwrap_or(usize::MAX))
    }

    #[inline(always)]
    pub fn packed_bytes(&mut self) -> Parsed<&'a [u8]> {
        let size = self.packed_size()?;
        self.take(size)
    }

    /// Bytes after a length of `width` bytes.
    #[inline(always)]
    pub fn prefixed(&mut self, width: usize) -> Parsed<&'a [u8]> {
        let size = self.uint(width)?;
        self.take(size as usize)
    }

    /// MySQL 8.3's variable-length integer: the first byte's trailing ones count the bytes that follow.
    pub fn varint(&mut self) -> Parsed<u64> {
        let first = self.u8()?;
        match first.trailing_ones() {
            8 => self.u64(),
            more => Ok(self.uint(more as usize)? << (7 - more) | u64::from(first) >> (more + 1)),
        }
    }

    /// Reads items until the bytes run out.
    pub fn repeat<T>(mut self, mut item: impl FnMut(&mut Self) -> Parsed<T>) -> Parsed<Vec<T>> {
        let mut items = Vec::new();
        while !self.is_empty() {
            items.push(item(&mut self)?);
        }
        Ok(items)
    }
}

pub fn utf8<'a>(bytes: &'a [u8], what: &str) -> Parsed<&'a str> {
    str::from_utf8(bytes).map_err(|_| malformed(format!("{what} is not UTF-8")))
}
