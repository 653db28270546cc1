//! MariaDB's system-versioned tables, which keep each row's history beside it.

use super::temporal::{Precision, Timestamp};
use crate::base::{Error, Result, ServerVersion};
use crate::binlog::{Bytes, RowChange, RowLayout};
use crate::catalog::{Column, ColumnType, Table};

/// The change as it affects current rows: ending a row deletes it, and history is left out.
#[inline]
pub fn current_rows<'a>(table: &Table, layout: &RowLayout, change: RowChange<'a>) -> Result<Option<RowChange<'a>>> {
    let Some(versioning) = table.versioning else { return Ok(Some(change)) };
    let column = table.columns.get(versioning.end).ok_or_else(|| Error::internal("a period has no end column"))?;
    let if_current = |image: Option<&'a [u8]>| -> Result<Option<&'a [u8]>> {
        let Some(image) = image else { return Ok(None) };
        let (mut at, mut end) = (0, None);
        layout.walk(&mut Bytes(image), |cell| {
            end = if at == versioning.end { cell } else { end };
            at += 1;
        })?;
        Ok(end.is_some_and(|end| is_endless(column, end)).then_some(image))
    };
    let current = RowChange { before: if_current(change.before)?, after: if_current(change.after)? };
    Ok(current.before.or(current.after).map(|_| current))
}

/// The last TIMESTAMP is in 2038, and from MariaDB 11.5 on in 2106.
fn is_endless(column: &Column, end: &[u8]) -> bool {
    match column.kind {
        ColumnType::Timestamp { .. } => matches!(
            Timestamp::decode(end, Precision::of(column)),
            Timestamp { seconds: 0x7fff_ffff | u32::MAX, micros: 999_999 }
        ),
        _ => end.iter().all(|&byte| byte == 0xff),
    }
}

/// The `row_end` that the server gives a current row.
pub(super) fn endless_cell(column: &Column, version: ServerVersion) -> Vec<u8> {
    let seconds = if version.number >= 110_500 { u32::MAX } else { 0x7fff_ffff };
    period_cell(column, seconds, 999_999).unwrap_or_else(|| vec![0xff; 8])
}

/// A `row_start` or `row_end` cell. `None` where the table counts transactions, not time.
pub fn period_cell(column: &Column, seconds: u32, micros: u32) -> Option<Vec<u8>> {
    matches!(column.kind, ColumnType::Timestamp { .. }).then(|| {
        let mut cell = Vec::new();
        Timestamp { seconds, micros }.encode(Precision::of(column), &mut cell);
        cell
    })
}
