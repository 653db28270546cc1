//! Going through a table in chunks of its key, several at once.

use std::time::{Duration, Instant};

use super::mapping::Mapping;
use super::queries::Range;
use super::settings::Pacing;
use crate::base::{Error, Result};
use crate::chunk::Bound;
use crate::log::RowKey;
use crate::sql::Connection;

const FIRST_CHUNK_ROWS: u64 = 1_000;
const CHUNK_TIME: Duration = Duration::from_millis(250);
const FASTEST_GROWTH: f64 = 4.0;

/// The work to do on one chunk. It returns the keys of the rows that need more work.
pub(super) type ChunkWork = fn(&mut Connection, &Mapping, &Range) -> Result<Vec<RowKey>>;

pub(super) struct Walk {
    /// Where the last round ended.
    pub bound: Option<Bound>,
    pub is_over: bool,
    chunk_rows: u64,
    most_rows: u64,
    /// Where each range so far has ended.
    ends: Vec<Bound>,
    /// The time that the workers have spent on their chunks.
    pub in_queries: Duration,
    /// The next round's ranges, which are sought while the workers are busy.
    ahead: Vec<Range>,
}

impl Walk {
    pub fn new(after: Option<Bound>, pacing: &Pacing) -> Self {
        Self {
            bound: after,
            is_over: false,
            chunk_rows: FIRST_CHUNK_ROWS,
            most_rows: pacing.chunk_rows,
            ends: Vec::new(),
            in_queries: Duration::ZERO,
            ahead: Vec::new(),
        }
    }

    /// A walk that takes all of the table as one chunk.
    pub fn without_ranges(pacing: &Pacing) -> Self {
        Self { ahead: vec![Range { after: None, up_to: None }], ..Self::new(None, pacing) }
    }

    /// Whether a count confirms that this finished walk has met every row. The connection must be in a consistent read.
    pub fn covers(&self, connection: &mut Connection, mapping: &Mapping) -> Result<bool> {
        let is_certain = self.ends.is_empty() || !mapping.order.may_leave_holes(&mapping.keys);
        Ok(is_certain || mapping.is_covered(connection, &self.ends)?)
    }

    pub fn rows_done(&self) -> u64 {
        self.bound.as_ref().map_or(0, |bound| bound.rows)
    }

    /// Has each of `workers` do `work` on one chunk.
    pub fn round(
        &mut self,
        scout: &mut Connection,
        workers: &mut [Connection],
        mapping: &Mapping,
        work: ChunkWork,
    ) -> Result<Vec<RowKey>> {
        let (count, mut ranges) = (workers.len(), std::mem::take(&mut self.ahead));
        if ranges.is_empty() {
            ranges = self.ranges_after(scout, mapping, self.bound.clone(), count)?;
        }
        let (began, end) = (Instant::now(), ranges.last().and_then(|range| range.up_to.clone()));
        let found = std::thread::scope(|scope| {
            let threads = Vec::from_iter(workers.iter_mut().zip(&ranges).map(|(worker, range)| {
                scope.spawn(move || work(worker, mapping, range).map(|keys| (keys, began.elapsed())))
            }));
            if end.is_some() {
                self.ahead = self.ranges_after(scout, mapping, end.clone(), count)?;
            }
            let panicked = |_| Err(Error::internal("a worker panicked"));
            threads.into_iter().map(|thread| thread.join().unwrap_or_else(panicked)).collect::<Result<Vec<_>>>()
        })?;
        let rows_each = end.as_ref().map_or(0, |end| end.rows - self.rows_done()) / count as u64;
        let factor = (CHUNK_TIME.as_secs_f64() / began.elapsed().as_secs_f64()).min(FASTEST_GROWTH);
        (self.chunk_rows, self.is_over, self.bound) = ((rows_each as f64 * factor) as u64, end.is_none(), end);
        self.in_queries += found.iter().map(|(_, took)| *took).sum::<Duration>();
        self.ends.extend(ranges.into_iter().filter_map(|range| range.up_to));
        Ok(found.into_iter().flat_map(|(keys, _)| keys).collect())
    }

    fn ranges_after(
        &self,
        scout: &mut Connection,
        mapping: &Mapping,
        mut after: Option<Bound>,
        count: usize,
    ) -> Result<Vec<Range>> {
        let mut ranges = Vec::new();
        while ranges.len() < count && (ranges.is_empty() || after.is_some()) {
            let up_to = mapping.bound_after(scout, after.as_ref(), self.chunk_rows.clamp(1, self.most_rows))?;
            ranges.push(Range { after: std::mem::replace(&mut after, up_to.clone()), up_to });
        }
        Ok(ranges)
    }
}
