//! MariaDB's compressed events and columns, and MySQL's compressed transactions.

use std::io::{self, Read};

use flate2::bufread::{DeflateDecoder, ZlibDecoder};

use super::{Cursor, MAX_EVENT_SIZE, Parsed, big_endian, malformed};

/// Appends exactly `size` bytes. The buffer grows with the data, so a false size allocates nothing.
pub fn read_claimed(source: impl Read, size: usize, into: &mut Vec<u8>) -> io::Result<()> {
    into.reserve(size.min(1 << 20));
    if source.take(size as u64).read_to_end(into)? < size {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(())
}

/// A header byte whose low bits count the bytes of the original size, that size, and the stream.
pub fn inflate(bytes: &[u8]) -> Parsed<Vec<u8>> {
    const RAW_DEFLATE: u8 = 0x08;
    let mut cursor = Cursor::new(bytes);
    let header = cursor.u8()?;
    let size = big_endian(cursor.take(usize::from(header & 0x07))?) as usize;
    if header & 0xf0 != 0x80 || size > MAX_EVENT_SIZE {
        return Err(malformed("its compressed data is of an unknown kind, or claims more than 1 GiB"));
    }
    let mut plain = Vec::new();
    let outcome = if header & RAW_DEFLATE == 0 {
        read_claimed(ZlibDecoder::new(cursor.rest()), size, &mut plain)
    } else {
        read_claimed(DeflateDecoder::new(cursor.rest()), size, &mut plain)
    };
    outcome.map(|()| plain).map_err(|error| malformed(format!("its compressed data is damaged: {error}")))
}

/// A value of a COMPRESSED column. Short ones are stored plain, after a zero byte.
pub fn inflate_column<'a>(bytes: &'a [u8], scratch: &'a mut Vec<u8>) -> Parsed<&'a [u8]> {
    match bytes {
        [] => Ok(bytes),
        [0, plain @ ..] => Ok(plain),
        _ => {
            *scratch = inflate(bytes)?;
            Ok(scratch)
        }
    }
}

/// TRANSACTION_PAYLOAD_EVENT: a transaction's events, without checksums.
#[derive(Debug)]
pub struct Payload<'a> {
    pub is_zstd: bool,
    pub plain_size: u64,
    pub data: &'a [u8],
}

impl<'a> Payload<'a> {
    /// The beginning of the body is enough.
    pub fn parse(body: &'a [u8]) -> Parsed<Self> {
        let mut cursor = Cursor::new(body);
        let mut algorithm = None;
        let mut stored_size = None;
        let mut plain_size = None;
        while let field @ 1.. = cursor.packed()? {
            let mut value = Cursor::new(cursor.packed_bytes()?);
            match field {
                1 => stored_size = Some(value.packed()?),
                2 => algorithm = Some(value.packed()?),
                3 => plain_size = Some(value.packed()?),
                _ => {}
            }
        }
        // MySQL leaves out the second size where it is the same.
        let (is_zstd, plain_size) = match (algorithm, stored_size, plain_size) {
            (Some(0), _, Some(size)) => (true, size),
            (Some(255), Some(size), _) => (false, size),
            _ => return Err(malformed("its compression algorithm is unknown, or its size is missing")),
        };
        Ok(Self { is_zstd, plain_size, data: cursor.rest() })
    }
}
