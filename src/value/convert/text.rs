//! Values for string columns.

use super::Converted;
use crate::catalog::{Column, ColumnType};
use crate::sql::quote_name;
use crate::value::charset::{Encoding, from_utf8, string_sql, to_utf8};
use crate::value::encode::cell_of;

/// Converts text of `charset` for a string column.
pub fn recode(value: &[u8], charset: &str, to: &Column) -> Option<Converted> {
    let target = to.kind.string_collation()?.charset.as_str();
    let is_same = match (charset, target) {
        (_, "binary") | ("binary", "latin1") | ("utf8mb3", "utf8mb4") => true,
        ("binary", "utf8mb4" | "utf8mb3" | "ascii") => {
            str::from_utf8(value).is_ok_and(|text| from_utf8(text, target).is_some_and(|kept| kept == value))
        }
        _ => charset == target || value.is_empty(),
    };
    if is_same {
        return string_cell(to, value).map(Converted::Cell);
    }
    if charset == "binary" {
        return None;
    }
    match to_utf8(value, charset).and_then(|text| from_utf8(&text, target)) {
        Some(recoded) => string_cell(to, &recoded).map(Converted::Cell),
        None => Some(Converted::Ask(format!("CONVERT({} USING {})", string_sql(value, charset), quote_name(target)))),
    }
}

/// The cell for a value in the column's own character set, cut to a CHAR's or VARCHAR's length.
pub fn string_cell(to: &Column, value: &[u8]) -> Option<Vec<u8>> {
    match &to.kind {
        ColumnType::Char { length, collation } | ColumnType::VarChar { length, collation } => {
            let kept = Encoding::of(&collation.charset).characters(value).take(*length as usize).map(<[u8]>::len).sum();
            // A COMPRESSED column does not always cut what is too long.
            cell_of(to, &value[..kept]).filter(|_| kept == value.len() || !to.compressed)
        }
        ColumnType::Text { length_bytes, .. } => {
            cell_of(to, value).filter(|cell| cell.len() as u64 >> (8 * length_bytes.min(&4)) == 0)
        }
        _ => None,
    }
}
