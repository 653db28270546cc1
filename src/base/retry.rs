//! Which work tries again, and after which failures.

use std::time::Duration;

use crate::base::{Error, Result, Setback, Stop};

/// After this many attempts, a reading of tables that keeps failing is reported, unless fkrelay runs for good.
pub const MOST_ATTEMPTS: u32 = 12;

/// Work that can be started again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    FollowingBinlog,
    /// A query that reads no table.
    AskingSource,
    ReadingTables,
    Migrating,
    Delivering,
}

impl Work {
    /// The whole retry policy. Any other error ends the work.
    pub(crate) fn retries(self, error: &Error) -> bool {
        use Setback::{KafkaAway, LockWait, RegistryAway, SourceAway, SourceChanged};
        let retried: &[Setback] = match self {
            Self::FollowingBinlog | Self::AskingSource => &[SourceAway],
            Self::ReadingTables | Self::Migrating => &[SourceAway, LockWait, SourceChanged],
            Self::Delivering => &[KafkaAway, RegistryAway],
        };
        error.setback().is_some_and(|setback| retried.contains(&setback))
    }
}

/// Growing pauses between attempts to reach a server.
#[derive(Default)]
pub struct Backoff {
    failures: u32,
}

impl Backoff {
    pub fn pause(&mut self, stop: &Stop) -> Result<()> {
        stop.sleep(self.next_pause())
    }

    /// Counts a failure, and returns how long to wait after it.
    pub(crate) fn next_pause(&mut self) -> Duration {
        let millis = (100_u64 << self.failures.min(7)).min(10_000);
        self.failures += 1;
        Duration::from_millis(millis / 2 + fastrand::u64(..millis / 2))
    }

    pub fn failures(&self) -> u32 {
        self.failures
    }
}
