//! Which work tries again, and after which failures.

use crate::error::{Error, Setback};

/// After this many attempts, a reading of tables that keeps failing is reported, unless fkrelay runs for good.
pub(crate) const MOST_ATTEMPTS: u32 = 12;

/// Work that can be started again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Work {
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
