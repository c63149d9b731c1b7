//! A row or a key as a JSON object.

use super::text::write_name;
use super::values::Style;
use crate::avro::{Geometry, Notation, Record};
use crate::binlog::Decimal;
use crate::binlog::words::append_first;

/// Most names fit.
const SHORT_NAME: usize = 32;

/// What precedes a member's value.
#[derive(Clone)]
enum Name {
    Short([u8; SHORT_NAME], usize),
    Long(Vec<u8>),
}

#[derive(Clone)]
pub struct RowWriter {
    style: Style,
    names: Vec<Name>,
}

impl Name {
    fn new(place: usize, name: &str) -> Self {
        let mut text = Vec::new();
        write_name(name, place, &mut text);
        let mut short = [0; SHORT_NAME];
        match short.get_mut(..text.len()) {
            Some(start) => start.copy_from_slice(&text),
            None => return Self::Long(text),
        }
        Self::Short(short, text.len())
    }
}

impl RowWriter {
    pub fn new(record: &Record, style: Style) -> Self {
        let columns = record.published_fields().iter().map(|field| &field.name);
        let names = columns.chain(record.tag().map(|tag| &tag.field));
        Self { style, names: names.enumerate().map(|(place, name)| Name::new(place, name)).collect() }
    }

    pub fn style(&self) -> Style {
        self.style
    }

    /// Adds a member to the object that ends `out`.
    pub fn append(name: &str, out: &mut Vec<u8>, write_value: impl FnOnce(&mut Vec<u8>)) {
        out.pop();
        let is_first = out.last() == Some(&b'{');
        write_name(name, usize::from(!is_first), out);
        write_value(out);
        out.push(b'}');
    }
}

impl Notation for RowWriter {
    #[inline(always)]
    fn field(&self, place: usize, out: &mut Vec<u8>) {
        match &self.names[place] {
            Name::Short(text, size) => append_first(text, *size, out),
            Name::Long(text) => out.extend_from_slice(text),
        }
    }

    #[inline(always)]
    fn null(&self, out: &mut Vec<u8>) {
        self.style.null(out);
    }

    fn boolean(&self, value: bool, out: &mut Vec<u8>) {
        self.style.boolean(value, out);
    }

    #[inline(always)]
    fn long(&self, value: i64, out: &mut Vec<u8>) {
        self.style.long(value, out);
    }

    fn float(&self, value: f32, out: &mut Vec<u8>) {
        self.style.float(value, out);
    }

    fn double(&self, value: f64, out: &mut Vec<u8>) {
        self.style.double(value, out);
    }

    fn decimal(&self, value: &Decimal, out: &mut Vec<u8>) {
        self.style.decimal(value, out);
    }

    #[inline(always)]
    fn text(&self, utf8: &[u8], out: &mut Vec<u8>) {
        self.style.text(utf8, out);
    }

    fn bytes(&self, value: &[u8], out: &mut Vec<u8>) {
        self.style.bytes(value, out);
    }

    fn geometry(&self, value: &Geometry<'_>, out: &mut Vec<u8>) {
        self.style.geometry(value, out);
    }

    fn floats(&self, value: &[u8], out: &mut Vec<u8>) {
        self.style.floats(value, out);
    }
}
