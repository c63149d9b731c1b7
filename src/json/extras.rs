//! The records of the opt-in topics. `avro::extras` has their schemas.

use super::envelope::SourceBlock;
use super::text::{write_long, write_name, write_optional_long, write_string};

pub fn write_key(field: &str, key: &str, out: &mut Vec<u8>) {
    out.push(b'{');
    write_name(field, 0, out);
    write_string(key.as_bytes(), out);
    out.push(b'}');
}

/// BEGIN if there are no `counts` of events per table, else END.
pub fn write_transaction(id: &str, counts: Option<&[(String, u64)]>, commit_micros: i64, out: &mut Vec<u8>) {
    out.extend_from_slice(if counts.is_some() { br#"{"status":"END","id":"# } else { br#"{"status":"BEGIN","id":"# });
    write_string(id.as_bytes(), out);
    out.extend_from_slice(br#","event_count":"#);
    write_optional_long(counts.map(|counts| counts.iter().map(|(_, count)| *count as i64).sum()), out);
    out.extend_from_slice(br#","data_collections":"#);
    match counts {
        Some(counts) => write_counts(counts, out),
        None => out.extend_from_slice(b"null"),
    }
    out.extend_from_slice(br#","ts_ms":"#);
    write_long(commit_micros / 1000, out);
    out.push(b'}');
}

fn write_counts(counts: &[(String, u64)], out: &mut Vec<u8>) {
    out.push(b'[');
    for (place, (table, count)) in counts.iter().enumerate() {
        out.extend((place > 0).then_some(b','));
        out.extend_from_slice(br#"{"data_collection":"#);
        write_string(table.as_bytes(), out);
        out.extend_from_slice(br#","event_count":"#);
        write_long(*count as i64, out);
        out.push(b'}');
    }
    out.push(b']');
}

pub fn write_heartbeat(now_micros: i64, out: &mut Vec<u8>) {
    out.extend_from_slice(br#"{"ts_ms":"#);
    write_long(now_micros / 1000, out);
    out.push(b'}');
}

pub fn write_ddl(source: &SourceBlock, database: &str, statement: &str, out: &mut Vec<u8>) {
    out.extend_from_slice(br#"{"source":"#);
    source.write(0, out);
    out.extend_from_slice(br#","databaseName":"#);
    write_string(database.as_bytes(), out);
    out.extend_from_slice(br#","ddl":"#);
    write_string(statement.as_bytes(), out);
    out.push(b'}');
}
