//! Values for numeric columns, and numbers as text.

use crate::binlog::put_little_endian;
use crate::catalog::{Column, ColumnType, Zerofill};
use crate::value::cell::split_number;
use crate::value::encode::{cell_of, integer_range, parse_integer};
use crate::value::literal::may_fill_zeros;

/// The cell for an exact number, which is rounded half away from zero and stops at the type's limits.
pub fn exact_cell(to: &Column, text: &[u8]) -> Option<Vec<u8>> {
    let is_negative = text.starts_with(b"-");
    match to.kind {
        ColumnType::Integer { .. } => {
            let beyond = if is_negative { i128::MIN } else { i128::MAX };
            integer_cell(to, parse_integer(&round(text, 0)).unwrap_or(beyond))
        }
        ColumnType::Decimal { .. } if is_negative && to.unsigned_fraction => cell_of(to, b"0"),
        ColumnType::Decimal { precision, scale } => cell_of(to, &round(text, scale.into())).or_else(|| {
            let nines = |count: u8| "9".repeat(count.into());
            let sign = if is_negative { "-" } else { "" };
            cell_of(to, format!("{sign}{}.{}", nines(precision.saturating_sub(scale)), nines(scale)).as_bytes())
        }),
        ColumnType::Float | ColumnType::Double => double_cell(to, str::from_utf8(text).ok()?.parse().ok()?),
        ColumnType::Bit { bits } => {
            let largest = u64::MAX >> (64 - bits.clamp(1, 64));
            cell_of(to, &u64::try_from(parse_integer(text)?).ok()?.min(largest).to_be_bytes())
        }
        ColumnType::Year => {
            let year = match parse_integer(text)? {
                year @ 1..70 => 2000 + year,
                year @ 70..100 => 1900 + year,
                year @ 1901..=2155 => year,
                _ => 0,
            };
            cell_of(to, format!("{year:04}").as_bytes())
        }
        _ => None,
    }
}

pub fn integer_cell(to: &Column, value: i128) -> Option<Vec<u8>> {
    let ColumnType::Integer { bytes, unsigned } = to.kind else { return None };
    let (range, mut cell) = (integer_range(bytes, unsigned), Vec::new());
    put_little_endian(value.clamp(*range.start(), *range.end()) as u64, bytes.into(), &mut cell);
    Some(cell)
}

/// The cell for a FLOAT's or a DOUBLE's value. An integer takes the even neighbour of a half.
pub fn double_cell(to: &Column, number: f64) -> Option<Vec<u8>> {
    let number = Some(if to.unsigned_fraction { number.max(0.0) } else { number }).filter(|_| number.is_finite())?;
    let rounded = || match to.float_digits {
        None => Some(number),
        // Beyond this, a power of ten is not exact in a DOUBLE.
        Some((digits, decimals)) if digits > 22 || decimals > digits => None,
        Some((digits, decimals)) => {
            let [whole, unit] = [digits - decimals, decimals].map(|power| 10_u128.pow(power.into()) as f64);
            let (largest, floor) = (whole - 1.0 / unit, number.floor());
            Some((floor + ((number - floor) * unit).round_ties_even() / unit).clamp(-largest, largest))
        }
    };
    match to.kind {
        // The servers may pass it through a signed number of 64 bits.
        ColumnType::Integer { .. } if number.abs() >= i64::MAX as f64 => None,
        ColumnType::Integer { .. } => integer_cell(to, number.round_ties_even() as i128),
        // The server starts from the fewest digits that name the DOUBLE, as Rust does.
        ColumnType::Decimal { .. } => exact_cell(to, number.to_string().as_bytes()),
        ColumnType::Float => Some((rounded()?.clamp(f32::MIN.into(), f32::MAX.into()) as f32).to_le_bytes().into()),
        ColumnType::Double => Some(rounded()?.to_le_bytes().into()),
        _ => None,
    }
}

/// The number that a string begins with, or 0, without an exponent.
pub fn leading_number(text: &str) -> Option<String> {
    let text = text.trim_start_matches(' ');
    let (whole, rest) = split_digits(text.strip_prefix(['+', '-']).unwrap_or(text));
    let (fraction, rest) = rest.strip_prefix('.').map_or(("", rest), split_digits);
    // The servers have limits of their own on digits, and skip some control characters but not others.
    let has_exponent = rest.starts_with(['e', 'E']) && !(whole.is_empty() && fraction.is_empty());
    let is_plain = !has_exponent
        && whole.len() + fraction.len() <= 65
        && !rest.starts_with(|c: char| c.is_control() || c.is_whitespace() && c != ' ');
    is_plain.then(|| format!("{}0{whole}.{fraction}", if text.starts_with('-') { "-" } else { "" }))
}

fn split_digits(text: &str) -> (&str, &str) {
    text.split_at(text.find(|character: char| !character.is_ascii_digit()).unwrap_or(text.len()))
}

/// An exact number's `text`, with the zeros that its column puts before it.
pub fn padded_text(from: &Column, text: Vec<u8>) -> Option<Vec<u8>> {
    let width = match (from.zerofill, &from.kind) {
        _ if !may_fill_zeros(from) => return Some(text),
        (Zerofill::Width(width), ColumnType::Integer { .. }) => width,
        (Zerofill::Width(_), &ColumnType::Decimal { precision, scale }) if precision > scale => {
            precision.saturating_add((scale > 0).into())
        }
        _ => return None,
    };
    Some([vec![b'0'; usize::from(width).saturating_sub(text.len())], text].concat())
}

/// A FLOAT or a DOUBLE as text, where the servers agree: in few digits, with no exponent, and with room to spare.
pub fn double_text(from: &Column, number: f64, to: &Column) -> Option<String> {
    let text = (number + 0.0).to_string();
    let has_room = to.kind.length().is_none_or(|length| text.len() < length as usize);
    let digits = text.trim_start_matches(['-', '0', '.']).replace('.', "").len();
    let is_plain = (number.to_bits() == 0 || (1e-3..1e15).contains(&number.abs()))
        && (from.kind == ColumnType::Double || digits <= 6)
        && from.float_digits.is_none()
        && !may_fill_zeros(from);
    (is_plain && has_room).then_some(text)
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
