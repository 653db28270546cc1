//! The hash of a row's published values. Hashes are stored, so they must never change.
//!
//! It goes by the values, so a change of type or character set that consumers do not see leaves it as it is.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::base::{Kind, Result};
use crate::binlog::Cell;
use crate::catalog::{Column, ColumnType, Table, Visibility};
use crate::value::{Date, Decoder, Value};

const TEXT: u64 = 6;

/// The columns that count for the hash, each with a seed made of its name, and of a DECIMAL's scale.
pub(super) struct RowHasher(Vec<(usize, u64, Form)>);

/// What a column's bytes are. The commonest are hashed without decoding.
#[derive(Clone, Copy)]
enum Form {
    Integer { unsigned: bool },
    Decimal,
    Utf8,
    Latin1,
    Other,
}

/// A virtual column can depend on the reader's clock or time zone, so two readings of one row may differ in it.
pub(super) fn is_hashed(column: &Column) -> bool {
    column.left_out.is_none() && column.visibility != Visibility::Hidden && !column.is_virtual()
}

impl RowHasher {
    pub fn new(table: &Table) -> Self {
        let form = |column: &Column| match &column.kind {
            &ColumnType::Integer { unsigned, .. } => Form::Integer { unsigned },
            ColumnType::Decimal { .. } => Form::Decimal,
            kind => match kind.string_collation().filter(|_| !column.compressed).map(|it| &*it.charset) {
                Some("utf8mb4" | "utf8mb3") => Form::Utf8,
                Some("latin1") => Form::Latin1,
                _ => Form::Other,
            },
        };
        let seed = |column: &Column| {
            let scale = if let ColumnType::Decimal { scale, .. } = column.kind { u64::from(scale) + 1 } else { 0 };
            xxh3_64_with_seed(column.name.as_bytes(), scale)
        };
        let hashed = table.columns.iter().enumerate().filter(|(_, column)| is_hashed(column));
        Self(hashed.map(|(at, column)| (at, seed(column), form(column))).collect())
    }

    /// A sum in which NULL counts for nothing, so that neither a new empty column nor a new order changes it.
    #[inline]
    pub fn hash(&self, table: &Table, cells: &[Cell<'_>], decoder: &mut Decoder) -> Result<u64> {
        let mut sum = 0_u64;
        for &(at, seed, form) in &self.0 {
            let Some(cell) = cells[at] else { continue };
            sum = sum.wrapping_add(match form {
                Form::Integer { unsigned } => {
                    let word = widened(cell, unsigned);
                    of_word(word, if !unsigned && word.cast_signed() < 0 { !seed } else { seed })
                }
                Form::Decimal => of_decimal(cell, seed),
                Form::Utf8 => xxh3_64_with_seed(cell, seed ^ TEXT),
                Form::Latin1 if cell.is_ascii() => xxh3_64_with_seed(cell, seed ^ TEXT),
                Form::Latin1 | Form::Other => of_value(decoder.decode(&table.columns[at], cell), cell, seed)?,
            });
        }
        Ok(sum)
    }
}

/// An integer's cell as it would be in a BIGINT.
#[inline]
pub(super) fn widened(cell: &[u8], unsigned: bool) -> u64 {
    match *cell {
        [a, b, c, d, e, f, g, h] => u64::from_le_bytes([a, b, c, d, e, f, g, h]),
        [a, b, c, d] if d < 0x80 => u32::from_le_bytes([a, b, c, d]).into(),
        _ => {
            let is_negative = !unsigned && cell.last().is_some_and(|&last| last >= 0x80);
            cell.iter().rev().fold(if is_negative { u64::MAX } else { 0 }, |word, &byte| word << 8 | u64::from(byte))
        }
    }
}

#[inline]
fn of_word(word: u64, seed: u64) -> u64 {
    xxh3_64_with_seed(&word.to_le_bytes(), seed)
}

/// The cell is big-endian, with its first bit set, and all inverted if it is negative. More precision adds zeros in front.
#[inline]
fn of_decimal(cell: &[u8], mut seed: u64) -> u64 {
    let Some((&first, rest)) = cell.split_first() else { return seed };
    let inverted = if first < 0x80 { 0xff } else { 0 };
    let mut word = u64::from((first ^ inverted) & 0x7f);
    for &byte in rest {
        if word >> 56 != 0 {
            // The 1 makes the zeros after it count.
            (seed, word) = (of_word(word, seed), 1);
        }
        word = word << 8 | u64::from(byte ^ inverted);
    }
    of_word(word, if inverted != 0 && word != 0 { !seed } else { seed })
}

fn of_value(value: Result<Value<'_>>, cell: &[u8], seed: u64) -> Result<u64> {
    let of = |kind: u64, bytes: &[u8]| xxh3_64_with_seed(bytes, seed ^ kind);
    let of_pair = |kind: u64, one: i64, other: i64| of_word(other as u64, of_word(one as u64, of_word(kind, seed)));
    let day = |date: Date| i64::from(date.year) << 16 | i64::from(date.month) << 8 | i64::from(date.day);
    Ok(match value {
        Ok(Value::Year(year)) => of_word(year.into(), seed),
        Ok(Value::Float(number)) => of(2, &f64::from(number).to_le_bytes()),
        Ok(Value::Double(number)) => of(2, &number.to_le_bytes()),
        Ok(Value::Bit(bits)) => of(4, &bits.to_le_bytes()),
        Ok(Value::Date(date)) => of_pair(0x100, day(date), 0),
        Ok(Value::Time(time)) => of_pair(0x101, 0, time.total_micros()),
        Ok(Value::DateTime(at)) => of_pair(0x102, day(at.date), at.time.total_micros()),
        Ok(Value::Timestamp(at)) => of_pair(0x103, at.seconds.into(), at.micros.into()),
        Ok(Value::Text(text) | Value::Json(text) | Value::Uuid(text) | Value::Inet(text)) => of(TEXT, text.as_bytes()),
        Ok(Value::Enum { label: text, .. } | Value::Set { labels: text, .. }) => of(TEXT, text.as_bytes()),
        Ok(Value::Bytes(bytes)) => of(7, bytes),
        Ok(Value::Vector(vector)) => of(8, vector.bytes),
        Err(error) if error.kind() != Kind::Unreadable => return Err(error),
        // The sink reports a cell that is unreadable, if it publishes it.
        Ok(Value::Geometry { .. } | Value::Int(_) | Value::UInt(_) | Value::Decimal(_)) | Err(_) => of(9, cell),
    })
}
