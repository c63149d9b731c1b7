//! The small files that users write: configurations, secrets and certificates.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use twox_hash::XxHash3_128;

use crate::error::{Error, Kind, Result};

/// Four times what a Kubernetes ConfigMap holds.
const MAX_MIB: usize = 4;

fn unreadable(path: &Path, why: impl std::fmt::Display) -> Error {
    Kind::Usage.error(format!("cannot read {}", path.display())).cause(why)
}

pub fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take((MAX_MIB << 20) as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| unreadable(path, error).fix("check the path and its permissions"))?;
    if bytes.len() > MAX_MIB << 20 {
        let fix = "check that it is the right file; patterns can stand for long lists of names";
        return Err(unreadable(path, format!("it is larger than the limit of {MAX_MIB} MiB")).fix(fix));
    }
    Ok(bytes)
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark.
pub fn read_text(path: &Path) -> Result<String> {
    let bytes = read_bytes(path)?;
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16(&units).map_err(|_| unreadable(path, "it is not valid UTF-16"))
    };
    let text = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8(bytes.clone()).map_err(|error| {
            let line = 1 + bytes[..error.utf8_error().valid_up_to()].iter().filter(|&&byte| byte == b'\n').count();
            unreadable(path, format!("line {line} is not valid UTF-8"))
        }),
    };
    text.map(|text| text.trim_start_matches('\u{feff}').to_owned()).map_err(|error| error.fix("save the file as UTF-8"))
}

/// Tells whether any of these contents has changed. `None` if there are none.
pub fn digest(parts: impl Iterator<Item = Vec<u8>>) -> Option<u64> {
    parts.fold(None, |earlier, content| Some(XxHash3_128::oneshot_with_seed(earlier.unwrap_or(0), &content) as u64))
}

/// For `digest`. A pipe can be read only once, and so counts as empty.
pub fn contents(path: &Path) -> Vec<u8> {
    if path.is_file() { read_bytes(path).unwrap_or_default() } else { Vec::new() }
}
