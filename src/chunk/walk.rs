//! Cutting a table into ranges, and confirming that they have met every row.
//!
//! The server finds a range by the order of its index, and then filters it by `<` and `>`. Where the two disagree, a
//! row next to a bound lies in no range. Only a count that uses no range can show that.

use std::time::Duration;

use super::range::{Bound, ChunkKey, Range};
use crate::base::Result;
use crate::binlog::Cell;
use crate::catalog::Table;
use crate::sql::{Connection, GivingWay, Row, quote_name};
use crate::value::RowEncoder;

/// Nothing is known of the width of a table's rows before its first chunk.
pub const FIRST_CHUNK_ROWS: u64 = 1_000;
const FASTEST_CHANGE: f64 = 4.0;

/// The size that should make the next chunk take the time `wanted`.
pub fn next_chunk_rows(rows: u64, took: Duration, wanted: Duration) -> u64 {
    let factor = wanted.as_secs_f64() / took.as_secs_f64().max(1e-6);
    (rows as f64 * factor.clamp(1.0 / FASTEST_CHANGE, FASTEST_CHANGE)).ceil() as u64
}

/// The queries by which a table is walked in the order of `key`. Rows with NULL in the key lie in no range.
#[derive(Clone, Copy)]
pub struct Walk<'a> {
    /// It may have just the columns that are needed. Its clustered index has no name if the key is not that of one.
    pub table: &'a Table,
    pub key: &'a ChunkKey,
}

impl Walk<'_> {
    /// The table with the index to use, as it follows FROM.
    pub fn source(self) -> String {
        match self.table.clustered_index().filter(|index| !index.name.is_empty()) {
            Some(index) => format!("{} FORCE INDEX ({})", self.table.name, quote_name(&index.name)),
            None => self.table.name.to_string(),
        }
    }

    pub fn condition(self, range: &Range) -> Result<String> {
        Ok(range.condition(self.table)? + &self.and_not_null())
    }

    fn and_not_null(self) -> String {
        let nullable = self.key.columns().map(|column| &self.table.columns[column]).filter(|column| column.nullable);
        nullable.map(|column| format!(" AND {} IS NOT NULL", quote_name(&column.name))).collect()
    }

    /// The range of the next `rows` rows. It is open at the end if no row follows those.
    pub fn next_range(self, connection: &mut Connection, after: Option<Bound>, rows: u64) -> Result<Range> {
        let rows_by_then = after.as_ref().map_or(0, |bound| bound.rows) + rows;
        let (rest, mut found) = (Range { after, up_to: None }, Vec::new());
        let (condition, order, skipped) = (self.condition(&rest)?, self.key.order_sql(self.table), rows.max(1) - 1);
        let query = format!("FROM {} WHERE {condition} ORDER BY {order} LIMIT 2 OFFSET {skipped}", self.source());
        select_rows(connection, self.table, &query, |cells, _| {
            found.push(self.key.bound_at(cells, rows_by_then));
            Ok(())
        })?;
        Ok(Range { up_to: found.first().filter(|_| found.len() == 2).cloned(), ..rest })
    }

    /// Whether the ranges between `bounds` leave no row out. The connection must be in a consistent read.
    pub fn is_covered(self, connection: &mut Connection, bounds: &[Bound]) -> Result<bool> {
        if bounds.is_empty() || !self.key.may_leave_holes(self.table) {
            return Ok(true);
        }
        let name = self.table.name.to_string();
        GivingWay::of([&*connection]).read(std::slice::from_ref(&name), || {
            let mut count = |rest: String| connection.row(&format!("SELECT COUNT(*) FROM {rest}"))?.number::<u64>(0);
            let (mut range, mut in_ranges) = (Range::default(), 0);
            for end in bounds.iter().cloned().map(Some).chain([None]) {
                range = Range { after: range.up_to, up_to: end };
                in_ranges += count(format!("{} WHERE {}", self.source(), self.condition(&range)?))?;
            }
            Ok(in_ranges == count(format!("{name} WHERE TRUE{}", self.and_not_null()))?)
        })
    }
}

/// Shows `visit` each row as the binlog would have it. `rest` is what follows the table's columns in the query.
pub fn select_rows(
    connection: &mut Connection,
    table: &Table,
    rest: &str,
    mut visit: impl FnMut(&[Cell<'_>], &Row) -> Result<()>,
) -> Result<()> {
    let version = connection.version();
    let (mut encoder, layout) = (RowEncoder::new(table, version)?, table.layout(version.flavor)?);
    let (sql, mut image) = (format!("SELECT {} {rest}", encoder.select_list()), Vec::new());
    connection.stream(&sql, |row| {
        image.clear();
        encoder.encode(&row, &mut image)?;
        visit(&layout.split(&image)?, &row)
    })
}
