//! A thread that stores one table's rows under new keys.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use super::garbage::Loan;
use super::journal::Journal;
use super::workshop::{FrozenRows, Replacement, Unflushed, Workshop};
use crate::base::{Error, Result, Stop, crash, threads};
use crate::catalog::Table;

/// A thread that stores one table's rows anew under other keys. Dropping this ends the thread.
pub(super) struct SortJob {
    outcome: Receiver<Result<(Replacement, Unflushed)>>,
    cancel: Stop,
    /// The changes since the job began, unless the table has a backlog for them.
    pub changes: Option<(Journal, Loan)>,
    /// The rows, once they are sorted and until they have caught up.
    pub sorted: Option<Replacement>,
}

impl SortJob {
    pub fn start(
        mut workshop: Workshop,
        rows: FrozenRows,
        table: Arc<Table>,
        changes: Option<(Journal, Loan)>,
    ) -> Result<Self> {
        let ((report, outcome), cancel) = (mpsc::channel(), workshop.stop.clone());
        threads::spawn("shadow-sort", move || {
            let sorted = workshop.sort(rows, &table).and_then(|replacement| Ok((replacement, workshop.finish()?)));
            crash::point("shadow-sorted");
            // A job that was given up has no listener.
            let _ = report.send(sorted);
            Ok(())
        })?;
        Ok(Self { outcome, cancel, changes, sorted: None })
    }

    /// The thread's result, if it comes within `wait`.
    pub fn outcome(&self, wait: Duration) -> Result<Option<(Replacement, Unflushed)>> {
        match self.outcome.recv_timeout(wait) {
            Ok(outcome) => outcome.map(Some),
            Err(RecvTimeoutError::Timeout) => Ok(None),
            Err(RecvTimeoutError::Disconnected) => Err(Error::internal("the shadow's sorting thread panicked")),
        }
    }
}

impl Drop for SortJob {
    fn drop(&mut self) {
        self.cancel.request();
    }
}
