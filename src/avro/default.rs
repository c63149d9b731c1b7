//! What a consumer reads in a field for the records that were written before it was added.

use std::collections::BTreeMap;

use serde_json::Value as Json;

use super::encoding::Encoding;
use super::field::{Field, FieldDefault};
use super::notation::Binary;
use super::wire;
use crate::binlog::Decimal;
use crate::binlog::temporal::{Civil, micros_of};
use crate::table::{Cell, SqlType};

/// By column: the constant that it was given in all existing rows when it was added, as SELECT prints it.
pub type Constants = BTreeMap<String, String>;

impl Field {
    /// For a field that the latest version lacks. No value is made up: it has the real one, or reads as null.
    pub fn set_default_of_added(&mut self, constants: &Constants) {
        let constant = constants.get(&self.column.name).filter(|_| self.redaction.is_none());
        match constant.and_then(|text| self.default_for(text)) {
            Some(value) => self.default = Some(FieldDefault::Value(value)),
            None => self.nullable = true,
        }
    }

    /// For a field that the latest version has, with this default.
    pub fn keep_default(&mut self, old: &Json, has_same_type: bool) {
        self.default = Some(FieldDefault::Zero);
        if is_zero(old) {
            return;
        }
        let is_number = matches!(self.encoding, Encoding::Int | Encoding::Long | Encoding::Float | Encoding::Double);
        if has_same_type || (is_number && old.is_number()) {
            self.default = Some(FieldDefault::Value(old.clone()));
        } else {
            self.nullable = true;
        }
    }

    fn default_for(&self, text: &str) -> Option<Json> {
        let mut datum = Vec::new();
        let mut impossible_dates = Vec::new();
        let bare = Field { nullable: false, earlier_types: Vec::new(), ..self.clone() };
        bare.write(&Binary, cell(text, &self.column.sql)?, &mut Vec::new(), &mut impossible_dates, &mut datum).ok()?;
        let (number, bytes) = wire::read_long(&datum);
        Some(match self.encoding {
            _ if !impossible_dates.is_empty() => return None,
            Encoding::Boolean => (datum == [1]).into(),
            Encoding::Int | Encoding::Long | Encoding::Ticks { .. } => number.into(),
            Encoding::Float => f64::from(f32::from_le_bytes(datum.try_into().ok()?)).into(),
            Encoding::Double => f64::from_le_bytes(datum.try_into().ok()?).into(),
            // In a default, each byte is spelt as the character of that number.
            Encoding::Decimal { .. } => bytes.iter().copied().map(char::from).collect::<String>().into(),
            Encoding::String | Encoding::ZonedText => str::from_utf8(bytes).ok()?.into(),
            _ => return None,
        })
    }
}

fn is_zero(default: &Json) -> bool {
    match default {
        Json::Bool(value) => !value,
        Json::Number(number) => number.as_f64() == Some(0.0),
        Json::String(text) => text.bytes().all(|byte| byte == 0) || *default == Encoding::ZonedText.zero(),
        Json::Null | Json::Array(_) | Json::Object(_) => true,
    }
}

fn cell<'a>(text: &'a str, sql: &SqlType) -> Option<Cell<'a>> {
    Some(match sql {
        SqlType::Int { bytes: 5.., unsigned: true } => Cell::Unsigned(text.parse().ok()?),
        SqlType::Int { .. } | SqlType::Year => Cell::Int(text.parse().ok()?),
        SqlType::Float => Cell::Float(text.parse().ok()?),
        SqlType::Double => Cell::Double(text.parse().ok()?),
        SqlType::Decimal { .. } => Cell::Decimal(Decimal::parse(text.as_bytes()).ok()?),
        SqlType::Text { .. } | SqlType::Enum { .. } | SqlType::Set { .. } => Cell::Text(text.as_bytes()),
        SqlType::Date | SqlType::DateTime { .. } | SqlType::Timestamp { .. } => Cell::Civil(civil(text)?),
        _ => return None,
    })
}

fn civil(text: &str) -> Option<Civil> {
    let time: jiff::civil::DateTime = text.parse().ok()?;
    let [hours, minutes, seconds] = [time.hour(), time.minute(), time.second()].map(|part| part as u64);
    Some(Civil {
        year: time.year().try_into().ok()?,
        month: time.month() as u8,
        day: time.day() as u8,
        micros_of_day: micros_of(hours, minutes, seconds, time.subsec_nanosecond() as u64 / 1000),
    })
}
