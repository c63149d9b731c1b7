//! Debezium's stored offset as a start position.

use std::path::Path;

use serde_json::Value as Json;

use crate::config::{Start, read_bytes, read_text};
use crate::error::{Kind, Result};

const JAVA_SERIALIZATION: &[u8] = b"\xac\xed";

/// A standalone worker's file is a serialised Java map of byte arrays. Each is JSON, after its length.
fn arrays_in(mut bytes: &[u8]) -> Vec<Json> {
    let mut found = Vec::new();
    while let Some((length, rest)) = bytes.split_first_chunk() {
        let array =
            rest.split_at_checked(u32::from_be_bytes(*length) as usize).filter(|_| matches!(rest, [b'{' | b'[', ..]));
        match array.and_then(|(array, rest)| Some((serde_json::from_slice::<Json>(array).ok()?, rest))) {
            Some((json, rest)) => {
                found.push(json);
                bytes = rest;
            }
            None => bytes = &bytes[1..],
        }
    }
    found
}

fn find_offset(path: &Path, server: &str) -> Result<Option<Json>> {
    if let Some(bytes) = read_bytes(path).ok().filter(|bytes| bytes.starts_with(JAVA_SERIALIZATION)) {
        let arrays = arrays_in(&bytes);
        let is_ours = |key: &Json| key.get("payload").unwrap_or(key)[1]["server"] == server;
        return Ok(arrays.windows(2).find(|pair| is_ours(&pair[0])).map(|pair| pair[1].clone()));
    }
    let json: Json = serde_json::from_str(&read_text(path)?).unwrap_or_default();
    Ok(match json["offsets"].as_array() {
        Some(entries) => {
            entries.iter().find(|entry| entry["partition"]["server"] == server).map(|entry| entry["offset"].clone())
        }
        None => Some(json),
    })
}

/// `None` if Debezium had not finished its snapshot.
pub fn start(path: &Path, server: &str) -> Result<Option<String>> {
    let offset = find_offset(path, server)?.unwrap_or_default();
    let by_file =
        offset["file"].as_str().zip(offset["pos"].as_u64()).map(|(file, position)| format!("{file}:{position}"));
    let start =
        offset["gtids"].as_str().filter(|gtids| !gtids.is_empty()).map(|gtids| gtids.replace('\n', "")).or(by_file);
    let start = start.filter(|start| start.parse::<Start>().is_ok()).ok_or_else(|| {
        let fix = "stop the connector, and save the answer of GET /connectors/NAME/offsets as it is";
        Kind::Usage.error(format!("{} holds no offset for {server}", path.display())).fix(fix)
    })?;
    let is_in_snapshot =
        offset.get("snapshot").is_some_and(|kind| *kind != false && kind != "false" && kind != "INCREMENTAL");
    if is_in_snapshot && offset["snapshot_completed"] != true {
        return Ok(None);
    }
    Ok(Some(start))
}
