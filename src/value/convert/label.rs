//! Values for and from ENUM and SET columns.

use super::{Converted, Converter, recode};
use crate::catalog::{Column, ColumnType};
use crate::sql::quote_name;
use crate::value::cell::{little_endian, parse_digits};
use crate::value::charset::{extends_ascii, from_utf8, string_sql};
use crate::value::encode::cell_of;
use crate::value::literal::plain_text;
use crate::value::sameness::keeps_label_numbers;

impl Converter {
    /// What the cell of an ENUM or a SET becomes in a column of labels or of text.
    pub(super) fn relabel(&self, from: &Column, cell: &[u8], to: &Column) -> Option<Converted> {
        use ColumnType as T;
        let (T::Enum { collation, .. } | T::Set { collation, .. }) = &from.kind else { return None };
        let text = String::from_utf8(plain_text(from, cell).ok()??).ok()?;
        match (&from.kind, &to.kind) {
            (T::Enum { .. }, T::Enum { .. }) | (T::Set { .. }, T::Set { .. })
                if keeps_label_numbers(from, to) || little_endian(cell) == 0 =>
            {
                cell_of(to, little_endian(cell).to_string().as_bytes()).map(Converted::Cell)
            }
            (T::Enum { .. }, T::Enum { collation: new, .. }) | (T::Set { .. }, T::Set { collation: new, .. }) => {
                // Either collation may decide whether a label is still there.
                if collation == new {
                    self.label(&text, to)
                } else {
                    from_labels(to, text.as_bytes()).map(Converted::Cell)
                }
            }
            _ if text.is_ascii() && extends_ascii(&collation.charset) => recode(text.as_bytes(), "utf8mb4", to),
            _ => recode(&from_utf8(&text, &collation.charset)?, &collation.charset, to),
        }
    }

    /// What an ENUM or a SET makes of a string, which its collation compares with the labels.
    pub(super) fn label(&self, text: &str, to: &Column) -> Option<Converted> {
        let (ColumnType::Enum { labels, collation } | ColumnType::Set { labels, collation }) = &to.kind else {
            return None;
        };
        // Only a lenient statement can define two labels that are equal, of which the first would be taken.
        if let Some(cell) = from_labels(to, text.as_bytes()).filter(|_| self.is_strict || text.is_empty()) {
            return Some(Converted::Cell(cell));
        }
        if collation.is_binary() {
            return from_labels(to, text.as_bytes()).map(Converted::Cell);
        }
        let (charset, name) = (quote_name(&collation.charset), quote_name(&collation.name));
        let typed = |text: &str| format!("CONVERT({} USING {charset})", string_sql(text.as_bytes(), "utf8mb4"));
        let labels = labels.iter().map(|label| typed(label)).collect::<Vec<_>>().join(", ");
        let place = |text: &str| format!("FIELD({} COLLATE {name}, {labels})", typed(text));
        // What names no label is dropped, unless it can be read as a label's number.
        let may_be_number = text.trim_start().starts_with(|first: char| first.is_ascii_digit() || "+-".contains(first));
        let number = if matches!(to.kind, ColumnType::Enum { .. }) {
            place(text.trim_end_matches(' '))
        } else if text.split(',').count() > 64 || text.split(',').any(|part| part.ends_with(' ')) {
            return None;
        } else {
            let bit = |part| format!("IFNULL(1 << (NULLIF({}, 0) - 1), 0)", place(part));
            text.split(',').map(bit).collect::<Vec<_>>().join(" | ")
        };
        Some(Converted::Ask(if may_be_number { format!("NULLIF({number}, 0)") } else { number }))
    }
}

/// The cell for labels that are spelled exactly as the column spells them.
pub fn from_labels(to: &Column, text: &[u8]) -> Option<Vec<u8>> {
    let find = |labels: &[String], text: &[u8]| labels.iter().position(|label| label.as_bytes() == text);
    let number = match &to.kind {
        ColumnType::Enum { labels, .. } => find(labels, text)? as u64 + 1,
        ColumnType::Set { .. } if text.is_empty() => 0,
        ColumnType::Set { labels, .. } => text
            .split(|&byte| byte == b',')
            .try_fold(0, |bits, label| Some(bits | 1_u64.checked_shl(find(labels, label)? as u32)?))?,
        _ => return None,
    };
    cell_of(to, number.to_string().as_bytes())
}

/// The cell for an integer that counts labels, where it cannot be taken to name one.
pub fn from_number(to: &Column, text: &[u8]) -> Option<Vec<u8>> {
    let (ColumnType::Enum { labels, .. } | ColumnType::Set { labels, .. }) = &to.kind else { return None };
    let number = parse_digits(text).filter(|_| text.len() < 5)?;
    let fits = match to.kind {
        ColumnType::Enum { .. } => number <= labels.len() as u64,
        _ => u128::from(number) >> labels.len().min(64) == 0,
    };
    cell_of(to, text).filter(|_| fits && !labels.iter().any(|label| label.starts_with(char::is_numeric)))
}
