//! What ALTER TABLE makes of a value when its column changes type.
//!
//! The statement succeeded, so where a strict `sql_mode` would have refused a value, the mode was
//! lenient. Whatever the servers' versions or algorithms might do differently is left unanswered:
//! here `None` always means that the result is in doubt.

mod label;
mod moment;
mod number;
mod text;

use std::net::{Ipv4Addr, Ipv6Addr};

pub use self::label::from_labels;
use self::number::{double_cell, double_text, exact_cell, leading_number, padded_text};
pub use self::text::{recode, string_cell};
use super::cell::{big_endian, integer, little_endian, string_value, zero_padded, zero_padded_length};
use super::charset::{string_sql, to_utf8};
use super::clock::Clock;
use super::decode::{write_inet6, write_uuid};
use super::encode::cell_of;
use super::literal::{float, may_fill_zeros, plain_text};
use super::partial::{Slot, zero_cell};
use super::questions::ask_one;
use super::sameness::is_numbered;
use super::temporal::{Date, DateTime, Precision};
use crate::base::{Flavor, Result};
use crate::binlog::{Cell, Session};
use crate::catalog::{Column, ColumnType};
use crate::sql::Oracle;

const NO_AUTO_VALUE_ON_ZERO: u64 = 1 << 19;
const STRICT: u64 = 1 << 21 | 1 << 22;
const NO_ZERO_IN_DATE: u64 = 1 << 23;
const NO_ZERO_DATE: u64 = 1 << 24;
const ALLOW_INVALID_DATES: u64 = 1 << 25;
const PAD_CHAR_TO_FULL_LENGTH: u64 = 1 << 31;
const MYSQL_TIME_TRUNCATE_FRACTIONAL: u64 = 1 << 32;
const MARIADB_TIME_ROUND_FRACTIONAL: u64 = 1 << 34;

/// A converted value: its new cell, or the SQL by which the source can work it out.
pub enum Converted {
    Cell(Vec<u8>),
    /// The source must evaluate this, and `Converter::finish` makes a cell of its answer.
    Ask(String),
}

/// The rules of one statement.
pub struct Converter {
    pub clock: Clock,
    pub is_strict: bool,
    pub pads_char: bool,
    /// Whether AUTO_INCREMENT replaces a 0 as it does a NULL.
    pub numbers_zero: bool,
    /// Whether a copy of the table clears the dates that the mode forbids, even in columns that stay as they are.
    pub clears_dates: bool,
    pub flavor: Flavor,
    /// Whether the mode treats fractions of a second otherwise than the source's answers do.
    has_own_rounding: bool,
    allows_zero_in_date: bool,
    allows_invalid_dates: bool,
}

impl Converter {
    pub fn new(session: &Session, flavor: Flavor) -> Self {
        let has = |mode: u64| session.sql_mode & mode != 0;
        Self {
            clock: Clock::new(session),
            is_strict: has(STRICT),
            pads_char: has(PAD_CHAR_TO_FULL_LENGTH),
            numbers_zero: !has(NO_AUTO_VALUE_ON_ZERO),
            clears_dates: !has(STRICT)
                && (has(NO_ZERO_IN_DATE | NO_ZERO_DATE) || (flavor == Flavor::MySql && !has(ALLOW_INVALID_DATES))),
            flavor,
            has_own_rounding: match flavor {
                Flavor::MySql => has(MYSQL_TIME_TRUNCATE_FRACTIONAL),
                Flavor::MariaDb => has(MARIADB_TIME_ROUND_FRACTIONAL),
            },
            allows_zero_in_date: !has(NO_ZERO_IN_DATE),
            allows_invalid_dates: has(ALLOW_INVALID_DATES),
        }
    }

    /// What `cell`, which is not NULL, becomes.
    pub fn convert(&self, from: &Column, cell: &[u8], to: &Column) -> Option<Converted> {
        use ColumnType as T;
        let text = || plain_text(from, cell).ok()?;
        let is_to_string = to.kind.string_collation().is_some();
        let cell = match (&from.kind, &to.kind) {
            (T::Char { .. }, _) if self.pads_char && !matches!(to.kind, T::Char { .. }) => None,
            // MariaDB reads these in ways of their own.
            _ if from.compressed && !is_to_string => None,
            (T::Text { .. }, T::Integer { .. }) if cell.contains(&b'.') || cell.len() > 18 => None,
            (T::Char { collation, .. } | T::VarChar { collation, .. } | T::Text { collation, .. }, _) => {
                return self.string(&string_value(from, cell).ok()?, &collation.charset, to);
            }
            (&T::Integer { unsigned, .. }, T::Integer { .. }) => {
                number::integer_cell(to, integer(cell, unsigned).ok()?)
            }
            (T::Integer { .. } | T::Decimal { .. }, _) if is_to_string => {
                return recode(&padded_text(from, text()?)?, "utf8mb4", to);
            }
            (T::Integer { .. }, _) if may_fill_zeros(from) && !to.kind.is_number() => None,
            (T::Integer { .. }, T::Enum { .. } | T::Set { .. }) => label::from_number(to, &text()?),
            (T::Integer { .. }, _) => return self.exact(&text()?, to),
            (T::Decimal { .. }, _) if to.kind.is_number() => exact_cell(to, &text()?),
            (T::Float | T::Double, _) if is_to_string => {
                return recode(double_text(from, float(from, cell).ok()??, to)?.as_bytes(), "utf8mb4", to);
            }
            // A change of digits alone may be made in place, which rounds nothing.
            (T::Float, T::Float) | (T::Double, T::Double) if to.float_digits.is_some() => {
                double_cell(to, float(from, cell).ok()??).filter(|rounded| rounded == cell)
            }
            (T::Float | T::Double, _) => double_cell(to, float(from, cell).ok()??),
            (T::Bit { .. }, T::Bit { .. }) => exact_cell(to, big_endian(cell).to_string().as_bytes()),
            (T::Bit { .. }, _) if to.kind.is_number() && big_endian(cell) >> 63 == 0 => {
                exact_cell(to, big_endian(cell).to_string().as_bytes())
            }
            (T::Year, _) if may_fill_zeros(from) => None,
            (T::Year, _) if to.kind.is_number() => exact_cell(to, &text()?),
            (T::Enum { .. } | T::Set { .. }, _) if to.kind.is_number() && little_endian(cell) >> 63 == 0 => {
                exact_cell(to, little_endian(cell).to_string().as_bytes())
            }
            (T::Enum { .. } | T::Set { .. }, _) => return self.relabel(from, cell, to),
            (T::Date | T::Time { .. } | T::DateTime { .. } | T::Timestamp { .. }, _) => {
                return self.temporal(from, &text()?, to);
            }
            (T::Year | T::Json, _) => return recode(&text()?, "utf8mb4", to),
            (T::Uuid | T::Inet4 | T::Inet6, _) => return address_as_string(from, cell, to),
            _ => None,
        };
        cell.map(Converted::Cell)
    }

    /// What a column makes of a string in `charset`.
    pub fn string(&self, value: &[u8], charset: &str, to: &Column) -> Option<Converted> {
        use ColumnType as T;
        let text = || to_utf8(value, charset);
        let cast =
            |kind: &str| Some(Converted::Ask(format!("UNHEX(HEX(CAST({} AS {kind})))", string_sql(value, charset))));
        let cell = match to.kind {
            T::Char { .. } | T::VarChar { .. } | T::Text { .. } => return recode(value, charset, to),
            T::Integer { .. } | T::Decimal { .. } => exact_cell(to, leading_number(&text()?)?.as_bytes()),
            T::Float | T::Double => double_cell(to, leading_number(&text()?)?.parse().ok()?),
            T::Year => exact_cell(to, value)
                .filter(|_| value.len() == 4 && value.iter().all(u8::is_ascii_digit) && value[0] != b'0'),
            T::Enum { .. } | T::Set { .. } => return self.label(&text()?, to),
            T::Date | T::Time { .. } | T::DateTime { .. } | T::Timestamp { .. } => {
                return self.temporal_string(&text()?, to);
            }
            // The server's own parser decides which of two equal keys stays, and how a number is rounded.
            T::Json if charset != "binary" => {
                return Some(Converted::Ask(format!("CAST({} AS JSON)", string_sql(value, charset))));
            }
            T::Uuid | T::Inet4 | T::Inet6 if charset == "binary" => cell_of(to, value),
            T::Uuid => return cast("UUID"),
            T::Inet4 => return cast("INET4"),
            T::Inet6 => return cast("INET6"),
            T::Bit { .. } | T::Json | T::Geometry { .. } | T::Vector { .. } => None,
        };
        cell.map(Converted::Cell)
    }

    /// What a column makes of an exact number, written as the server prints it.
    pub fn exact(&self, text: &[u8], to: &Column) -> Option<Converted> {
        match &to.kind {
            kind if kind.string_collation().is_some() => recode(text, "utf8mb4", to),
            kind if kind.is_temporal() => self.temporal_number(text, to),
            _ => exact_cell(to, text).map(Converted::Cell),
        }
    }

    /// What a column makes of a DOUBLE.
    pub fn double(&self, number: f64, to: &Column) -> Option<Converted> {
        if to.kind.is_number() {
            return double_cell(to, number).map(Converted::Cell);
        }
        self.convert(&Column::new("", ColumnType::Double), &number.to_le_bytes(), to)
    }

    /// Whether the statement stores an expression's value in `to` as a CAST by the source would.
    pub fn stores_like_a_cast(&self, to: &Column) -> bool {
        !(to.kind.is_temporal() && (self.has_own_rounding || !self.allows_zero_in_date && !self.is_strict))
    }

    /// What a NULL becomes in a NOT NULL column. It is never the column's default.
    pub fn instead_of_null(&self, to: &Column) -> Option<Converted> {
        // Without the statement, there is no telling how the NULLs went.
        self.clock.now(0)?;
        match to.kind {
            _ if to.auto_increment => None,
            ColumnType::Timestamp { digits } => self.now(digits, to),
            _ => zero_cell(to).map(Converted::Cell),
        }
    }

    /// Whether the server may have numbered or cleared the converted `cell`.
    pub fn may_replace(&self, from: &Column, cell: Cell<'_>, to: &Column) -> bool {
        let is_zero = |cell: &[u8]| match float(to, cell) {
            Ok(Some(number)) => number.abs() < 1.0,
            _ => little_endian(cell) == 0,
        };
        match (&to.kind, cell) {
            (ColumnType::Date, Some(cell)) => self.clears_dates && !self.allows(Date::decode(cell)),
            (ColumnType::DateTime { .. }, Some(cell)) => {
                let moment = DateTime::decode(cell, Precision::of(to));
                self.clears_dates
                    && (!self.allows(moment.date) || (moment.date.is_zero() && moment != DateTime::default()))
            }
            _ => is_numbered(from, to) && cell.is_none_or(|cell| self.numbers_zero && is_zero(cell)),
        }
    }

    /// The cell for the source's answer to a `Converted::Ask`.
    pub fn finish(&self, to: &Column, answer: &Slot<'_>) -> Slot<'static> {
        Slot::computed(answer.cell().flatten().and_then(|answer| match &to.kind {
            kind if kind.string_collation().is_some() => string_cell(to, answer),
            kind if kind.is_temporal() => self.moment_cell(to, DateTime::parse(answer)?),
            _ => cell_of(to, answer),
        }))
    }

    /// One value's cell, for which the source is asked at once if need be.
    pub fn resolve(&self, to: &Column, converted: Option<Converted>, oracle: &mut Oracle) -> Result<Slot<'static>> {
        Ok(match converted {
            None => Slot::Unknown,
            Some(Converted::Cell(cell)) => Slot::Value(cell.into()),
            Some(Converted::Ask(sql)) => self.finish(to, &ask_one(sql, oracle)?),
        })
    }
}

/// A UUID or an IP address keeps its bytes in a binary string, and is printed into any other.
fn address_as_string(from: &Column, cell: &[u8], to: &Column) -> Option<Converted> {
    let mut text = String::new();
    match from.kind {
        _ if to.kind.string_collation()?.is_binary() => {
            let fits = to.kind.length().is_none_or(|length| length as usize == zero_padded_length(from));
            return recode(&string_value(from, cell).ok()?, "binary", to).filter(|_| fits);
        }
        ColumnType::Uuid => write_uuid(zero_padded(cell, "UUID").ok()?, &mut text),
        ColumnType::Inet4 => text = Ipv4Addr::from(zero_padded::<4>(cell, "INET4").ok()?).to_string(),
        _ => write_inet6(Ipv6Addr::from(zero_padded::<16>(cell, "INET6").ok()?), &mut text),
    }
    recode(text.as_bytes(), "utf8mb4", to)
}
