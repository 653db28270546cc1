//! The queries that read one chunk.

use std::time::Duration;

use super::plan::Item;
use crate::base::{Error, Result, crash};
use crate::binlog::RowLayout;
use crate::catalog::{Table, TableName};
use crate::chunk::{Bound, ChunkKey, Walk};
use crate::source::{ROWS_READ, retry_if_blocked};
use crate::sql::Connection;
use crate::value::{Keys, RowEncoder};

/// A chunk's order is checked in so many places.
const ORDER_CHECKS: usize = 256;

/// Some rows of one table, one image after another.
#[derive(Default)]
pub struct Rows {
    pub images: Vec<u8>,
    /// Where each image ends.
    ends: Vec<usize>,
}

impl Rows {
    pub fn count(&self) -> u64 {
        self.ends.len() as u64
    }

    pub fn image(&self, at: usize) -> &[u8] {
        &self.images[at.checked_sub(1).map_or(0, |previous| self.ends[previous])..self.ends[at]]
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.ends.len()).map(|at| self.image(at))
    }

    pub fn push(&mut self, image: &[u8]) {
        self.images.extend_from_slice(image);
        self.ends.push(self.images.len());
    }

    pub fn keep_first(&mut self, count: u64) {
        self.ends.truncate(count as usize);
        self.images.truncate(self.ends.last().copied().unwrap_or(0));
    }
}

/// The rows of one table after a bound, in the order of its key.
pub(super) struct Query<'a> {
    table: &'a Table,
    pub key: Option<ChunkKey>,
    layout: RowLayout,
    encoder: RowEncoder,
    after: Option<&'a Bound>,
    /// Set where waiting would hold up DDL on other tables, or where the server may have to scan far.
    pub time_limit: Option<Duration>,
}

impl<'a> Query<'a> {
    pub fn new(item: &'a Item, after: Option<&'a Bound>, connection: &Connection) -> Result<Self> {
        let (table, version) = (&*item.table, connection.version());
        let (layout, encoder) = (table.layout(version.flavor)?, RowEncoder::new(table, version)?);
        Ok(Self { table, key: ChunkKey::of(table), layout, encoder, after, time_limit: None })
    }

    pub fn walk(&self) -> Option<Walk<'_>> {
        self.key.as_ref().map(|key| Walk { table: self.table, key })
    }

    /// The query for at most `rows` rows that meet the user's `condition`, and do not lie beyond `up_to`.
    fn sql(
        &self,
        connection: &Connection,
        condition: Option<&String>,
        up_to: Option<&Bound>,
        rows: u64,
    ) -> Result<String> {
        let table = self.table;
        let after = self.after.map(|bound| bound.condition(table, false)).transpose()?;
        let upper = up_to.map(|bound| bound.condition(table, true)).transpose()?;
        let all: Vec<&str> = after.iter().chain(&upper).chain(condition).map(String::as_str).collect();
        // Outside a range, a condition of the user's may be served better by another index.
        let walk = self.walk().filter(|_| up_to.is_some() || condition.is_none());
        let source = walk.map_or(table.name.to_string(), Walk::source);
        let mut rest = format!("{} FROM {source}", self.encoder.select_list());
        if !all.is_empty() {
            rest += &format!(" WHERE {}", all.join(" AND "));
        }
        if let Some(key) = &self.key {
            rest += &format!(" ORDER BY {}", key.order_sql(table));
        }
        Ok(match self.time_limit {
            None => format!("SELECT {rest} LIMIT {rows}"),
            Some(limit) if connection.version().is_mariadb() => {
                format!("SET STATEMENT max_statement_time = {} FOR SELECT {rest} LIMIT {rows}", limit.as_secs_f64())
            }
            Some(limit) => {
                format!("SELECT /*+ MAX_EXECUTION_TIME({}) */ {rest} LIMIT {rows}", limit.as_millis().max(1))
            }
        })
    }

    /// The bound at a row that is `rows` ahead. `None` for a table without a key.
    pub fn bound_at(&self, image: &[u8], rows: u64) -> Result<Option<Bound>> {
        let (cells, rows) = (self.layout.split(image)?, self.after.map_or(0, |bound| bound.rows) + rows);
        Ok(self.key.as_ref().map(|key| key.bound_at(&cells, rows)))
    }

    /// Adds up to `limit` rows to `rows`. Returns false if it broke off after `most_bytes`, and the connection is of no more use.
    pub fn read(
        &mut self,
        connection: &mut Connection,
        (condition, up_to): (Option<&String>, Option<&Bound>),
        (limit, most_bytes): (u64, usize),
        rows: &mut Rows,
    ) -> Result<bool> {
        let sql = self.sql(connection, condition, up_to, limit)?;
        let mut is_too_large = false;
        let outcome = connection.stream(&sql, |row| {
            // Two rows always fit: one for the chunk, and one that shows that more follow.
            is_too_large = rows.images.len() > most_bytes && rows.count() >= 2;
            if is_too_large {
                return Err(Error::stopped());
            }
            self.encoder.encode(&row, &mut rows.images)?;
            rows.ends.push(rows.images.len());
            Ok(())
        });
        if is_too_large { Ok(false) } else { outcome.map(|()| true) }
    }

    /// Whether the rows lie where fkrelay's own comparisons would put them. All that follows depends on that.
    pub fn is_in_order(&self, rows: &Rows, keys: &mut Keys) -> Result<bool> {
        let (Some(key), count @ 1..) = (&self.key, rows.ends.len()) else { return Ok(true) };
        let mut earlier = self.layout.split(rows.image(0))?;
        if self.after.map_or(Ok(false), |bound| bound.covers(self.table, &earlier, keys))? {
            return Ok(false);
        }
        for at in (1..count).step_by(count.div_ceil(ORDER_CHECKS)) {
            let later = self.layout.split(rows.image(at))?;
            if !key.may_follow(self.table, &earlier, &later, keys)? {
                return Ok(false);
            }
            earlier = later;
        }
        Ok(true)
    }
}

pub(super) fn count_read(rows: &Rows) {
    ROWS_READ.inc_by(rows.count());
    rows.iter().for_each(|_| crash::point("snapshot-row-read"));
}

/// The place of the first of `tables` that has a row. One that cannot be read just now may have one.
pub fn first_with_rows<'a>(
    connection: &mut Connection,
    tables: impl IntoIterator<Item = &'a TableName>,
) -> Result<Option<usize>> {
    for (at, name) in tables.into_iter().enumerate() {
        match connection.rows(&format!("SELECT 1 FROM {name} LIMIT 1")) {
            Ok(rows) if rows.is_empty() => {}
            Err(error) if error.server_code().is_none() => return Err(error),
            // It will be set aside.
            Err(error) if retry_if_blocked(error.clone()).setback().is_none() => {}
            _ => return Ok(Some(at)),
        }
    }
    Ok(None)
}
