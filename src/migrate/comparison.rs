//! Holding every row of the copies against the tables, while both change.
//!
//! A row that is being written differs until the log has named it. One that differs without that was
//! mangled, or its change was missed. It is copied again either way, and all is compared once more.

use super::copying::Copying;
use super::mapping::Mapping;
use super::plan::Plan;
use super::queries::Range;
use super::session::Session;
use super::walk::Walk;
use crate::crash;
use crate::error::{Error, Kind, Result};
use crate::log::RowKey;
use crate::sql::Connection;

const MOST_PASSES_WITH_FINDS: u32 = 3;

impl Copying<'_> {
    /// Returns once a whole pass has found no difference that the log does not explain.
    pub fn compare(&mut self, session: &mut Session, plan: &Plan) -> Result<()> {
        let mut passes_with_finds = 0;
        loop {
            let was_in_doubt = self.is_in_doubt;
            let found = self.compare_once(session, plan)?;
            if was_in_doubt {
                // Rows that could not go in were dropped, so the next pass must be one that counts.
                self.is_in_doubt = false;
                continue;
            }
            match found {
                _ if self.is_in_doubt => {}
                0 => return Ok(()),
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

    /// Returns how many rows differed for no known reason.
    fn compare_once(&mut self, session: &mut Session, plan: &Plan) -> Result<usize> {
        let mut pass = self.meter.begin("comparing", 0, self.copies.iter().map(|copy| copy.rows).sum());
        let (mut found, mut rows_before) = (0, 0);
        for at in 0..self.copies.len() {
            let mut walk = Walk::new(None, &self.settings.pacing);
            while !walk.is_over {
                let mut differing = self.round(session, at, &mut walk, compare_chunk)?;
                let copy = &mut self.copies[at];
                if walk.is_over && !copy.mapping.shares_ranges {
                    differing.extend(copy.mapping.strays(&mut self.workers[0], "TRUE")?);
                }
                copy.unexplained = differing.iter().filter(|key| !copy.pending.contains(key)).cloned().collect();
                copy.pending.add(differing);
                crash::point("migrate-chunk-compared");
                self.catch_up(session, plan)?;
                found += std::mem::take(&mut self.copies[at].unexplained).len();
                pass.show(rows_before + walk.rows_done(), self.copies.len() - at);
            }
            rows_before += self.copies[at].rows;
        }
        Ok(found)
    }
}

fn compare_chunk(connection: &mut Connection, mapping: &Mapping, range: &Range) -> Result<Vec<RowKey>> {
    let condition = mapping.in_range(range)?;
    connection.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; START TRANSACTION READ ONLY")?;
    let differing = mapping.differing(connection, &condition)?;
    let missing = differing.iter().filter(|(_, is_missing)| *is_missing).count() as i64;
    let mut keys: Vec<RowKey> = differing.into_iter().map(|(key, _)| key).collect();
    // Counting is cheaper than a second join.
    if mapping.shares_ranges && mapping.surplus(connection, &condition)? + missing != 0 {
        keys.extend(mapping.strays(connection, &condition)?);
    }
    connection.execute("COMMIT").map(|()| keys)
}
