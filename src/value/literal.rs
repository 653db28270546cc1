//! Cells as SQL, and the answers to many small questions in few queries.

use super::cell::{big_endian, fixed, integer, little_endian, string_value};
use super::charset::{QUESTIONS_PER_QUERY, string_sql};
use super::decode::{enum_label, write_set_labels, year};
use super::temporal::{Date, DateTime, Precision, Time, Timestamp};
use super::{decimal, json};
use crate::catalog::{Collation, Column, ColumnType};
use crate::error::{Error, Kind, Result};
use crate::sql::{Oracle, Row, quote_name};

const QUERY_BYTES: usize = 512 << 10;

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
    let collated = |string: &str, collation: &Collation| {
        format!(
            "MAX(CONVERT({string} USING {}) COLLATE {})",
            quote_name(&collation.charset),
            quote_name(&collation.name)
        )
    };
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

/// The result of each SELECT, in order. `None` if the source refuses one or warns about one, as
/// it then has changed a value in some way that a table might not.
pub fn ask_each(selects: &[String], oracle: &mut Oracle) -> Result<Option<Vec<Option<Vec<u8>>>>> {
    let mut answers = Vec::with_capacity(selects.len());
    while answers.len() < selects.len() {
        let (mut sql, mut count) = (String::from("SELECT "), 0);
        for select in selects[answers.len()..].iter().take(QUESTIONS_PER_QUERY / 4) {
            sql += &format!("{}({select}) a", if count == 0 { "" } else { ", " });
            count += 1;
            if sql.len() > QUERY_BYTES {
                break;
            }
        }
        let Some(row) = ask_cleanly(&sql, oracle)? else { return Ok(None) };
        answers.extend((0..count).map(|at| row.bytes(at).map(<[u8]>::to_vec)));
    }
    Ok(Some(answers))
}

fn ask_cleanly(sql: &str, oracle: &mut Oracle) -> Result<Option<Row>> {
    /// About `utf8mb3` and the like, not about a value.
    const DEPRECATIONS: [&str; 5] = ["1287", "1681", "3719", "3778", "4079"];
    let answer = oracle.ask(|connection| {
        // MariaDB keeps old warnings until a statement uses a table.
        connection.execute("DO (SELECT 1 FROM (SELECT 1) t)")?;
        let row = connection.row(sql)?;
        let is_harmless = |warning: &Row| warning.text(0) == "Note" || DEPRECATIONS.contains(&warning.text(1).as_str());
        match connection.rows("SHOW WARNINGS")?.iter().find(|warning| !is_harmless(warning)) {
            Some(warning) => Err(Error::new(Kind::Source, warning.text(2)).with_server_code(warning.number(1)?)),
            None => Ok(row),
        }
    });
    match answer {
        Err(error) if error.kind() == Kind::Source && error.server_code().is_some() => {
            tracing::info!("the source cannot evaluate an expression: {}", error.cause());
            Ok(None)
        }
        other => other.map(Some),
    }
}
