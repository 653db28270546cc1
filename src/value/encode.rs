//! Turns the text of query results into the bytes that the binlog would hold.

use std::borrow::Cow;
use std::io::Read;
use std::ops::Range;

use flate2::Compression;
use flate2::bufread::DeflateEncoder;

use super::cell::{
    big_endian, content, fixed, parse_digits, put_big_endian, split_number, trim_end, zero_padded_length,
};
use super::charset::padding;
use super::decimal;
use super::json::{self, Document};
use super::partial::filler;
use super::temporal::{Date, DateTime, Precision, Time, Timestamp};
use crate::base::{Error, Flavor, Result, ServerVersion};
use crate::binlog::{RowLayout, put_little_endian};
use crate::catalog::{Column, ColumnType, Table};
use crate::sql::{Row, quote_name};

/// Makes row images of a snapshot's rows.
pub struct RowEncoder {
    table: Table,
    layout: RowLayout,
    select_list: String,
    /// For each column that is left out, and so is not read.
    fillers: Vec<Option<Option<Vec<u8>>>>,
    cells: Vec<u8>,
    places: Vec<Option<Range<usize>>>,
}

impl RowEncoder {
    pub fn new(table: &Table, version: ServerVersion) -> Result<Self> {
        let documents = table.columns.iter().filter(|it| it.kind == ColumnType::Json && it.left_out.is_none());
        let values = table.columns.iter().map(|column| selection(column, version.flavor));
        let select_list =
            Vec::from_iter(values.chain(documents.map(|it| json::true_strings_sql(&quote_name(&it.name))))).join(", ");
        let layout = table.layout(version.flavor)?;
        let fillers = table.columns.iter().map(|column| column.left_out.map(|_| filler(column))).collect();
        Ok(Self { table: table.clone(), layout, select_list, fillers, cells: Vec::new(), places: Vec::new() })
    }

    /// What goes between SELECT and FROM.
    pub fn select_list(&self) -> &str {
        &self.select_list
    }

    /// Appends the full image of a row that was selected by `select_list`.
    pub fn encode(&mut self, row: &Row, out: &mut Vec<u8>) -> Result<()> {
        self.cells.clear();
        self.places.clear();
        let mut searches = self.table.columns.len()..;
        for (at, column) in self.table.columns.iter().enumerate() {
            let (start, text) = (self.cells.len(), row.bytes(at));
            if let Some(filler) = &self.fillers[at] {
                self.cells.extend(filler.iter().flatten());
                self.places.push(filler.as_ref().map(|_| start..self.cells.len()));
                continue;
            }
            let true_strings =
                if column.kind == ColumnType::Json { searches.next().and_then(|at| row.bytes(at)) } else { None };
            let mut encode = |text: &[u8]| match true_strings {
                Some(true_strings) => encode_document(text, true_strings, &mut self.cells),
                None => encode_cell(column, text, &mut self.cells),
            };
            if text.is_some_and(|text| encode(text).is_none()) {
                let place = format!("{}, column {}", self.table.name, quote_name(&column.name));
                return Err(Error::unreadable("the source sent a value that does not fit the column's type")
                    .at(place)
                    .remedy("if the table was just altered, start fkrelay again"));
            }
            self.places.push(text.map(|_| start..self.cells.len()));
        }
        let cells = self.places.iter().map(|place| self.cells.get(place.clone()?));
        self.layout.join_all(cells, out).map_err(|error| error.at(&self.table.name))
    }
}

fn encode_document(text: &[u8], true_strings: &[u8], out: &mut Vec<u8>) -> Option<()> {
    let mut document = Document::parse(text).ok()?;
    document.retype(true_strings)?;
    document.write_cell(out).ok()
}

/// SQL whose text loses nothing of the column's value.
fn selection(column: &Column, flavor: Flavor) -> String {
    let name = quote_name(&column.name);
    match column.kind {
        _ if column.left_out.is_some() => "NULL".to_owned(),
        // On its own, a FLOAT is printed with six digits, and a DOUBLE(M,D) with D decimals.
        ColumnType::Float | ColumnType::Double => format!("{name} * 1e0"),
        ColumnType::Enum { .. } | ColumnType::Set { .. } => format!("CAST({name} AS UNSIGNED)"),
        ColumnType::Uuid | ColumnType::Inet4 | ColumnType::Inet6 => format!("UNHEX(HEX({name}))"),
        // MariaDB still has YEAR(2), which prints no century.
        ColumnType::Year if flavor == Flavor::MariaDb => format!("LPAD(IFNULL(YEAR({name}), {name}), 4, '0')"),
        _ => name,
    }
}

/// Appends the cell for `text`, which is in the form that `selection` yields. `None` if it does not fit.
#[inline]
pub fn encode_cell(column: &Column, text: &[u8], out: &mut Vec<u8>) -> Option<()> {
    let double = || str::from_utf8(text).ok()?.parse::<f64>().ok().filter(|value| value.is_finite());
    match &column.kind {
        &ColumnType::Integer { bytes, unsigned } => {
            let value = parse_integer(text).filter(|value| integer_range(bytes, unsigned).contains(value))?;
            put_little_endian(value as u64, bytes.into(), out);
        }
        ColumnType::Float => out.extend(Some(double()? as f32).filter(|value| value.is_finite())?.to_le_bytes()),
        ColumnType::Double => out.extend(double()?.to_le_bytes()),
        &ColumnType::Decimal { precision, scale } => decimal::encode(precision, scale, text, out)?,
        &ColumnType::Bit { bits } => {
            let value =
                Some(big_endian(text)).filter(|&value| text.len() <= 8 && u128::from(value) >> bits.min(64) == 0)?;
            put_big_endian(value, bits.div_ceil(8).into(), out);
        }
        ColumnType::Year => out.push(match parse_integer(text)? {
            0 if text.len() == 4 => 0,
            year @ 1901..=2155 => (year - 1900) as u8,
            _ => return None,
        }),
        ColumnType::Date => Date::parse(text)?.encode(out),
        ColumnType::Time { .. } => Time::parse(text)?.encode(Precision::of(column), out),
        ColumnType::DateTime { .. } => DateTime::parse(text)?.encode(Precision::of(column), out),
        ColumnType::Timestamp { .. } => Timestamp::from_utc(DateTime::parse(text)?)?.encode(Precision::of(column), out),
        ColumnType::Char { collation, .. } => out.extend_from_slice(trim_end(text, padding(collation))),
        ColumnType::VarChar { .. } | ColumnType::Text { .. } => put_string(column, text, out),
        ColumnType::Enum { .. } | ColumnType::Set { .. } => {
            let [_, length] = column.wire(Flavor::MySql).metadata;
            put_little_endian(parse_integer(text)? as u64, length.into(), out);
        }
        ColumnType::Json => Document::parse(text).ok()?.write_cell(out).ok()?,
        ColumnType::Uuid | ColumnType::Inet4 | ColumnType::Inet6 => {
            out.extend_from_slice(trim_end(Some(text).filter(|_| text.len() == zero_padded_length(column))?, b"\0"));
        }
        ColumnType::Geometry { .. } | ColumnType::Vector { .. } => out.extend_from_slice(text),
    }
    Some(())
}

pub fn cell_of(column: &Column, text: &[u8]) -> Option<Vec<u8>> {
    let mut cell = Vec::new();
    encode_cell(column, text, &mut cell).map(|()| cell)
}

pub fn integer_range(bytes: u8, unsigned: bool) -> std::ops::RangeInclusive<i128> {
    let count = 1_i128 << (8 * bytes.clamp(1, 8));
    if unsigned { 0..=count - 1 } else { -count / 2..=count / 2 - 1 }
}

#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i128> {
    if let Some(value) = parse_digits(text).filter(|_| !text.is_empty()) {
        return Some(value.into());
    }
    let (negative, digits @ [_, ..], []) = split_number(text) else { return None };
    let magnitude = digits
        .iter()
        .try_fold(0_u64, |value, &digit| value.checked_mul(10)?.checked_add(char::from(digit).to_digit(10)?.into()))?;
    Some(if negative { -i128::from(magnitude) } else { magnitude.into() })
}

/// A COMPRESSED column may hold a value as it is, behind a zero byte, if there is room for that.
#[inline]
fn put_string(column: &Column, value: &[u8], out: &mut Vec<u8>) {
    const RAW_DEFLATE: u8 = 0x88;
    match column.kind {
        _ if !column.compressed || value.is_empty() => out.extend_from_slice(value),
        ColumnType::Text { length_bytes: width @ 1..=3, .. } if value.len() + 1 == 1 << (8 * width) => {
            out.push(RAW_DEFLATE | width);
            put_big_endian(value.len() as u64, width.into(), out);
            // Reading from a slice into a vector cannot fail.
            let _ = DeflateEncoder::new(value, Compression::best()).read_to_end(out);
        }
        _ => {
            out.push(0);
            out.extend_from_slice(value);
        }
    }
}

/// A cell that is the same for the snapshot's and the binlog's form of one value.
pub fn canonical_cell<'a>(column: &Column, cell: &'a [u8]) -> Result<Cow<'a, [u8]>> {
    let mut canonical = Vec::new();
    match column.kind {
        ColumnType::Float if f32::from_le_bytes(fixed(cell, "FLOAT")?) == 0.0 => return Ok(Cow::Borrowed(&[0; 4])),
        ColumnType::Double if f64::from_le_bytes(fixed(cell, "DOUBLE")?) == 0.0 => return Ok(Cow::Borrowed(&[0; 8])),
        ColumnType::Json => {
            let mut text = Vec::new();
            json::write_text(cell, json::Spacing::Compact, &mut text)?;
            Document::parse(&text)?.write_cell(&mut canonical)?;
        }
        _ if column.compressed => put_string(column, content(column, cell, &mut Vec::new())?, &mut canonical),
        _ => return Ok(Cow::Borrowed(cell)),
    }
    Ok(Cow::Owned(canonical))
}
