//! Values for and from the columns of dates and times.

use super::number::exact_cell;
use super::{Converted, Converter, recode};
use crate::base::Flavor;
use crate::catalog::{Column, ColumnType};
use crate::sql::quote_name;
use crate::value::cell::parse_digits;
use crate::value::clock::{DAY_MICROS, Shifted};
use crate::value::encode::cell_of;
use crate::value::partial::zero_cell;
use crate::value::temporal::{Date, DateTime, Precision, Time};

impl Converter {
    /// What the statement's `NOW(digits)` becomes in a column of dates or times.
    pub fn now(&self, digits: u8, to: &Column) -> Option<Converted> {
        self.moment(self.clock.now(digits)?.to_utc(), true, to)
    }

    /// What a value of a date or time column becomes. `text` is as the server prints it in UTC.
    pub(super) fn temporal(&self, from: &Column, text: &[u8], to: &Column) -> Option<Converted> {
        let is_utc = matches!(from.kind, ColumnType::Timestamp { .. });
        let parsed = || parse_moment(str::from_utf8(text).ok()?);
        let mut local = text.to_vec();
        if to.kind.is_temporal() {
            return match (&from.kind, &to.kind) {
                (ColumnType::Time { .. }, ColumnType::Time { .. }) => {
                    self.time_cell(to, Time::parse(text)?).map(Converted::Cell)
                }
                (ColumnType::Time { .. }, _) | (ColumnType::Date, ColumnType::Time { .. }) => None,
                _ => self.moment(parsed()?, is_utc, to),
            };
        } else if is_utc && parsed()? != DateTime::default() {
            let digits = Precision::of(from).digits;
            local.clear();
            match self.clock.shift(parsed()?, true)? {
                Shifted::Known(moment) => moment.write(digits, &mut local),
                Shifted::Ask(sql) => {
                    let charset = quote_name(&to.kind.string_collation()?.charset);
                    return Some(Converted::Ask(format!("CONVERT(CAST({sql} AS DATETIME({digits})) USING {charset})")));
                }
            }
        }
        if to.kind.is_number() && !local.contains(&b'.') && !local.starts_with(b"-") {
            local.retain(u8::is_ascii_digit);
            return exact_cell(to, &local).map(Converted::Cell);
        }
        recode(&local, "utf8mb4", to)
    }

    /// What a column of dates or times makes of a string.
    pub(super) fn temporal_string(&self, text: &str, to: &Column) -> Option<Converted> {
        match to.kind {
            _ if text.is_empty() => zero_cell(to).map(Converted::Cell),
            ColumnType::Time { .. } => self.time_cell(to, parse_time(text)?).map(Converted::Cell),
            _ => self.moment(parse_moment(text)?, false, to),
        }
    }

    /// What a column of dates or times makes of a number such as 20240229.
    pub(super) fn temporal_number(&self, text: &[u8], to: &Column) -> Option<Converted> {
        match (parse_digits(text)?, &to.kind) {
            (0, _) => zero_cell(to).map(Converted::Cell),
            (number, ColumnType::Time { .. }) => {
                let text = format!("{}:{}:{}", number / 10_000, number / 100 % 100, number % 100);
                self.time_cell(to, parse_time(&text)?).map(Converted::Cell)
            }
            _ => self.moment(parse_moment(str::from_utf8(text).ok()?)?, false, to),
        }
    }

    /// Whether the statement's mode leaves `date` as it is.
    pub(super) fn allows(&self, date: Date) -> bool {
        match date.days_since_epoch() {
            _ if date.year > 9999 || date.month > 12 || date.day > 31 => false,
            Some(_) => true,
            None if date.month == 0 || date.day == 0 => self.allows_zero_in_date || date.is_zero(),
            None => self.allows_invalid_dates,
        }
    }

    /// `moment` is in UTC, or else in the statement's time zone.
    fn moment(&self, moment: DateTime, is_utc: bool, to: &Column) -> Option<Converted> {
        let is_to_utc = matches!(to.kind, ColumnType::Timestamp { .. });
        if moment == DateTime::default() {
            return zero_cell(to).map(Converted::Cell);
        }
        let year = moment.date.year;
        if year == 0 || !self.allows(moment.date) {
            return None;
        }
        // Far from its range, in any time zone, a TIMESTAMP is zero. MariaDB may keep its fraction.
        if is_to_utc && !(1969..=2106).contains(&year) {
            return zero_cell(to).filter(|_| moment.time.micros == 0).map(Converted::Cell);
        }
        match if is_utc == is_to_utc { Shifted::Known(moment) } else { self.clock.shift(moment, is_utc)? } {
            Shifted::Known(moment) => self.moment_cell(to, moment).map(Converted::Cell),
            Shifted::Ask(sql) => Some(Converted::Ask(sql)),
        }
    }

    /// `moment` is in the column's own time zone.
    pub(super) fn moment_cell(&self, to: &Column, mut moment: DateTime) -> Option<Vec<u8>> {
        let micros = self.shortened(moment.time, to);
        if matches!(to.kind, ColumnType::Time { .. }) {
            moment.date.days_since_epoch()?;
            return self.time_cell(to, moment.time).filter(|_| micros < DAY_MICROS);
        }
        if micros > moment.time.total_micros() {
            // The servers do not agree on rounding up within a day that does not exist.
            moment.date.days_since_epoch()?;
        }
        moment.time = Time::from_micros((micros % DAY_MICROS) as u64);
        if micros >= DAY_MICROS {
            let next_day = moment.date.days_since_epoch().filter(|_| (1..9999).contains(&moment.date.year))? + 1;
            moment.date = Date::from_days_since_epoch(next_day);
        }
        let mut text = Vec::new();
        if to.kind == ColumnType::Date {
            (micros < DAY_MICROS).then(|| moment.date.write(&mut text))?;
        } else {
            moment.write(6, &mut text);
        }
        let is_in_range = !matches!(to.kind, ColumnType::Timestamp { .. })
            || (1..=i32::MAX.into()).contains(&(moment.micros_since_epoch()? / 1_000_000));
        cell_of(to, &text).filter(|_| is_in_range)
    }

    fn time_cell(&self, to: &Column, time: Time) -> Option<Vec<u8>> {
        let micros = self.shortened(time, to);
        let time = Time { negative: time.negative && micros > 0, ..Time::from_micros(micros as u64) };
        let mut cell = Vec::new();
        time.encode(Precision::of(to), &mut cell);
        // Only MariaDB has fractions in the last second.
        (micros <= (839 * 3600 - 1) * 1_000_000).then_some(cell)
    }

    /// The length of `time` in microseconds, with no more digits than the column keeps.
    fn shortened(&self, time: Time, to: &Column) -> i64 {
        let unit = 10_i64.pow(6_u32.saturating_sub(Precision::of(to).digits.into()));
        // Unless the mode says otherwise, MySQL rounds and MariaDB cuts.
        let rounds = (self.flavor == Flavor::MySql) != self.has_own_rounding;
        (time.total_micros().abs() + if rounds { unit / 2 } else { 0 }) / unit * unit
    }
}

/// Reads the spellings that both servers read alike: `2024-2-29`, with a time after a space or a `T`,
/// and 8 or 14 digits.
fn parse_moment(text: &str) -> Option<DateTime> {
    if matches!(text.len(), 8 | 14) && text.bytes().all(|digit| digit.is_ascii_digit()) {
        let pair = |at: usize| text.get(at..at + 2).unwrap_or("0");
        return parse_moment(&format!("{}-{}-{} {}:{}:{}", &text[..4], pair(4), pair(6), pair(8), pair(10), pair(12)));
    }
    let (date, time) = text.split_once([' ', 'T']).unwrap_or((text, "0:0"));
    let (year, rest) = date.split_once('-').filter(|(year, _)| year.len() == 4)?;
    let (month, day) = rest.split_once('-')?;
    let date = Date { year: digits(year, 4)?, month: digits(month, 2)? as u8, day: digits(day, 2)? as u8 };
    Some(DateTime { date, time: parse_time(time).filter(|time| !time.negative && time.hour < 24)? })
}

/// Reads `-1:02`, `1:2:3` and `100:02:03.456789`.
fn parse_time(text: &str) -> Option<Time> {
    let (hour, rest) = text.strip_prefix('-').unwrap_or(text).split_once(':')?;
    let (minute, rest) = rest.split_once(':').unwrap_or((rest, "0"));
    let (second, fraction) = rest.split_once('.').unwrap_or((rest, "0"));
    let sixtieths = |text: &str| digits(text, 2).filter(|&count| count < 60).map(|count| count as u8);
    let fraction = fraction.trim_end_matches('0');
    let micros = parse_digits(fraction.as_bytes())? as u32 * 10_u32.pow(6_usize.checked_sub(fraction.len())? as u32);
    Some(Time {
        negative: text.starts_with('-'),
        hour: digits(hour, 3)?,
        minute: sixtieths(minute)?,
        second: sixtieths(second)?,
        micros,
    })
}

fn digits(text: &str, most: usize) -> Option<u16> {
    parse_digits(text.as_bytes()).filter(|_| (1..=most).contains(&text.len())).map(|number| number as u16)
}
