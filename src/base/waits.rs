//! What fkrelay is waiting for just now, for the metrics and for `status`.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

static WAITS: Mutex<BTreeMap<u64, Wait>> = Mutex::new(BTreeMap::new());

/// Something outside the process that work can be held up by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    Source,
    Kafka,
    Stdout,
    Disk,
    /// The schema registry.
    Registry,
    /// A person, who is to give a command.
    Operator,
    /// The object storage that holds the backups.
    Bucket,
}

impl Peer {
    pub(crate) const ALL: [Self; 7] =
        [Self::Source, Self::Kafka, Self::Stdout, Self::Disk, Self::Registry, Self::Operator, Self::Bucket];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Source => "source",
            Self::Kafka => "kafka",
            Self::Stdout => "stdout",
            Self::Disk => "disk",
            Self::Registry => "registry",
            Self::Operator => "operator",
            Self::Bucket => "bucket",
        }
    }

    pub fn longest_wait(self) -> Option<Wait> {
        WAITS.lock().values().find(|wait| wait.peer == self).cloned()
    }
}

/// One wait that is under way: on which peer, for what, and since when.
#[derive(Clone)]
pub struct Wait {
    pub peer: Peer,
    /// What is awaited, in words for an operator. It holds no row data.
    pub what: Cow<'static, str>,
    since: Instant,
}

impl Wait {
    pub(crate) fn elapsed(&self) -> Duration {
        self.since.elapsed()
    }
}

/// A wait that shows until this value is dropped.
#[must_use]
pub struct Waiting(u64);

impl Waiting {
    pub(crate) fn on(peer: Peer, what: impl Into<Cow<'static, str>>) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let number = NEXT.fetch_add(1, Ordering::Relaxed);
        WAITS.lock().insert(number, Wait { peer, what: what.into(), since: Instant::now() });
        Self(number)
    }

    /// Changes the words, and keeps the clock running.
    pub(crate) fn describe(&self, what: impl Into<Cow<'static, str>>) {
        if let Some(wait) = WAITS.lock().get_mut(&self.0) {
            wait.what = what.into();
        }
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        WAITS.lock().remove(&self.0);
    }
}
