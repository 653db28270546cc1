//! Readings of a cell that several types share.

use crate::base::{Error, Result};
use crate::binlog::{inflate, put_little_endian};
use crate::catalog::{Column, ColumnType};

#[cold]
pub fn malformed(what: &str) -> Error {
    Error::unreadable(format!("the bytes are not a valid {what}"))
}

/// Reads a little-endian number, of which only the first eight bytes count.
#[inline]
pub fn little_endian(bytes: &[u8]) -> u64 {
    match *bytes {
        [a, b, c, d] => u32::from_le_bytes([a, b, c, d]).into(),
        [a, b, c, d, e, f, g, h] => u64::from_le_bytes([a, b, c, d, e, f, g, h]),
        _ => bytes.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte)),
    }
}

/// Reads a big-endian number, of which only the last eight bytes count.
#[inline]
pub fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

#[inline]
pub fn put_big_endian(value: u64, length: usize, out: &mut Vec<u8>) {
    put_little_endian(value.swap_bytes().unbounded_shr(64 - 8 * length.min(8) as u32), length, out);
}

#[inline]
pub fn integer(cell: &[u8], unsigned: bool) -> Result<i128> {
    if !(1..=8).contains(&cell.len()) {
        return Err(malformed("integer"));
    }
    let (value, unused_bits) = (little_endian(cell), 64 - 8 * cell.len());
    Ok(if unsigned { value.into() } else { ((value << unused_bits) as i64 >> unused_bits).into() })
}

#[inline]
pub fn fixed<const N: usize>(cell: &[u8], what: &str) -> Result<[u8; N]> {
    cell.try_into().map_err(|_| malformed(what))
}

/// Puts back the trailing zeros that the binlog leaves off fixed-length binary values.
#[inline]
pub fn zero_padded<const N: usize>(cell: &[u8], what: &str) -> Result<[u8; N]> {
    let mut padded = [0; N];
    padded.get_mut(..cell.len()).ok_or_else(|| malformed(what))?.copy_from_slice(cell);
    Ok(padded)
}

#[inline]
pub fn trim_end<'a>(mut bytes: &'a [u8], padding: &[u8]) -> &'a [u8] {
    if let &[pad] = padding {
        return &bytes[..bytes.iter().rposition(|&byte| byte != pad).map_or(0, |last| last + 1)];
    }
    while let Some(shorter) = bytes.strip_suffix(padding).filter(|shorter| shorter.len() < bytes.len()) {
        bytes = shorter;
    }
    bytes
}

/// A string cell's content, which for a COMPRESSED column may have to be inflated into `scratch`.
#[inline]
pub fn content<'a>(column: &Column, cell: &'a [u8], scratch: &'a mut Vec<u8>) -> Result<&'a [u8]> {
    match cell {
        _ if !column.compressed => Ok(cell),
        [] => Ok(cell),
        [0, stored @ ..] => Ok(stored),
        _ => {
            scratch.clear();
            inflate(cell, scratch)?;
            Ok(scratch)
        }
    }
}

/// A string cell's value: inflated, and with the zeros that end a BINARY.
pub fn string_value(column: &Column, cell: &[u8]) -> Result<Vec<u8>> {
    let mut value = content(column, cell, &mut Vec::new())?.to_vec();
    value.resize(value.len().max(zero_padded_length(column)), 0);
    Ok(value)
}

/// The length of a type whose trailing zeros the binlog leaves off, and otherwise 0.
#[inline]
pub fn zero_padded_length(column: &Column) -> usize {
    match &column.kind {
        ColumnType::Char { length, collation } if collation.is_binary() => (*length).min(255) as usize,
        ColumnType::Uuid | ColumnType::Inet6 => 16,
        ColumnType::Inet4 => 4,
        _ => 0,
    }
}

/// Appends `value` as exactly `width` decimal digits, of which there may be up to ten.
#[inline]
pub fn put_digits(mut value: u32, width: usize, out: &mut Vec<u8>) {
    let mut digits = [b'0'; 10];
    let digits = &mut digits[..width];
    for digit in digits.iter_mut().rev() {
        *digit += (value % 10) as u8;
        value /= 10;
    }
    out.extend_from_slice(digits);
}

/// Reads up to nineteen decimal digits.
#[inline]
pub fn parse_digits(text: &[u8]) -> Option<u64> {
    if text.len() > 19 {
        return None;
    }
    text.iter().try_fold(0, |value, &digit| digit.is_ascii_digit().then(|| value * 10 + u64::from(digit - b'0')))
}

/// Splits a number into whether it is negative, and its digits before and after the point.
#[inline]
pub fn split_number(text: &[u8]) -> (bool, &[u8], &[u8]) {
    let unsigned = text.strip_prefix(b"-").unwrap_or(text);
    let point = unsigned.iter().position(|&byte| byte == b'.').unwrap_or(unsigned.len());
    (unsigned.len() < text.len(), &unsigned[..point], unsigned.get(point + 1..).unwrap_or_default())
}
