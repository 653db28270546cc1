//! Debezium's encoding of each column type.

use std::io::Write;

use super::defaults::with_default;
use super::primitives::Primitives;
use crate::catalog::{Column, ColumnType};
use crate::sink::model::json::append_base64;
use crate::sink::model::settings::{BinaryMode, DateMode, DebeziumSettings, DecimalMode, UnsignedBigintMode};
use crate::value::{Date, DateTime, Decimal, Time, Value};

/// A DATETIME with more digits counts microseconds, not milliseconds.
pub const MILLISECOND_DIGITS: u8 = 3;

/// Appends a value. Returns `None`, with nothing appended, for one that is published as NULL.
#[inline]
pub fn write_value(
    column: &Column,
    value: Value<'_>,
    settings: &DebeziumSettings,
    out: &mut impl Primitives,
) -> Option<()> {
    try_write(column, value, settings, out).or_else(|| write_impossible_date(column, settings, out))
}

/// A date that the calendar lacks is NULL where the column allows, else its default, else the epoch.
#[cold]
fn write_impossible_date(column: &Column, settings: &DebeziumSettings, out: &mut impl Primitives) -> Option<()> {
    if column.nullable {
        return None;
    }
    with_default(column, |value| try_write(column, value, settings, out))
        .unwrap_or_else(|| write_epoch(column, settings, out));
    Some(())
}

pub fn write_epoch(column: &Column, settings: &DebeziumSettings, out: &mut impl Primitives) {
    let date = Date { year: 1970, month: 1, day: 1 };
    let time = Time { negative: false, hour: 0, minute: 0, second: 0, micros: 0 };
    match column.kind {
        // Debezium gives it no fraction, whatever the column has.
        ColumnType::Timestamp { .. } => iso(Some(date), Some((time, 0)), out),
        ColumnType::Date => _ = try_write(column, Value::Date(date), settings, out),
        _ => _ = try_write(column, Value::DateTime(DateTime { date, time }), settings, out),
    }
}

/// Appends a value. Returns `None`, with nothing appended, for a date that the calendar lacks.
#[inline]
pub fn try_write(
    column: &Column,
    value: Value<'_>,
    settings: &DebeziumSettings,
    out: &mut impl Primitives,
) -> Option<()> {
    let is_iso = settings.dates == DateMode::Iso;
    match value {
        Value::Int(number) => out.integer(number),
        Value::UInt(number) => match (settings.unsigned_bigints, &column.kind) {
            (UnsignedBigintMode::Long, _) => out.integer(number as i64),
            (UnsignedBigintMode::Precise, ColumnType::Integer { bytes: 8, .. }) => {
                out.few_bytes(|out| Decimal { text: itoa::Buffer::new().format(number) }.write_unscaled(out));
            }
            _ => out.unsigned(number),
        },
        Value::Float(number) if column.float_digits.is_some() => out.double(number.into()),
        Value::Float(number) => out.float(number),
        Value::Double(number) => out.double(number),
        Value::Decimal(number) => match settings.decimals {
            DecimalMode::Precise => out.few_bytes(|out| number.write_unscaled(out)),
            DecimalMode::String => out.text(number.text),
            DecimalMode::Double => out.double(number.to_f64()),
        },
        Value::Bit(value) => match column.kind {
            ColumnType::Bit { bits: bits @ 2..=64 } => out.bytes(&value.to_le_bytes()[..bits.div_ceil(8).into()]),
            _ => out.boolean(value != 0),
        },
        Value::Year(year) => out.integer(year.into()),
        Value::Date(date) => match date.days_since_epoch()? {
            _ if is_iso => iso(Some(date), None, out),
            days => out.integer(days.into()),
        },
        Value::Time(time) if is_iso => iso(None, Some((time, needed_digits(time))), out),
        Value::Time(time) => out.integer(time.total_micros()),
        Value::DateTime(moment) if matches!(column.kind, ColumnType::Timestamp { .. }) => zoned(column, moment, out)?,
        Value::DateTime(moment) => match moment.micros_since_epoch()? {
            _ if is_iso => iso(Some(moment.date), Some((moment.time, needed_digits(moment.time))), out),
            micros if column.fraction_digits()? > MILLISECOND_DIGITS => out.integer(micros),
            micros => out.integer(micros.div_euclid(1_000)),
        },
        Value::Timestamp(moment) => zoned(column, moment.to_utc(), out)?,
        Value::Text(text)
        | Value::Enum { label: text, .. }
        | Value::Set { labels: text, .. }
        | Value::Json(text)
        | Value::Uuid(text)
        | Value::Inet(text) => out.text(text),
        Value::Bytes(bytes) => match settings.binaries {
            BinaryMode::Bytes => out.bytes(bytes),
            BinaryMode::Base64 => out.ascii(|out| append_base64(bytes, out)),
            BinaryMode::Hex => out.ascii(|out| bytes.iter().for_each(|byte| _ = write!(out, "{byte:02x}"))),
        },
        Value::Geometry { srid, wkb } => {
            // The servers store little-endian WKB: a byte for the order, four for the type, then the coordinates.
            let coordinate = |at| wkb.get(at..).and_then(<[u8]>::first_chunk).map_or(0.0, |it| f64::from_le_bytes(*it));
            let is_point = matches!(&column.kind, ColumnType::Geometry { shape } if shape == "point");
            out.geometry(is_point.then(|| [5, 13].map(coordinate)), wkb, (srid != 0).then_some(srid));
        }
        Value::Vector(vector) => out.floats(vector.elements()),
    }
    Some(())
}

/// How many digits the time's fraction has, without the zeros at its end.
fn needed_digits(time: Time) -> u8 {
    (0..6).find(|digits| time.micros.is_multiple_of(10_u32.pow(6 - digits))).unwrap_or(6) as u8
}

/// The time comes with the number of its fraction's digits.
#[inline]
fn iso(date: Option<Date>, time: Option<(Time, u8)>, out: &mut impl Primitives) {
    out.ascii(|out| {
        if let Some(date) = date {
            date.write(out);
            out.extend(time.map(|_| b'T'));
        }
        if let Some((time, digits)) = time {
            time.write(digits, out);
        }
        out.push(b'Z');
    });
}

#[inline]
fn zoned(column: &Column, moment: DateTime, out: &mut impl Primitives) -> Option<()> {
    let digits = column.fraction_digits().filter(|_| !moment.date.is_zero())?;
    iso(Some(moment.date), Some((moment.time, digits)), out);
    Some(())
}
