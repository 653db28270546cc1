//! What ALTER TABLE makes of a value when its column changes type.
//!
//! The statement succeeded, so where a strict `sql_mode` would have refused a value, the mode was
//! lenient. Whatever the servers' versions or algorithms might do differently is left unanswered.

use super::cell::{big_endian, little_endian, split_number, string_value};
use super::charset::{Encoding, extends_ascii, string_sql};
use super::encode::{cell_of, integer_range, parse_integer};
use super::literal::{float, plain_text};
use super::temporal::{Date, DateTime, Precision, Time};
use crate::binlog::Session;
use crate::catalog::{Collation, Column, ColumnType};
use crate::error::Result;
use crate::flavor::Flavor;
use crate::sql::{quote_name, quote_text};

const PAD_CHAR_TO_FULL_LENGTH: u64 = 1 << 31;
const MYSQL_TIME_TRUNCATE_FRACTIONAL: u64 = 1 << 32;
const MARIADB_EMPTY_STRING_IS_NULL: u64 = 1 << 32;
const MARIADB_TIME_ROUND_FRACTIONAL: u64 = 1 << 34;
const DAY_MICROS: i64 = 86_400_000_000;

pub enum Converted {
    Cell(Vec<u8>),
    /// The source must evaluate this, and `Converter::finish` makes a cell of its answer.
    Ask(String),
}

/// The rules of one statement.
pub struct Converter {
    pads_char: bool,
    rounds_time: bool,
    pub empty_is_null: bool,
    time_zone: Option<String>,
}

impl Converter {
    pub fn new(session: &Session, flavor: Flavor) -> Self {
        let has = |mode: u64| session.sql_mode & mode != 0;
        Self {
            pads_char: has(PAD_CHAR_TO_FULL_LENGTH),
            rounds_time: match flavor {
                Flavor::MySql => !has(MYSQL_TIME_TRUNCATE_FRACTIONAL),
                Flavor::MariaDb => has(MARIADB_TIME_ROUND_FRACTIONAL),
            },
            empty_is_null: flavor == Flavor::MariaDb && has(MARIADB_EMPTY_STRING_IS_NULL),
            time_zone: session.time_zone.clone(),
        }
    }

    /// `None` when the result is in doubt.
    pub fn convert(&self, from: &Column, cell: &[u8], to: &Column) -> Result<Option<Converted>> {
        use ColumnType as T;
        if let Some(collation) = from.kind.string_collation() {
            let is_padded = self.pads_char && matches!(from.kind, T::Char { .. }) && !matches!(to.kind, T::Char { .. });
            let value = string_value(from, cell)?;
            return Ok(if is_padded { None } else { self.convert_string(&value, collation, to) });
        }
        if let Some(number) = float(from, cell)? {
            let is_plain_float = matches!(to.kind, T::Float | T::Double) && to.float_digits.is_none();
            return Ok(cell_of(to, format!("{number:e}").as_bytes()).filter(|_| is_plain_float).map(Converted::Cell));
        }
        let text = plain_text(from, cell)?.unwrap_or_default();
        let cell = match (&from.kind, &to.kind) {
            (T::Bit { .. }, T::Bit { .. }) => cell_of(to, cell),
            (T::Bit { bits: ..64 }, T::Integer { .. }) => cell_of(to, big_endian(cell).to_string().as_bytes()),
            (T::Integer { .. } | T::Decimal { .. }, T::Integer { .. } | T::Decimal { .. } | T::Float | T::Double) => {
                number_cell(to, &text)
            }
            (T::Enum { .. }, T::Enum { .. }) if little_endian(cell) == 0 => cell_of(to, b"0"),
            (T::Enum { .. }, T::Enum { .. }) | (T::Set { .. }, T::Set { .. }) => from_labels(to, &text),
            (T::Time { .. }, T::Time { .. }) => Time::parse(&text).and_then(|time| self.time_cell(to, time)),
            (
                T::Date | T::DateTime { .. } | T::Timestamp { .. },
                T::Date | T::DateTime { .. } | T::Timestamp { .. },
            ) => {
                return Ok(self.convert_moment(&text, matches!(from.kind, T::Timestamp { .. }), to));
            }
            (T::Enum { collation, .. } | T::Set { collation, .. }, _)
                if !text.is_ascii() || !extends_ascii(&collation.charset) =>
            {
                let is_text =
                    to.kind.string_collation().is_some_and(|target| !target.is_binary() && !collation.is_binary());
                return Ok(recode(&text, "utf8mb4", to).filter(|_| is_text));
            }
            (T::Integer { .. } | T::Decimal { .. } | T::Date | T::Time { .. } | T::DateTime { .. } | T::Json, _)
            | (T::Enum { .. } | T::Set { .. }, _) => return Ok(recode(&text, "utf8mb4", to)),
            _ => None,
        };
        Ok(cell.map(Converted::Cell))
    }

    pub fn finish(&self, to: &Column, answer: &[u8]) -> Option<Vec<u8>> {
        match to.kind.string_collation() {
            Some(_) => string_cell(to, answer),
            None => self.moment_cell(to, DateTime::parse(answer)?),
        }
    }

    fn convert_string(&self, value: &[u8], collation: &Collation, to: &Column) -> Option<Converted> {
        let is_utf8 = Encoding::of(&collation.charset) == Encoding::Utf8;
        let is_readable = is_utf8 || (value.is_ascii() && extends_ascii(&collation.charset));
        let cell = match to.kind {
            ColumnType::Char { .. } | ColumnType::VarChar { .. } | ColumnType::Text { .. } => {
                return recode(value, &collation.charset, to);
            }
            _ if !is_readable => None,
            ColumnType::Integer { .. } | ColumnType::Decimal { .. } => cell_of(to, value),
            ColumnType::Enum { .. } | ColumnType::Set { .. } => from_labels(to, value),
            ColumnType::Date | ColumnType::DateTime { .. } => return self.convert_moment(value, false, to),
            _ => None,
        };
        cell.map(Converted::Cell)
    }

    /// `text` is a date with or without a time, in UTC or else in the statement's time zone.
    pub fn convert_moment(&self, text: &[u8], is_utc: bool, to: &Column) -> Option<Converted> {
        let midnight = Date::parse(text).map(|date| DateTime { date, time: Time::default() });
        let moment = midnight.or_else(|| DateTime::parse(text)).filter(|moment| is_plausible(*moment))?;
        if is_utc == matches!(to.kind, ColumnType::Timestamp { .. }) || moment == DateTime::default() {
            return self.moment_cell(to, moment).map(Converted::Cell);
        }
        // Outside a TIMESTAMP's range, CONVERT_TZ changes nothing.
        moment.micros_since_epoch().filter(|micros| (DAY_MICROS..24_854 * DAY_MICROS).contains(micros))?;
        let (zone, utc) = (quote_text(self.time_zone.as_ref()?), "'+00:00'".to_owned());
        let (source, target) = if is_utc { (utc, zone) } else { (zone, utc) };
        let mut text = Vec::new();
        moment.write(6, &mut text);
        let moment = String::from_utf8_lossy(&text);
        Some(Converted::Ask(format!("CONVERT_TZ(CAST('{moment}' AS DATETIME(6)), {source}, {target})")))
    }

    fn moment_cell(&self, to: &Column, mut moment: DateTime) -> Option<Vec<u8>> {
        let micros = self.shortened(moment.time, to);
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
            || moment.micros_since_epoch().is_none_or(|micros| micros / 1_000_000 <= i32::MAX.into());
        cell_of(to, &text).filter(|_| is_in_range)
    }

    fn time_cell(&self, to: &Column, time: Time) -> Option<Vec<u8>> {
        let micros = self.shortened(time, to);
        let time = Time { negative: time.negative && micros > 0, ..Time::from_micros(micros as u64) };
        let mut cell = Vec::new();
        time.encode(Precision::of(to), &mut cell);
        (time.hour < 839).then_some(cell)
    }

    /// The length of `time` in microseconds, with no more digits than the column keeps.
    fn shortened(&self, time: Time, to: &Column) -> i64 {
        let unit = 10_i64.pow(6_u32.saturating_sub(Precision::of(to).digits.into()));
        (time.total_micros().abs() + if self.rounds_time { unit / 2 } else { 0 }) / unit * unit
    }
}

/// Dates with a zero part, or days that do not exist, fare according to the `sql_mode`.
fn is_plausible(DateTime { date, time }: DateTime) -> bool {
    let is_real = (1..=9999).contains(&date.year) && date.days_since_epoch().is_some();
    (is_real && time.minute < 60 && time.second < 60) || DateTime { date, time } == DateTime::default()
}

/// Converts text of `charset` for a string column.
pub fn recode(value: &[u8], charset: &str, to: &Column) -> Option<Converted> {
    let target = to.kind.string_collation()?.charset.as_str();
    let is_same = match (charset, target) {
        (_, "binary") | ("binary", "latin1") | ("utf8mb3", "utf8mb4") => true,
        ("binary", "utf8mb4") => str::from_utf8(value).is_ok(),
        _ => {
            charset == target
                || value.is_empty()
                || (value.is_ascii() && extends_ascii(charset) && extends_ascii(target))
        }
    };
    if is_same {
        return string_cell(to, value).map(Converted::Cell);
    }
    let sql = format!("CONVERT({} USING {})", string_sql(value, charset), quote_name(target));
    (charset != "binary").then_some(Converted::Ask(sql))
}

/// The cell for a value in the column's own character set, cut to a CHAR's or VARCHAR's length.
pub fn string_cell(to: &Column, value: &[u8]) -> Option<Vec<u8>> {
    match &to.kind {
        ColumnType::Char { length, collation } | ColumnType::VarChar { length, collation } => {
            let kept = Encoding::of(&collation.charset).characters(value).take(*length as usize).map(<[u8]>::len).sum();
            // A COMPRESSED column does not always cut what is too long.
            cell_of(to, &value[..kept]).filter(|_| kept == value.len() || !to.compressed)
        }
        ColumnType::Text { length_bytes, .. } => {
            cell_of(to, value).filter(|cell| cell.len() as u64 >> (8 * length_bytes.min(&4)) == 0)
        }
        _ => None,
    }
}

/// The cell for labels that are spelled exactly as the column spells them.
pub fn from_labels(to: &Column, text: &[u8]) -> Option<Vec<u8>> {
    let find = |labels: &[String], text: &[u8]| labels.iter().position(|label| label.as_bytes() == text);
    let number = match &to.kind {
        ColumnType::Enum { labels, .. } => find(labels, text)? as u64 + 1,
        ColumnType::Set { .. } if text.is_empty() => 0,
        ColumnType::Set { labels, .. } => text
            .split(|&byte| byte == b',')
            .try_fold(0, |bits, label| Some(bits | 1_u64.checked_shl(find(labels, label)? as u32)?))?,
        _ => return None,
    };
    cell_of(to, number.to_string().as_bytes())
}

/// The cell for an exact number, rounded half away from zero. Integers stop at their type's limits.
fn number_cell(to: &Column, text: &[u8]) -> Option<Vec<u8>> {
    match to.kind {
        ColumnType::Integer { bytes, unsigned } => {
            let range = integer_range(bytes, unsigned);
            let value = parse_integer(&round(text, 0))?.clamp(*range.start(), *range.end());
            cell_of(to, value.to_string().as_bytes())
        }
        // The catalog does not say whether a DECIMAL is UNSIGNED, so a lenient clamp to 0 is not seen.
        ColumnType::Decimal { scale, .. } => cell_of(to, &round(text, scale.into())),
        _ => cell_of(to, text).filter(|_| to.float_digits.is_none()),
    }
}

fn round(text: &[u8], scale: usize) -> Vec<u8> {
    let (negative, whole, fraction) = split_number(text);
    let kept = &fraction[..fraction.len().min(scale)];
    let mut rounded = [if negative { b"-0" } else { b"00" }, whole, b".", kept].concat();
    if fraction.get(scale).is_some_and(|&digit| digit >= b'5') {
        for digit in rounded.iter_mut().rev().filter(|digit| digit.is_ascii_digit()) {
            *digit = if *digit == b'9' { b'0' } else { *digit + 1 };
            if *digit != b'0' {
                break;
            }
        }
    }
    rounded
}

/// Whether every cell of `from` is, unchanged, the cell of the same value in `to`.
pub fn keeps_cells(from: &Column, to: &Column) -> bool {
    use ColumnType as T;
    let keeps_text = |old: &Collation, new: &Collation| {
        old.charset == new.charset || (old.charset == "utf8mb3" && new.charset == "utf8mb4")
    };
    let keeps_width = from.wire(Flavor::MySql) == to.wire(Flavor::MySql);
    let keeps_values = match (&from.kind, &to.kind) {
        (T::Char { length: short, collation: old }, T::Char { length: long, collation: new })
        | (T::VarChar { length: short, collation: old }, T::VarChar { length: long, collation: new }) => {
            short <= long && keeps_text(old, new)
        }
        (T::Text { length_bytes: short, collation: old }, T::Text { length_bytes: long, collation: new }) => {
            short <= long && keeps_text(old, new)
        }
        (T::Enum { labels: old, .. }, T::Enum { labels: new, .. })
        | (T::Set { labels: old, .. }, T::Set { labels: new, .. }) => new.starts_with(old) && keeps_width,
        (T::Geometry { .. }, T::Geometry { .. }) => true,
        (old, new) => old == new && (to.float_digits.is_none() || from.float_digits == to.float_digits),
    };
    keeps_values && from.compressed == to.compressed && from.legacy_temporal == to.legacy_temporal
}
