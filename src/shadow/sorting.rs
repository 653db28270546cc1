//! Sorting a table anew from the shadow itself, when a schema change has given its rows other keys.
//!
//! A thread stores the rows as they were when it began. The changes since then are applied to its
//! result a batch at a time, and the result then takes the table's place. The stream waits only for a
//! cascade that needs the new keys.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use super::garbage::Loan;
use super::journal::Journal;
use super::tables::Shadow;
use super::workshop::{FrozenRows, Replacement, Unflushed};
use crate::base::{Error, Peer, Result, Stop, StopOnDrop, Waiting, crash, threads};
use crate::table_state::Event;

/// How much of a journal is applied between two transactions.
pub(super) const CATCH_UP_BYTES: usize = 512 << 10;
const LOOK_EVERY: Duration = Duration::from_millis(100);
const LOST_PARENTS: &str = "a schema change gave its foreign key values that only the source knows";

/// A thread that stores one table's rows anew under other keys. Dropping this ends the thread.
pub(super) struct SortJob {
    _cancel: StopOnDrop,
    outcome: Receiver<Result<(Replacement, Unflushed)>>,
    /// The changes since the job began, unless the table has a backlog for them.
    pub changes: Option<(Journal, Loan)>,
    /// The rows, once they are sorted and until they have caught up.
    sorted: Option<Replacement>,
}

impl Shadow {
    pub(crate) fn is_sorting(&self, version: u64) -> bool {
        self.unsorted.contains(&version)
    }

    pub(crate) fn has_sorting_to_do(&self) -> bool {
        !self.unsorted.is_empty()
    }

    /// Takes one short step with the sorting, one table at a time.
    pub(crate) fn sort_a_little(&mut self) -> Result<()> {
        match self.sort_jobs.keys().next().or(self.unsorted.first()).copied() {
            Some(version) if self.has_room()? => self.advance_sorting(version, Duration::ZERO),
            _ => Ok(()),
        }
    }

    /// Returns when the table is sorted. A scan of it that was begun before must not go on.
    pub(crate) fn finish_sorting(&mut self, version: u64) -> Result<()> {
        let Some(kept) = self.tables.get(&version).filter(|_| self.is_sorting(version)) else { return Ok(()) };
        let _waiting = Waiting::on(Peer::Disk, format!("{} to be sorted by its new keys", kept.table().name));
        while self.is_sorting(version) {
            self.stop.check()?;
            self.advance_sorting(version, LOOK_EVERY)?;
        }
        Ok(())
    }

    fn advance_sorting(&mut self, version: u64, wait: Duration) -> Result<()> {
        if !self.sort_jobs.contains_key(&version) {
            self.start_sorting(version)?;
        }
        let (Some(job), Some(kept)) = (self.sort_jobs.get_mut(&version), self.tables.get_mut(&version)) else {
            return Ok(());
        };
        if job.sorted.is_none() {
            let (sorted, unflushed) = match job.outcome.recv_timeout(wait) {
                Ok(outcome) => outcome?,
                Err(RecvTimeoutError::Timeout) => return Ok(()),
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(Error::internal("the shadow's sorting thread panicked"));
                }
            };
            self.access.store.take_over(&unflushed.0)?;
            job.sorted = Some(sorted);
        }
        let journal = kept.backlog.as_mut().or(job.changes.as_mut().map(|(journal, _)| journal));
        let (Some(sorted), Some(journal)) = (&mut job.sorted, journal) else { return Ok(()) };
        let formats = &kept.segment.formats;
        for mut change in journal.next(&self.access.store, formats, self.access.oracle.get_mut(), CATCH_UP_BYTES)? {
            sorted.catch_up(&mut self.access, &mut change)?;
        }
        let Some(sorted) = job.sorted.take_if(|_| journal.is_read()) else { return Ok(()) };
        let (table, lacks_parents) = (Arc::clone(&sorted.segment.table), sorted.segment.lacks_parents);
        self.replace(sorted)?;
        if lacks_parents { self.apply(&table, Event::Doubted(Some(LOST_PARENTS))) } else { Ok(()) }
    }

    fn start_sorting(&mut self, version: u64) -> Result<()> {
        let cancel = Stop::default();
        let mut workshop = self.workshop(&cancel);
        let Some(kept) = self.tables.get_mut(&version) else {
            self.unsorted.remove(&version);
            return Ok(());
        };
        tracing::debug!("sorting the rows of {} anew", kept.table().name);
        let changes = match &mut kept.backlog {
            Some(backlog) => {
                backlog.rewind();
                None
            }
            None => Some(
                Loan::new(&mut self.access.store, &self.garbage.returns).map(|loan| (Journal::new(loan.id), loan))?,
            ),
        };
        let (rows, table) = (FrozenRows::of(&kept.segment, &self.access.store), Arc::clone(kept.table()));
        let (report, outcome) = mpsc::channel();
        threads::spawn("shadow-sort", move || {
            let sorted = workshop.sort(rows, &table).and_then(|replacement| Ok((replacement, workshop.finish()?)));
            crash::point("shadow-sorted");
            // A job that was given up has no listener.
            let _ = report.send(sorted);
            Ok(())
        })?;
        self.sort_jobs.insert(version, SortJob { outcome, _cancel: StopOnDrop(cancel), changes, sorted: None });
        Ok(())
    }
}
