//! Dates and times, in every format that the servers have stored them in.

use super::words::{append_first, append_integer};
use super::{big_endian, little_endian};

pub const MICROS_PER_SECOND: i64 = 1_000_000;
pub const MICROS_PER_DAY: i64 = 86_400 * MICROS_PER_SECOND;
/// 0001-01-01, in days since the epoch.
pub const FIRST_DAY: i64 = -719_162;

/// A date and time as stored, which no calendar need have.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Civil {
    pub year: u16,
    pub month: u8,
    pub day: u8,
    pub micros_of_day: i64,
}

pub fn micros_of(hours: u64, minutes: u64, seconds: u64, micros: u64) -> i64 {
    (((hours * 60 + minutes) * 60 + seconds) * 1_000_000 + micros) as i64
}

/// Hours (10 bits), minutes and seconds (6 each), then 24 bits of microseconds.
fn unpack_clock(packed: u64) -> i64 {
    micros_of(packed >> 36 & 0x3ff, packed >> 30 & 63, packed >> 24 & 63, packed & 0xff_ffff)
}

/// The inverse of the formats' shared clock packing, for a duration of up to 1023 hours.
pub fn pack_clock(hours: u64, minutes: u8, seconds: u8, micros: u32) -> u64 {
    hours << 36 | u64::from(minutes) << 30 | u64::from(seconds) << 24 | u64::from(micros)
}

/// Widens a stored fraction of 0 to 3 bytes, which counts in 10 ms, 100 us or 1 us, to 24 bits of microseconds.
#[inline]
fn widen_fraction(value: u64, bytes: usize) -> u64 {
    const UNITS: &[u64] = &[0, 10_000, 100, 1];
    let unit = UNITS[bytes];
    (value >> (8 * bytes) << 24) + (value & ((1 << (8 * bytes)) - 1)) * unit
}

fn micros_per_unit(digits: u8) -> u64 {
    10_u64.pow(6 - u32::from(digits))
}

fn decimal_clock(hhmmss: u64) -> i64 {
    micros_of(hhmmss / 10_000, hhmmss / 100 % 100, hhmmss % 100, 0)
}

/// TIME in microseconds. Whole and fraction are one signed number.
pub fn time(bytes: &[u8]) -> i64 {
    let value = big_endian(bytes) as i64 - (1 << (8 * bytes.len() - 1));
    value.signum() * unpack_clock(widen_fraction(value.unsigned_abs(), bytes.len() - 3))
}

/// The in-memory form of TIME, which JSON documents hold.
pub fn packed_time(packed: i64) -> i64 {
    packed.signum() * unpack_clock(packed.unsigned_abs())
}

pub fn old_time(bytes: &[u8], digits: u8) -> i64 {
    if digits == 0 {
        let value = (little_endian(bytes) as i64) << 40 >> 40;
        return value.signum() * decimal_clock(value.unsigned_abs());
    }
    (big_endian(bytes) * micros_per_unit(digits)) as i64 - micros_of(839, 0, 0, 0)
}

/// TIMESTAMP in microseconds since the epoch. Zero is the zero date.
#[inline]
pub fn timestamp(bytes: &[u8]) -> i64 {
    let packed = widen_fraction(big_endian(bytes), bytes.len() - 4);
    micros_of(0, 0, packed >> 24, packed & 0xff_ffff)
}

pub fn old_timestamp(bytes: &[u8], digits: u8) -> i64 {
    let (seconds, fraction) = bytes.split_at(4);
    let seconds = if digits == 0 { little_endian(seconds) } else { big_endian(seconds) };
    micros_of(0, 0, seconds, big_endian(fraction) * micros_per_unit(digits))
}

impl Civil {
    #[inline]
    pub fn date(bytes: &[u8]) -> Self {
        let packed = little_endian(bytes);
        Self { year: (packed >> 9) as u16, month: (packed >> 5 & 15) as u8, day: (packed & 31) as u8, micros_of_day: 0 }
    }

    #[inline]
    pub fn datetime(bytes: &[u8]) -> Self {
        Self::unpack(widen_fraction(big_endian(bytes) ^ 1 << (8 * bytes.len() - 1), bytes.len() - 5))
    }

    /// Year × 13 + month (17 bits), day (5), then the clock with 5 bits of hours.
    pub fn unpack(packed: u64) -> Self {
        Self::of_month_count(packed >> 46, packed >> 41 & 31, unpack_clock(packed & ((1 << 41) - 1)))
    }

    pub fn old_datetime(bytes: &[u8], digits: u8) -> Self {
        if digits == 0 {
            let date = little_endian(bytes) / 1_000_000;
            let clock = little_endian(bytes) % 1_000_000;
            let year = (date / 10_000) as u16;
            let month = (date / 100 % 100) as u8;
            let day = (date % 100) as u8;
            return Self { year, month, day, micros_of_day: decimal_clock(clock) };
        }
        let micros = big_endian(bytes).wrapping_mul(micros_per_unit(digits));
        let days = micros / MICROS_PER_DAY as u64;
        let clock = micros % MICROS_PER_DAY as u64;
        Self::of_month_count(days / 32, days % 32, clock as i64)
    }

    fn of_month_count(months: u64, day: u64, micros_of_day: i64) -> Self {
        Self { year: (months / 13) as u16, month: (months % 13) as u8, day: day as u8, micros_of_day }
    }

    /// The UTC time of an instant. Instants outside the years 1 to 9999 give the zero date.
    pub fn of_instant(micros: i64) -> Self {
        let days = jiff::SignedDuration::from_hours(micros.div_euclid(MICROS_PER_DAY) * 24);
        jiff::civil::date(1970, 1, 1).checked_add(days).map_or_else(
            |_| Self::default(),
            |date| Self {
                year: date.year().unsigned_abs(),
                month: date.month().unsigned_abs(),
                day: date.day().unsigned_abs(),
                micros_of_day: micros.rem_euclid(MICROS_PER_DAY),
            },
        )
    }

    /// Days since the epoch, or `None` if no calendar has this date.
    #[inline]
    pub fn days(&self) -> Option<i64> {
        const DAYS_BEFORE_MONTH: [u32; 13] = [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365];
        let (year @ 1..=9999, month @ 1..=12, day @ 1..) = (u32::from(self.year), usize::from(self.month), self.day)
        else {
            return None;
        };
        let is_leap = year.is_multiple_of(4) && (!year.is_multiple_of(100) || year.is_multiple_of(400));
        let days_before = |month: usize| DAYS_BEFORE_MONTH[month - 1] + u32::from(is_leap && month > 2);
        let day_of_year = days_before(month) + u32::from(day) - 1;
        let years = year - 1;
        let days = years * 365 + years / 4 - years / 100 + years / 400 + day_of_year;
        (day_of_year < days_before(month + 1)).then_some(FIRST_DAY + i64::from(days))
    }

    /// A day number of its own for each impossible date, all of them before the year 1.
    pub fn days_before_the_calendar(&self) -> i64 {
        FIRST_DAY - 1 - (i64::from(self.year) << 9 | i64::from(self.month) << 5 | i64::from(self.day))
    }

    pub fn clock(&self, digits: u8) -> Clock {
        Clock { micros: self.micros_of_day, digits }
    }

    pub fn write_date(&self, out: &mut Vec<u8>) {
        write_leading_digits(u64::from(self.year) / 10_000, out);
        let [century, year, month, day] =
            [self.year / 100, self.year, self.month.into(), self.day.into()].map(|part| last_two_digits(part.into()));
        out.extend_from_slice(&[
            century[0], century[1], year[0], year[1], b'-', month[0], month[1], b'-', day[0], day[1],
        ]);
    }
}

/// `fmt` would take most of the time of a row in JSON.
#[inline(always)]
fn last_two_digits(number: u32) -> [u8; 2] {
    [b'0' + (number / 10 % 10) as u8, b'0' + (number % 10) as u8]
}

/// Those that a field's usual width has no room for.
#[inline(always)]
fn write_leading_digits(number: u64, out: &mut Vec<u8>) {
    if number > 0 {
        append_integer(number, out);
    }
}

/// A time of day or a TIME.
pub struct Clock {
    pub micros: i64,
    pub digits: u8,
}

impl Clock {
    /// As SELECT prints it.
    pub fn write(&self, out: &mut Vec<u8>) {
        if self.micros < 0 {
            out.push(b'-');
        }
        let seconds = self.micros.unsigned_abs() / 1_000_000;
        write_leading_digits(seconds / 360_000, out);
        let seconds = (seconds % 360_000) as u32;
        let [hour, minute, second] = [seconds / 3600, seconds / 60 % 60, seconds % 60].map(last_two_digits);
        out.extend_from_slice(&[hour[0], hour[1], b':', minute[0], minute[1], b':', second[0], second[1]]);
        if self.digits > 0 {
            let micros = (self.micros.unsigned_abs() % 1_000_000) as u32;
            let [high, middle, low] = [micros / 10_000, micros / 100, micros].map(last_two_digits);
            let fraction = [b'.', high[0], high[1], middle[0], middle[1], low[0], low[1]];
            append_first(&fraction, 1 + usize::from(self.digits), out);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_have_the_day_numbers_that_jiff_gives_them_and_impossible_ones_none() {
        let epoch = jiff::civil::date(1970, 1, 1);
        for year in (0..=10_000).filter(|year| year % 100 < 5 || (1890..2110).contains(year) || *year > 9990) {
            for (month, day) in (0..=15).flat_map(|month| (0..=31).map(move |day| (month, day))) {
                let date = jiff::civil::Date::new(year as i16, month as i8, day as i8).ok().filter(|_| year > 0);
                let expected = date.map(|date| date.duration_since(epoch).as_hours() / 24);
                assert_eq!(Civil { year, month, day, micros_of_day: 0 }.days(), expected, "{year}-{month}-{day}");
            }
        }
    }
}
