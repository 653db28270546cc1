//! Debezium's encoding of each column type.

use std::io::Write;

use super::defaults::with_default;
use crate::catalog::{Column, ColumnType};
use crate::sink::json::JsonBuffer;
use crate::sink::settings::{BinaryMode, DebeziumSettings, DecimalMode, UnsignedBigintMode};
use crate::sink::statement::fraction_digits;
use crate::value::{DateTime, Decimal, Value};

/// A DATETIME with more digits counts microseconds, not milliseconds.
pub const MILLISECOND_DIGITS: u8 = 3;

#[inline]
pub fn write_value(column: &Column, value: Value<'_>, settings: &DebeziumSettings, out: &mut Vec<u8>) {
    if try_write(column, value, settings, out).is_none() {
        write_impossible_date(column, settings, out);
    }
}

/// A date that the calendar lacks is NULL where the column allows, else its default, else the epoch.
#[cold]
fn write_impossible_date(column: &Column, settings: &DebeziumSettings, out: &mut Vec<u8>) {
    if column.nullable {
        out.raw("null");
    } else if with_default(column, |value| try_write(column, value, settings, out)).is_none() {
        out.raw(epoch(column));
    }
}

pub fn epoch(column: &Column) -> &'static str {
    if matches!(column.kind, ColumnType::Timestamp { .. }) { r#""1970-01-01T00:00:00Z""# } else { "0" }
}

/// `None`, with nothing appended, for a date that the calendar lacks.
#[inline]
pub fn try_write(column: &Column, value: Value<'_>, settings: &DebeziumSettings, out: &mut Vec<u8>) -> Option<()> {
    match value {
        Value::Int(number) => out.integer(number),
        Value::UInt(number) => match (settings.unsigned_bigints, &column.kind) {
            (UnsignedBigintMode::Long, _) => out.integer(number as i64),
            (UnsignedBigintMode::Precise, ColumnType::Integer { bytes: 8, .. }) => {
                unscaled(Decimal { text: itoa::Buffer::new().format(number) }, out)
            }
            _ => out.integer(number),
        },
        Value::Float(number) if column.float_digits.is_some() => out.float(f64::from(number)),
        Value::Float(number) => out.float(number),
        Value::Double(number) => out.float(number),
        Value::Decimal(number) => match settings.decimals {
            DecimalMode::Precise => unscaled(number, out),
            DecimalMode::String => out.string(number.text),
            DecimalMode::Double => out.float(number.to_f64()),
        },
        Value::Bit(value) => match column.kind {
            ColumnType::Bit { bits: bits @ 2..=64 } => out.base64(&value.to_le_bytes()[..bits.div_ceil(8).into()]),
            _ => out.raw(if value == 0 { "false" } else { "true" }),
        },
        Value::Year(year) => out.integer(year),
        Value::Date(date) => out.integer(date.days_since_epoch()?),
        Value::Time(time) => out.integer(time.total_micros()),
        Value::DateTime(moment) if matches!(column.kind, ColumnType::Timestamp { .. }) => zoned(column, moment, out)?,
        Value::DateTime(moment) => {
            let micros = moment.micros_since_epoch()?;
            out.integer(if fraction_digits(column)? > MILLISECOND_DIGITS { micros } else { micros.div_euclid(1_000) })
        }
        Value::Timestamp(moment) => zoned(column, moment.to_utc(), out)?,
        Value::Text(text)
        | Value::Enum { label: text, .. }
        | Value::Set { labels: text, .. }
        | Value::Json(text)
        | Value::Uuid(text)
        | Value::Inet(text) => out.string(text),
        Value::Bytes(bytes) if settings.binaries == BinaryMode::Hex => {
            out.quoted(|out| bytes.iter().for_each(|byte| _ = write!(out, "{byte:02x}")))
        }
        Value::Bytes(bytes) => out.base64(bytes),
        Value::Geometry { srid, wkb } => geometry(column, srid, wkb, out),
        Value::Vector(vector) => out.array(vector.elements(), |out, element| _ = out.float(element)),
    };
    Some(())
}

#[inline]
fn unscaled<'o>(number: Decimal<'_>, out: &'o mut Vec<u8>) -> &'o mut Vec<u8> {
    let (start, mut bytes) = (out.len(), [0; 32]);
    number.write_unscaled(out);
    let bytes = &mut bytes[..out.len() - start];
    bytes.copy_from_slice(&out[start..]);
    out.truncate(start);
    out.base64(bytes)
}

fn zoned<'o>(column: &Column, moment: DateTime, out: &'o mut Vec<u8>) -> Option<&'o mut Vec<u8>> {
    let digits = fraction_digits(column).filter(|_| !moment.date.is_zero())?;
    Some(out.quoted(|out| {
        moment.date.write(out);
        moment.time.write(digits, out.raw("T"));
        out.push(b'Z');
    }))
}

fn geometry<'o>(column: &Column, srid: u32, wkb: &[u8], out: &'o mut Vec<u8>) -> &'o mut Vec<u8> {
    let is_point = matches!(&column.kind, ColumnType::Geometry { shape } if shape == "point");
    out.raw("{");
    if is_point {
        // The servers store little-endian WKB: a byte for the order, four for the type, then the coordinates.
        let coordinate = |at| wkb.get(at..).and_then(<[u8]>::first_chunk).map_or(0.0, |it| f64::from_le_bytes(*it));
        out.raw(r#""x":"#).float(coordinate(5)).raw(r#","y":"#).float(coordinate(13)).raw(",");
    }
    out.raw(r#""wkb":"#).base64(wkb).raw(r#","srid":"#);
    let out = if srid == 0 { out.raw("null") } else { out.integer(srid) };
    out.raw(if is_point { "}" } else { r#","extensions":null}"# })
}
