//! Everything in an envelope after `before` and `after`.

use super::text::{write_long, write_optional_long, write_optional_string, write_string};
use crate::avro::{Op, Origin, TransactionBlock, connector_type};

/// The `source` object and the envelope's times, written once for all the rows of an event.
#[derive(Debug, Default)]
pub struct SourceBlock {
    before_row: Vec<u8>,
    after_row: Vec<u8>,
    processed_at: Vec<u8>,
}

impl SourceBlock {
    pub fn set(&mut self, origin: &Origin<'_>, database: &str, table: Option<&str>, now_micros: i64) {
        let out = &mut self.before_row;
        out.clear();
        out.extend_from_slice(concat!(r#"{"version":""#, env!("CARGO_PKG_VERSION"), r#"","connector":""#).as_bytes());
        out.extend_from_slice(connector_type(origin.flavor).as_bytes());
        out.extend_from_slice(br#"","name":"#);
        write_string(origin.connector.as_bytes(), out);
        out.extend_from_slice(br#","ts_ms":"#);
        write_long(origin.commit_micros / 1000, out);
        out.extend_from_slice(if origin.is_snapshot { br#","snapshot":"true""# } else { br#","snapshot":"false""# });
        out.extend_from_slice(br#","db":"#);
        write_string(database.as_bytes(), out);
        out.extend_from_slice(br#","sequence":null,"ts_us":"#);
        write_long(origin.commit_micros, out);
        out.extend_from_slice(br#","ts_ns":"#);
        write_optional_long(origin.commit_micros.checked_mul(1000), out);
        out.extend_from_slice(br#","table":"#);
        write_optional_string(table, out);
        out.extend_from_slice(br#","server_id":"#);
        write_long(origin.server_id.into(), out);
        out.extend_from_slice(br#","gtid":"#);
        write_optional_string(origin.gtid, out);
        out.extend_from_slice(br#","file":"#);
        write_string(origin.file.as_bytes(), out);
        out.extend_from_slice(br#","pos":"#);
        write_long(origin.offset as i64, out);
        out.extend_from_slice(br#","row":"#);

        let out = &mut self.after_row;
        out.clear();
        out.extend_from_slice(br#","thread":"#);
        write_optional_long(origin.thread.map(i64::from), out);
        out.extend_from_slice(br#","query":null}"#);

        let out = &mut self.processed_at;
        out.clear();
        let times =
            [(br#","ts_ms":"#, now_micros / 1000), (br#","ts_us":"#, now_micros), (br#","ts_ns":"#, now_micros * 1000)];
        for (name, time) in times {
            out.extend_from_slice(name);
            write_long(time, out);
        }
        out.push(b'}');
    }

    #[inline]
    pub fn write(&self, row: u32, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.before_row);
        write_long(row.into(), out);
        out.extend_from_slice(&self.after_row);
    }

    #[inline]
    pub fn finish_envelope(&self, row: u32, transaction: Option<TransactionBlock<'_>>, op: Op, out: &mut Vec<u8>) {
        out.extend_from_slice(br#","source":"#);
        self.write(row, out);
        match transaction {
            Some(block) => {
                out.extend_from_slice(br#","transaction":{"id":"#);
                write_string(block.id.as_bytes(), out);
                out.extend_from_slice(br#","total_order":"#);
                write_long(block.total_order as i64, out);
                out.extend_from_slice(br#","data_collection_order":"#);
                write_long(block.table_order as i64, out);
                out.extend_from_slice(br#"},"op":""#);
            }
            None => out.extend_from_slice(br#","transaction":null,"op":""#),
        }
        out.extend_from_slice(&[op.code().as_bytes()[0], b'"']);
        out.extend_from_slice(&self.processed_at);
    }
}
