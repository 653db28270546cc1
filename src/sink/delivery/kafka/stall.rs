//! What is awaited of Kafka, and what has failed since the last delivery. It outlives connections.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::base::{Peer, Waiting};

const FIRST_WARNING: Duration = Duration::from_secs(3);
const WARN_EVERY: Duration = Duration::from_secs(30);

/// Shows and logs the present wait on Kafka, and counts the failures since the last delivery.
#[derive(Clone, Default)]
pub(super) struct Stall(Arc<Mutex<StallState>>);

#[derive(Default)]
struct StallState {
    wait: Option<BrokerWait>,
    is_retrying: bool,
    /// A broker has answered in this process, so the login's settings are right.
    has_had_answer: bool,
    lost_transactions: u32,
    /// How many failures were of a kind that is not known to pass, and when the first came.
    unlisted_failures: Option<(u32, Instant)>,
}

struct BrokerWait {
    shown: Waiting,
    since: Instant,
    warn_at: Instant,
}

impl Stall {
    /// Begins a wait, or renames the present one. A long one is logged too.
    pub fn show(&self, what: String) {
        let (mut state, now) = (self.0.lock(), Instant::now());
        let wait = state.wait.get_or_insert_with(|| BrokerWait {
            shown: Waiting::on(Peer::Kafka, ""),
            since: now,
            warn_at: now + FIRST_WARNING,
        });
        if now >= wait.warn_at {
            wait.warn_at = now + WARN_EVERY;
            tracing::warn!("waiting for Kafka ({} s so far): {what}", (now - wait.since).as_secs());
        }
        wait.shown.describe(what);
    }

    /// Ends the wait, unless a connection has failed: after that, only a delivery does.
    pub fn answered(&self) {
        let mut state = self.0.lock();
        state.has_had_answer = true;
        if !state.is_retrying {
            state.wait = None;
        }
    }

    /// Records were committed, or there are none to send.
    pub fn delivered(&self) {
        let mut state = self.0.lock();
        *state = StallState { has_had_answer: state.has_had_answer, ..StallState::default() };
    }

    pub fn has_had_answer(&self) -> bool {
        self.0.lock().has_had_answer
    }

    pub fn retrying(&self) {
        let mut state = self.0.lock();
        state.is_retrying = true;
        if state.wait.is_none() {
            drop(state);
            self.show("a new connection, after a failure that is in the log".to_owned());
        }
    }

    pub fn count_lost_transaction(&self) {
        let mut state = self.0.lock();
        state.lost_transactions = state.lost_transactions.saturating_add(1);
    }

    /// How often to halve the next transaction, since those before it may have been lost for their size.
    pub fn halvings(&self) -> u32 {
        self.0.lock().lost_transactions.min(4)
    }

    /// Counts a failure that is not known to pass. Returns how many there have been, and over how long.
    pub fn count_unlisted_failure(&self) -> (u32, Duration) {
        let mut state = self.0.lock();
        let (count, since) = state.unlisted_failures.get_or_insert_with(|| (0, Instant::now()));
        *count += 1;
        (*count, since.elapsed())
    }
}
