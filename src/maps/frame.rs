//! A record together with what surrounds its bytes: Avro's schema id, Kafka Connect's wrapper, or nothing.

use serde_json::Value as Json;

use crate::avro::read::RowLayout;
use crate::avro::{Binary, Buffers, FieldError, Record, RowEncoder, SchemaId};
use crate::binlog::Image;
use crate::config::Config;
use crate::json::{self, RowWriter, Style};
use crate::sink::earlier_records::Side;

#[derive(Debug, Clone, Default)]
pub struct Frame {
    opening: Vec<u8>,
    has_wrapper: bool,
}

impl Frame {
    pub fn avro(id: SchemaId) -> Self {
        let mut opening = Vec::new();
        id.write_frame(&mut opening);
        Self { opening, has_wrapper: false }
    }

    /// `None` under Avro, where the registry must give an id.
    pub fn json(config: &Config, side: Side, schema: &Json) -> Option<Self> {
        let style = config.json_style()?;
        let has_wrapper = if side == Side::Key { config.json.key_schemas() } else { config.json.schemas };
        Some(Self { opening: if has_wrapper { json::opening(schema, style) } else { Vec::new() }, has_wrapper })
    }

    pub fn has_wrapper(&self) -> bool {
        self.has_wrapper
    }

    #[inline]
    pub fn open(&self, out: &mut Vec<u8>) {
        // An id has a fixed size, which makes the copy quicker.
        match <&[u8; 5]>::try_from(self.opening.as_slice()) {
            Ok(id) => out.extend_from_slice(id),
            Err(_) => out.extend_from_slice(&self.opening),
        }
    }

    #[inline]
    pub fn close(&self, out: &mut Vec<u8>) {
        if self.has_wrapper {
            out.push(b'}');
        }
    }
}

pub struct Framed {
    pub record: Record,
    pub id: SchemaId,
    pub frame: Frame,
    encoder: RowEncoder,
    json: Option<RowWriter>,
}

impl Framed {
    pub fn avro(record: Record, id: SchemaId) -> Self {
        Self { encoder: RowEncoder::new(&record), record, id, frame: Frame::avro(id), json: None }
    }

    pub fn json(record: Record, id: SchemaId, frame: Frame, style: Style) -> Self {
        Self { json: Some(RowWriter::new(&record, style)), encoder: RowEncoder::new(&record), record, id, frame }
    }

    /// `None` under Avro.
    pub fn style(&self) -> Option<Style> {
        self.json.as_ref().map(RowWriter::style)
    }

    /// Without the frame. `before` is the row's old image, if `image` is its new one.
    #[inline]
    pub fn write_row(
        &self,
        image: Image<'_, '_>,
        before: Option<Image<'_, '_>>,
        buffers: &mut Buffers,
        out: &mut Vec<u8>,
    ) -> Result<(), Box<FieldError>> {
        match &self.json {
            None => self.encoder.write(&self.record, &Binary, (image, before), buffers, out),
            Some(writer) => {
                out.push(b'{');
                self.encoder.write(&self.record, writer, (image, before), buffers, out)?;
                out.push(b'}');
                Ok(())
            }
        }
    }

    /// Of a key: what `key_form` gives for those that it writes.
    fn form(&self) -> u32 {
        if self.json.is_none() {
            return self.id.0;
        }
        let columns = self.record.published_fields().iter().map(|field| field.name.as_str());
        json::read::key_form(&self.frame.opening, columns.chain(self.record.tag().map(|tag| tag.field.as_str())))
    }
}

/// A number for the key's schema, and the bytes of its values. `None` for a key in neither format.
pub fn key_form(key: &[u8]) -> Option<(u32, &[u8])> {
    SchemaId::read_frame(key).map(|(SchemaId(id), datum)| (id, datum)).or_else(|| json::read::key_parts(key))
}

pub struct Key {
    pub usual: Framed,
    /// For values that have outgrown the usual schema, which all others stay under to keep their partitions.
    pub wide: Option<Framed>,
}

impl Key {
    /// With its frame. `before` is the row's old image, if `image` is its new one.
    #[inline]
    pub fn write(
        &self,
        image: Image<'_, '_>,
        before: Option<Image<'_, '_>>,
        buffers: &mut Buffers,
        out: &mut Vec<u8>,
    ) -> Result<(), Box<FieldError>> {
        let start = out.len();
        let mut framed = &self.usual;
        framed.frame.open(out);
        if let Err(misfit) = framed.write_row(image, before, buffers, out) {
            framed = self.wide.as_ref().ok_or(misfit)?;
            out.truncate(start);
            framed.frame.open(out);
            framed.write_row(image, before, buffers, out)?;
        }
        framed.frame.close(out);
        Ok(())
    }

    /// `None` for an Avro key of another schema.
    pub fn describe(&self, key: &[u8]) -> Option<Json> {
        let Some((id, datum)) = SchemaId::read_frame(key) else { return json::read::payload(key) };
        let framed = [&self.usual].into_iter().chain(&self.wide).find(|framed| framed.id == id)?;
        Some(RowLayout::of_key(&framed.record.key_schema())?.describe(datum))
    }

    /// Those that `key_form` gives for the table's rows.
    pub fn forms(&self) -> Vec<u32> {
        [&self.usual].into_iter().chain(&self.wide).map(Framed::form).collect()
    }
}
