//! Carrying MySQL's logical clock over to the log, so that a replica applies as much side by side as from the source.
//!
//! The source's clock covers the added rows. Two transactions are independent by it if they have held all their locks
//! at one moment, and a cascade locks its rows. Or their keys differ, which is never asked of one that has changed a
//! parent, nor across it. A parent without a primary key is the exception, for which `interrupt` is called.

use crate::binlog::LogicalClock;

/// The clock of the log's last file.
pub(super) struct Clock {
    /// How many transactions the file has.
    pub transactions: u64,
    /// All later transactions wait for those up to this one, since the source's numbers do not reach across it.
    floor: u64,
    /// The source's number of the transaction that follows the last one without a break.
    expected: Option<u64>,
}

impl Clock {
    pub fn after(transactions: u64) -> Self {
        Self { transactions, floor: transactions, expected: None }
    }

    /// For the next entry, which has the clock `source`. It waits for as far back as it does there.
    pub fn next(&mut self, source: LogicalClock) -> LogicalClock {
        if self.expected != Some(source.sequence) {
            self.floor = self.transactions;
        }
        self.expected = source.sequence.checked_add(1).filter(|_| source.sequence > 0);
        let (sequence, distance) =
            (self.transactions + 1, source.sequence.saturating_sub(source.last_committed).max(1));
        LogicalClock { last_committed: sequence.saturating_sub(distance).max(self.floor), sequence }
    }

    /// Has every transaction that begins from now on wait for all that have begun.
    pub fn interrupt(&mut self) {
        self.expected = None;
    }
}
