//! When a reading that has failed is tried again.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::needs::Reason;
use crate::base::Backoff;
use crate::catalog::TableName;

/// How long a reading that nothing waits for rests once it has been given up.
const REST: Duration = Duration::from_secs(3600);

/// A table, or with `None` a verification or the search for spare tables.
pub(super) type Subject = (Reason, Option<TableName>);

struct Retry {
    backoff: Backoff,
    due: Instant,
    is_resting: bool,
}

/// For each reading that has failed or rests, how often it has failed and when it is due again.
#[derive(Default)]
pub(super) struct Retries(BTreeMap<Subject, Retry>);

impl Retries {
    /// Counts a failure of each, and returns the most that one has had.
    pub fn fail(&mut self, subjects: &[Subject]) -> u32 {
        let mut most = 0;
        for subject in subjects {
            let retry = self.0.entry(subject.clone()).or_insert_with(|| Retry {
                backoff: Backoff::default(),
                due: Instant::now(),
                is_resting: false,
            });
            (retry.due, retry.is_resting) = (Instant::now() + retry.backoff.next_pause(), false);
            most = most.max(retry.backoff.failures());
        }
        most
    }

    pub fn rest(&mut self, subjects: &[Subject]) {
        let resting = || Retry { backoff: Backoff::default(), due: Instant::now() + REST, is_resting: true };
        self.0.extend(subjects.iter().map(|subject| (subject.clone(), resting())));
    }

    pub fn failures(&self, subject: &Subject) -> u32 {
        self.0.get(subject).map_or(0, |retry| retry.backoff.failures())
    }

    pub fn is_due(&self, subject: &Subject) -> bool {
        self.0.get(subject).is_none_or(|retry| retry.due <= Instant::now())
    }

    pub fn is_resting(&self, subject: &Subject) -> bool {
        self.0.get(subject).is_some_and(|retry| retry.is_resting) && !self.is_due(subject)
    }

    pub fn forget(&mut self, subject: &Subject) {
        self.0.remove(subject);
    }

    /// Forgets all tables but `names`.
    pub fn keep_only(&mut self, names: &BTreeSet<TableName>) {
        self.0.retain(|(_, name), _| name.as_ref().is_none_or(|name| names.contains(name)));
    }
}
