//! Holding every row of the copies against the tables, while both change.
//!
//! A row that is being written differs until the log has named it. One that differs without that was
//! mangled, or its change was missed. It is copied again either way, and all is compared once more.

use std::time::{Duration, Instant};

use super::copying::Copying;
use super::mapping::Mapping;
use super::pending::as_misfit;
use super::plan::Plan;
use super::rounds::Rounds;
use super::session::WriteSession;
use crate::base::{Error, Kind, Result, crash};
use crate::chunk::Range;
use crate::log::RowKey;
use crate::sql::Connection;

const MOST_PASSES_WITH_FINDS: u32 = 3;
/// While the cut-over waits, comparisons are repeated after a rest of so many times their length.
const REST_FACTOR: u32 = 4;
const SHORTEST_REST: Duration = Duration::from_secs(2);

/// A pass that has found the copies equal to their tables.
#[derive(Clone, Copy)]
pub(super) struct Comparison {
    ended: Instant,
    took: Duration,
    /// How long one connection would have taken for its queries.
    pub in_queries: Duration,
}

impl Copying<'_> {
    /// Writes that the binlog lacks may come at any time, so a comparison does not hold for long.
    pub fn is_comparison_due(&self) -> bool {
        let is_old = |last: Comparison| last.ended.elapsed() >= SHORTEST_REST.max(last.took * REST_FACTOR);
        self.is_in_doubt || self.last_comparison.is_none_or(is_old)
    }

    /// Returns once a whole pass has found no difference that the log does not explain, or when it `is_wanted` no more.
    pub fn compare(&mut self, session: &mut WriteSession, plan: &Plan, is_wanted: &dyn Fn() -> bool) -> Result<()> {
        let mut passes_with_finds = 0;
        loop {
            let (was_in_doubt, began) = (self.is_in_doubt, Instant::now());
            let Some((found, in_queries)) = self.compare_once(session, plan, is_wanted)? else { return Ok(()) };
            if was_in_doubt {
                // Rows that could not go in were dropped, so the next pass must be one that counts.
                self.is_in_doubt = false;
                continue;
            }
            match found {
                _ if self.is_in_doubt => {}
                0 => {
                    self.last_comparison =
                        Some(Comparison { ended: Instant::now(), took: began.elapsed(), in_queries });
                    return Ok(());
                }
                _ if passes_with_finds + 1 < MOST_PASSES_WITH_FINDS => {
                    tracing::warn!(
                        "{found} rows differed although the log names no change to them, and were copied again"
                    );
                    passes_with_finds += 1;
                }
                _ => {
                    return Err(Error::new(Kind::Source, "rows keep changing without a trace in the binlog").remedy(
                        "stop what writes to these tables under sql_log_bin = 0 or another binlog_format, and run the same command again",
                    ));
                }
            }
        }
    }

    /// Returns how many rows differed for no known reason, and the time spent in queries.
    fn compare_once(
        &mut self,
        session: &mut WriteSession,
        plan: &Plan,
        is_wanted: &dyn Fn() -> bool,
    ) -> Result<Option<(usize, Duration)>> {
        let rows = self.copies.iter().map(|copy| copy.rows).sum();
        let mut pass = match self.last_comparison {
            None if !self.copies.is_empty() => self.reporter.begin("comparing", 0, rows),
            _ => self.reporter.begin_quietly("comparing again", rows),
        };
        let (mut found, mut rows_before, mut in_queries) = (0, 0, Duration::ZERO);
        for at in 0..self.copies.len() {
            let mut walk = self.copies[at].walk();
            while !walk.is_over {
                if !is_wanted() {
                    return Ok(None);
                }
                let mut differing = self.round(session, at, &mut walk, compare_chunk)?;
                let (copy, worker) = (&mut self.copies[at], &mut self.workers[0]);
                if walk.is_over && !copy.mapping.shares_ranges {
                    differing.extend(copy.mapping.strays(worker, "TRUE")?);
                }
                if walk.is_over && !worker.in_one_read(|worker| copy.mapping.walk().is_covered(worker, &walk.ends))? {
                    tracing::info!(
                        "comparing {} in one query, since ranges of its key leave rows out",
                        copy.mapping.keys.name
                    );
                    (copy.has_holes, walk) = (true, Rounds::without_ranges());
                    // The copy has missed those rows too, which is no sign of a write.
                    differing.extend(compare_chunk(worker, &copy.mapping, &Range::default())?);
                    copy.pending.add(std::mem::take(&mut differing));
                }
                copy.unexplained = differing.iter().filter(|key| !copy.pending.contains(key)).cloned().collect();
                copy.pending.add(differing);
                crash::point("migrate-chunk-compared");
                self.catch_up(session, plan)?;
                found += std::mem::take(&mut self.copies[at].unexplained).len();
                pass.show(rows_before + walk.rows_done(), self.copies.len() - at);
            }
            (rows_before, in_queries) = (rows_before + self.copies[at].rows, in_queries + walk.in_queries);
        }
        drop(pass);
        self.check_keys(session, plan)?;
        Ok(Some((found, in_queries)))
    }
}

fn compare_chunk(connection: &mut Connection, mapping: &Mapping, range: &Range) -> Result<Vec<RowKey>> {
    // A stage is filled without locks only outside of such a transaction. Its counts may then be off, which costs one more query.
    let compared = match mapping.accepts_rounding && mapping.stage.is_some() {
        true => mapping.compare(connection, Some(range)),
        false => connection.in_one_read(|connection| mapping.compare(connection, Some(range))),
    };
    compared.map_err(|error| as_misfit(mapping, error))
}
