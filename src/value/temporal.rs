//! Dates and times, in the current formats and in those from before MySQL 5.6 and MariaDB 10.1.

use chrono::{Datelike, NaiveDate};

use super::cell::{
    big_endian, integer, little_endian, malformed, parse_digits, put_big_endian, put_digits, split_number,
};
use crate::base::Result;
use crate::binlog::put_little_endian;
use crate::catalog::Column;

const MICROS: u64 = 1_000_000;
const DAY_SECONDS: u32 = 86_400;
/// MariaDB 5.3 stores a TIME as its distance from -839:00:00.
const LEGACY_TIME_ORIGIN: u64 = 839 * 3600 * MICROS;

/// A date as the server stores it. Any part may be zero, and the day may lie past the end of the month.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Date {
    pub year: u16,
    pub month: u8,
    pub day: u8,
}

/// A time of day, or a duration of less than 839 hours.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Time {
    pub negative: bool,
    pub hour: u16,
    pub minute: u8,
    pub second: u8,
    pub micros: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DateTime {
    pub date: Date,
    pub time: Time,
}

/// A TIMESTAMP: the time since 1970 in UTC. All zeros stand for `0000-00-00 00:00:00`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Timestamp {
    pub seconds: u32,
    pub micros: u32,
}

/// How one column stores fractions of a second.
#[derive(Clone, Copy)]
pub struct Precision {
    pub digits: u8,
    pub legacy: bool,
}

impl Precision {
    #[inline]
    pub fn of(column: &Column) -> Self {
        Self { digits: column.fraction_digits().unwrap_or(0), legacy: column.legacy_temporal }
    }

    fn fraction_bytes(self) -> usize {
        usize::from(self.digits.min(6)).div_ceil(2)
    }

    /// The microseconds in one stored unit.
    fn unit(self) -> u64 {
        let stored_digits = if self.legacy { self.digits.min(6).into() } else { 2 * self.fraction_bytes() as u32 };
        10_u64.pow(6 - stored_digits)
    }

    fn split(self, stored: u64) -> (u64, u32) {
        let bits = 8 * self.fraction_bytes();
        (stored >> bits, ((stored & ((1 << bits) - 1)) * self.unit()) as u32)
    }

    fn join(self, whole: u64, micros: u32) -> u64 {
        (whole << (8 * self.fraction_bytes())) | (u64::from(micros) / self.unit())
    }

    fn pick(self, legacy_lengths: [usize; 7]) -> usize {
        legacy_lengths[usize::from(self.digits.min(6))]
    }
}

impl Date {
    pub fn is_zero(self) -> bool {
        self == Self::default()
    }

    /// `None` when the calendar has no such day.
    pub fn days_since_epoch(self) -> Option<i32> {
        NaiveDate::from_ymd_opt(self.year.into(), self.month.into(), self.day.into()).map(|date| date.to_epoch_days())
    }

    /// The zero date for a day that is too far away to have one.
    pub(super) fn from_days_since_epoch(days: i32) -> Self {
        let of = |date: NaiveDate| Self { year: date.year() as u16, month: date.month() as u8, day: date.day() as u8 };
        NaiveDate::from_epoch_days(days).map(of).unwrap_or_default()
    }

    /// Appends `2024-02-29`.
    pub fn write(self, out: &mut Vec<u8>) {
        put_digits(self.year.into(), 4, out);
        for part in [self.month, self.day] {
            out.push(b'-');
            put_digits(part.into(), 2, out);
        }
    }

    pub(super) fn parse(text: &[u8]) -> Option<Self> {
        let [year @ .., b'-', m1, m2, b'-', d1, d2] = text else { return None };
        let (month, day) = (parse_digits(&[*m1, *m2])? as u8, parse_digits(&[*d1, *d2])? as u8);
        Some(Self { year: parse_digits(year)?.try_into().ok()?, month, day })
    }

    pub(super) fn decode(cell: &[u8]) -> Self {
        let stored = little_endian(cell);
        Self { year: (stored >> 9) as u16, month: (stored >> 5 & 15) as u8, day: (stored & 31) as u8 }
    }

    pub(super) fn encode(self, out: &mut Vec<u8>) {
        put_little_endian(u64::from(self.year) << 9 | u64::from(self.month) << 5 | u64::from(self.day), 3, out);
    }

    /// Counts 13 months to the year and 32 days to the month, which leaves room for zeros.
    fn packed(self) -> u64 {
        (u64::from(self.year) * 13 + u64::from(self.month)) << 5 | u64::from(self.day)
    }

    fn unpack(packed: u64) -> Self {
        Self { year: ((packed >> 5) / 13) as u16, month: ((packed >> 5) % 13) as u8, day: (packed & 31) as u8 }
    }
}

impl Time {
    pub fn total_micros(self) -> i64 {
        let seconds = (i64::from(self.hour) * 60 + i64::from(self.minute)) * 60 + i64::from(self.second);
        self.signed(seconds * MICROS as i64 + i64::from(self.micros))
    }

    /// Appends `-838:59:59.000001`, with `digits` of the fraction.
    pub fn write(self, digits: u8, out: &mut Vec<u8>) {
        if self.negative {
            out.push(b'-');
        }
        put_digits(self.hour.into(), if self.hour < 100 { 2 } else { 3 }, out);
        for part in [self.minute, self.second] {
            out.push(b':');
            put_digits(part.into(), 2, out);
        }
        if digits > 0 {
            out.push(b'.');
            put_digits(self.micros, 6, out);
            out.truncate(out.len() - usize::from(6_u8.saturating_sub(digits)));
        }
    }

    pub(super) fn parse(text: &[u8]) -> Option<Self> {
        let (negative, whole, fraction) = split_number(text);
        let [hour @ .., b':', m1, m2, b':', s1, s2] = whole else { return None };
        let (minute, second) = (parse_digits(&[*m1, *m2])? as u8, parse_digits(&[*s1, *s2])? as u8);
        let micros = 10_u32.pow(6_usize.checked_sub(fraction.len())? as u32) * parse_digits(fraction)? as u32;
        Some(Self { negative, hour: parse_digits(hour)?.try_into().ok()?, minute, second, micros })
    }

    pub(super) fn decode(cell: &[u8], precision: Precision) -> Result<Self> {
        if !(3..=6).contains(&cell.len()) {
            return Err(malformed("TIME"));
        }
        Ok(match precision {
            Precision { legacy: false, .. } => {
                let stored = big_endian(cell) as i64 - (1 << (8 * cell.len() - 1));
                let (clock, micros) = precision.split(stored.unsigned_abs());
                Self { negative: stored < 0, ..Self::unpack(clock, micros) }
            }
            Precision { digits: 0, .. } => {
                let stored = integer(cell, false)?;
                Self { negative: stored < 0, ..Self::from_digits(stored.unsigned_abs() as u64) }
            }
            _ => {
                let micros = big_endian(cell).saturating_mul(precision.unit());
                Self { negative: micros < LEGACY_TIME_ORIGIN, ..Self::from_micros(micros.abs_diff(LEGACY_TIME_ORIGIN)) }
            }
        })
    }

    pub(super) fn encode(self, precision: Precision, out: &mut Vec<u8>) {
        match precision {
            Precision { legacy: false, .. } => {
                let length = 3 + precision.fraction_bytes();
                let stored = self.signed(precision.join(self.packed(), self.micros) as i64) + (1 << (8 * length - 1));
                put_big_endian(stored as u64, length, out);
            }
            Precision { digits: 0, .. } => put_little_endian(self.signed(self.digits() as i64) as u64, 3, out),
            _ => {
                let stored = LEGACY_TIME_ORIGIN.saturating_add_signed(self.total_micros()) / precision.unit();
                put_big_endian(stored, precision.pick([3, 4, 4, 5, 5, 5, 6]), out);
            }
        }
    }

    fn signed(self, magnitude: i64) -> i64 {
        if self.negative { -magnitude } else { magnitude }
    }

    pub(super) fn packed(self) -> u64 {
        u64::from(self.hour) << 12 | u64::from(self.minute) << 6 | u64::from(self.second)
    }

    pub(super) fn unpack(clock: u64, micros: u32) -> Self {
        let (minute, second) = ((clock >> 6 & 63) as u8, (clock & 63) as u8);
        Self { negative: false, hour: (clock >> 12 & 1023) as u16, minute, second, micros }
    }

    /// The decimal number HHMMSS.
    fn digits(self) -> u64 {
        u64::from(self.hour) * 10_000 + u64::from(self.minute) * 100 + u64::from(self.second)
    }

    fn from_digits(digits: u64) -> Self {
        let (minute, second) = ((digits / 100 % 100) as u8, (digits % 100) as u8);
        Self { negative: false, hour: (digits / 10_000) as u16, minute, second, micros: 0 }
    }

    pub(super) fn from_micros(total: u64) -> Self {
        let (seconds, micros) = (total / MICROS, (total % MICROS) as u32);
        let (minute, second) = ((seconds / 60 % 60) as u8, (seconds % 60) as u8);
        Self { negative: false, hour: (seconds / 3600) as u16, minute, second, micros }
    }
}

impl DateTime {
    const SIGN: u64 = 1 << 39;
    const DAY_MICROS: u64 = DAY_SECONDS as u64 * MICROS;

    /// Read as UTC. `None` when the calendar has no such day.
    pub fn micros_since_epoch(self) -> Option<i64> {
        Some(i64::from(self.date.days_since_epoch()?) * Self::DAY_MICROS as i64 + self.time.total_micros())
    }

    /// Appends `2024-02-29 23:59:59.000001`, with `digits` of the fraction.
    pub fn write(self, digits: u8, out: &mut Vec<u8>) {
        self.date.write(out);
        out.push(b' ');
        self.time.write(digits, out);
    }

    pub(super) fn parse(text: &[u8]) -> Option<Self> {
        let (date, time) = text.split_at_checked(10)?;
        let time = Time::parse(time.strip_prefix(b" ")?).filter(|time| !time.negative && time.hour < 24)?;
        Some(Self { date: Date::parse(date)?, time })
    }

    pub(super) fn decode(cell: &[u8], precision: Precision) -> Self {
        match precision {
            Precision { legacy: false, .. } => {
                let (whole, micros) = precision.split(big_endian(cell));
                Self::unpack(whole & !Self::SIGN, micros)
            }
            Precision { digits: 0, .. } => {
                let (date, time) = (little_endian(cell) / MICROS, little_endian(cell) % MICROS);
                let (year, month, day) = ((date / 10_000) as u16, (date / 100 % 100) as u8, (date % 100) as u8);
                Self { date: Date { year, month, day }, time: Time::from_digits(time) }
            }
            _ => {
                let micros = big_endian(cell).saturating_mul(precision.unit());
                Self {
                    date: Date::unpack(micros / Self::DAY_MICROS),
                    time: Time::from_micros(micros % Self::DAY_MICROS),
                }
            }
        }
    }

    pub(super) fn encode(self, precision: Precision, out: &mut Vec<u8>) {
        let Self { date, time } = self;
        match precision {
            Precision { legacy: false, .. } => {
                let stored = precision.join(Self::SIGN | self.packed(), time.micros);
                put_big_endian(stored, 5 + precision.fraction_bytes(), out);
            }
            Precision { digits: 0, .. } => {
                let date = u64::from(date.year) * 10_000 + u64::from(date.month) * 100 + u64::from(date.day);
                put_little_endian(date * MICROS + time.digits(), 8, out);
            }
            _ => {
                let micros = date.packed() * Self::DAY_MICROS + time.total_micros().unsigned_abs();
                put_big_endian(micros / precision.unit(), precision.pick([8, 6, 6, 7, 7, 7, 8]), out);
            }
        }
    }

    pub(super) fn packed(self) -> u64 {
        self.date.packed() << 17 | self.time.packed()
    }

    pub(super) fn unpack(packed: u64, micros: u32) -> Self {
        Self { date: Date::unpack(packed >> 17), time: Time::unpack(packed & 0x1_ffff, micros) }
    }
}

impl Timestamp {
    pub fn is_zero(self) -> bool {
        self == Self::default()
    }

    /// As the server shows it in UTC, so the zero timestamp has the zero date.
    pub fn to_utc(self) -> DateTime {
        if self.is_zero() {
            return DateTime::default();
        }
        let time = Time { micros: self.micros, ..Time::from_micros(u64::from(self.seconds % DAY_SECONDS) * MICROS) };
        DateTime { date: Date::from_days_since_epoch((self.seconds / DAY_SECONDS) as i32), time }
    }

    /// `None` outside the type's range.
    pub(super) fn from_utc(utc: DateTime) -> Option<Self> {
        if utc == DateTime::default() {
            return Some(Self::default());
        }
        let micros = u64::try_from(utc.micros_since_epoch()?).ok()?;
        Some(Self { seconds: (micros / MICROS).try_into().ok()?, micros: utc.time.micros })
    }

    pub(super) fn decode(cell: &[u8], precision: Precision) -> Self {
        let (seconds, micros) = match precision {
            Precision { legacy: true, digits: 0 } => (little_endian(cell), 0),
            _ => precision.split(big_endian(cell)),
        };
        Self { seconds: seconds as u32, micros }
    }

    pub(super) fn encode(self, precision: Precision, out: &mut Vec<u8>) {
        match precision {
            Precision { legacy: true, digits: 0 } => put_little_endian(self.seconds.into(), 4, out),
            _ => put_big_endian(precision.join(self.seconds.into(), self.micros), 4 + precision.fraction_bytes(), out),
        }
    }
}
