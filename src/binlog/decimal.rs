//! DECIMAL: up to 65 digits, exactly.

use super::{Parsed, big_endian, malformed};

const GROUP_DIGITS: u8 = 9;
const GROUP_BYTES: [u8; 10] = [0, 1, 1, 2, 2, 3, 3, 4, 4, 4];
const POWERS_OF_TEN: [u64; 10] =
    [1, 10, 100, 1_000, 10_000, 100_000, 1_000_000, 10_000_000, 100_000_000, 1_000_000_000];

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Decimal {
    /// The digits without the point, least significant word first.
    magnitude: [u64; 4],
    negative: bool,
    scale: u8,
}

/// The fewest bytes that hold the number and its sign.
#[inline(always)]
pub fn signed_size(number: i64) -> usize {
    (65 - (number ^ number >> 63).leading_zeros()).div_ceil(8) as usize
}

/// Reads a type whose values fit a word, as most amounts do: up to two groups before the point, and part of one after it.
#[derive(Debug, Clone, Copy)]
pub struct ShortDecimal {
    size: u8,
    fraction_bits: u8,
    /// Of the high group, the low group and the fraction.
    bases: [u32; 3],
    pub scale: u8,
}

impl ShortDecimal {
    pub fn of(precision: u8, scale: u8) -> Option<Self> {
        let whole = precision.checked_sub(scale).filter(|&whole| whole <= 2 * GROUP_DIGITS && scale < GROUP_DIGITS)?;
        let size = Some(Decimal::stored_size(precision, scale)).filter(|size| (1..=8).contains(size))?;
        let digits = [whole.saturating_sub(GROUP_DIGITS), whole.min(GROUP_DIGITS), scale];
        let bases = digits.map(|digits| POWERS_OF_TEN[usize::from(digits)] as u32);
        Some(Self { size, fraction_bits: 8 * GROUP_BYTES[usize::from(scale)], bases, scale })
    }

    /// The digits without the point. `None` where `Decimal::unpack` has an error.
    #[inline(always)]
    pub fn unpack(&self, bytes: &[u8]) -> Option<i64> {
        let negative = bytes.first().filter(|_| bytes.len() == usize::from(self.size))? & 0x80 == 0;
        let stored = big_endian(bytes);
        let groups = if negative { !stored } else { stored } & ((1 << (8 * self.size - 1)) - 1);
        let fraction = groups & ((1 << self.fraction_bits) - 1);
        let whole = groups >> self.fraction_bits;
        let (high, low) = (whole >> 32, whole & 0xffff_ffff);
        let [high_base, low_base, fraction_base] = self.bases.map(u64::from);
        if high >= high_base || low >= low_base || fraction >= fraction_base {
            return None;
        }
        let magnitude = ((high * low_base + low) * fraction_base + fraction) as i64;
        Some(if negative { -magnitude } else { magnitude })
    }
}

impl Decimal {
    #[inline]
    pub fn stored_size(precision: u8, scale: u8) -> u8 {
        let size = |digits: u8| digits / GROUP_DIGITS * 4 + GROUP_BYTES[usize::from(digits % GROUP_DIGITS)];
        size(precision - scale) + size(scale)
    }

    /// Reads big-endian groups of nine digits. The top bit is flipped, and negatives are inverted.
    pub fn unpack(bytes: &[u8], precision: u8, scale: u8) -> Parsed<Self> {
        if !(1..=76).contains(&precision) || scale > precision {
            return Err(malformed("a DECIMAL has an impossible precision or scale"));
        }
        match ShortDecimal::of(precision, scale).and_then(|short| short.unpack(bytes)) {
            Some(unscaled) => Ok(Self::small(unscaled, scale)),
            None => Self::unpack_groups(bytes, precision, scale),
        }
    }

    fn unpack_groups(bytes: &[u8], precision: u8, scale: u8) -> Parsed<Self> {
        if bytes.len() != usize::from(Self::stored_size(precision, scale)) {
            return Err(malformed("a DECIMAL's size does not match its precision"));
        }
        let negative = bytes[0] & 0x80 == 0;
        let invert = if negative { 0xff } else { 0 };
        let mut flip = invert ^ 0x80;
        let mut decimal = Self { scale, ..Self::default() };
        let mut bytes = bytes.iter();
        let mut read_group = |digits: u8| {
            let mut group = 0;
            for byte in bytes.by_ref().take(GROUP_BYTES[usize::from(digits)].into()) {
                group = group << 8 | u64::from(byte ^ flip);
                flip = invert;
            }
            let base = POWERS_OF_TEN[usize::from(digits)];
            if precision <= 18 {
                decimal.magnitude[0] = decimal.magnitude[0].wrapping_mul(base).wrapping_add(group);
            } else {
                decimal.multiply_add(base, group);
            }
            group < base
        };
        let whole = precision - scale;
        let mut valid = read_group(whole % GROUP_DIGITS);
        for _ in 0..whole / GROUP_DIGITS + scale / GROUP_DIGITS {
            valid &= read_group(GROUP_DIGITS);
        }
        if !(valid && read_group(scale % GROUP_DIGITS)) {
            return Err(malformed("a DECIMAL holds something other than digits"));
        }
        Ok(decimal.signed(negative))
    }

    /// Reads the text that SELECT gives.
    pub fn parse(text: &[u8]) -> Parsed<Self> {
        let digits = text.strip_prefix(b"-").unwrap_or(text);
        let mut decimal = Self::default();
        let mut after_point = false;
        for &byte in digits {
            match byte {
                b'.' if !after_point => after_point = true,
                b'0'..=b'9' if digits.len() <= 76 => {
                    if digits.len() <= 18 {
                        decimal.magnitude[0] = decimal.magnitude[0] * 10 + u64::from(byte - b'0');
                    } else {
                        decimal.multiply_add(10, (byte - b'0').into());
                    }
                    decimal.scale += u8::from(after_point);
                }
                _ => return Err(malformed("a DECIMAL holds something other than digits")),
            }
        }
        Ok(decimal.signed(digits.len() < text.len()))
    }

    #[inline]
    pub fn small(unscaled: i64, scale: u8) -> Self {
        Self { magnitude: [unscaled.unsigned_abs(), 0, 0, 0], negative: unscaled < 0, scale }
    }

    pub fn whole(magnitude: u64, negative: bool) -> Self {
        Self { magnitude: [magnitude, 0, 0, 0], negative, scale: 0 }
    }

    /// The same number with at least `scale` digits after the point. It may have at most 76 in all.
    #[inline(always)]
    pub fn padded(mut self, scale: u8) -> Self {
        while self.scale < scale {
            self.multiply_add(10, 0);
            self.scale += 1;
        }
        self
    }

    pub fn scale(&self) -> u8 {
        self.scale
    }

    /// The digits without the point, if they are few enough.
    #[inline]
    pub fn unscaled(&self) -> Option<i64> {
        let [low, 0, 0, 0] = self.magnitude else { return None };
        i64::try_from(low).ok().map(|low| if self.negative { -low } else { low })
    }

    /// There is no negative zero.
    fn signed(self, negative: bool) -> Self {
        Self { negative: negative && self.magnitude != [0; 4], ..self }
    }

    fn multiply_add(&mut self, factor: u64, mut carry: u64) {
        for word in &mut self.magnitude {
            let wide = u128::from(*word) * u128::from(factor) + u128::from(carry);
            *word = wide as u64;
            carry = (wide >> 64) as u64;
        }
    }

    /// The unscaled value in big-endian two's complement, as short as it can be.
    pub fn twos_complement<'b>(&self, buffer: &'b mut [u8; 32]) -> &'b [u8] {
        if let Some(small) = self.unscaled() {
            buffer[24..].copy_from_slice(&small.to_be_bytes());
            return &buffer[32 - signed_size(small)..];
        }
        let mut carry = self.negative;
        for (word, bytes) in self.magnitude.iter().zip(buffer.rchunks_exact_mut(8)) {
            let word = if self.negative { !word } else { *word };
            let (signed, overflowed) = word.overflowing_add(carry.into());
            carry = overflowed;
            bytes.copy_from_slice(&signed.to_be_bytes());
        }
        let padding = if self.negative { 0xff } else { 0 };
        let mut start = 0;
        while start < 31 && buffer[start] == padding && (buffer[start + 1] ^ padding) & 0x80 == 0 {
            start += 1;
        }
        &buffer[start..]
    }

    pub fn write_text(&self, out: &mut Vec<u8>) {
        let [small, 0, 0, 0] = self.magnitude else { return self.write_long_text(out) };
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(small).as_bytes();
        let scale = usize::from(self.scale);
        let (whole, fraction) = digits.split_at(digits.len().saturating_sub(scale));
        if self.negative {
            out.push(b'-');
        }
        out.extend_from_slice(if whole.is_empty() { b"0" } else { whole });
        if scale > 0 {
            out.push(b'.');
            out.resize(out.len() + scale - fraction.len(), b'0');
            out.extend_from_slice(fraction);
        }
    }

    fn write_long_text(&self, out: &mut Vec<u8>) {
        let start = out.len();
        let mut magnitude = self.magnitude;
        let mut digits = 0;
        while magnitude != [0; 4] || digits <= self.scale {
            if digits == self.scale && digits > 0 {
                out.push(b'.');
            }
            let mut remainder = 0;
            for word in magnitude.iter_mut().rev().skip_while(|word| **word == 0) {
                let wide = remainder << 64 | u128::from(*word);
                *word = (wide / 10) as u64;
                remainder = wide % 10;
            }
            out.push(b'0' + remainder as u8);
            digits += 1;
        }
        if self.negative {
            out.push(b'-');
        }
        out[start..].reverse();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(decimal: Decimal) -> String {
        let mut out = Vec::new();
        decimal.write_text(&mut out);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn the_servers_documented_example_unpacks_with_either_sign() {
        let positive = [0x81, 0x0d, 0xfb, 0x38, 0xd2, 0x04, 0xd2];
        assert_eq!(text(Decimal::unpack(&positive, 14, 4).unwrap()), "1234567890.1234");
        assert_eq!(text(Decimal::unpack(&positive.map(|byte| !byte), 14, 4).unwrap()), "-1234567890.1234");
    }

    #[test]
    fn short_decimals_are_read_as_long_ones_are() {
        let mut dice = fastrand::Rng::with_seed(1);
        let mut valid = 0;
        for _ in 0..200_000 {
            let precision = dice.u8(1..=20);
            let scale = dice.u8(..=precision);
            let mut bytes: Vec<u8> =
                (0..Decimal::stored_size(precision, scale)).map(|_| dice.u8(..) >> dice.u8(..8)).collect();
            bytes[0] |= 0x80;
            let negative = dice.bool();
            bytes.iter_mut().filter(|_| negative).for_each(|byte| *byte = !*byte);
            let read = Decimal::unpack_groups(&bytes, precision, scale);
            let Some(short) = ShortDecimal::of(precision, scale) else { continue };
            let unpacked = short.unpack(&bytes).map(|unscaled| Decimal::small(unscaled, scale));
            assert_eq!(unpacked, read.ok(), "{precision},{scale}: {bytes:x?}");
            valid += usize::from(unpacked.is_some());
        }
        assert!(valid > 20_000);
    }
}
