//! A row of an outbox to its event.

use std::num::NonZeroI64;

use super::bare::Bare;
use super::batch::{Batch, Draft, TooLarge};
use crate::avro::{Binary, Buffers, Encoding, Field, FieldError, Notation, Op, wire};
use crate::binlog::temporal::MICROS_PER_DAY;
use crate::binlog::{Image, Slot};
use crate::json::expand::{Expanded, Expansion};
use crate::json::{RowWriter, Style};
use crate::maps::{Outbox, OutboxChannel, Part, Unroutable};
use crate::sink::Header;
use crate::table::Cell;

type Outcome<T = ()> = Result<T, Box<FieldError>>;

pub enum Refusal {
    TooLarge(TooLarge),
    Unroutable(Unroutable),
}

pub struct Event<'e, 'r, 'a> {
    pub outbox: &'e Outbox,
    pub image: Image<'r, 'a>,
    /// The row's old image, if it is here because its key has changed.
    pub before: Option<Image<'r, 'a>>,
    pub buffers: &'e mut Buffers,
}

impl Event<'_, '_, '_> {
    fn is_null(&self, field: &Field) -> bool {
        self.image[field.index] == Slot::Null
    }

    fn write(&mut self, field: &Field, notation: &impl Notation, out: &mut Vec<u8>) -> Outcome {
        let Buffers { scratch, text, .. } = &mut *self.buffers;
        field.write(notation, field.read(self.image, self.before, scratch)?, text, &mut Vec::new(), out)
    }

    /// `None` for a null.
    fn bare(&mut self, field: &Field, notation: Bare) -> Outcome<Option<Vec<u8>>> {
        let mut text = Vec::new();
        self.write(field, &notation, &mut text)?;
        Ok((!self.is_null(field)).then_some(text))
    }

    /// What its topic is named after. Empty for a null.
    pub fn routing_value(&mut self) -> Outcome<Vec<u8>> {
        self.bare(&self.outbox.route_by, Bare::Raw).map(Option::unwrap_or_default)
    }

    /// A record that is refused is left out.
    pub fn record(&mut self, channel: &OutboxChannel, op: Op, batch: &mut Batch) -> Outcome<Result<(), Refusal>> {
        let outbox = self.outbox;
        let partition = match self.partition(channel)? {
            Ok(partition) => partition,
            Err(unroutable) => return Ok(Err(Refusal::Unroutable(unroutable))),
        };
        let start = batch.mark();
        let has_key = self.alone(&outbox.key, &channel.key, &mut batch.bytes)?;
        if !has_key && channel.route.topic.is_compacted {
            return Ok(Err(Refusal::Unroutable(Unroutable::new("its key is null, and its topic is compacted"))));
        }
        let draft = batch.draft(start);
        let has_value = self.value(channel, &mut batch.bytes)?;
        for (name, field) in &outbox.headers {
            batch.headers.push(Header { name: name.clone(), value: self.bare(field, Bare::Header)? });
        }
        let draft = Draft {
            may_be_empty: [has_key, has_value],
            partition: partition.or(draft.partition.filter(|_| !has_key)),
            timestamp_millis: self.timestamp_millis()?.filter(|&millis| millis > 0).and_then(NonZeroI64::new),
            counts_as: Some(op),
            ..draft
        };
        Ok(batch.finish_if_it_fits(&channel.route, draft).map_err(Refusal::TooLarge))
    }

    fn partition(&mut self, channel: &OutboxChannel) -> Outcome<Result<Option<i32>, Unroutable>> {
        let Some(field) = &self.outbox.partition else { return Ok(Ok(None)) };
        let Some(text) = self.bare(field, Bare::Raw)? else { return Ok(Ok(None)) };
        let number =
            String::from_utf8_lossy(&text).parse().ok().filter(|number| (0..channel.partitions).contains(number));
        let why = || format!("its {} is none of its topic's {} partitions", field.column.name, channel.partitions);
        Ok(number.map(Some).ok_or_else(|| Unroutable::new(why())))
    }

    fn timestamp_millis(&mut self) -> Outcome<Option<i64>> {
        let Some(field) = self.outbox.timestamp.as_ref().filter(|field| field.redaction.is_none()) else {
            return Ok(None);
        };
        Ok(match field.read(self.image, self.before, &mut self.buffers.scratch)? {
            Cell::Int(millis) => Some(millis),
            Cell::Unsigned(millis) => millis.try_into().ok(),
            Cell::Instant(micros) => Some(micros / 1000),
            Cell::Civil(civil) => civil.days().map(|days| (days * MICROS_PER_DAY + civil.micros_of_day) / 1000),
            _ => None,
        })
    }

    /// Writes a key or a value that is one field. Returns false if it is to be null instead.
    fn alone(&mut self, field: &Field, part: &Part, out: &mut Vec<u8>) -> Outcome<bool> {
        let &Part { ref frame, is_raw, needs_branch } = part;
        let style = self.outbox.style;
        // JsonConverter spells a null out.
        if self.is_null(field) && (is_raw || matches!(style, None | Some(Style::Plain))) {
            return Ok(false);
        }
        frame.open(out);
        out.extend(needs_branch.then_some(wire::PRESENT));
        let start = out.len();
        match style {
            _ if is_raw => self.write(field, &Bare::Raw, out)?,
            Some(style) => self.write(field, &style, out)?,
            None => self.write(field, &Binary, out)?,
        }
        // Confluent's serializers send a schema of bytes alone without a length.
        let is_bytes = matches!(field.encoding, Encoding::Bytes | Encoding::Bits { .. } | Encoding::Decimal { .. });
        if style.is_none() && !is_raw && !field.nullable && !needs_branch && is_bytes {
            let size = wire::read_long(&out[start..]).1.len();
            out.drain(start..out.len() - size);
        }
        frame.close(out);
        Ok(true)
    }

    /// Returns false for a tombstone.
    fn value(&mut self, channel: &OutboxChannel, out: &mut Vec<u8>) -> Outcome<bool> {
        let Outbox { config, value, style, .. } = self.outbox;
        let [payload, placed @ ..] = value.published_fields() else { return Ok(false) };
        let is_text = matches!(payload.encoding, Encoding::String | Encoding::CompactJson);
        let mut text = None;
        if is_text && (config.tombstone_on_empty || config.expand_json) {
            text = self.bare(payload, Bare::Raw)?;
        }
        let is_blank = text.as_ref().is_some_and(|text| text.iter().all(|&byte| byte <= b' '));
        if config.tombstone_on_empty && (self.is_null(payload) || is_blank) {
            return Ok(false);
        }
        let has_wrapper = channel.value.frame.has_wrapper();
        let expansion = style.filter(|_| config.expand_json).map(|style| Expansion {
            style,
            keeps_nulls: config.keep_nulls,
            has_wrapper,
        });
        let expanded = expansion.zip(text).and_then(|(expansion, text)| expansion.expand(&text));
        if expanded.is_none() && placed.is_empty() {
            return self.alone(payload, &channel.value, out);
        }
        match &expanded {
            Some(expanded) if has_wrapper => {
                expanded.write_opening((!placed.is_empty()).then_some(&channel.value_schema), out)
            }
            _ => channel.value.frame.open(out),
        }
        match (style, expanded) {
            (Some(_), Some(expanded)) if placed.is_empty() => out.extend_from_slice(&expanded.document),
            (Some(style), expanded) => self.object(*style, expanded, out)?,
            (None, _) => value.published_fields().iter().try_for_each(|field| self.write(field, &Binary, out))?,
        }
        channel.value.frame.close(out);
        Ok(true)
    }

    /// The payload and the fields that are placed beside it.
    fn object(&mut self, style: Style, mut expanded: Option<Expanded>, out: &mut Vec<u8>) -> Outcome {
        out.extend_from_slice(b"{}");
        for field in self.outbox.value.published_fields() {
            let mut value = Vec::new();
            match expanded.take() {
                Some(payload) => value = payload.document,
                None => self.write(field, &style, &mut value)?,
            }
            RowWriter::append(&field.name, out, |out| out.extend_from_slice(&value));
        }
        Ok(())
    }
}
