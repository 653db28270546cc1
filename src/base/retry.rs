//! Which work tries again, and after which failures.

use std::time::{Duration, Instant};

use crate::base::{Error, Result, Setback, Stop};

/// After this many attempts, a reading of tables that keeps failing is reported, unless fkrelay runs for good.
pub const MOST_ATTEMPTS: u32 = 12;

/// Work that can be started again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    /// Following the binlog, or a query that reads no table.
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
            Self::AskingSource => &[SourceAway],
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

/// When work that has failed is due again.
#[derive(Default)]
pub struct Retry {
    backoff: Backoff,
    until: Option<Instant>,
    is_rest: bool,
}

impl Retry {
    /// Pauses it, and returns how often it has failed in a row.
    pub fn fail(&mut self) -> u32 {
        (self.until, self.is_rest) = (Some(Instant::now() + self.backoff.next_pause()), false);
        self.failures()
    }

    /// Pauses it for so long that nothing waits for it.
    pub fn rest(&mut self, duration: Duration) {
        *self = Self { backoff: Backoff::default(), until: Some(Instant::now() + duration), is_rest: true };
    }

    /// Ends a pause that is over, and says whether it did.
    pub fn wake(&mut self) -> bool {
        self.until.take_if(|until| *until <= Instant::now()).is_some()
    }

    pub fn is_paused(&self) -> bool {
        self.until.is_some()
    }

    pub fn rests(&self) -> bool {
        self.is_rest && self.is_paused()
    }

    pub fn failures(&self) -> u32 {
        self.backoff.failures()
    }
}
