//! Getting deleted rows and dropped columns out of the shadow's files within the log's retention age.
//!
//! A deletion reaches a file within a tenth of that age, with the log's next file. A merge of all files follows within
//! half of it. Rows that hold dropped values are first stored anew, after a quarter, and their old copies deleted.

use std::time::Duration;

use super::tables::Shadow;
use crate::base::{Result, since_epoch};

impl Shadow {
    /// Sets off the work that is due. It does not wait.
    pub(crate) fn erase_within(&mut self, age: Duration) {
        let now = since_epoch();
        let is_due = |since: u64| Duration::from_secs(since) + age / 4 <= now;
        let leftovers = self.tables.iter().filter(|(_, kept)| kept.facts.has_leftovers_since.is_some_and(is_due));
        self.unsorted.extend(leftovers.map(|(version, _)| version));
        self.access.store.tree().sweep(now.saturating_sub(age / 2));
    }

    /// Whether keys that nobody needs wait for a checkpoint.
    pub(crate) fn has_fresh_garbage(&self) -> bool {
        self.garbage.has_fresh()
    }

    /// For a run that is about to end, and may not be followed by another for long.
    pub(crate) fn finish_erasing(&mut self) -> Result<()> {
        self.garbage.finish()?;
        self.access.store.tree().wait_for_sweep(&self.stop)
    }
}
