//! A row of any age, written as today's fields would write the same values. Equal values then have equal bytes.

use serde_json::Value as Json;

use super::read::{Members, text_of};
use super::text::{write_name, write_string};
use super::values::Style;
use crate::avro::read::{decimal_text, rescaled};
use crate::avro::{Encoding, Field, Notation};
use crate::binlog::Decimal;
use crate::binlog::temporal::MICROS_PER_DAY;
use crate::table::SqlType;

#[derive(Clone, Copy)]
pub struct Converter<'a> {
    pub fields: &'a [Field],
    pub style: Style,
    /// Whether a wrapper says what each value must be. Without one, values go as they came.
    pub is_typed: bool,
}

impl Converter<'_> {
    /// Appends the row. A field that it lacks is null, and one that today's schema lacks is left out.
    /// Returns the fields that cannot hold their old values, and so hold a placeholder.
    /// `written_as` has, for each of today's fields, its schema in the row's own wrapper.
    pub fn convert(&self, row: &[u8], written_as: &[Json], out: &mut Vec<u8>) -> Option<Vec<usize>> {
        let members = Members::parse(row)?;
        let mut inexact = Vec::new();
        out.push(b'{');
        for (place, field) in self.fields.iter().enumerate() {
            write_name(&field.name, place, out);
            let value = members.get_near(&field.name, place).filter(|_| !field.is_absent()).unwrap_or("null");
            if let Some(is_exact) = written_as.get(place).and_then(|old| self.write_rescaled(value, old, field, out)) {
                inexact.extend((!is_exact).then_some(place));
            } else if self.is_typed && !self.fits(value, field) {
                self.write_placeholder(field, out);
                inexact.push(place);
            } else {
                self.write_value(value, field, out);
            }
        }
        out.push(b'}');
        Some(inexact)
    }

    /// For a number that had another type. Whether it is exact; or `None`, with nothing written, for any other value.
    fn write_rescaled(&self, value: &str, old: &Json, field: &Field, out: &mut Vec<u8>) -> Option<bool> {
        match field.encoding {
            Encoding::Decimal { scale, .. } => {
                let number = match (text_of(value), old["parameters"]["scale"].as_str()) {
                    (Some(text), Some(own)) => {
                        decimal_text(&self.style.parse_bytes(text.as_bytes())?, own.parse().ok()?)?
                    }
                    _ => value.into(),
                };
                let (number, is_exact) = rescaled(Some(&number).filter(|number| !number.contains('E'))?, scale);
                self.style.decimal(&Decimal::parse(number.as_bytes()).ok()?, out);
                Some(is_exact)
            }
            Encoding::Ticks { micros: unit } => {
                let micros = value.parse::<i64>().ok()?.checked_mul(instant_unit(old)?)?;
                self.style.long(micros.div_euclid(unit), out);
                Some(micros % unit == 0)
            }
            Encoding::Double if old["type"] == "float" => {
                self.style.double(value.parse::<f32>().ok()?.into(), out);
                Some(true)
            }
            _ => None,
        }
    }

    /// Writers differ in how they escape text, and in the digits that they give a float.
    fn write_value(&self, value: &str, field: &Field, out: &mut Vec<u8>) {
        match field.encoding {
            Encoding::Float if let Ok(number) = value.parse() => self.style.float(number, out),
            Encoding::Double if let Ok(number) = value.parse() => self.style.double(number, out),
            Encoding::String if let Some(text) = text_of(value).and_then(|text| with_todays_digits(&text, field)) => {
                write_string(text.as_bytes(), out);
            }
            _ if let Some(text) = text_of(value) => write_string(text.as_bytes(), out),
            _ => out.extend_from_slice(value.as_bytes()),
        }
    }

    fn fits(&self, value: &str, field: &Field) -> bool {
        let is_bytes = || text_of(value).and_then(|text| self.style.parse_bytes(text.as_bytes())).is_some();
        match field.encoding {
            _ if value == "null" => field.nullable,
            Encoding::Boolean => matches!(value, "true" | "false"),
            Encoding::Int | Encoding::Long | Encoding::Ticks { .. } => value.parse::<i64>().is_ok(),
            Encoding::Decimal { .. } if self.style == Style::Connect => is_bytes() && value != "\"\"",
            Encoding::Float | Encoding::Double | Encoding::Decimal { .. } => value.parse::<f64>().is_ok(),
            Encoding::Bits { .. } | Encoding::Bytes => is_bytes(),
            Encoding::Geometry | Encoding::Point => value.starts_with('{'),
            Encoding::Floats => value.starts_with('['),
            _ => value.starts_with('"'),
        }
    }

    fn write_placeholder(&self, field: &Field, out: &mut Vec<u8>) {
        match field.encoding {
            _ if field.nullable => self.style.null(out),
            Encoding::Decimal { .. } => self.style.decimal(&Default::default(), out),
            Encoding::Bits { .. } | Encoding::Bytes => self.style.bytes(&[], out),
            encoding => out.extend_from_slice(encoding.zero().to_string().as_bytes()),
        }
    }

    /// The fields in which two converted rows differ.
    pub fn differences(one: &[u8], other: &[u8]) -> Vec<usize> {
        let (Some(one), Some(other)) = (Members::parse(one), Members::parse(other)) else { return Vec::new() };
        let pairs = one.iter().zip(other.iter()).enumerate();
        pairs.filter(|(_, (one, other))| one != other).map(|(place, _)| place).collect()
    }

    /// A converted row, with what was published before its fields were hidden now hidden too.
    pub fn hide_published(&self, row: &[u8]) -> Option<Vec<u8>> {
        let members = Members::parse(row)?;
        let mut out = vec![b'{'];
        for (place, (field, (name, value))) in self.fields.iter().zip(members.iter()).enumerate() {
            write_name(name, place, &mut out);
            let text = text_of(value).unwrap_or(value.into());
            let is_bytes = field.encoding == Encoding::Bytes;
            let bytes = self.style.parse_bytes(text.as_bytes()).filter(|_| is_bytes);
            match field.hide_published(bytes.as_deref().unwrap_or(text.as_bytes())).filter(|_| value != "null") {
                Some(hidden) if is_bytes => self.style.bytes(&hidden, &mut out),
                Some(hidden) => write_string(&hidden, &mut out),
                None => out.extend_from_slice(value.as_bytes()),
            }
        }
        out.push(b'}');
        Some(out)
    }
}

/// A decimal or a time as text, if it keeps its value with as many digits after the point as its column now has.
fn with_todays_digits(text: &str, field: &Field) -> Option<String> {
    let digits = match field.column.sql {
        _ if field.redaction.is_some() => return None,
        SqlType::Decimal { scale, .. } => scale,
        SqlType::Time { digits } | SqlType::DateTime { digits } | SqlType::Timestamp { digits } => digits,
        _ => return None,
    };
    let is_of_its_kind = text.bytes().all(|byte| byte.is_ascii_digit() || b"-.: ".contains(&byte));
    let (text, is_exact) = is_of_its_kind.then(|| rescaled(text, digits))?;
    is_exact.then_some(text)
}

/// In microseconds, of a type that counts from the epoch.
fn instant_unit(schema: &Json) -> Option<i64> {
    match schema["name"].as_str()?.rsplit('.').next()? {
        "Date" => Some(MICROS_PER_DAY),
        "Timestamp" => Some(1000),
        "MicroTimestamp" => Some(1),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::testing::{Planning, table};

    fn converted(row: &str, is_typed: bool) -> (String, Vec<usize>) {
        let columns = [("id", "int"), ("name", "varchar(9) null"), ("ratio", "double null")];
        let plan = Planning::new("format: json\ntypes: debezium").plan(&table(&columns)).unwrap();
        let converter = Converter { fields: plan.value.record.published_fields(), style: Style::Connect, is_typed };
        let mut out = Vec::new();
        let inexact = converter.convert(row.as_bytes(), &[], &mut out).unwrap();
        (String::from_utf8(out).unwrap(), inexact)
    }

    #[test]
    fn equal_values_get_equal_bytes_however_they_were_spelt() {
        let (row, inexact) = converted(r#"{"gone": 1, "ratio": 1e1, "name": "\u00e9🙂", "id": 1}"#, true);
        assert_eq!((row.as_str(), inexact.len()), (r#"{"id":1,"name":"é\uD83D\uDE42","ratio":10.0}"#, 0));
    }

    #[test]
    fn a_value_that_its_wrapper_would_belie_is_replaced() {
        assert_eq!(converted(r#"{"name":5}"#, true), (r#"{"id":0,"name":null,"ratio":null}"#.into(), vec![0, 1]));
        assert_eq!(converted(r#"{"name":5}"#, false), (r#"{"id":null,"name":5,"ratio":null}"#.into(), vec![]));
    }

    #[test]
    fn text_that_only_gained_zeros_is_the_same_value() {
        let columns = [("price", "decimal(9,4)"), ("at", "datetime(3)"), ("rounded", "decimal(9,1)")];
        let plan = Planning::new("format: json").plan(&table(&columns)).unwrap();
        let converter =
            Converter { fields: plan.value.record.published_fields(), style: Style::Plain, is_typed: false };
        let mut out = Vec::new();
        converter.convert(br#"{"price":"3.25","at":"2024-02-29 01:02:03","rounded":"3.25"}"#, &[], &mut out);
        assert_eq!(out, br#"{"price":"3.2500","at":"2024-02-29 01:02:03.000","rounded":"3.25"}"#);
    }

    #[test]
    fn a_number_is_brought_to_todays_scale_and_unit() {
        let columns = [("price", "decimal(9,4)"), ("at", "datetime(6)"), ("rounded", "decimal(9,1)")];
        let plan = Planning::new("format: json\ntypes: debezium").plan(&table(&columns)).unwrap();
        let converter =
            Converter { fields: plan.value.record.published_fields(), style: Style::Connect, is_typed: true };
        let cents = json!({"parameters": {"scale": "2"}});
        let written_as = [cents.clone(), json!({"name": "io.debezium.time.Timestamp"}), cents];
        let mut out = Vec::new();
        let inexact = converter.convert(br#"{"price":"AUU=","at":5,"rounded":"AUU="}"#, &written_as, &mut out);
        assert_eq!((out.as_slice(), inexact), (&br#"{"price":"fvQ=","at":5000,"rounded":"IA=="}"#[..], Some(vec![2])));
    }
}
