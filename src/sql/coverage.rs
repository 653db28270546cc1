//! Confirming that a walk in ranges of a key has met every row.
//!
//! The server finds a range by the order of its index, and then filters it by `<` and `>`. Where the two disagree, a
//! row next to a bound lies in no range. Only a count that uses no range can show that.

use super::connection::Connection;
use super::give_way::GivingWay;
use crate::base::Result;

/// Whether the rows that meet each of `ranges` add up to all of `table`. The connection must be in a consistent read.
/// `hint` follows the table's name, as in the walk's own queries.
pub fn ranges_cover(connection: &mut Connection, table: &str, hint: &str, ranges: &[String]) -> Result<bool> {
    GivingWay::of([&*connection]).read(&[table.to_owned()], || {
        let mut count =
            |rest: String| connection.row(&format!("SELECT COUNT(*) FROM {table} {rest}"))?.number::<u64>(0);
        let in_ranges = ranges.iter().map(|range| count(format!("{hint} WHERE {range}"))).sum::<Result<u64>>()?;
        Ok(in_ranges == count(String::new())?)
    })
}
