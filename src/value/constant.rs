//! A key's cell as a constant in a statement.

use super::cell::{big_endian, little_endian, string_value};
use super::literal::{float, plain_text};
use crate::base::Result;
use crate::binlog::Cell;
use crate::catalog::{Column, ColumnType};
use crate::sql::{quote_name, quote_text};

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
        (_, _, Some(collation)) if !collation.is_binary() => {
            format!(
                "CONVERT({} USING {}) COLLATE {}",
                bytes()?,
                quote_name(&collation.charset),
                quote_name(&collation.name)
            )
        }
        _ => bytes()?,
    })
}
