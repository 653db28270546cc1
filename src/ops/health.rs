use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::base::{Error, Kind, heartbeat};
use crate::sink::{MemberStatus, Membership, Role};

/// Whether fkrelay is following its source, and which of its parts have given up.
#[derive(Clone)]
pub struct Health(Arc<Mutex<HealthState>>);

#[derive(Default)]
struct HealthState {
    ready: bool,
    /// How long the main loop may stand still and count as ready.
    longest_stall: Duration,
    failures: BTreeMap<String, Error>,
    membership: Option<Membership>,
}

impl Health {
    pub(crate) fn with_longest_stall(limit: Duration) -> Self {
        Self(Arc::new(Mutex::new(HealthState { longest_stall: limit, ..HealthState::default() })))
    }

    pub(crate) fn watch(&self, membership: Option<Membership>) {
        self.0.lock().membership = membership;
    }

    /// `None` unless the sink takes part in an election.
    pub(crate) fn member(&self) -> Option<MemberStatus> {
        self.0.lock().membership.as_ref().map(Membership::status)
    }

    /// A standby is ready only while it could take over, so that a rolling upgrade waits for that.
    pub(crate) fn is_ready(&self) -> bool {
        self.is_following() && self.member().is_none_or(|it| it.role != Role::Standby || it.can_take_over)
    }

    pub fn set_ready(&self, ready: bool) {
        self.0.lock().ready = ready;
    }

    /// Records that `component` has stopped for good. A requested stop is no failure.
    pub fn fail(&self, component: &str, error: &Error) {
        if error.kind() != Kind::Stopped {
            self.0.lock().failures.entry(component.to_owned()).or_insert_with(|| error.clone());
        }
    }

    pub(super) fn is_following(&self) -> bool {
        let state = self.0.lock();
        state.ready && state.failures.is_empty() && heartbeat::stalled_for() < state.longest_stall
    }

    /// How long the main loop has stood still. Zero unless it claims to be following the source.
    pub(super) fn stalled_for(&self) -> Duration {
        if self.0.lock().ready { heartbeat::stalled_for() } else { Duration::ZERO }
    }

    pub(super) fn failures(&self) -> BTreeMap<String, Error> {
        self.0.lock().failures.clone()
    }
}
