//! Cells as values that no output format has shaped yet.

use std::fmt::Write;
use std::net::{Ipv4Addr, Ipv6Addr};

use super::cell::{big_endian, content, fixed, integer, little_endian, malformed, zero_padded, zero_padded_length};
use super::charset::Charsets;
use super::decimal::{self, Decimal};
use super::json;
use super::temporal::{Date, DateTime, Precision, Time, Timestamp};
use crate::base::{Flavor, Result};
use crate::catalog::{Column, ColumnType};
use crate::sql::{Oracle, quote_name};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value<'a> {
    Int(i64),
    /// Any UNSIGNED integer column.
    UInt(u64),
    Float(f32),
    Double(f64),
    Decimal(Decimal<'a>),
    Bit(u64),
    /// 0, or 1901 to 2155.
    Year(u16),
    Date(Date),
    Time(Time),
    DateTime(DateTime),
    Timestamp(Timestamp),
    /// Also MariaDB's JSON, which is LONGTEXT.
    Text(&'a str),
    Bytes(&'a [u8]),
    /// Labels count from 1. Number 0 is the empty string that stands for an invalid value.
    Enum {
        number: u16,
        label: &'a str,
    },
    /// `labels` are joined by commas.
    Set {
        bits: u64,
        labels: &'a str,
    },
    /// MySQL's JSON as the server prints it, but without spaces between tokens.
    Json(&'a str),
    Geometry {
        srid: u32,
        wkb: &'a [u8],
    },
    Uuid(&'a str),
    Inet(&'a str),
    Vector(Vector<'a>),
}

/// The value of a VECTOR column.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vector<'a> {
    /// Little-endian floats of four bytes.
    pub bytes: &'a [u8],
}

impl Vector<'_> {
    pub fn elements(&self) -> impl Iterator<Item = f32> {
        self.bytes.as_chunks().0.iter().copied().map(f32::from_le_bytes)
    }
}

/// Holds the buffers that values borrow from, so that decoding allocates nothing.
pub struct Decoder {
    oracle: Oracle,
    flavor: Flavor,
    charsets: Charsets,
    bytes: Vec<u8>,
    text: String,
}

impl Decoder {
    /// `oracle` is asked only about character sets other than Unicode's, ASCII and latin1.
    pub fn new(oracle: Oracle, flavor: Flavor) -> Self {
        Self { oracle, flavor, charsets: Charsets::default(), bytes: Vec::new(), text: String::new() }
    }

    #[inline]
    pub fn decode<'a>(&'a mut self, column: &'a Column, cell: &'a [u8]) -> Result<Value<'a>> {
        self.read(column, cell).map_err(|error| error.at(format_args!("column {}", quote_name(&column.name))))
    }

    #[inline]
    fn read<'a>(&'a mut self, column: &'a Column, cell: &'a [u8]) -> Result<Value<'a>> {
        let Self { oracle, flavor, charsets, bytes, text } = self;
        bytes.clear();
        text.clear();
        Ok(match &column.kind {
            ColumnType::Integer { unsigned: false, .. } => Value::Int(integer(cell, false)? as i64),
            ColumnType::Integer { unsigned: true, .. } => Value::UInt(little_endian(cell)),
            // Adding zero drops the sign of -0, which a snapshot does not always see.
            ColumnType::Float => Value::Float(f32::from_le_bytes(fixed(cell, "FLOAT")?) + 0.0),
            ColumnType::Double => Value::Double(f64::from_le_bytes(fixed(cell, "DOUBLE")?) + 0.0),
            ColumnType::Decimal { precision, scale } => {
                decimal::write_text(*precision, *scale, cell, bytes)?;
                Value::Decimal(Decimal { text: str::from_utf8(bytes).map_err(|_| malformed("DECIMAL"))? })
            }
            ColumnType::Bit { .. } => Value::Bit(big_endian(cell)),
            ColumnType::Year => Value::Year(year(cell)?),
            ColumnType::Date => Value::Date(Date::decode(cell)),
            ColumnType::Time { .. } => Value::Time(Time::decode(cell, Precision::of(column))?),
            ColumnType::DateTime { .. } => Value::DateTime(DateTime::decode(cell, Precision::of(column))),
            ColumnType::Timestamp { .. } => Value::Timestamp(Timestamp::decode(cell, Precision::of(column))),
            ColumnType::Char { collation, .. } if collation.is_binary() => {
                bytes.extend_from_slice(cell);
                bytes.resize(cell.len().max(zero_padded_length(column)), 0);
                Value::Bytes(bytes)
            }
            ColumnType::Char { collation, .. }
            | ColumnType::VarChar { collation, .. }
            | ColumnType::Text { collation, .. } => match content(column, cell, bytes)? {
                content if collation.is_binary() => Value::Bytes(content),
                content => Value::Text(charsets.convert(&collation.charset, content, text, oracle)?),
            },
            ColumnType::Enum { labels, .. } => {
                let number = little_endian(cell) as u16;
                Value::Enum { number, label: enum_label(labels, number)? }
            }
            ColumnType::Set { labels, .. } => {
                let bits = little_endian(cell);
                write_set_labels(labels, bits, text);
                Value::Set { bits, labels: text }
            }
            ColumnType::Json => {
                json::write_text(cell, json::Spacing::Compact, bytes)?;
                Value::Json(charsets.convert("utf8mb4", bytes, text, oracle)?)
            }
            // A NOT NULL column that was added to existing rows is empty.
            ColumnType::Geometry { .. } => match cell.split_first_chunk() {
                Some((srid, wkb)) => Value::Geometry { srid: u32::from_le_bytes(*srid), wkb },
                None => Value::Geometry { srid: 0, wkb: &[] },
            },
            ColumnType::Uuid => {
                write_uuid(zero_padded(cell, "UUID")?, text);
                Value::Uuid(text)
            }
            ColumnType::Inet4 => {
                let _ = write!(text, "{}", Ipv4Addr::from(zero_padded::<4>(cell, "INET4")?));
                Value::Inet(text)
            }
            ColumnType::Inet6 => {
                write_inet6(Ipv6Addr::from(zero_padded::<16>(cell, "INET6")?), text);
                Value::Inet(text)
            }
            ColumnType::Vector { dimensions } => {
                // MySQL's vectors may be shorter than declared, and MariaDB's may not.
                let declared = if *flavor == Flavor::MariaDb { (*dimensions).min(16_383) as usize * 4 } else { 0 };
                bytes.extend_from_slice(cell);
                bytes.resize(cell.len().max(declared), 0);
                Value::Vector(Vector { bytes })
            }
        })
    }
}

pub fn year(cell: &[u8]) -> Result<u16> {
    let [stored] = fixed(cell, "YEAR")?;
    Ok(if stored == 0 { 0 } else { 1900 + u16::from(stored) })
}

pub fn enum_label(labels: &[String], number: u16) -> Result<&str> {
    let Some(index) = number.checked_sub(1) else { return Ok("") };
    labels.get(usize::from(index)).map(String::as_str).ok_or_else(|| malformed("label's number"))
}

/// Like the server, puts no comma after an empty first label.
pub fn write_set_labels(labels: &[String], bits: u64, out: &mut String) {
    for (_, label) in labels.iter().take(64).enumerate().filter(|(bit, _)| bits >> bit & 1 == 1) {
        if !out.is_empty() {
            out.push(',');
        }
        out.push_str(label);
    }
}

pub(super) fn write_uuid(uuid: [u8; 16], out: &mut String) {
    for (at, byte) in uuid.into_iter().enumerate() {
        if matches!(at, 4 | 6 | 8 | 10) {
            out.push('-');
        }
        out.extend([byte >> 4, byte & 15].into_iter().filter_map(|digit| char::from_digit(digit.into(), 16)));
    }
}

/// As MariaDB prints it, which unlike RFC 5952 also shortens a single group of zeros.
pub(super) fn write_inet6(address: Ipv6Addr, out: &mut String) {
    let groups = address.segments();
    let zeros_from = |start: usize| groups[start..].iter().take_while(|&&group| group == 0).count();
    let gap = (0..8).rev().map(|start| start..start + zeros_from(start)).max_by_key(|gap| gap.len()).unwrap_or(0..0);
    if let Some(embedded) = address.to_ipv4().filter(|_| gap.end < 7) {
        let _ = write!(out, "::{}{embedded}", if gap.end == 5 { "ffff:" } else { "" });
        return;
    }
    for (at, group) in groups.iter().enumerate() {
        if !gap.contains(&at) {
            let _ = write!(out, "{group:x}{}", if at < 7 { ":" } else { "" });
        } else if at == gap.start {
            out.push_str(if at == 0 { "::" } else { ":" });
        }
    }
}
