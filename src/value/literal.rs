//! Cells as text and as SQL.

use super::cell::{big_endian, fixed, integer, little_endian, string_value};
use super::charset::{collated_sql, string_sql};
use super::decode::{enum_label, write_set_labels, year};
use super::temporal::{Date, DateTime, Precision, Time, Timestamp};
use super::{decimal, json};
use crate::base::Result;
use crate::binlog::Cell;
use crate::catalog::{Collation, Column, ColumnType, Zerofill};
use crate::sql::quote_text;

/// The server's text for an exact number, a date or time in UTC, labels or JSON; otherwise `None`.
pub fn plain_text(column: &Column, cell: &[u8]) -> Result<Option<Vec<u8>>> {
    let (mut text, precision) = (Vec::new(), Precision::of(column));
    match &column.kind {
        ColumnType::Integer { unsigned, .. } => text = integer(cell, *unsigned)?.to_string().into_bytes(),
        ColumnType::Decimal { precision, scale } => decimal::write_text(*precision, *scale, cell, &mut text)?,
        ColumnType::Year => text = format!("{:04}", year(cell)?).into_bytes(),
        ColumnType::Date => Date::decode(cell).write(&mut text),
        ColumnType::Time { digits } => Time::decode(cell, precision)?.write(*digits, &mut text),
        ColumnType::DateTime { digits } => DateTime::decode(cell, precision).write(*digits, &mut text),
        ColumnType::Timestamp { digits } => Timestamp::decode(cell, precision).to_utc().write(*digits, &mut text),
        ColumnType::Enum { labels, .. } => text = enum_label(labels, little_endian(cell) as u16)?.into(),
        ColumnType::Set { labels, .. } => {
            let mut joined = String::new();
            write_set_labels(labels, little_endian(cell), &mut joined);
            text = joined.into_bytes();
        }
        ColumnType::Json => json::write_text(cell, json::Spacing::Spaced, &mut text)?,
        _ => return Ok(None),
    }
    Ok(Some(text))
}

/// Whether the column's values may be printed otherwise than their type alone says.
pub fn may_fill_zeros(column: &Column) -> bool {
    use ColumnType as T;
    match column.zerofill {
        Zerofill::No => false,
        Zerofill::Width(_) => true,
        Zerofill::Unrecorded => {
            matches!(
                column.kind,
                T::Integer { unsigned: true, .. } | T::Decimal { .. } | T::Float | T::Double | T::Year
            )
        }
    }
}

pub fn float(column: &Column, cell: &[u8]) -> Result<Option<f64>> {
    Ok(match column.kind {
        ColumnType::Float => Some(f32::from_le_bytes(fixed(cell, "FLOAT")?).into()),
        ColumnType::Double => Some(f64::from_le_bytes(fixed(cell, "DOUBLE")?)),
        _ => None,
    })
}

/// SQL that acts in an expression as the column would. `None` for types that have no such literal.
pub fn typed_sql(column: &Column, cell: Option<&[u8]>) -> Result<Option<String>> {
    let text = cell.map(|cell| plain_text(column, cell)).transpose()?.flatten();
    let string = text.as_ref().map_or("NULL".into(), |text| string_sql(text, "utf8mb4"));
    let number = cell.map(|cell| float(column, cell)).transpose()?.flatten();
    let number = number.map_or("NULL".into(), |number| format!("{number:e}"));
    // MAX turns an explicit collation into one that gives way to others as a column's does.
    let collated = |string: &str, collation: &Collation| format!("MAX({})", collated_sql(string, collation));
    let bytes = || Result::Ok(cell.map(|cell| string_value(column, cell)).transpose()?.map(hex::encode));
    let bytes = || bytes().map(|digits: Option<String>| digits.map_or("NULL".into(), |digits| format!("X'{digits}'")));
    Ok(Some(match &column.kind {
        ColumnType::Integer { unsigned: false, .. } => format!("CAST({string} AS SIGNED)"),
        ColumnType::Integer { unsigned: true, .. } => format!("CAST({string} AS UNSIGNED)"),
        ColumnType::Bit { bits: 1 } => {
            format!("{} + 0", cell.map_or("NULL".into(), |cell| format!("b'{:b}'", big_endian(cell))))
        }
        ColumnType::Float if column.float_digits.is_none() => format!("CAST({number} AS FLOAT)"),
        ColumnType::Double if column.float_digits.is_none() => format!("{number} * 1e0"),
        ColumnType::Decimal { precision, scale } => format!("CAST({string} AS DECIMAL({precision}, {scale}))"),
        ColumnType::Date => format!("CAST({string} AS DATE)"),
        ColumnType::Time { digits } => format!("CAST({string} AS TIME({digits}))"),
        ColumnType::DateTime { digits } => format!("CAST({string} AS DATETIME({digits}))"),
        ColumnType::Char { collation, .. }
        | ColumnType::VarChar { collation, .. }
        | ColumnType::Text { collation, .. } => collated(&bytes()?, collation),
        // Used as a number, a label draws a warning, unless it looks like one.
        ColumnType::Enum { labels, collation } if labels.iter().all(|label| label.starts_with(char::is_alphabetic)) => {
            collated(&string, collation)
        }
        ColumnType::Json if json::Document::from_cell(cell.unwrap_or_default())?.is_plain() => {
            format!("CAST({string} AS JSON)")
        }
        _ => return Ok(None),
    }))
}

/// SQL that `column` can be compared with or set to, in UTC and under an empty `sql_mode`.
pub fn constant_sql(column: &Column, cell: Cell<'_>) -> Result<String> {
    let Some(cell) = cell else { return Ok("NULL".to_owned()) };
    if let Some(number) = float(column, cell)? {
        return Ok(format!("{number:e}"));
    }
    let text = plain_text(column, cell)?.map(|text| String::from_utf8_lossy(&text).into_owned());
    let bytes = || string_value(column, cell).map(|value| format!("X'{}'", hex::encode(value)));
    Ok(match (&column.kind, text, column.kind.string_collation()) {
        (ColumnType::Enum { .. } | ColumnType::Set { .. }, ..) => little_endian(cell).to_string(),
        (ColumnType::Bit { .. }, ..) => big_endian(cell).to_string(),
        (ColumnType::Integer { .. } | ColumnType::Decimal { .. }, Some(number), _) => number,
        (_, Some(text), _) => quote_text(&text),
        (_, _, Some(collation)) if !collation.is_binary() => collated_sql(&bytes()?, collation),
        _ => bytes()?,
    })
}
