//! Cells as people read them, and as SQL that stores exactly the same value again.

use serde_json::Value as Json;

use super::cell::string_value;
use super::decode::year;
use super::json::{self, Document};
use super::literal::plain_text;
use super::{Decoder, Value, constant_sql};
use crate::base::{Error, Kind, Result};
use crate::binlog::{Cell, column_type as ty};
use crate::catalog::{Column, ColumnType};
use crate::sql::quote_text;

/// `bytes` in quotes, unless a client could change them or, in a character set of its own, lose its place in them.
fn quoted(bytes: &[u8]) -> Option<String> {
    let is_risky = |letter: char| letter.is_control() || matches!(letter, '\\' | '`');
    str::from_utf8(bytes).ok().filter(|text| !text.contains(is_risky)).map(quote_text)
}

fn utf8_sql(bytes: &[u8]) -> String {
    quoted(bytes).unwrap_or_else(|| format!("_utf8mb4 X'{}'", hex::encode(bytes)))
}

/// A string literal for a script that has set the character set to utf8mb4.
pub fn text_sql(text: &str) -> String {
    utf8_sql(text.as_bytes())
}

/// SQL that gives the column this very value, in utf8mb4, UTC and a mode that is not strict. `set_aside` may give an
/// expression for a string's bytes, in place of their literal.
pub fn exact_sql(
    column: &Column,
    cell: Cell<'_>,
    set_aside: &mut impl FnMut(&[u8]) -> Option<String>,
) -> Result<String> {
    let Some(cell) = cell else { return Ok("NULL".into()) };
    let charset = column.kind.string_collation().map(|it| it.charset.as_str());
    match column.kind {
        ColumnType::Year => year(cell).map(|year| year.to_string()),
        ColumnType::Json => json_sql(&Document::from_cell(cell)?, set_aside).map(|sql| format!("CAST({sql} AS JSON)")),
        _ if charset.is_some() || matches!(column.kind, ColumnType::Geometry { .. } | ColumnType::Vector { .. }) => {
            let bytes = string_value(column, cell)?;
            let is_utf8 = charset.is_some_and(|it| it.starts_with("utf8") || (it == "latin1" && bytes.is_ascii()));
            let sql = set_aside(&bytes).or_else(|| quoted(&bytes).filter(|_| is_utf8));
            let sql = sql.unwrap_or_else(|| format!("X'{}'", hex::encode(bytes)));
            // Such a column can hold more characters than its length, and takes them only in its own character set.
            Ok(charset.filter(|_| column.compressed).map(|it| format!("CONVERT({sql} USING {it})")).unwrap_or(sql))
        }
        _ => constant_sql(column, Some(cell)),
    }
}

/// Whether the server's parser gives each value in the document's text the type and the bits that it has.
fn survives_text(document: &Document) -> bool {
    match document {
        Document::Int(value) => *value <= u32::MAX.into(),
        Document::UInt(value) => *value > u32::MAX.into(),
        Document::Array(values) => values.iter().all(survives_text),
        Document::Object(members) => members.iter().all(|(_, value)| survives_text(value)),
        other => other.is_plain(),
    }
}

/// SQL that becomes the document when it is cast to JSON.
fn json_sql(document: &Document, set_aside: &mut impl FnMut(&[u8]) -> Option<String>) -> Result<String> {
    let (mut cell, mut text) = (Vec::new(), Vec::new());
    let is_text = survives_text(document);
    if is_text || matches!(document, Document::Opaque(..)) {
        document.write_cell(&mut cell).and_then(|()| json::write_text(&cell, json::Spacing::Spaced, &mut text))?;
    }
    if is_text {
        return Ok(set_aside(&text).map_or_else(|| utf8_sql(&text), |bytes| format!("CONVERT({bytes} USING utf8mb4)")));
    }
    let printed = String::from_utf8_lossy(&text).replace('"', "");
    let mut member = |value: &Document| json_sql(value, set_aside).map(|sql| format!("CAST({sql} AS JSON)"));
    Ok(match document {
        Document::Int(value) => format!("CAST({value} AS SIGNED)"),
        Document::UInt(value) => format!("CAST({value} AS UNSIGNED)"),
        Document::Double(value) => format!("{value:e}"),
        Document::Array(values) => {
            format!("JSON_ARRAY({})", values.iter().map(member).collect::<Result<Vec<_>>>()?.join(", "))
        }
        Document::Object(members) => {
            let pairs = members.iter().map(|(key, value)| Ok(format!("{}, {}", utf8_sql(key), member(value)?)));
            format!("JSON_OBJECT({})", pairs.collect::<Result<Vec<_>>>()?.join(", "))
        }
        Document::Opaque(ty::DECIMAL, bytes) if let [_, scale, ..] = bytes[..] => {
            format!("CAST({printed} AS DECIMAL(65, {scale}))")
        }
        Document::Opaque(ty::DATE, _) => format!("CAST('{printed}' AS DATE)"),
        Document::Opaque(ty::TIME, _) => format!("CAST('{printed}' AS TIME(6))"),
        Document::Opaque(ty::DATETIME | ty::TIMESTAMP, _) => format!("CAST('{printed}' AS DATETIME(6))"),
        Document::Opaque(ty::VARCHAR, bytes) => format!("X'{}'", hex::encode(bytes)),
        _ => {
            return Err(Error::new(
                Kind::Unreadable,
                "a JSON document holds a BLOB or a BIT, which no literal gives back",
            )
            .remedy("to undo the rest, name the table with --skip-table"));
        }
    })
}

impl Decoder {
    /// An integer as a number, and all else as text. That is hexadecimal for bytes, and for a character set that only
    /// the source could convert, if there is none to ask.
    pub fn shown(&mut self, column: &Column, cell: &[u8]) -> Result<Json> {
        Ok(match self.decode(column, cell) {
            Ok(Value::Int(number)) => number.into(),
            Ok(Value::UInt(number) | Value::Bit(number)) => number.into(),
            Ok(Value::Float(number)) => number.to_string().into(),
            Ok(Value::Double(number)) => number.to_string().into(),
            Ok(Value::Text(text) | Value::Uuid(text) | Value::Inet(text)) => text.into(),
            _ => match plain_text(column, cell)? {
                Some(text) => String::from_utf8_lossy(&text).into(),
                None => format!("0x{}", hex::encode(string_value(column, cell)?)).into(),
            },
        })
    }
}
