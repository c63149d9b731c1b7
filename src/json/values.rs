//! Single values in JSON.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::text::{write_long, write_optional_long, write_string};
use crate::avro::{Geometry, Notation, write_java_number};
use crate::binlog::Decimal;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Style {
    /// As `tail` prints values.
    Plain,
    /// As Kafka Connect's JsonConverter writes them.
    Connect,
    /// The same under `decimal.format=NUMERIC`.
    ConnectWithNumbers,
}

impl Style {
    /// As the stored key schemas have it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Plain => "plain",
            Self::Connect => "connect",
            Self::ConnectWithNumbers => "connect-numbers",
        }
    }

    /// Undoes `Notation::bytes`, but for the quotes.
    pub fn parse_bytes(self, text: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Plain => hex::decode(text.strip_prefix(b"0x")?).ok(),
            Self::Connect | Self::ConnectWithNumbers => BASE64_STANDARD.decode(text).ok(),
        }
    }

    #[inline]
    fn number<F: zmij::Float + Into<f64> + Copy + std::fmt::Debug + std::fmt::UpperExp>(
        self,
        value: F,
        out: &mut Vec<u8>,
    ) {
        let magnitude = value.into().abs();
        if !magnitude.is_finite() {
            self.null(out);
        } else if self == Self::Plain || (1e-3..1e7).contains(&magnitude) {
            out.extend_from_slice(zmij::Buffer::new().format_finite(value).as_bytes());
        } else {
            let _infallible = write_java_number(value.into(), value, out);
        }
    }
}

/// Java's BigDecimal gives a number below a millionth an exponent.
fn write_big_decimal(value: &Decimal, out: &mut Vec<u8>) {
    let start = out.len();
    value.write_text(out);
    let start = start + usize::from(out[start] == b'-');
    let Some(fraction) = out[start..].strip_prefix(b"0.") else { return };
    let zeros = fraction.iter().take_while(|&&digit| digit == b'0').count().min(fraction.len() - 1);
    if zeros < 6 {
        return;
    }
    out.drain(start..start + "0.".len() + zeros);
    if out.len() > start + 1 {
        out.insert(start + 1, b'.');
    }
    out.extend_from_slice(format!("E-{}", zeros + 1).as_bytes());
}

impl Notation for Style {
    #[inline(always)]
    fn null(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(b"null");
    }

    fn boolean(&self, value: bool, out: &mut Vec<u8>) {
        out.extend_from_slice(if value { b"true" } else { b"false" });
    }

    #[inline(always)]
    fn long(&self, value: i64, out: &mut Vec<u8>) {
        write_long(value, out);
    }

    fn float(&self, value: f32, out: &mut Vec<u8>) {
        self.number(value, out);
    }

    fn double(&self, value: f64, out: &mut Vec<u8>) {
        self.number(value, out);
    }

    fn decimal(&self, value: &Decimal, out: &mut Vec<u8>) {
        match self {
            Self::Plain => value.write_text(out),
            Self::Connect => self.bytes(value.twos_complement(&mut [0; 32]), out),
            Self::ConnectWithNumbers => write_big_decimal(value, out),
        }
    }

    #[inline(always)]
    fn text(&self, utf8: &[u8], out: &mut Vec<u8>) {
        write_string(utf8, out);
    }

    fn bytes(&self, value: &[u8], out: &mut Vec<u8>) {
        let is_plain = *self == Self::Plain;
        out.extend_from_slice(if is_plain { b"\"0x" } else { b"\"" });
        let start = out.len();
        if is_plain {
            out.resize(start + value.len() * 2, 0);
            let _has_room = hex::encode_to_slice(value, &mut out[start..]);
        } else {
            out.resize(start + value.len().div_ceil(3) * 4, 0);
            let _has_room = BASE64_STANDARD.encode_slice(value, &mut out[start..]);
        }
        out.push(b'"');
    }

    fn geometry(&self, value: &Geometry<'_>, out: &mut Vec<u8>) {
        out.push(b'{');
        if let Some([x, y]) = value.coordinates {
            out.extend_from_slice(b"\"x\":");
            self.double(x, out);
            out.extend_from_slice(b",\"y\":");
            self.double(y, out);
            out.push(b',');
        }
        out.extend_from_slice(b"\"wkb\":");
        self.bytes(value.wkb, out);
        out.extend_from_slice(b",\"srid\":");
        write_optional_long(value.srid.map(i64::from), out);
        out.push(b'}');
    }

    fn floats(&self, value: &[u8], out: &mut Vec<u8>) {
        out.push(b'[');
        for (place, bits) in value.as_chunks().0.iter().enumerate() {
            out.extend((place > 0).then_some(b','));
            self.float(f32::from_le_bytes(*bits), out);
        }
        out.push(b']');
    }
}

/// The expected texts are those of Kafka Connect's JsonConverter.
#[cfg(test)]
mod tests {
    use super::*;

    fn written(write: impl FnOnce(&mut Vec<u8>)) -> String {
        let mut out = Vec::new();
        write(&mut out);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn a_decimal_is_base64_or_a_big_decimal() {
        let decimal =
            |style: Style, text: &str| written(|out| style.decimal(&Decimal::parse(text.as_bytes()).unwrap(), out));
        assert_eq!(["9.50", "-1234.50"].map(|text| decimal(Style::Connect, text)), [r#""A7Y=""#, r#""/h3G""#]);
        let texts = ["0.00000000", "0.0000001", "0.00000010", "-0.00000012", "0.00000100", "0.000000", "-1"];
        assert_eq!(
            texts.map(|text| decimal(Style::ConnectWithNumbers, text)),
            ["0E-8", "1E-7", "1.0E-7", "-1.2E-7", "0.00000100", "0.000000", "-1"]
        );
    }

    #[test]
    fn a_double_has_an_exponent_where_java_gives_it_one() {
        assert_eq!(
            [1e-4, 0.001, 9_999_999.0, 1e7, 12_345_678.9, -0.0]
                .map(|value| written(|out| Style::Connect.double(value, out))),
            ["1.0E-4", "0.001", "9999999.0", "1.0E7", "1.23456789E7", "-0.0"]
        );
        assert_eq!(
            [1.1, 0.001, 16_777_216.0].map(|value| written(|out| Style::Connect.float(value, out))),
            ["1.1", "0.001", "1.6777216E7"]
        );
    }
}
