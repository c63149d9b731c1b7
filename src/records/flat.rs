//! What a flat record has beside its row.

use crate::avro::{Binary, Circumstances, DELETED, Notation, Op, Scalar};
use crate::json::{RowWriter, Style};
use crate::maps::Flat;
use crate::sink::Header;

fn write_scalar(notation: &impl Notation, value: Option<Scalar<'_>>, out: &mut Vec<u8>) {
    let Some(value) = value else { return notation.null(out) };
    notation.branch(true, out);
    match value {
        Scalar::Long(number) => notation.long(number, out),
        Scalar::Text(text) => notation.text(text.as_bytes(), out),
    }
}

/// Adds the fields to the row that ends `out`. `style` is `None` under Avro.
pub fn add_fields(flat: &Flat, circumstances: &Circumstances<'_>, style: Option<Style>, out: &mut Vec<u8>) {
    let mut add = |name: &str, value| match style {
        Some(style) => RowWriter::append(name, out, |out| write_scalar(&style, value, out)),
        None => write_scalar(&Binary, value, out),
    };
    if flat.deletes.are_rewritten() {
        add(DELETED, Some(Scalar::Text(if circumstances.op == Op::Delete { "true" } else { "false" })));
    }
    for field in &flat.fields {
        add(&field.name, field.metadata.value(circumstances));
    }
}

pub fn add_headers(flat: &Flat, circumstances: &Circumstances<'_>, headers: &mut Vec<Header>) {
    for (name, metadata) in &flat.headers {
        let value = metadata.value(circumstances).map(|value| match value {
            Scalar::Long(number) => number.to_string().into_bytes(),
            Scalar::Text(text) => text.into(),
        });
        headers.push(Header { name: name.clone(), value });
    }
}
